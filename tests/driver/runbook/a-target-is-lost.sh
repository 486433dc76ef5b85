# shellcheck shell=bash
# The volume `disk` is striped over two targets, and the first of them dies.

before_1() {
    local urls=()
    for name in two one; do
        vhost-nvme target --dir /srv/$name --capacity 8G --tcp $name:4420 --open --nqn nqn.2026-01.example:$name
        urls=("\"tcp://$name:4420/$NQN\"," "${urls[@]}")
    done
    local doomed=$!
    echo "dir = \"$DIR\"
targets = [${urls[*]}]" >config.toml
    vhost-nvme serve --config config.toml
    head -c 1M /dev/urandom >original.img
    vhost-nvme volume import disk original.img --dir "$DIR"
    vhost-nvme volume attach disk --dir "$DIR"
    kill -KILL $doomed
}

verify() {
    [[ $(vhost-nvme volume list --dir "$DIR") == *'disk '*' ready '* ]]
    vhost-nvme volume export disk result.img --dir "$DIR"
    # The stripes take turns, and those of the first target are gone.
    for stripe in 0 2; do
        dd if=/dev/zero of=original.img bs=256K seek=$stripe count=1 conv=notrunc status=none
    done
    cmp original.img result.img
}
