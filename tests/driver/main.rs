//! Tests of the real binary through the user-space driver. Each has a daemon of its own.

/// Makes two tests of each function, which takes the transport.
macro_rules! on_both_transports {
    ($($name:ident),* $(,)?) => {$(
        mod $name {
            #[test]
            fn falcon() {
                super::$name(crate::Transport::Falcon);
            }

            #[test]
            fn tcp() {
                super::$name(crate::Transport::Tcp);
            }
        }
    )*};
}

mod addresses;
mod admin;
mod bad_commands;
mod blk_load;
mod command_line;
mod damage;
mod data_pointers;
mod discovery;
mod dissector;
mod events;
mod falcon;
mod format;
mod golden;
mod hostile;
mod hypervisors;
mod io;
mod logs;
mod manual;
mod messages;
mod pci;
mod protection;
mod queues;
mod resets;
mod runbook;
mod service;
mod store;
mod stored;
mod supervisor;
mod targets;
mod tcp;
mod workers;

use vhost_nvme_tests::driver::Driver;
use vhost_nvme_tests::harness::{Disk, Target, Transport};
use vhost_nvme_tests::load;

const TRANSPORT: Transport = Transport::Falcon;

/// The default block size. A default stripe has 64 such blocks.
const BLOCK: usize = 4096;
/// The size of the volumes that [`disk`] makes.
const BYTES: u64 = 64 << 20;
const BLOCKS: u64 = BYTES / BLOCK as u64;
const SIZE: &str = "--size 64M";

/// A daemon with targets of its own.
fn disk(flags: &str) -> Disk {
    Disk::up(TRANSPORT, &format!("{SIZE} {flags}"))
}

/// The same, with a driver attached.
fn connected(flags: &str) -> (Disk, Driver) {
    connected_over(TRANSPORT, flags)
}

fn connected_over(transport: Transport, flags: &str) -> (Disk, Driver) {
    let disk = Disk::up(transport, &format!("{SIZE} {flags}"));
    let driver = disk.connect();
    (disk, driver)
}

/// A daemon on two targets that are processes of their own.
fn remote_disk(transport: Transport) -> ([Target; 2], Disk) {
    let targets = [(); 2].map(|()| Target::start(transport, "--capacity 4G"));
    let disk = disk(&targets.each_ref().map(Target::flag).join(" "));
    (targets, disk)
}
