# shellcheck shell=bash
# The catalog is backed up, the volume `disk` is served for a while longer, and the catalog is deleted.

serve_and_run() {
    vhost-nvme serve --config config.toml
    local daemon=$!
    vhost-nvme "$@" --dir "$DIR"
    kill $daemon
    wait $daemon
}

before_1() {
    echo "dir = \"$DIR\"" >config.toml
    head -c 1M /dev/urandom >original.img
    serve_and_run volume import disk original.img
    cp "$DIR/catalog.sqlite" /mnt/catalog.backup
    serve_and_run volume attach disk
    rm "$DIR/catalog.sqlite"
}

verify() {
    vhost-nvme volume export disk restored.img --dir "$DIR"
    cmp original.img restored.img
}
