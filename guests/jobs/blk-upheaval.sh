#!/bin/bash
# Keeps a verified load on a virtio-blk disk while the host kills the daemon again and again, adds
# memory and grows the disk. The host says `go-N` after each kill, and waits for `progress-N`.
source common.sh
disk_up
block=/sys/block/vda
expect "the queues" "$(echo "$block"/mq/*)" "$block/mq/0 $block/mq/1"
expect "the stripe" "$(blockdev --getiomin "$disk")" 262144
expect "the striping group" "$(blockdev --getioopt "$disk")" 524288
expect "the cache" "$(cat "$block/cache_type")" "write back"
[[ $(cat "$block/serial") =~ ^[0-9a-f]{20}$ ]] || fail "the serial is not 20 digits"

keepsake write
start_load
for round in $(seq "$KILLS"); do
    signal "progress-$round"
    wait_for "go-$round"
    eventually has_written $(($(completed_writes) + 40))
done

# Movable memory is what processes are given first, so the next load's buffers lie in it.
echo online_movable >/sys/devices/system/memory/auto_online_blocks
signal add-memory
movable_pages() {
    awk '/^Node/ { zone = $4 } zone == "Movable" && $1 == "managed" { print $2 }' /proc/zoneinfo
}
has_new_memory() {
    (($(movable_pages) == 65536))
}
eventually has_new_memory
wait_for_progress
keepsake check

signal grow
has_grown() {
    (($(blockdev --getsize64 "$disk") == 6144 * mib))
}
eventually has_grown
checked_fio --name=grown --rw=write --bs=1m --offset=4094m --size=4m
stop_load

echo "write through" >"$block/cache_type"
expect "the cache" "$(cat "$block/cache_type")" "write through"
blkdiscard --force --offset=0 --length=1MiB "$disk"
blkdiscard --force --zeroout --offset=1MiB --length=1MiB "$disk"
cmp --bytes=$((2 * mib)) <(dd if="$disk" iflag=direct bs=1M count=2 status=none) /dev/zero
checked_fio --name=rest --rw=write --bs=1m --offset=4094m --size=4m --verify_only
