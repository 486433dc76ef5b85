//! Growing a volume, and telling its guest.

use std::io::Read;

use vhost_nvme_tests::harness::Disk;
use vhost_nvme_tests::{assert_same, pattern};

use crate::ring::{IN, IOERR};
use crate::vmm::Vmm;
use crate::{BLK, TRANSPORT, up, up_on_targets};

/// Waits for the daemon to say that the configuration changed, and returns the sectors in it.
fn announced_size(vmm: &mut Vmm) -> u64 {
    let mut message = [0; 12];
    vmm.from_daemon.read_exact(&mut message).unwrap();
    assert_eq!(message, [2, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0]);
    u64::from_le_bytes(vmm.config()[..8].try_into().unwrap())
}

#[test]
fn the_vmm_is_told_whether_or_not_the_daemon_was_running() {
    let mut disk = up("");
    let mut vmm = Vmm::connect(&disk.socket());
    let (first, last) = (pattern(1, 1 << 20), pattern(2, 1 << 20));
    vmm.write(0, &first);
    assert_eq!(vmm.request(IN, 64 << 11, &[], 4096), Err(IOERR));

    disk.spawn("volume resize disk 5G").success();
    assert_eq!(announced_size(&mut vmm), 5 << 21);
    vmm.write((5 << 21) - 2048, &last);

    disk.kill();
    disk.spawn("volume resize disk 7G").success();
    disk.start(BLK);
    vmm.reconnect(&disk.socket());
    assert_eq!(announced_size(&mut vmm), 7 << 21);
    assert_same(&vmm.read(0, 1 << 20), &first);
    assert_same(&vmm.read((5 << 21) - 2048, 2 << 20), &[last, vec![0; 1 << 20]].concat());
}

#[test]
fn a_resize_that_cannot_be_done_changes_nothing_and_takes_nothing() {
    let (_targets, disk) = up_on_targets();
    disk.spawn("volume create other --size 1G --stripe-group 1").success();
    // The first target has room for this, and the second does not.
    assert!(disk.spawn("volume resize disk 8G").refusal().contains("is full"));
    assert!(disk.spawn("volume resize disk 32M").refusal().contains("only grow"));
    assert!(disk.spawn("volume resize disk 100000000").refusal().contains("whole number"));
    assert!(disk.spawn("volume resize none 1G").refusal().contains("no volume named"));
    assert!(disk.spawn("volume resize disk 6G").success().contains(" 6G "));
}

#[test]
fn an_nvme_guest_finds_the_change_in_its_log_and_other_namespaces_stay_put() {
    const CHANGED_NAMESPACES: u32 = 4;
    let mut disk = Disk::up(TRANSPORT, "--size 64M");
    disk.spawn("volume create other --size 64M").success();
    disk.stop();
    disk.start(&format!("{BLK} --volume other"));
    let (mut vmm, data) = (Vmm::connect(&disk.socket()), pattern(1, 1 << 20));
    vmm.write(0, &data);
    disk.spawn("volume resize disk 3G").success();
    assert_same(&vmm.read(0, 1 << 20), &data);

    disk.stop();
    disk.start("");
    let mut driver = disk.connect();
    disk.spawn("volume resize other 5G").success();
    disk.daemon().wait_for_log("grew to 5G");
    assert_eq!(driver.log(CHANGED_NAMESPACES, 8), [2, 0, 0, 0, 0, 0, 0, 0]);
    assert_eq!(driver.log(CHANGED_NAMESPACES, 8), [0; 8]);
    assert_eq!(driver.identify(0, 2)[..8], (5u64 << 18).to_le_bytes());
}
