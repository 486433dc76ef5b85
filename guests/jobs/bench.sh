#!/bin/bash
# Runs `jobs.fio` on /tmp/ours and /tmp/theirs, the NVMe disk whose serial number is `theirs`.
modprobe nvme
for index in 0 1; do
    eventually disk_opens "/dev/nvme${index}n1"
    read -r serial <"/sys/block/nvme${index}n1/device/serial"
    name=ours
    if [[ $serial == theirs ]]; then name=theirs; fi
    ln -s "/dev/nvme${index}n1" "/tmp/$name"
    fio --name=fill --filename="/tmp/$name" --rw=write --bs=1m --direct=1 --end_fsync=1 --output=/tmp/fill
done
fio --output-format=json --output=fio.json jobs.fio
