#!/bin/bash
# cloud-hypervisor's guest verifies both devices across a kill of the worker, and then virtio-blk
# across snapshots. An NVMe controller is no part of a snapshot.
source nested.sh
nested_up
serve_disks
install cloud-hypervisor ch-remote /usr/bin

start_vmm() {
    rm -f /tmp/vmm.sock
    cloud-hypervisor --api-socket /tmp/vmm.sock "$@" </dev/null &>>"$inner_console" &
    inner_vmm=$!
}

boot() {
    : >"$inner_console"
    start_vmm --kernel /lab/vmlinux --initramfs /tmp/inner.cpio --cmdline "$(inner_kernel_args)" \
        --memory "size=${inner_mib}M,shared=on" --serial tty --console off \
        --disk vhost_user=on,socket=/tmp/blk.sock "$@"
    inner_progress
}

inner_disks=(nvme0n1 vda)
boot --user-device socket=/tmp/nvme.sock
echo "both devices verify"
kill_worker
echo "both devices verify after a kill of the worker"
stop_inner

inner_disks=(vda)
boot
for round in 1 2 3; do
    rm -rf /tmp/snapshot
    mkdir /tmp/snapshot
    ch-remote --api-socket /tmp/vmm.sock pause
    ch-remote --api-socket /tmp/vmm.sock snapshot file:///tmp/snapshot
    stop_inner
    start_vmm --restore source_url=file:///tmp/snapshot,resume=true
    inner_progress
    echo "virtio-blk verifies after snapshot and restore $round"
done
stop_inner
