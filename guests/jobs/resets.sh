#!/bin/bash
# Resets the controller, then the PCI function, then the whole machine, each under load.
source common.sh
nvme_up
controller=/sys/class/nvme/nvme0

if [[ -e rebooted ]]; then
    keepsake check
    start_load
    stop_load
    exit
fi

keepsake write
start_load
for _ in 1 2 3; do
    echo 1 >"$controller/reset_controller"
    wait_for_progress
done
echo flr >"$controller/device/reset_method"
for _ in 1 2; do
    echo 1 >"$controller/device/reset"
    wait_for_progress
done
stop_load

# Unbinding the driver shuts the controller down in good order.
modprobe --remove nvme
nvme_up
start_load
signal rebooted
reboot_now
