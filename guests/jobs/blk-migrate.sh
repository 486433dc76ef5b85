#!/bin/bash
# Keeps a verified load on a virtio-blk disk while the host migrates the guest. With no shared
# folder, it speaks on the console and listens on the second serial port.
source common.sh
disk_up
exec 7</dev/ttyS1
keepsake write
digest() {
    dd if="$disk" bs=1M count=8 status=none "$@" | cksum
}
expected=$(digest iflag=direct)

# The device alone writes these pages, so they reach the destination only if it logs them.
(
    until [[ -e /tmp/stop ]]; do
        blockdev --flushbufs "$disk"
        expect "the page cache, first" "$(digest)" "$expected"
        expect "the page cache, again" "$(digest)" "$expected"
    done
) &
reader=$!
start_load

echo "progress start" >/dev/console
while read -r step <&7 && [[ $step != end ]]; do
    wait_for_progress
    echo "progress $step" >/dev/console
done
touch /tmp/stop
wait "$reader"
stop_load
keepsake check
