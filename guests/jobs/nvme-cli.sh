#!/bin/bash
# Leaves nvme-cli's view of the controller as JSON, then runs fio on each protection type.
source common.sh
nvme_up
controller=/dev/nvme0

keepsake write
nvme flush "$disk"
nvme verify "$disk" --start-block=0 --block-count=7
if nvme verify "$disk" --start-block=$((1 << 40)) --block-count=0; then
    fail "a block past the end was verified"
fi
for page in id-ctrl smart-log error-log; do
    nvme "$page" "$controller" --output-format=json >"$page.json"
done
nvme fw-log "$controller"
nvme id-ns "$disk" --output-format=json >id-ns.json
cp /sys/block/nvme0n1/wwid wwid

reads_zeros() {
    dd if="$disk" iflag=direct bs=1M skip="$1" count=1 status=none | cmp -n "$mib" - /dev/zero
}
blkdiscard --force --offset=1MiB --length=1MiB "$disk"
blkdiscard --force --zeroout --offset=2MiB --length=1MiB "$disk"
reads_zeros 1
reads_zeros 2

# The kernel makes and checks the PI of every block, and asks the controller to check it too.
has_profile() {
    grep -q "$1" /sys/block/nvme0n1/integrity/format
}
for type in 1 2 3; do
    nvme format "$disk" --force --lbaf=1 --pi="$type"
    eventually has_profile "T10-DIF-TYPE$((type == 3 ? 3 : 1))-CRC"
    reads_zeros 0
    checked_fio --name="type-$type" --rw=randwrite --bsrange=4k-512k --size=8m
done

# With extended blocks the kernel leaves PI to the controller.
nvme format "$disk" --force --lbaf=1 --pi=1 --ms=1
keepsake write

nvme format "$disk" --force --lbaf=0 --ses=2
reads_zeros 0
keepsake write
