#!/bin/bash
# Keeps a verified load on an NVMe disk and a virtio-blk one while the host grows both and drains a
# target. Then makes a namespace of its own, and a bootable disk of that.
unset DEVICE
source common.sh
nvme_up
eventually disk_opens /dev/vda
has_size() {
    (($(blockdev --getsize64 "$1") == $2 * mib))
}
for disk in /dev/vda /dev/nvme0n1; do keepsake write; done
for disk in /dev/vda /dev/nvme0n1; do start_load; done
signal loaded
for disk in /dev/vda /dev/nvme0n1; do eventually has_size "$disk" 8192; done
wait_for drained
for disk in /dev/vda /dev/nvme0n1; do wait_for_progress; done
stop_load
for disk in /dev/vda /dev/nvme0n1; do
    keepsake check
    checked_fio --name=grown --rw=write --bs=1m --offset=8188m --size=4m
done

free_space() {
    nvme id-ctrl /dev/nvme0 | awk '$1 == "unvmcap" { gsub(",", ""); print $3 }'
}
create() {
    nvme create-ns /dev/nvme0 --nsze="$1" --ncap="$1" --block-size=512
}
expect "the quota" "$(free_space)" $((2048 * mib))
create $((100 * 2048))
create 2048
if create 2048 2>/tmp/refusal; then fail "the quota was exceeded"; fi
grep -i "insufficient capacity" /tmp/refusal
if nvme delete-ns /dev/nvme0 --namespace-id=1; then fail "the host's volume was deleted"; fi
for nsid in 2 3; do
    nvme attach-ns /dev/nvme0 --namespace-id="$nsid" --controllers=0
    eventually disk_opens "/dev/nvme0n$nsid"
done
nvme detach-ns /dev/nvme0 --namespace-id=3 --controllers=0
eventually test ! -e /dev/nvme0n3
expect "the namespaces" "$(nvme list-ns /dev/nvme0 --all | grep -c 0x)" 3
nvme delete-ns /dev/nvme0 --namespace-id=3
expect "what is left" "$(free_space)" $((1024 * mib))

echo type=uefi | sfdisk --quiet --label gpt /dev/nvme0n2
eventually disk_opens /dev/nvme0n2p1
mkfs.fat -F 16 /dev/nvme0n2p1
mount /dev/nvme0n2p1 /mnt
install_systemd_boot
umount /mnt
