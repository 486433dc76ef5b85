# shellcheck shell=bash
# The kernel's NVMe/TCP host uses two targets on the host's loopback: one without metadata, on
# $PLAIN_PORT, and one with PI, on $PROTECTED_PORT. Both are named $NQN, with a suffix.
network_up
modprobe nvme-tcp

# connect PORT SUFFIX [FLAG]...
connect() {
    nvme connect --transport tcp --traddr 10.0.2.2 --trsvcid "$1" --nqn "$NQN$2" \
        --hostnqn nqn.2026-01.test:guest --hostid 3b8f2c1e-6a4d-4e0b-9c57-1d2e3f405162 \
        --reconnect-delay 1 "${@:3}"
    eventually test -c /dev/ng0n1
}

disconnect() {
    nvme disconnect-all
    eventually test ! -e /dev/nvme0
    eventually test ! -e /dev/ng0n1
}

# Writes above 264 KiB do not fit in a capsule, so they use R2T.
verify() {
    fio --name=verify --filename=/dev/nvme0n1 --direct=1 --ioengine=libaio --iodepth=16 \
        --rw=randwrite --bsrange=4k-2m --size=48m --fsync=16 --verify=xxhash --verify_fatal=1 \
        --verify_state_save=0 --allow_file_create=0 "$@"
}

connect "$PLAIN_PORT" plain
eventually disk_opens /dev/nvme0n1
verify --randseed=1
signal written
wait_for restarted
verify --randseed=1 --verify_only
nvme reset /dev/nvme0
expect "the model" "$(nvme id-ctrl /dev/nvme0 | grep -c 'vhost-nvme target')" 1
nvme smart-log /dev/nvme0 | grep 'host_read_commands.*: [1-9]'
blkdiscard --force /dev/nvme0n1
cmp --bytes=4M /dev/nvme0n1 /dev/zero
disconnect

connect "$PLAIN_PORT" plain --hdr-digest --data-digest --disable-sqflow
eventually disk_opens /dev/nvme0n1
verify --randseed=2
disconnect

# io OPCODE LBA PRINFO FILE moves two extended blocks.
io() {
    local direction=(--write --input-file="$4")
    (($1 == 1)) || direction=(--read --raw-binary)
    nvme io-passthru /dev/ng0n1 --namespace-id=1 --opcode="$1" --data-len=8224 --cdw10="$2" \
        --cdw14="$2" --cdw12=$(($3 << 26 | 1)) "${direction[@]}"
}

# refused STATUS COMMAND...
refused() {
    if "${@:2}" >/dev/null 2>/tmp/error; then fail "this succeeded: ${*:2}"; fi
    grep "$1" /tmp/error || fail "not '$1' but: $(cat /tmp/error)"
}

# PRCHK for the guard and the reference tag.
checked=5
connect "$PROTECTED_PORT" protected
nvme id-ns /dev/ng0n1 | grep 'ms:16 *lbads:12.*in use'
io 1 100 $checked good
io 2 100 $checked - >/tmp/read
cmp /tmp/read good
refused 'Guard Check Error' io 1 100 $checked bad
refused 'Reference Tag Check Error' io 1 200 $checked good
io 1 100 0 bad
refused 'Guard Check Error' io 2 100 $checked -
disconnect
