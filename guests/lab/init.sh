#!/bin/busybox sh
# shellcheck shell=dash
# The initramfs. The root is a read-only image under a layer of RAM, so that guests can share it.
set -e
/bin/busybox --install -s /bin
export PATH=/bin
mkdir -p /dev /proc /sys /image /ram /new
mount -t devtmpfs dev /dev
mount -t proc proc /proc
mount -t sysfs sys /sys
modprobe -a virtio_blk erofs overlay 9pnet_virtio 9p

# A job may bring virtio disks of its own, so the image is found by its serial number.
disk=$(grep -lx lab-root /sys/block/vd*/serial | cut -d/ -f4)
mount -t erofs -o ro "/dev/$disk" /image
mount -t tmpfs ram /ram
mkdir /ram/upper /ram/work
mount -t overlay -o lowerdir=/image,upperdir=/ram/upper,workdir=/ram/work root /new
mount -t 9p -o trans=virtio,version=9p2000.L,cache=none,msize=262144 job /new/job
for dir in dev proc sys; do mount --move "/$dir" "/new/$dir"; done
exec switch_root /new /bin/bash /job/run.sh
