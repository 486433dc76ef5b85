#!/bin/bash
# Verifies writes of 4 KiB to 1 MiB on a 4 GiB disk whose blocks have $BLOCK_SIZE bytes. With the
# default geometry a stripe ends every 256 KiB, and chunks change at a multiple of 1 GiB.
source common.sh
disk_up
expect "the size" "$(blockdev --getsize64 "$disk")" $((4096 * mib))
expect "the block size" "$(blockdev --getss "$disk")" "$BLOCK_SIZE"

jobs=()
job() {
    jobs+=(--name="$1" --stonewall "${@:2}")
}
for gib in 1 2 3; do
    boundary=$((gib * 1024 * mib))
    job "around-$gib" --rw=randwrite --bsrange=4k-1m --offset=$((boundary - 12 * mib)) --size=24m
    # Starting one block early leaves no request aligned, and makes one straddle the boundary.
    job "across-$gib" --rw=write --bs=1m --offset=$((boundary - 2 * mib - BLOCK_SIZE)) --size=4m
done
for size in 4k 12k 64k 260k; do
    job "first-$size" --rw=randwrite --bs="$size" --offset="$BLOCK_SIZE" --size=4m
done
job last --rw=write --bsrange=4k-1m --offset=4088m --size=8m
job both-queues --rw=randwrite --bsrange="$BLOCK_SIZE-16k" --offset=64m --size=4m \
    --numjobs=2 --offset_increment=4m --cpus_allowed=0,1 --cpus_allowed_policy=split
checked_fio "${jobs[@]}"
