# shellcheck shell=bash
# The kernel's target serves each subsystem of $SUBSYSTEMS, named $NQN with that suffix, on ports
# from 4420 up. Each namespace has old data at 16 MiB. The file host-SUFFIX has its host's NQN.
source common.sh
network_up
tls_up
modprobe --all nvmet-tcp loop
mountpoint --quiet /sys/kernel/config || mount -t configfs none /sys/kernel/config
nvmet=/sys/kernel/config/nvmet
mount -t tmpfs none /mnt

# listen PORT SUFFIX
listen() {
    local port=$nvmet/ports/$1
    mkdir "$port"
    echo tcp >"$port/addr_trtype"
    echo ipv4 >"$port/addr_adrfam"
    echo 10.0.2.15 >"$port/addr_traddr"
    echo "$1" >"$port/addr_trsvcid"
    if [[ $2 == tls || $2 == concatenation ]]; then echo tls1.3 >"$port/addr_tsas"; fi
    if [[ $2 == concatenation ]]; then echo "not required" >"$port/addr_treq"; fi
    ln -s "$nvmet/subsystems/$NQN$2" "$port/subsystems/"
}

port=4420
for name in $SUBSYSTEMS; do
    truncate --size=1100M "/mnt/$name"
    dd if=/dev/urandom of="/mnt/$name" bs=64k count=1 seek=256 conv=notrunc status=none
    host=$nvmet/hosts/$(<"host-$name")
    subsystem=$nvmet/subsystems/$NQN$name
    mkdir -p "$host" "$subsystem/namespaces/1"
    ln -s "$host" "$subsystem/allowed_hosts/"
    case $name in
    tls) insert_tls_key "${host##*/}" "$NQN$name" tls ;;
    chap | concatenation)
        printf %s "$(<host)" >"$host/dhchap_key"
        printf %s "$(<target384)" >"$host/dhchap_ctrl_key"
        echo ffdhe2048 >"$host/dhchap_dhgroup"
        ;;
    ext4) mkfs.ext4 -q "/mnt/$name" 8m ;;
    xfs) mkfs.xfs -q -d size=300m "/mnt/$name" ;;
    gpt) echo 'label: gpt' | sfdisk --quiet "/mnt/$name" ;;
    esac
    losetup --find --show "/mnt/$name" >"$subsystem/namespaces/1/device_path"
    echo 1 >"$subsystem/namespaces/1/enable"
    listen $((port++)) "$name"
done
listen "$port" paths
signal listening

for state in non-optimized optimized inaccessible; do
    wait_for "make-$state"
    echo "$state" >"$nvmet/ports/4420/ana_groups/1/ana_state"
done
wait_for finished
