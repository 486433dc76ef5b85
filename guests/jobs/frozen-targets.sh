#!/bin/bash
# While the host keeps the targets frozen under a verified load, lets a read time out, which Linux
# aborts, and then resets the controller. The load must carry on once they thaw.
source common.sh
nvme_up

has_come_up_twice() {
    (($(dmesg | grep -c "nvme0.*poll queues") == 2))
}

keepsake write
start_load
signal loaded
wait_for frozen
if nvme io-passthru "$disk" --opcode=2 --namespace-id=1 --read --data-len=4096 --timeout=1000 \
    >/dev/null 2>/tmp/verdict; then
    fail "a frozen target has answered"
fi
grep -q "Abort Requested" /tmp/verdict || fail "$(cat /tmp/verdict)"

# Linux ends a reset only once the commands that it has sent again are complete.
echo 1 >/sys/class/nvme/nvme0/reset_controller &
reset=$!
eventually has_come_up_twice
signal reset
wait "$reset"
wait_for_progress
stop_load
keepsake check
