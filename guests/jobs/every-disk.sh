# shellcheck shell=bash
# Checks that each of $DISKS NVMe disks is blank, and verifies writes on it.
source common.sh
modprobe nvme
for ((index = 0; index < DISKS; index++)); do
    disk=/dev/nvme${index}n1
    eventually disk_opens "$disk"
    cmp --ignore-initial=16M --bytes=64K "$disk" /dev/zero
    checked_fio --name=verify --rw=randwrite --bsrange=4k-1m --size=6m --iodepth=4
    blkdiscard --force --length=1m "$disk"
    cmp --bytes=1M "$disk" /dev/zero
done
