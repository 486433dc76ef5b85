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

slowly() {
    for _ in {1..64}; do
        head -c 128K
        [[ -e /tmp/stop ]] || sleep 0.3
    done
}

# The device alone writes dd's buffer, which is nearly always waiting for the pipe. So what it holds
# reaches the destination only if the device logs it.
(
    until [[ -e /tmp/stop ]]; do
        held=$(dd if="$disk" iflag=direct bs=128K count=64 status=none | slowly | cksum)
        expect "what a buffer held" "$held" "$expected"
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
