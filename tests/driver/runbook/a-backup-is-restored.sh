# shellcheck shell=bash
# The target of the volume `disk` goes back to an older copy. Then the catalog goes back to one
# that still has the volume `gone`.

start_target() {
    vhost-nvme target --dir /srv/one --capacity 8G --tcp one:4420 --open --nqn nqn.2026-01.example:one
    target=$!
}

start_daemon() {
    vhost-nvme serve --config config.toml
    daemon=$!
}

stop() {
    kill "$1"
    wait "$1"
}

before_1() {
    start_target
    echo "dir = \"$DIR\"
targets = [\"tcp://one:4420/$NQN\"]" >config.toml
    start_daemon
    head -c 1M /dev/urandom >original.img
    vhost-nvme volume import disk original.img --dir "$DIR"
    stop "$target"
    cp -a /srv/one /srv/backup
    start_target
    vhost-nvme volume scrub disk --dir "$DIR"
    stop "$target"
    rm -r /srv/one
    mv /srv/backup /srv/one
    start_target
}

before_2() {
    [[ $(vhost-nvme status --dir "$DIR") == *"I/O on volume disk fails"* ]]
}

before_3() {
    vhost-nvme volume create gone --size 1G --dir "$DIR"
    stop "$daemon"
    cp "$DIR/catalog.sqlite" backup.sqlite
    vhost-nvme volume delete gone --yes --dir "$DIR"
    vhost-nvme volume import later original.img --dir "$DIR"
    cp backup.sqlite "$DIR/catalog.sqlite"
    start_daemon
}

before_4() {
    [[ $(vhost-nvme status --dir "$DIR") == *"it lacks chunks of volume gone"* ]]
}

verify() {
    [[ $(vhost-nvme status --dir "$DIR") != *Failing* ]]
    vhost-nvme volume export disk exported.img --dir "$DIR"
    cmp original.img exported.img
}
