//! Daemons and targets that die under a guest.

use std::collections::BTreeSet;

use vhost_nvme_tests::harness::{Target, Transport};
use vhost_nvme_tests::{assert_same, pattern};

use crate::ring::{DISCARD, IN, IOERR, OUT, range};
use crate::vmm::{Pending, Vmm};
use crate::{BLK, STRIPE, up_on_targets, up_over};

/// Waits for `requests` to complete, in any order, each once and successfully.
fn all_complete(vmm: &mut Vmm, requests: &[Pending]) {
    let mut heads: BTreeSet<_> =
        requests.iter().map(|request| (request.ring, request.head)).collect();
    for request in requests {
        let completed = (request.ring, vmm.next_completion(request.ring).0);
        assert!(heads.remove(&completed), "{completed:?} was not due");
    }
    requests.iter().for_each(|&request| drop(vmm.reply(request).unwrap()));
}

fn nothing_more_completes(vmm: &mut Vmm) {
    vmm.sync();
    assert!(vmm.rings.iter_mut().all(|ring| ring.completion(&vmm.memory).is_none()));
}

#[test]
fn each_request_completes_once_across_twenty_kills_over_falcon() {
    twenty_kills(Transport::Falcon);
}

#[test]
fn each_request_completes_once_across_twenty_kills_over_tcp() {
    twenty_kills(Transport::Tcp);
}

fn twenty_kills(transport: Transport) {
    let (mut targets, mut disk) = up_over(transport);
    let mut vmm = Vmm::connect(&disk.socket());
    for round in 0..20 {
        vmm.flush().unwrap();
        let frozen = round as usize % 2;
        targets[frozen].process().freeze();
        let data = |stripe: u64| pattern(round * 100 + stripe, 4096);
        let mut by_target = [Vec::new(), Vec::new()];
        for stripe in 0..24 {
            let write = vmm.submit(stripe as usize / 2 % 2, OUT, stripe * STRIPE, &data(stripe), 0);
            by_target[stripe as usize % 2].push(write);
        }
        // Half of them complete, each overtaking one that cannot.
        all_complete(&mut vmm, &by_target[1 - frozen]);
        disk.kill();
        // This one is offered while no daemon listens.
        by_target[frozen].push(vmm.submit(0, OUT, 24 * STRIPE, &data(24), 0));
        targets[frozen].process().thaw();
        disk.start(BLK);
        [Vmm::reconnect, Vmm::reconnect_as_cloud_hypervisor][round as usize / 10](
            &mut vmm,
            &disk.socket(),
        );
        all_complete(&mut vmm, &by_target[frozen]);
        for stripe in 0..25 {
            assert_same(&vmm.read(stripe * STRIPE, 4096), &data(stripe));
        }
        nothing_more_completes(&mut vmm);
    }
}

#[test]
fn with_every_target_down_a_vmm_is_accepted_and_its_io_waits() {
    let (mut targets, mut disk) = up_on_targets();
    let data = pattern(1, 4096);
    Vmm::connect(&disk.socket()).write(0, &data);
    disk.stop();
    targets.iter_mut().for_each(Target::kill);

    disk.start(BLK);
    let mut vmm = Vmm::connect(&disk.socket());
    assert_eq!(vmm.config()[..8], (64u64 << 11).to_le_bytes());
    let requests = [vmm.submit(0, IN, 0, &[], 4096), vmm.submit(1, OUT, STRIPE, &data, 0)];
    disk.daemon().wait_for_log("Its I/O waits");
    nothing_more_completes(&mut vmm);

    targets.iter_mut().for_each(Target::start_again);
    all_complete(&mut vmm, &requests);
    assert_same(&vmm.reply(requests[0]).unwrap(), &data);
    assert_same(&vmm.read(STRIPE, 4096), &data);
}

#[test]
fn a_new_daemon_notices_that_a_target_lost_unflushed_writes() {
    let (mut targets, mut disk) = up_on_targets();
    let mut vmm = Vmm::connect(&disk.socket());
    let mut lose_power = |vmm: &mut Vmm| {
        disk.kill();
        targets[0].cut_power();
        disk.start(BLK);
        vmm.reconnect(&disk.socket());
    };
    vmm.write(0, &pattern(1, 4096));
    vmm.flush().unwrap();
    lose_power(&mut vmm);
    vmm.flush().unwrap();

    vmm.write(0, &pattern(2, 4096));
    lose_power(&mut vmm);
    assert_eq!(vmm.flush(), Err(IOERR));
    assert_eq!(vmm.request(IN, 0, &[], 4096), Err(IOERR));
    // Pausing the guest, which gives up the lease, does not make the loss go away.
    let bases = vmm.stop();
    vmm.start(bases);
    assert_eq!(vmm.flush(), Err(IOERR));
    vmm.reboot();
    vmm.flush().unwrap();
}

#[test]
fn a_power_cut_after_a_daemon_has_stopped_cleanly_loses_nothing() {
    let (mut targets, mut disk) = up_on_targets();
    let mut vmm = Vmm::connect(&disk.socket());
    let data = pattern(1, 4096);
    vmm.write(0, &data);
    disk.stop();
    targets[0].cut_power();
    disk.start(BLK);
    vmm.reconnect(&disk.socket());
    assert_same(&vmm.read(0, 4096), &data);
}

#[test]
fn a_guest_that_does_not_flush_has_every_write_made_durable() {
    const F_FLUSH: u64 = 1 << 9;
    for accepts_flush in [true, false] {
        let (mut targets, mut disk) = up_on_targets();
        let mut vmm = Vmm::connect(&disk.socket());
        if accepts_flush {
            vmm.set_write_cache(false);
        } else {
            vmm.features &= !F_FLUSH;
        }
        // No VMM tells a new daemon that the cache is off.
        disk.kill();
        disk.start(BLK);
        vmm.reconnect(&disk.socket());
        let data = pattern(1, 4096);
        vmm.write(0, &data);
        targets[0].cut_power();
        assert_same(&vmm.read(0, 4096), &data);
    }
}

#[test]
fn with_the_cache_off_neither_a_discard_nor_an_earlier_write_is_left_unflushed() {
    let (mut targets, disk) = up_on_targets();
    let mut vmm = Vmm::connect(&disk.socket());
    let data = pattern(1, 4096);
    vmm.write(0, &data);
    vmm.set_write_cache(false);
    vmm.write(8, &data);
    targets[0].cut_power();
    assert_same(&vmm.read(0, 4096), &data);

    vmm.request(DISCARD, 0, &range(0, 8, 0), 0).unwrap();
    targets[0].cut_power();
    assert_same(&vmm.read(0, 8192), &[vec![0; 4096], data].concat());
}
