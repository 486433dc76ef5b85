#!/bin/bash
# Installs the package under systemd. Its units start, serve a guest under KVM, reload, outlast an
# out-of-memory kill of the worker, and are purged.
source nested.sh
trap 'journalctl --no-pager --lines=40 --unit="vhost-nvme*"' EXIT
state=/var/lib/vhost-nvme
units=(vhost-nvme-discovery vhost-nvme-target vhost-nvme)
nested_up

# A libvirt whose profile has only the administrator's file for additions, as Debian 12's does.
additions=/etc/apparmor.d/local/abstractions/libvirt-qemu
mkdir -p "${additions%/*}"
echo "  include <local/abstractions/libvirt-qemu>" >/etc/apparmor.d/abstractions/libvirt-qemu
echo "  /srv/images/** r," >"$additions"

dpkg --install vhost-nvme.deb
echo 'profile guest { include <abstractions/libvirt-qemu> }' >/tmp/profile
apparmor_parser --skip-kernel-load --skip-cache --debug /tmp/profile | grep -F '/run/vhost-nvme/'

# The target keeps its blocks on a device that only root may open.
modprobe loop
truncate --size=256M /tmp/backing
device=$(busybox losetup -f)
busybox losetup "$device" /tmp/backing
nqn=nqn.2026-01.test:package
echo "FLAGS=--capacity 8G --tcp 127.0.0.1:4420 --nqn $nqn --block-device $device" >/etc/vhost-nvme/target.env
printf 'dir = "%s"\ntargets = ["tcp://127.0.0.1:4420/%s"]\n' "$state" "$nqn" >/etc/vhost-nvme/config.toml
systemctl enable --now "${units[@]}"
make_disks "$state" /run/vhost-nvme
expect "the socket's group" "$(stat --format='%G %a' /run/vhost-nvme/nvme.sock)" "kvm 660"
start_qemu /run/vhost-nvme/nvme.sock /run/vhost-nvme/blk.sock
inner_progress

supervisor=$(systemctl show --value --property=MainPID vhost-nvme)
worker=$(worker_of "$supervisor")
systemctl reload vhost-nvme
[[ $(worker_of "$supervisor") != "$worker" ]] || fail "the reload left the worker as it was"
inner_progress

# The kernel's own killer takes the process with the highest score.
worker=$(worker_of "$supervisor")
echo 1000 >"/proc/$worker/oom_score_adj"
echo f >/proc/sysrq-trigger
eventually grep -qx 'oom_kill 1' /sys/fs/cgroup/system.slice/vhost-nvme.service/memory.events
inner_progress
expect "the supervisor" "$(systemctl show --value --property=MainPID vhost-nvme)" "$supervisor"
for unit in "${units[@]}"; do systemctl is-active "$unit"; done
stop_inner

dpkg --purge vhost-nvme
for unit in "${units[@]}"; do
    expect "$unit" "$(systemctl show --value --property=LoadState,ActiveState "$unit" | xargs)" "not-found inactive"
done
expect "what is left" "$(find /etc /run /usr/lib/systemd -name '*vhost-nvme*')" ""
expect "libvirt's additions" "$(<"$additions")" "  /srv/images/** r,"
[[ -s $state/key && -s $state/catalog.sqlite ]] || fail "the purge took the volumes"
trap - EXIT
