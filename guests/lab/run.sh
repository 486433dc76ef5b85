#!/bin/bash
# The guest's first process: runs the job, records how it ended, and powers off.
export PATH=/usr/sbin:/usr/bin HOME=/root
if [[ $0 == /job/run.sh && -e /job/migratable ]]; then
    # Nothing may keep the shared folder open, not even this script.
    mkdir /away
    cp /job/*.sh /away
    exec bash /away/run.sh
elif [[ $0 == /away/run.sh ]]; then
    umount /job
    mount --bind /away /job
fi
ln -s /proc/self/fd /dev/fd
mkdir -p /dev/shm
cd /job || exit

# The shared folder takes its time over each write, so one process does all the writing.
BASH_ENV=/job/prelude.sh bash job.sh </dev/null > >(cat >>output) 2>&1
status=$?
sleep 0.1
dmesg --decode >>/job/dmesg
echo "$status" >status
if [[ $0 == /away/run.sh ]]; then
    mount -t 9p -o trans=virtio,version=9p2000.L job /mnt
    cp output dmesg status /mnt
fi
exec busybox poweroff -f
