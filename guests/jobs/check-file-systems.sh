#!/bin/bash
# Checks what make-file-systems left against its `sums`.
source common.sh
disk_up
eventually disk_opens "${partition}2"
mkdir /mnt/ext4 /mnt/xfs
mount "${partition}1" /mnt/ext4
mount "${partition}2" /mnt/xfs
md5sum --check --quiet --strict sums
umount /mnt/ext4 /mnt/xfs
e2fsck -fn "${partition}1"
xfs_repair -n "${partition}2"
