//! Tests of the real binary under QEMU, with a stock Linux guest. The jobs are in `guests/jobs`.

/// Declares a test that runs once on each transport, with `$transport` bound to it.
macro_rules! guest_test {
    (fn $name:ident($transport:ident) $body:block) => {
        mod $name {
            use vhost_nvme_tests::harness::Transport;

            use super::*;

            fn run($transport: Transport) -> anyhow::Result<()> $body

            #[test]
            fn falcon() {
                run(Transport::Falcon).unwrap_or_else(|error| panic!("{error:#}"));
            }

            #[test]
            fn tcp() {
                run(Transport::Tcp).unwrap_or_else(|error| panic!("{error:#}"));
            }
        }
    };
}

mod blk;
mod data;
mod discovery;
mod firmware;
mod kernel_target;
mod kvm;
mod management;
mod network;
mod restarts;
mod service;
mod supervisor;
mod target;

use anyhow::{Result, ensure};
use vhost_nvme_guests::{Guest, Job, Lab, Outcome};
use vhost_nvme_tests::harness::{Disk, Target, Transport};

/// A disk whose stripes take turns on Falcon and NVMe/TCP, and its targets. One guest then tries
/// both with a variant that has nothing to do with the transport.
fn on_both_transports(block_size: u32, flags: &str) -> ([Target; 2], Disk) {
    let shape = format!("--block-size {block_size}");
    let targets = [Transport::Falcon, Transport::Tcp]
        .map(|transport| Target::start(transport, &format!("--capacity 8G {shape}")));
    let both = targets.each_ref().map(Target::flag).join(" ");
    (targets, Disk::up(Transport::Falcon, &format!("--size 4G {shape} {both} {flags}")))
}

/// A job of `guests/jobs`, in a guest that has `disk`.
fn job(name: &str, disk: &Disk) -> Result<Job<'static>> {
    Ok(Lab::get()?.job(name)?.nvme(disk.socket()))
}

/// Waits until each of the guest's two processors has a worker for its queue.
fn wait_for_two_workers(guest: &mut Guest, disk: &Disk) -> Result<()> {
    guest.wait_until("two workers", || {
        std::thread::sleep(std::time::Duration::from_millis(500));
        disk.workers() == 2
    })
}

/// The lines of a kernel's log, from warnings up, that mention one of `subjects`.
fn kernel_complaints<'a>(log: &'a str, subjects: &[&str]) -> Vec<&'a str> {
    const LEVELS: [&str; 5] = [":warn", ":err", ":crit", ":alert", ":emerg"];
    let has_any =
        |line: &str, words: &[&str]| words.iter().any(|word| line.to_lowercase().contains(word));
    log.lines().filter(|line| has_any(line, &LEVELS) && has_any(line, subjects)).collect()
}

/// Fails if the guest's kernel warned about the disk or what is on it, or QEMU about the device.
fn no_complaints(outcome: &Outcome) -> Result<()> {
    const SUBJECTS: [&str; 7] =
        ["nvme", "pci", "nobody cared", "i/o error", "ext4", "xfs", "call trace"];
    let (log, console) = (outcome.read("dmesg")?, outcome.console());
    ensure!(log.contains("nvme nvme0"), "the kernel's log does not mention the controller");
    let mut complaints = kernel_complaints(&log, &SUBJECTS);
    complaints.extend(console.lines().filter(|line| line.contains("vfio")));
    ensure!(complaints.is_empty(), "the guest complains:\n{}", complaints.join("\n"));
    Ok(())
}
