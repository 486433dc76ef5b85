# shellcheck shell=bash
# nvme-cli and the kernel use the central controller on the host's port $CENTRAL_PORT, and the direct
# one on $DIRECT_PORT. Then the daemon discovers the kernel's target, and then the disk is kept busy
# while its targets move. Names are $NQN with a suffix.
source common.sh
disk_up
network_up
modprobe --all nvme-tcp nvmet-tcp loop

# as HOST PORT VERB [FLAG]...
as() {
    nvme "$3" --transport tcp --traddr 10.0.2.2 --trsvcid "$2" --hostnqn "$NQN$1" \
        --hostid "3b8f2c1e-6a4d-4e0b-9c57-1d2e3f40516$1" "${@:4}"
}

# discovered HOST PORT [FLAG]...
discovered() {
    as "$1" "$2" discover "${@:3}" | sed -n 's/^subnqn: *//p' | xargs
}

# with ATTRIBUTE VALUE prints the controllers that have it.
with() {
    { grep -lx "$2" /sys/class/nvme/*/"$1" || true; } | cut -d/ -f5
}

is_reported() {
    nvme get-log "/dev/$1" --log-id=0x71 --log-len=4096 --raw-binary >/tmp/hosts
    grep -aq "${NQN}1" /tmp/hosts
}

expect "the first host's log" "$(discovered 1 "$CENTRAL_PORT" --persistent)" "${NQN}first"
expect "the second host's log" "$(discovered 2 "$CENTRAL_PORT")" "${NQN}second"
expect "a target's log" "$(discovered 2 "$DIRECT_PORT" --persistent)" "${NQN}second"
central=$(with dctype cdc)
expect "its type" "$(<"/sys/class/nvme/$central/cntrltype")" discovery
nvme dim --device "$(with dctype ddc)" --task register
is_reported "$central" && fail "the host is registered already"
nvme dim --device "$central" --task register
is_reported "$central"
nvme dim --device "$central" --task deregister
is_reported "$central" && fail "the host is still registered"

as 1 "$CENTRAL_PORT" connect-all
first=$(with subsysnqn "${NQN}first")
expect "its state" "$(<"/sys/class/nvme/$first/state")" live
expect "what it connected to" "$(with subsysnqn "${NQN}second")" ""

mountpoint --quiet /sys/kernel/tracing || mount -t tracefs none /sys/kernel/tracing
echo 1 >/sys/kernel/tracing/events/nvme/nvme_async_event/enable
signal connected
eventually grep "$central: NVME_AEN=0x70f002" /sys/kernel/tracing/trace
expect "the new log" "$(discovered 1 "$CENTRAL_PORT")" "${NQN}first ${NQN}second"
nvme disconnect-all

# Two more controllers require keys, and list only a referral. Files have their ports and keys.
tls_up
well_known=nqn.2014-08.org.nvmexpress.discovery
insert_tls_key "${NQN}1" "$well_known" tls
expect "the log over TLS" "$(discovered 1 "$(<port-tls)" --tls)" "$well_known"
# nvme-cli 2.13 gives no DH-HMAC-CHAP key to a discovery controller, so the kernel is asked directly.
printf 'nqn=%s,transport=tcp,traddr=10.0.2.2,trsvcid=%s,dhchap_secret=%s' \
    "$well_known" "$(<port-chap)" "$(<chap)" >/dev/nvme-fabrics
nvme get-log "/dev/$(with dctype cdc)" --log-id=0x70 --log-len=2048 --raw-binary >/tmp/log
grep -aq "$well_known" /tmp/log
dmesg | grep 'qid 0: authenticated'
nvme disconnect-all

# The kernel's first port only refers to its second, which has the subsystem and refers back.
mountpoint --quiet /sys/kernel/config || mount -t configfs none /sys/kernel/config
nvmet=/sys/kernel/config/nvmet
mount -t tmpfs none /mnt
install vhost-nvme /mnt
cd /mnt || exit
place() {
    mkdir "$1"
    echo tcp >"$1/addr_trtype"
    echo ipv4 >"$1/addr_adrfam"
    echo 127.0.0.1 >"$1/addr_traddr"
    echo "$2" >"$1/addr_trsvcid"
}
for name in kernel hidden; do mkdir "$nvmet/subsystems/$NQN$name"; done
subsystem=$nvmet/subsystems/${NQN}kernel
truncate --size=1100M backing
mkdir "$subsystem/namespaces/1"
losetup --find --show backing >"$subsystem/namespaces/1/device_path"
echo 1 | tee "$subsystem/attr_allow_any_host" >"$subsystem/namespaces/1/enable"
for port in 4420 4421; do
    place "$nvmet/ports/$port" "$port"
    place "$nvmet/ports/$port/referrals/other" $((8841 - port))
    echo 1 >"$nvmet/ports/$port/referrals/other/enable"
done
ln -s "$nvmet/subsystems/${NQN}hidden" "$nvmet/ports/4420/subsystems/"
ln -s "$subsystem" "$nvmet/ports/4421/subsystems/"

./vhost-nvme up --dir disk --size 64M --no-protect --discovery 127.0.0.1:4420 >ready 2> >(tee log) &
daemon=$!
./vhost-nvme discovery --dir central --listen 127.0.0.1:8009 --pull 127.0.0.1:4421 &
puller=$!
has_pulled() {
    ./vhost-nvme discovery list --dir central | grep "subsystem tcp 127.0.0.1:4421 ${NQN}kernel"
}
eventually grep -q ^ready ready
eventually has_pulled
ln -s "$subsystem" "$nvmet/ports/4420/subsystems/"
eventually grep -q 'discovery now has .*127.0.0.1:4420' log
kill "$daemon" "$puller"
wait "$daemon"
cd /job || exit

start_load
for step in 1 2; do
    signal "busy-$step"
    wait_for "moved-$step"
    wait_for_progress
done
stop_load
