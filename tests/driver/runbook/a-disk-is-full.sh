# shellcheck shell=bash
# The directory has its own targets and the volumes `disk` and `old`, and its disk fills up.

fill() {
    cat /dev/zero >>"$DIR/filler" || true
}

before_1() {
    mkdir "$DIR"
    mount -t tmpfs -o size=32m small "$DIR"
    vhost-nvme target --dir /srv/two --capacity 8G --tcp two:4420 --open --nqn nqn.2026-01.example:two
    echo "dir = \"$DIR\"" >config.toml
    vhost-nvme serve --config config.toml
    head -c 1M /dev/urandom >original.img
    for name in disk old; do
        vhost-nvme volume import $name original.img --dir "$DIR"
        vhost-nvme volume attach $name --dir "$DIR"
    done
    fill
}

before_3() {
    fill
}

verify() {
    cmp original.img /mnt/old.img
    vhost-nvme volume export disk moved.img --dir "$DIR"
    cmp original.img moved.img
}
