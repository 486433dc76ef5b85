#!/bin/bash
# Runs inside the guest's new root. Leaves /boot/vmlinuz and /boot/initrd.
set -euo pipefail

version=$(basename /usr/lib/modules/*)
cp --dereference "/boot/vmlinuz-$version" /vmlinuz.new
find /boot -mindepth 1 -delete
mv /vmlinuz.new /boot/vmlinuz

# Decompressing a module takes an emulated guest far longer than reading it.
find "/usr/lib/modules/$version" -name '*.ko.xz' -print0 |
    xargs --null --max-args=200 --max-procs="$(nproc)" busybox unxz
# So does checking its signature and its types, and patching it for tracing. Hide all three.
find "/usr/lib/modules/$version" -name '*.ko' -print0 | xargs --null perl -0777 -pi -e '
    s/\0\.BTF\0/\0.btf\0/g; s/__mcount_loc\0/__MCOUNT_LOC\0/g; s/appended~\n$/APPENDED~\n/'
depmod "$version"

# The initramfs has a module tree of its own, holding what init.sh loads and its dependencies.
tree=$(mktemp --directory)
install -D /usr/bin/busybox "$tree/bin/busybox"
install /init.sh "$tree/init"
modprobe --set-version "$version" --show-depends --all virtio_blk erofs overlay 9p 9pnet_virtio |
    while read -r action path _; do
        if [[ $action == insmod ]]; then install -D "$path" "$tree/lib/modules/${path#*/modules/}"; fi
    done
depmod --basedir "$tree" "$version" 2>/dev/null
(cd "$tree" && busybox find . | busybox cpio -o -H newc) >/boot/initrd

rm -rf "$tree" /init.sh /customize.sh
mkdir /job
