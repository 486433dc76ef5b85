//! The worker is replaced, and the VMM keeps its connection.

use std::time::Duration;

use vhost_nvme_tests::harness::eventually;
use vhost_nvme_tests::{assert_same, pattern};

use crate::ring::{IN, OUT};
use crate::vmm::Vmm;
use crate::{STRIPE, up, up_on_targets};

#[test]
fn each_request_completes_once_across_fifty_kills_an_upgrade_and_a_pause() {
    let (_targets, disk) = up_on_targets();
    let (mut vmm, mut rng) = (Vmm::connect(&disk.socket()), fastrand::Rng::with_seed(1));
    for round in 0..52 {
        let data = |stripe: u64| pattern(round * 100 + stripe, 16_384);
        let submit = |stripe: u64| {
            vmm.submit(stripe as usize / 2 % 2, OUT, stripe * STRIPE, &data(stripe), 0)
        };
        let writes: Vec<_> = (0..24).map(submit).collect();
        std::thread::sleep(Duration::from_micros(rng.u64(..1500)));
        match round {
            25 => drop(disk.spawn("upgrade").success()),
            _ => disk.daemon().kill_worker(),
        }
        let mut heads: Vec<_> =
            (0..24).map(|nth| (nth % 2, vmm.next_completion(nth % 2).0)).collect();
        heads.sort_unstable();
        heads.dedup();
        assert!(heads.len() == 24 && writes.into_iter().all(|write| vmm.reply(write).is_ok()));
        if round == 40 {
            let bases = vmm.stop();
            disk.daemon().kill_worker();
            vmm.start(bases);
        }
        (0..24).for_each(|stripe| assert_same(&vmm.read(stripe * STRIPE, 16_384), &data(stripe)));
    }
}

#[test]
fn memory_that_is_truncated_ends_only_its_vmm() {
    let (mut targets, disk) = up_on_targets();
    let (mut vmm, worker) = (Vmm::connect(&disk.socket()), disk.daemon().worker());
    vmm.write(0, &pattern(1, 4096));
    targets[0].process().freeze();
    vmm.submit(0, IN, 0, &[], 4096);
    vmm.sync();
    vmm.memory.truncate();
    targets[0].process().thaw();
    eventually("the VMM to be sent away", || disk.daemon().log().contains("cut short"));
    vmm.wait_until_dismissed();
    assert_same(&Vmm::connect(&disk.socket()).read(0, 4096), &pattern(1, 4096));
    assert_eq!(disk.daemon().worker(), worker);
}

#[test]
fn the_write_cache_and_the_size_are_as_they_were() {
    let disk = up("");
    let mut vmm = Vmm::connect(&disk.socket());
    vmm.set_write_cache(false);
    disk.spawn("volume resize disk 3G").success();
    let config = vmm.config();
    disk.daemon().kill_worker();
    assert_eq!(vmm.config(), config);
    vmm.write((3 << 21) - 8, &pattern(1, 4096));
}

#[test]
fn a_kill_as_the_cache_goes_off_leaves_no_earlier_write_unflushed() {
    let (mut targets, disk) = up_on_targets();
    let (mut vmm, data) = (Vmm::connect(&disk.socket()), pattern(1, 4096));
    vmm.write(0, &data);
    targets[0].process().freeze();
    vmm.set_write_cache(false);
    disk.daemon().kill_worker();
    targets[0].process().thaw();
    vmm.write(8, &data);
    targets[0].cut_power();
    assert_same(&vmm.read(0, 4096), &data);
}
