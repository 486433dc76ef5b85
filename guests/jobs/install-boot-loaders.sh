#!/bin/bash
# Makes the disk boot the lab's kernel: through systemd-boot under UEFI and, if its blocks have
# 512 bytes, through SYSLINUX under a BIOS. The kernel's command line names the loader.
source common.sh
nvme_up

sfdisk --quiet "$disk" <<<'start=1MiB, size=96MiB, type=ef, bootable'
eventually test -b "${disk}p1"
mkfs.fat -F 16 "${disk}p1"
if (($(blockdev --getss "$disk") == 512)); then
    syslinux --install "${disk}p1"
    dd if=/usr/lib/syslinux/mbr/mbr.bin of="$disk" bs=440 count=1 conv=fsync status=none
fi

mount "${disk}p1" /mnt
cp /boot/vmlinuz /boot/initrd /mnt
cat >/mnt/syslinux.cfg <<END
DEFAULT lab
LABEL lab
LINUX /vmlinuz
INITRD /initrd
APPEND $KERNEL_ARGS loader=syslinux
END
mkdir -p /mnt/EFI/BOOT /mnt/loader/entries
cp /usr/lib/systemd/boot/efi/systemd-bootx64.efi /mnt/EFI/BOOT/BOOTX64.EFI
cat >/mnt/loader/entries/lab.conf <<END
linux /vmlinuz
initrd /initrd
options $KERNEL_ARGS loader=systemd-boot
END
umount /mnt
