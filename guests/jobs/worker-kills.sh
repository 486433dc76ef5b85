#!/bin/bash
# Keeps a verified load on an NVMe disk and a virtio-blk one while the host kills the worker again
# and again. The host waits for `progress-N`, and says `go-N` after each kill.
unset DEVICE
source common.sh
nvme_up
eventually disk_opens /dev/vda
for disk in /dev/vda /dev/nvme0n1; do
    keepsake write
    start_load
done
for round in $(seq "$ROUNDS"); do
    signal "progress-$round"
    wait_for "go-$round"
    for disk in /dev/vda /dev/nvme0n1; do eventually has_written $(($(completed_writes) + 20)); done
done
stop_load
for disk in /dev/vda /dev/nvme0n1; do keepsake check; done
