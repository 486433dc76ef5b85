# shellcheck shell=bash
# The kernel's NVMe/TCP host uses targets on the host's loopback that require keys. Each is named
# $NQN with a suffix, and the file port-SUFFIX has its port. The keys are files too.
source common.sh
network_up
tls_up

attempt() {
    nvme connect --transport tcp --traddr 10.0.2.2 --trsvcid "$(<"port-$1")" --nqn "$NQN$1" \
        --hostnqn "${host:-$HOST_NQN}" --hostid 3b8f2c1e-6a4d-4e0b-9c57-1d2e3f405162 "${@:2}"
}

# works SUFFIX [FLAG]...
works() {
    attempt "$@"
    eventually disk_opens "$disk"
    checked_fio --name=verify --rw=randwrite --bsrange=4k-1m --size=8m --randseed="$RANDOM" \
        --allow_file_create=0
    nvme disconnect-all
    eventually test ! -e /dev/nvme0
    eventually test ! -e "$disk"
}

refused() {
    if attempt "$@"; then fail "this connected: $1"; fi
    eventually test ! -e /dev/nvme0
}

refused tls
insert_tls_key "$HOST_NQN" "${NQN}tls" tls-other
refused tls --tls
insert_tls_key "$HOST_NQN" "${NQN}tls" tls
works tls --tls
works tls --tls --hdr-digest --data-digest
insert_tls_key "$HOST_NQN" "${NQN}secp384r1" tls
works secp384r1 --tls

refused chap
refused chap --dhchap-secret "$(<other)"
refused chap --dhchap-secret "$(<host)" --dhchap-ctrl-secret "$(<other)"
host=nqn.2026-01.test:unlisted refused chap --dhchap-secret "$(<host)"
works chap --dhchap-secret "$(<host)"
works chap --dhchap-secret "$(<host)" --dhchap-ctrl-secret "$(<target384)"

refused concatenation --dhchap-secret "$(<host)"
works concatenation --dhchap-secret "$(<host)" --concat
