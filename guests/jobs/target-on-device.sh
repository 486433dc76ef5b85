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
target=(./vhost-nvme target --block-device "$device" --capacity 64G --metadata 0 --nqn "$nqn")

# refused DIR MESSAGE
refused() {
    if timeout 60 "${target[@]}" --dir "$1" 2>refusal; then fail "the target started in $1"; fi
    grep "$2" refusal || fail "not '$2' but: $(cat refusal)"
}

# start DIR
start() {
    : >ready
    "${target[@]}" --dir "$1" >ready 2>>log &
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

# Discarded space goes back to the device once the target has been quiet for a while. Beside its
# 8 MiB of blocks, it may keep 1 MiB for its label and 8 MiB ready for the next writes.
space_is_back() {
    (($(du --block-size=1M backing | cut -f1) <= 17))
}

# checks_as DIR REPORT
checks_as() {
    ./vhost-nvme target check --dir "$1" --block-device "$device" >report
    expect "the report" "$(<report)" "The store, of $2."
}

# check_refused DIR MESSAGE
check_refused() {
    if ./vhost-nvme target check --dir "$1" --block-device "$device" 2>refusal; then
        fail "the check of $1 passed"
    fi
    grep "$2" refusal || fail "not '$2' but: $(cat refusal)"
}

stop() {
    nvme disconnect-all
    kill "$pid"
    wait "$pid"
}

echo "someone else's" | dd of="$device" bs=1M seek=13 conv=fsync status=none
before=$(cksum <backing)
refused store "holds other data"
expect "the device" "$(cksum <backing)" "$before"
blkdiscard --zeroout "$device"

start store
refused second "in use"
check_refused store "in use"
connect
head --bytes=8M /dev/urandom >data
for mib in 0 0 0 0 0 100 1000; do put $mib; done
kill -KILL "$pid"
wait "$pid" || true
refused second "map is not in this directory"
start store
for mib in 0 100 1000; do holds $mib; done

if put 500; then fail "32 MiB of blocks fitted beside the journal"; fi
grep "$device is full" log
holds 100
blkdiscard --force --offset 100M /dev/nvme0n1
nvme flush /dev/nvme0n1
eventually space_is_back
put 500
holds 0
holds 500
stop
checks_as store "format 2, has 4096 sound blocks and 0 lost"

# A store of format 1 that was killed. Only its blocks from GiB 5 on have no owner, and so are ours.
mkdir old
tar --extract --file=/job/format-1.tar.gz --directory=old --no-same-owner
blkdiscard --force --zeroout "$device"
dd if=old/data.000 of="$device" bs=1M conv=fsync status=none
rm old/{data.000,flushed,identity}
check_refused store "does not hold this store's blocks"
checks_as old "format 1, has 33 sound blocks and 0 lost"
start old
connect
# Each is a block's offset and its version. Version 0 was deallocated.
for block in 122:1 125:4 126:4 127:2 128:2 129:0 130:0 131:0 132:5 133:1 256:3 257:3; do
    lba=$(((5 << 21) + ${block%:*})) version=${block#*:}
    for _ in {1..32}; do echo "LBA $lba version $version"; done >expected
    if ((version == 0)); then : >expected; fi
    truncate --size=512 expected
    dd if=/dev/nvme0n1 bs=512 skip="$lba" count=1 iflag=direct status=none | cmp - expected
done
put 8192
holds 8192
stop
checks_as old "format 2, has $((33 + 16384)) sound blocks and 0 lost"
