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

# eventually WHAT COMMAND... gives up before the harness does, which could not say what was missing.
eventually() {
    local deadline=$((SECONDS + 45))
    until "${@:2}"; do
        if ((SECONDS >= deadline)); then
            echo "gave up waiting for $1" >&2
            exit 1
        fi
        sleep 0.02
    done
}

# is_ready PID OUTPUT
is_ready() {
    grep -q ^ready "$2" && return
    kill -0 "$1" || exit
    return 1
}

# Leaves a long-running command running, once it is ready.
start() {
    local output
    output=$(mktemp -p .)
    "/proc/self/fd/$program" "$@" >"$output" &
    eventually "the ready line of $1" is_ready $! "$output"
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

registrations() {
    vhost-nvme discovery list --dir /srv/discovery --json
}

# is_connected true|false
is_connected() {
    [[ $(registrations) == *"\"connected\": $1"* ]]
}

# Sets ID to that of a target which has registered and died.
registered_target() {
    vhost-nvme discovery --dir /srv/discovery --listen 192.0.2.1:8009 --open
    vhost-nvme target --dir /srv/blocks --capacity 64G --register 192.0.2.1
    eventually "the target to register" is_connected true
    ID=$(registrations | sed -n 's/.*"id": "\?\([^",]*\).*/\1/p')
    export ID
    kill -KILL $!
    wait $! || true
    eventually "the controller to see the target go" is_connected false
}
