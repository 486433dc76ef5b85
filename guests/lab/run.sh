#!/bin/bash
# The guest's first process: runs the job, records how it ended, and powers off.
export PATH=/usr/sbin:/usr/bin HOME=/root
if [[ $$ == 1 && -e /job/under-systemd ]]; then
    # systemd becomes the first process, and runs this script again as a unit.
    printf '%s\n' '[Service]' 'ExecStart=/bin/bash /job/run.sh' \
        'OOMPolicy=continue' >/etc/systemd/system/job.service
    exec /usr/lib/systemd/systemd --unit=job.service --show-status=false
elif [[ $0 == /job/run.sh && -e /job/migratable ]]; then
    # Nothing may keep the shared folder open, not even this script.
    mkdir /away
    cp /job/*.sh /away
    exec bash /away/run.sh
elif [[ $0 == /away/run.sh ]]; then
    umount /job
    mount --bind /away /job
fi
[[ -e /dev/fd ]] || ln -s /proc/self/fd /dev/fd
mkdir -p /dev/shm
cd /job || exit

# The shared folder takes its time over each write, so one process does all the writing.
exec 3> >(cat >>output)
BASH_ENV=/job/prelude.sh bash job.sh </dev/null >&3 2>&1 3>&-
status=$?

# What the job left running keeps the pipe open, so a last line shows when the rest is written.
last_line="the job has ended with status $status"
echo "$last_line" >&3
deadline=$((SECONDS + 60))
until grep -qsF "$last_line" output; do
    if ((SECONDS >= deadline)); then
        echo "gave up waiting for the job's output to be written"
        break
    fi
    sleep 0.02
done

dmesg --decode >>/job/dmesg
echo "$status" >status
if [[ $0 == /away/run.sh ]]; then
    mount -t 9p -o trans=virtio,version=9p2000.L job /mnt
    cp output dmesg status /mnt
fi
exec busybox poweroff -f
