#!/bin/bash
# Makes an ext4 and an XFS file system, fills them, and leaves the files' checksums in `sums`.
source common.sh
disk_up
sfdisk --quiet "$disk" <<<$'size=1536MiB\nsize=2GiB'
eventually disk_opens "${partition}2"
mkfs.ext4 -q "${partition}1"
mkfs.xfs -q "${partition}2"
mkdir /mnt/ext4 /mnt/xfs
mount "${partition}1" /mnt/ext4
mount "${partition}2" /mnt/xfs

for dir in /mnt/ext4 /mnt/xfs; do
    cp -r /usr/lib/modules/*/kernel/net/netfilter "$dir/doomed"
    cp -r /usr/lib/modules/*/kernel/drivers/nvme /boot /etc "$dir"
    sync "$dir"
    rm -r "$dir/doomed"
    sync --file-system "$dir"
    fstrim "$dir"
done
find /mnt -type f -exec md5sum {} + >/tmp/sums
cp /tmp/sums sums

# One is unmounted; the other is left for its journal to recover.
umount /mnt/ext4
sync --file-system /mnt/xfs
save_kernel_log
signal written
wait_for never
