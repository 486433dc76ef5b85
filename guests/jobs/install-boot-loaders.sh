#!/bin/bash
# Makes the disk boot the lab's kernel: through systemd-boot under UEFI and, if its blocks have
# 512 bytes, through SYSLINUX under a BIOS. The kernel's command line names the loader.
source common.sh
nvme_up

# There is no partition table. A master boot record reads the next stage over itself, and QEMU's
# emulator, which does not see another process's DMA, would go on running the old code.
mkfs.fat -I -F 16 "$disk" $((96 * 1024))
if (($(blockdev --getss "$disk") == 512)); then
    syslinux --install "$disk"
fi

mount "$disk" /mnt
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
