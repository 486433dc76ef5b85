#!/bin/bash
# The guest's first process: runs the job, records how it ended, and powers off.
export PATH=/usr/sbin:/usr/bin HOME=/root
ln -s /proc/self/fd /dev/fd
mkdir -p /dev/shm
cd /job || exit

# The shared folder takes its time over each write, so one process does all the writing.
BASH_ENV=/job/prelude.sh bash job.sh </dev/null > >(cat >>output) 2>&1
status=$?
sleep 0.1
dmesg --decode >>/job/dmesg
echo "$status" >status
exec busybox poweroff -f
