#!/bin/bash
# Verifies 40 MiB of small, large and unaligned writes, with flushes among them.
source common.sh
disk_up
checked_fio --name=small --rw=randwrite --bs=4k --size=8m --fsync=256 \
    --name=large --stonewall --rw=randwrite --bsrange=4k-1m --offset=8196k --size=32m
