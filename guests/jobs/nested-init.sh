#!/bin/busybox sh
# shellcheck shell=dash
# The only program of a guest inside a guest. It writes and verifies each of its `$disks`, which the
# kernel's command line names, until its VMM is killed. All that it says goes to the console.
/bin/busybox --install -s /bin
export PATH=/bin
mount -t devtmpfs dev /dev
mount -t proc proc /proc
for module in /modules/*; do insmod "$module"; done
# Each pass writes another part of this, so no block is written twice with the same data.
head -c $((512 * 1024)) /dev/urandom >/noise

# Writes 256 KiB of a disk, flushes, and reads it back, until that fails.
verify() {
    local disk="$1" pass=0
    while
        pass=$((pass + 1))
        dd if=/noise of="/$disk" bs=256k count=1 iflag=skip_bytes skip="$pass" status=none &&
            dd if="/$disk" of="/dev/$disk" bs=64k oflag=direct conv=fsync status=none &&
            dd if="/dev/$disk" bs=64k count=4 iflag=direct status=none | cmp - "/$disk"
    do
        echo "verified $disk $pass"
    done
    echo "FAILED on $disk in pass $pass"
}

for disk in $(echo "${disks:?}" | tr , ' '); do
    until [ -b "/dev/$disk" ] && head -c 1 "/dev/$disk" >/dev/null; do sleep 0.1; done
    verify "$disk" &
done
wait
