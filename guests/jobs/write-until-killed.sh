#!/bin/bash
# Writes the keepsake, then keeps the disk busy for the host to kill the VMM.
source common.sh
nvme_up
keepsake write
start_load
signal busy
wait_for never
