#!/bin/bash
# Fills the current directory with a lab: vmm/, old-vmm/, vmlinux, initrd and root.erofs.
# The lab's cache is keyed by this file, isolate.sh, customize.sh and init.sh, which lie beside it.
# The end of standard input stops the build.
#
# usage: build.sh MIRROR COMMAND...    COMMAND is mmdebstrap, with what it needs to act as root
set -Eeuo pipefail
trap 'echo "failed with status ${PIPESTATUS[*]} at build.sh:$LINENO: $BASH_COMMAND" >&2' ERR

mirror=$1
mmdebstrap=("${@:2}")
release=trixie
old_release=bookworm

vmm_packages=(qemu-system-x86 ovmf seabios)
guest_packages=(
    "linux-image-amd64/$release-backports" tiny-initramfs kmod busybox-static
    fio nvme-cli ktls-utils keyutils pciutils e2fsprogs xfsprogs iproute2
    fdisk dosfstools syslinux syslinux-common systemd-boot-efi systemd apparmor
)

options=(
    --architectures=amd64 --format=tar
    --keyring=/usr/share/keyrings/debian-archive-keyring.gpg
    '--aptopt=Acquire::Retries "3"'
)

# Passing through tar leaves every file owned by the caller, however mmdebstrap became root.
# Without --ignore-zeros, tar leaves at the end-of-archive mark, and the padding meets a broken pipe.
unpack() {
    local tree=$1 release=$2
    shift 2
    mkdir "$tree"
    local sources=("deb $mirror $release main")
    if [[ $release != "$old_release" ]]; then sources+=("deb $mirror $release-backports main"); fi
    "${mmdebstrap[@]}" "${options[@]}" "$@" "$release" - "${sources[@]}" |
        tar --extract --ignore-zeros --directory="$tree" --no-same-owner --exclude='./dev/*'
}

# QEMU runs in place, through its own dynamic loader, so its packages are only extracted.
(
    unpack vmm "$release" --variant=extract --include="${vmm_packages[*]}" \
        --aptopt="APT::Default-Release \"$release-backports\""
    unpack old-vmm "$old_release" --variant=extract --include=qemu-system-x86
) <&0 &>vmm.log &
vmm=$!

unused=(share/{doc,info,locale,man})
unused+=(lib/modules/\*/kernel/{sound,drivers/{gpu,iio,media,usb,net/{ethernet,wireless}}})
unpack root "$release" --variant=essential --include="${guest_packages[*]}" \
    --dpkgopt="$(printf 'path-exclude=/usr/%s/*\n' "${unused[@]}")" \
    --customize-hook='upload init.sh /init.sh' \
    --customize-hook='upload customize.sh /customize.sh' \
    --chrooted-customize-hook='bash /customize.sh' <&0 &>root.log &
root=$!

# Each half has a log of its own, or the one that goes on would bury the other's last words.
failed=0
finish() {
    local pid=$1 log=$2
    wait "$pid" && return
    echo "status $? from the part that wrote $log, which ends:"
    tail --lines=20 "$log"
    failed=1
}
finish "$root" root.log
finish "$vmm" vmm.log
((failed == 0)) || exit 1

cp root/boot/initrd .

# QEMU boots the kernel unpacked, which saves an emulated guest a second or two.
field() {
    od --address-radix=n --skip-bytes="$1" --read-bytes="$2" --format="u$2" root/boot/vmlinuz
}
payload=$((($(field 0x1f1 1) + 1) * 512 + $(field 0x248 4)))
dd if=root/boot/vmlinuz iflag=skip_bytes,count_bytes bs=1M status=none \
    skip="$payload" count=$(($(field 0x24c 4) - 4)) | zstd --decompress >vmlinux

mkfs.erofs --quiet --all-root root.erofs root
rm -rf root {old-,}vmm/var {old-,}vmm/usr/share/{doc,locale,man}
