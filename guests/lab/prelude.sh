# shellcheck shell=bash
# What every job starts with. Its working directory, /job, is shared with the host.
unset BASH_ENV
set -Eeuo pipefail
trap 'echo "failed with status $? at ${BASH_SOURCE[0]##*/}:$LINENO: $BASH_COMMAND" >&2' ERR
# shellcheck source=/dev/null
source /job/env.sh

fail() {
    echo "$*" >&2
    exit 1
}

# expect WHAT ACTUAL EXPECTED
expect() {
    [[ $2 == "$3" ]] || fail "$1 is '$2', not '$3'"
}

# Retries a command for up to a minute.
eventually() {
    local deadline=$((SECONDS + 60))
    until "$@"; do
        ((SECONDS < deadline)) || fail "gave up waiting for: $*"
        sleep 0.1
    done
}

# Ends the host's `Guest::wait_for(NAME)`.
signal() {
    : >"/job/$1"
}

# Waits for the host's `Guest::signal(NAME)`.
wait_for() {
    until [[ -e /job/$1 ]]; do sleep 0.1; done
}

# Linux makes a disk's node before the disk can be opened, so the node alone is not enough.
disk_opens() {
    [[ -b $1 ]] && true <"$1"
}

# Binds the kernel's NVMe driver and waits for the first namespace.
nvme_up() {
    modprobe nvme
    eventually disk_opens /dev/nvme0n1
}

# Brings up the interface of `Job::host_network`. The host's loopback is then 10.0.2.2.
network_up() {
    modprobe virtio_net
    ip link set lo up
    ip link set eth0 up
    ip address add 10.0.2.15/24 dev eth0
}

# The end of a job does this too.
save_kernel_log() {
    dmesg --decode >>/job/dmesg
}

# Restarts the machine at once, with no shutdown of any device. Needs `Job::allow_reboot`.
reboot_now() {
    save_kernel_log
    echo b >/proc/sysrq-trigger
}
