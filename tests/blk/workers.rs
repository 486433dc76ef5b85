//! The rings, spread over two workers. The second has ring 1.

use vhost::vhost_user::VhostUserFrontend;
use vhost_nvme_tests::harness::{Disk, Target, eventually};
use vhost_nvme_tests::{assert_same, pattern};

use crate::ring::{ENTRIES, FLUSH, OUT};
use crate::vmm::Vmm;
use crate::{STRIPE, TRANSPORT, up};

fn start() -> ([Target; 2], Disk, Vmm) {
    let targets = [(); 2].map(|()| Target::start(TRANSPORT, "--capacity 4G"));
    let disk = up(&format!("--workers 2 {}", targets.each_ref().map(Target::flag).join(" ")));
    let vmm = Vmm::connect(&disk.socket());
    (targets, disk, vmm)
}

fn spread(disk: &Disk, vmm: &mut Vmm) {
    eventually("the rings to be spread", || {
        vmm.read(0, 4096);
        disk.workers() == 2
    });
}

#[test]
fn each_request_completes_once_however_the_rings_come_back() {
    let (mut targets, disk, mut vmm) = start();
    for round in 0..15 {
        spread(&disk, &mut vmm);
        targets[0].process().freeze();
        let data = |stripe: u64| pattern(round * 100 + stripe, 16_384);
        let submit = |stripe: u64| {
            vmm.submit(stripe as usize / 2 % 2, OUT, stripe * STRIPE, &data(stripe), 0)
        };
        let writes: Vec<_> = (0..24).map(submit).collect();
        // Those to the other target overtake the rest.
        let mut heads: Vec<_> =
            (0..12).map(|nth| (nth % 2, vmm.next_completion(nth % 2).0)).collect();
        assert_eq!(disk.workers(), 2);
        match round % 5 {
            0 => disk.daemon().kill_worker(),
            1 => drop(disk.spawn(&format!("volume resize disk {}M", 64 + round)).success()),
            2 => vmm.sync(),
            3 => (targets[1].kill(), targets[1].start_again()).0,
            _ => {}
        }
        targets[0].process().thaw();
        if round % 5 == 4 {
            let bases = vmm.stop();
            vmm.start(bases);
        }
        heads.extend((0..12).map(|nth| (nth % 2, vmm.next_completion(nth % 2).0)));
        heads.sort_unstable();
        heads.dedup();
        assert!(heads.len() == 24 && writes.into_iter().all(|write| vmm.reply(write).is_ok()));
        (0..24).for_each(|stripe| assert_same(&vmm.read(stripe * STRIPE, 16_384), &data(stripe)));
    }
}

#[test]
fn a_flush_on_one_ring_answers_for_a_write_on_the_other_even_after_a_kill() {
    let (mut targets, disk, mut vmm) = start();
    let data = pattern(1, 4096);
    vmm.flush().unwrap();
    spread(&disk, &mut vmm);
    vmm.write(0, &data);
    let flush = vmm.submit(1, FLUSH, 0, &[], 0);
    vmm.finish(flush).unwrap();
    disk.daemon().kill_worker();
    targets[0].cut_power();
    assert_same(&vmm.read(0, 4096), &data);

    spread(&disk, &mut vmm);
    let write = vmm.submit(1, OUT, 0, &data, 0);
    vmm.finish(write).unwrap();
    disk.daemon().kill_worker();
    targets[0].cut_power();
    assert!(vmm.flush().is_err());
}

#[test]
fn a_ring_that_breaks_under_another_worker_finishes_what_it_took_and_can_be_reset() {
    let (mut targets, disk, mut vmm) = start();
    let data = pattern(1, 4096);
    spread(&disk, &mut vmm);
    targets[0].process().freeze();
    let write = vmm.submit(1, OUT, 0, &data, 0);
    vmm.rings[1].offer(&vmm.memory, ENTRIES);
    vmm.rings[1].kick.write(1).unwrap();
    disk.daemon().wait_for_log("index is out of range");
    targets[0].process().thaw();
    vmm.front.set_vring_enable(1, false).unwrap();
    vmm.finish(write).unwrap();
    vmm.reboot();
    assert_same(&vmm.read(0, 4096), &data);
}
