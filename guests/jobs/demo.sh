#!/bin/bash
# Shows the disk, verifies it, and leaves fio's figures in `fio.json`.
source common.sh
nvme_up
nvme list >disks
checked_fio --name=verify --rw=randwrite --bsrange=4k-1m --size=64m

fio --filename="$disk" --direct=1 --ioengine=io_uring --size=64m --time_based --runtime=3 \
    --output-format=json --output=fio.json --stonewall \
    --name='4 KiB random read, depth 32' --rw=randread --bs=4k --iodepth=32 \
    --name='4 KiB random write, depth 32' --rw=randwrite --bs=4k --iodepth=32 \
    --name='128 KiB read, depth 8' --rw=read --bs=128k --iodepth=8 \
    --name='128 KiB write, depth 8' --rw=write --bs=128k --iodepth=8
