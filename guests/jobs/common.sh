# shellcheck shell=bash
# What several jobs do to the disk.

# `partition` is what a partition's number is added to.
if [[ ${DEVICE:-nvme} == blk ]]; then
    export disk=/dev/vda partition=/dev/vda
else
    export disk=/dev/nvme0n1 partition=/dev/nvme0n1p
fi
export mib=$((1 << 20))

disk_up() {
    if [[ $disk == /dev/nvme* ]]; then nvme_up; else eventually disk_opens "$disk"; fi
}

# Runs fio with direct I/O and a checksum in every block. Any mismatch or I/O error fails it.
# The emulator computes xxhash several times faster than a CRC.
checked_fio() {
    fio --filename="$disk" --direct=1 --ioengine=io_uring --iodepth=16 --thread \
        --verify=xxhash --verify_fatal=1 --verify_state_save=0 --group_reporting "$@"
}

# keepsake write|check: 8 MiB at the start of the disk that a later boot can check.
keepsake() {
    local mode=--verify_only
    if [[ $1 == write ]]; then mode=--end_fsync=1; fi
    checked_fio --name=keepsake --rw=write --bs=64k --size=8m "$mode"
}

completed_writes() {
    local fields
    read -ra fields <"/sys/block/${disk#/dev/}/stat"
    echo "${fields[4]}"
}

has_written() {
    (($(completed_writes) >= $1))
}

# Waits until some more writes have completed, which shows that a load is running.
wait_for_progress() {
    eventually has_written $(($(completed_writes) + 300))
}

loads=()

# Writes and verifies in the background, clear of the keepsake, until `stop_load`. Each disk may
# have a load.
start_load() {
    local report=/tmp/load-${disk##*/}
    (
        until [[ -e /tmp/stop ]]; do
            checked_fio --name=load --rw=randwrite --bsrange=4k-64k --offset=16m --size=16m \
                --numjobs=2 --offset_increment=16m --loops=3 --verify_backlog=64 \
                --randseed="$RANDOM" --output="$report" || fail "$(cat "$report")"
        done
    ) &
    loads+=($!)
    wait_for_progress
}

stop_load() {
    local load
    touch /tmp/stop
    for load in "${loads[@]}"; do wait "$load"; done
    loads=()
    rm /tmp/stop
}

# The kernel fails a handshake with ESRCH unless tlshd has joined its group of generic netlink,
# which is protocol 16. Nothing else in the guest joins one.
tlshd_listens() {
    awk '$2 == 16 && $4 !~ /^0+$/ { found = 1 } END { exit !found }' /proc/net/netlink
}

# Starts the daemon that does the kernel's TLS handshakes, and waits until it takes them.
tls_up() {
    modprobe --all nvme-tcp tls
    printf '[authenticate]\nkeyrings=.nvme\n' >/tmp/tlshd.conf
    tlshd --config /tmp/tlshd.conf --stderr &
    eventually tlshd_listens
}

# insert_tls_key HOST SUBSYSTEM FILE, in place of any other.
insert_tls_key() {
    keyctl clear %:.nvme
    nvme check-tls-key --hostnqn "$1" --subsysnqn "$2" --keydata "$(<"$3")" --identity=1 --insert
}

# Makes the FAT file system at /mnt boot the lab's kernel under UEFI.
install_systemd_boot() {
    cp /boot/vmlinuz /boot/initrd /mnt
    mkdir -p /mnt/EFI/BOOT /mnt/loader/entries
    cp /usr/lib/systemd/boot/efi/systemd-bootx64.efi /mnt/EFI/BOOT/BOOTX64.EFI
    printf '%s\n' "linux /vmlinuz" "initrd /initrd" "options $KERNEL_ARGS loader=systemd-boot" \
        >/mnt/loader/entries/lab.conf
}
