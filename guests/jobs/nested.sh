# shellcheck shell=bash
# Runs a guest under KVM inside this one, for a job that has `Job::nested_kvm`. That inner guest's
# program is nested-init.sh.

inner_mib=192
inner_console=/tmp/inner-console
# The disks that it must verify, as it names them.
inner_disks=()
inner_vmm=

# Loads KVM, and makes the inner guest's initramfs.
nested_up() {
    local tree=/tmp/inner action path number=10
    modprobe kvm_amd
    ip link set lo up
    : >"$inner_console"
    mkdir -p /lab "$tree"/{bin,dev,modules,proc}
    mount -t 9p -o trans=virtio,ro,cache=loose,msize=512000 lab /lab
    install /usr/bin/busybox "$tree/bin"
    install /job/nested-init.sh "$tree/init"
    while read -r action path _; do
        if [[ $action == insmod ]]; then cp "$path" "$tree/modules/$((number++))"; fi
    done < <(modprobe --show-depends --all virtio_pci virtio_blk nvme | awk '!seen[$2]++')
    (cd "$tree" && busybox find . | busybox cpio -o -H newc) >/tmp/inner.cpio
}

inner_kernel_args() {
    local IFS=,
    echo "$KERNEL_ARGS nvme_core.io_timeout=120 disks=${inner_disks[*]}"
}

# start_qemu NVME_SOCKET BLK_SOCKET: boots the inner guest on both devices, on huge pages. Its
# firmware is the small one, since SeaBIOS can crash under emulated AMD-V.
start_qemu() {
    local libraries=/lab/vmm/usr/lib/x86_64-linux-gnu
    inner_disks=(nvme0n1 vda)
    echo $((inner_mib / 2)) >/proc/sys/vm/nr_hugepages
    "$libraries/ld-linux-x86-64.so.2" --library-path "$libraries" /lab/vmm/usr/bin/qemu-system-x86_64 \
        -bios /lab/vmm/usr/share/qemu/qboot.rom -L /lab/vmm/usr/share/qemu -nodefaults -display none -no-reboot \
        -machine q35,memory-backend=ram,sata=off,smbus=off,i8042=off -accel kvm -cpu host -m "$inner_mib" \
        -object "memory-backend-memfd,id=ram,size=${inner_mib}M,share=on,hugetlb=on" \
        -kernel /lab/vmlinux -initrd /tmp/inner.cpio -append "$(inner_kernel_args)" -serial stdio \
        -device "{\"driver\":\"vfio-user-pci\",\"socket\":{\"type\":\"unix\",\"path\":\"$1\"},\"x-msg-timeout\":60000}" \
        -chardev "socket,id=blk,path=$2" -device vhost-user-blk-pci,chardev=blk \
        </dev/null &>>"$inner_console" &
    inner_vmm=$!
}

# Fails if the inner guest has ended, found wrong data, or had its kernel complain of a disk. This
# and the next start no program, which would take the emulator's time from that guest.
check_inner() {
    local faults='FAILED|I/O error|nvme[^[]*(timeout|reset|[Aa]bort)|is not a head|Kernel panic|KVM internal'
    IFS= read -rd '' inner_output <"$inner_console" || true
    if [[ $inner_output =~ $faults ]] || ! kill -0 "$inner_vmm"; then
        fail "the inner guest has failed: $(tail --lines=30 "$inner_console")"
    fi
}

# count_passes DISK: sets `passes` to how many it has ended.
count_passes() {
    check_inner
    passes=0
    if [[ $inner_output =~ .*verified\ $1\ ([0-9]+)[^0-9] ]]; then passes=${BASH_REMATCH[1]}; fi
}

# Waits until the inner guest has ended two more passes of each disk, and so begun and ended one.
inner_progress() {
    local disk deadline=$((SECONDS + 600))
    local -A wanted
    for disk in "${inner_disks[@]}"; do
        count_passes "$disk"
        wanted[$disk]=$((passes + 2))
    done
    for disk in "${inner_disks[@]}"; do
        until count_passes "$disk" && ((passes >= ${wanted[$disk]})); do
            ((SECONDS < deadline)) || fail "the inner guest is stuck: $(tail --lines=30 "$inner_console")"
            sleep 1
        done
    done
}

stop_inner() {
    check_inner
    kill "$inner_vmm"
    wait "$inner_vmm" || true
}

# make_disks DIR FOLDER: gives the daemon of DIR a device of each kind, with its socket in FOLDER.
# Their latency keeps requests in flight at almost any instant.
make_disks() {
    local device
    for device in nvme blk; do
        vhost-nvme volume create "$device" --size 64M --dir "$1"
        vhost-nvme volume limit "$device" --latency 100ms --dir "$1"
        vhost-nvme volume attach "$device" --device "$device" --socket "$2/$device.sock" --dir "$1"
    done >/dev/null
}

# serve_disks: starts the job's own vhost-nvme in /tmp/state, with those devices in /tmp.
serve_disks() {
    install /job/vhost-nvme /usr/bin
    echo 'dir = "/tmp/state"' >/tmp/config.toml
    vhost-nvme serve --config /tmp/config.toml >/tmp/ready &
    daemon=$!
    eventually grep -qs ^ready /tmp/ready
    make_disks /tmp/state /tmp
}

# worker_of SUPERVISOR
worker_of() {
    awk '{ print $1 }' "/proc/$1/task/$1/children"
}

# Kills the worker of `serve_disks`, and waits for the inner guest to go on.
kill_worker() {
    kill -KILL "$(worker_of "$daemon")"
    inner_progress
}
