# shellcheck shell=bash
# Makes new namespaces look like the machines of the manual's examples.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin
exec {program}<"$BINARY"
for folder in /srv /mnt /var/lib; do mount -t tmpfs empty "$folder"; done
ip link set lo up
for address in 192.0.2.{1,7,8} 198.51.100.7; do ip address add "$address/32" dev lo; done
printf '192.0.2.7 one\n192.0.2.8 two\n' >hosts
mount --bind hosts /etc/hosts

# These need a compiler, a package mirror or a guest.
cargo() { :; }
sudo() { :; }
nvme() { :; }

# Leaves a long-running command running, once it is ready.
start() {
    local output
    output=$(mktemp -p .)
    "/proc/self/fd/$program" "$@" >"$output" &
    until grep -q ^ready "$output"; do
        kill -0 $!
        sleep 0.02
    done
    NQN=$(sed -n '1s|.*/||p' "$output")
}

vhost-nvme() {
    echo "+ vhost-nvme $*" >&2
    case "$*" in
    # That one is for each storage machine.
    'target --dir /srv/blocks '*'--falcon 0.0.0.0:'*)
        for last in 7 8; do
            local words=("${@/0.0.0.0/192.0.2.$last}")
            start "${words[@]/blocks/blocks-$last}"
        done
        ;;
    'up '* | 'serve '* | 'target --'* | 'discovery --'*) start "$@" ;;
    *) "/proc/self/fd/$program" "$@" ;;
    esac
}

remote_disk() {
    vhost-nvme target --dir /srv/blocks --capacity 64G
    vhost-nvme up --dir ~/disk --target "tcp://127.0.0.1:4420/$NQN" "$@"
}

registered_target() {
    vhost-nvme discovery --dir /srv/discovery --listen 192.0.2.1:8009 --open
    vhost-nvme target --dir /srv/blocks --capacity 64G --register 192.0.2.1
    until [[ -n ${ID:-} ]]; do
        ID=$(vhost-nvme discovery list --dir /srv/discovery --json | sed -n 's/.*"id": "\?\([^",]*\).*/\1/p')
    done
    kill $!
    wait $!
}
