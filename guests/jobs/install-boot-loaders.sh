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
install_systemd_boot
cat >/mnt/syslinux.cfg <<END
DEFAULT lab
LABEL lab
LINUX /vmlinuz
INITRD /initrd
APPEND $KERNEL_ARGS loader=syslinux
END
umount /mnt
