//! What VMMs and drivers other than QEMU with a current Linux do.

use vhost::VhostBackend;
use vhost::vhost_user::VhostUserFrontend;
use vhost_nvme_tests::{assert_same, pattern};

use crate::ring::{IN, IOERR};
use crate::up;
use crate::vmm::Vmm;

const ANY_LAYOUT: u64 = 1 << 27;
const INDIRECT_DESCRIPTORS: u64 = 1 << 28;
const BLOCK_SIZE: u64 = 1 << 6;

/// cloud-hypervisor copies the guest's memory once this is answered.
#[test]
fn a_ring_is_disabled_only_once_its_requests_are_complete() {
    let disk = up("");
    let (mut vmm, data) = (Vmm::connect(&disk.socket()), pattern(1, 4096));
    vmm.write(0, &data);
    let _ = disk.spawn("volume limit disk --latency 500ms").success();
    for is_killed in [false, true] {
        let read = vmm.submit(0, IN, 0, &[], 4096);
        vmm.sync();
        if is_killed {
            disk.daemon().kill_worker();
        }
        vmm.front.set_vring_enable(0, false).unwrap();
        assert_eq!(vmm.rings[0].completion(&vmm.memory), Some((read.head, 4097)));
        assert_same(&vmm.reply(read).unwrap(), &data);
        vmm.enable();
    }
}

#[test]
fn a_legacy_driver_may_accept_any_layout() {
    let disk = up("");
    let mut vmm = Vmm::connect(&disk.socket());
    vmm.features |= ANY_LAYOUT;
    vmm.reboot();
    assert_same(&vmm.read(0, 4096), &[0; 4096]);
}

#[test]
fn the_log_has_the_cure_for_a_driver_that_is_not_told_the_block_size() {
    let disk = up("");
    let mut vmm = Vmm::connect(&disk.socket());
    vmm.features &= !BLOCK_SIZE;
    vmm.reboot();
    assert_eq!(vmm.request(IN, 1, &[], 512), Err(IOERR));
    disk.daemon().wait_for_log("needs --block-size 512");
}

#[test]
fn the_log_has_the_cure_for_a_ring_that_is_shorter_than_a_request() {
    let disk = up("");
    let mut vmm = Vmm::connect(&disk.socket());
    for (features, is_reported) in
        [(vmm.features, false), (vmm.features & !INDIRECT_DESCRIPTORS, true)]
    {
        vmm.stop();
        vmm.front.set_features(features).unwrap();
        vmm.front.set_vring_num(0, 64).unwrap();
        vmm.front.set_vring_kick(0, &vmm.rings[0].kick).unwrap();
        vmm.sync();
        assert_eq!(disk.daemon().log().contains("a queue-size of 128 or more"), is_reported);
    }
}
