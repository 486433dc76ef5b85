//! A guest on each kind of device, each with a verified load on a thread of its own.

use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::{ScopedJoinHandle, scope, sleep};
use std::time::Duration;

use vhost_nvme_tests::blk::vmm::Vmm;
use vhost_nvme_tests::driver::{Command, Driver};
use vhost_nvme_tests::harness::eventually;

use crate::blk_load::BlkLoad;
use crate::load::Load;

/// The names of the guests' volumes, and of their devices.
pub(super) const NVME: &str = "nvme";
pub(super) const BLK: &str = "blk";

const DEPTH: u16 = 8;
/// The rest after each batch, which leaves the processors to the commands.
const REST: Duration = Duration::from_millis(5);

#[derive(Default)]
struct Shared {
    is_over: AtomicBool,
    /// How many batches each guest has finished.
    batches: [AtomicU64; 2],
}

/// Dropping it tells the guests to verify their whole disks, and end.
pub(super) struct Guests<'a> {
    shared: &'a Shared,
    threads: [ScopedJoinHandle<'a, ()>; 2],
}

impl Guests<'_> {
    /// Waits until each guest has finished more I/O.
    pub(super) fn wait_for_progress(&self) {
        for (batches, thread) in self.shared.batches.iter().zip(&self.threads) {
            let before = batches.load(SeqCst);
            eventually("a guest's I/O", || {
                assert!(!thread.is_finished(), "a guest has failed");
                batches.load(SeqCst) > before + 1
            });
        }
    }
}

impl Drop for Guests<'_> {
    fn drop(&mut self) {
        self.shared.is_over.store(true, SeqCst);
    }
}

/// Runs `work` while guests use the sockets, of which the first is NVMe's.
pub(super) fn with_guests([nvme, blk]: &[PathBuf; 2], work: impl FnOnce(&Guests<'_>)) {
    let shared = &Shared::default();
    scope(|scope| {
        let threads =
            [scope.spawn(|| run_nvme(nvme, shared)), scope.spawn(|| run_blk(blk, shared))];
        let guests = Guests { shared, threads };
        guests.wait_for_progress();
        work(&guests);
    });
}

fn run_nvme(socket: &Path, shared: &Shared) {
    let mut driver = Driver::connect(socket);
    let mut load = Load::new(&driver, 1, DEPTH);
    while !shared.is_over.load(SeqCst) {
        load.run(&mut driver, DEPTH.into());
        if shared.batches[0].fetch_add(1, SeqCst).is_multiple_of(8) {
            driver.io(Command::flush()).ok();
        }
        sleep(REST);
    }
    load.verify(&mut driver);
    driver.io(Command::flush()).ok();
}

fn run_blk(socket: &Path, shared: &Shared) {
    let mut vmm = Vmm::connect(socket);
    let mut load = BlkLoad::new(&vmm, DEPTH.into());
    while !shared.is_over.load(SeqCst) {
        load.run(&mut vmm, DEPTH.into());
        shared.batches[1].fetch_add(1, SeqCst);
        sleep(REST);
    }
    load.verify(&mut vmm);
    vmm.flush().unwrap();
}
