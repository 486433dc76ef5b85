//! Tests of `--device blk` with no guest.

mod allocation;
mod chains;
mod hostile;
mod messages;
mod migration;
mod other_driver;
mod other_vmms;
mod requests;
mod resize;
mod restarts;
mod supervisor;
mod swaps;
mod workers;

use vhost_nvme_tests::blk::{ring, vmm};
use vhost_nvme_tests::harness::{Disk, Target, Transport};

const TRANSPORT: Transport = Transport::Falcon;

const BLK: &str = "--device blk";

/// In sectors. With two targets, adjacent stripes are on different ones.
const STRIPE: u64 = 512;

fn up(flags: &str) -> Disk {
    Disk::up(TRANSPORT, &format!("{BLK} --size 64M {flags}"))
}

/// A disk on two targets that a test can stop.
fn up_on_targets() -> ([Target; 2], Disk) {
    up_over(TRANSPORT)
}

fn up_over(transport: Transport) -> ([Target; 2], Disk) {
    let targets = [(); 2].map(|()| Target::start(transport, "--capacity 4G"));
    let disk = up(&targets.each_ref().map(Target::flag).join(" "));
    (targets, disk)
}
