#!/bin/bash
# Checks what make-file-systems left against its `sums`.
source common.sh
nvme_up
eventually test -b "${disk}p2"
mkdir /mnt/ext4 /mnt/xfs
mount "${disk}p1" /mnt/ext4
mount "${disk}p2" /mnt/xfs
md5sum --check --quiet --strict sums
umount /mnt/ext4 /mnt/xfs
e2fsck -fn "${disk}p1"
xfs_repair -n "${disk}p2"
