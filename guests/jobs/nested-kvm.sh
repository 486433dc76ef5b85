#!/bin/bash
# A guest under real KVM, on huge pages, verifies both devices while the worker is killed.
source nested.sh
nested_up
serve_disks
start_qemu /tmp/nvme.sock /tmp/blk.sock
inner_progress
(($(</sys/kernel/mm/hugepages/hugepages-2048kB/free_hugepages) < inner_mib / 2)) || fail "no huge page is in use"
kill_worker
kill_worker
stop_inner
vhost-nvme status --json --dir /tmp/state >status.json
