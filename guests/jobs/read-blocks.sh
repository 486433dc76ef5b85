#!/bin/bash
# Reads the first $COUNT blocks one by one. Leaves each in `blocks/`, or its error in `errors/`.
source common.sh
nvme_up
blockdev --setra 0 "$disk"
mkdir blocks errors
for ((lba = 0; lba < COUNT; lba++)); do
    if error=$(dd if="$disk" bs=4096 skip="$lba" count=1 of=/tmp/block 2>&1); then
        cp /tmp/block "blocks/$lba"
    else
        echo "$error" >"errors/$lba"
    fi
done
