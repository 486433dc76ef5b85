# shellcheck shell=bash
# Runs the target in the guest, on a loop device of 32 MiB, for the kernel's NVMe/TCP host.
modprobe --all loop nvme-tcp
ip link set lo up
mount -t tmpfs work /mnt
install vhost-nvme /mnt
cd /mnt || exit
truncate --size=32M backing
device=$(busybox losetup -f)
busybox losetup "$device" backing
nqn=nqn.2026-01.test:device
target=(./vhost-nvme target --block-device "$device" --capacity 1G --metadata 0 --nqn "$nqn")

# refused DIR MESSAGE
refused() {
    if timeout 60 "${target[@]}" --dir "$1" 2>refusal; then fail "the target started in $1"; fi
    grep "$2" refusal || fail "not '$2' but: $(cat refusal)"
}

start() {
    : >ready
    "${target[@]}" --dir store >ready 2>>log &
    pid=$!
    eventually grep -q ^ready ready
}

connect() {
    nvme connect --transport tcp --traddr 127.0.0.1 --trsvcid 4420 --nqn "$nqn" \
        --hostnqn nqn.2026-01.test:guest --hostid 3b8f2c1e-6a4d-4e0b-9c57-1d2e3f405162 \
        --reconnect-delay 1
    eventually disk_opens /dev/nvme0n1
}

# put MIB writes the 8 MiB of `data` there; holds MIB finds them.
put() {
    dd if=data of=/dev/nvme0n1 bs=1M seek="$1" oflag=direct conv=fsync status=none
}

holds() {
    dd if=/dev/nvme0n1 bs=1M skip="$1" count=8 iflag=direct status=none | cmp - data
}

echo "someone else's" | dd of="$device" bs=1M seek=13 conv=fsync status=none
before=$(cksum <backing)
refused store "holds other data"
expect "the device" "$(cksum <backing)" "$before"
blkdiscard --zeroout "$device"

start
refused second "in use"
connect
head --bytes=8M /dev/urandom >data
for mib in 0 0 0 0 0 100 1000; do put $mib; done
kill -KILL "$pid"
wait "$pid" || true
refused second "map is not in this directory"
start
for mib in 0 100 1000; do holds $mib; done

if put 500; then fail "32 MiB of blocks fitted beside the journal"; fi
grep "$device is full" log
holds 100
blkdiscard --force --offset 100M /dev/nvme0n1
nvme flush /dev/nvme0n1
(($(du --block-size=1M backing | cut -f1) <= 14)) || fail "discarded space was not returned"
put 500
holds 0
holds 500

nvme disconnect-all
kill "$pid"
wait "$pid"
