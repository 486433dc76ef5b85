//! `serve`, and the commands that manage it.

mod cancelling;
mod concurrent;
mod config;
mod crashes;
mod detach;
mod drain;
mod fleet;
mod full;
mod images;
mod jobs;
mod limits;
mod lost_catalog;
mod lost_target;
mod manage;
mod namespaces;
mod old_catalogs;
mod power_cuts;
mod rollbacks;
mod salvage;
mod swaps;
mod upgrades;
mod watching;

use std::fs::File;
use std::os::unix::fs::FileExt;

use vhost_nvme_tests::driver::spec::{Status, cns, nvm};
use vhost_nvme_tests::driver::{Command, Driver};
use vhost_nvme_tests::harness::{Host, Target, Transport};
use vhost_nvme_tests::pattern;

use crate::BLOCK;

fn targets<const N: usize>(transport: Transport) -> [Target; N] {
    [(); N].map(|()| Target::start(transport, "--capacity 4G"))
}

/// Makes a volume of 64 MiB, on a device of the same name.
fn attached(host: &Host, name: &str) -> Driver {
    host.run(&format!("volume create {name} --size 64M; volume attach {name}"));
    host.connect(name)
}

/// Writes a sparse image of 64 MiB with data at both ends and across a stripe's, and returns it.
fn image(host: &Host, name: &str, seed: u64) -> Vec<u8> {
    let (file, mut bytes) = (File::create(host.path(name)).unwrap(), vec![0; 64 << 20]);
    for (at, length) in [(0, 5000), (200 << 10, 700 << 10), (bytes.len() - 100, 100)] {
        bytes[at..at + length].copy_from_slice(&pattern(seed + at as u64, length));
        file.write_all_at(&bytes[at..at + length], at as u64).unwrap();
    }
    bytes
}

/// Exports a volume, and returns the image.
fn exported(host: &Host, volume: &str) -> Vec<u8> {
    host.run(&format!("volume export {volume} out"));
    let bytes = std::fs::read(host.path("out")).unwrap();
    std::fs::remove_file(host.path("out")).unwrap();
    bytes
}

fn read_block(driver: &mut Driver, nsid: u32) -> Result<Vec<u8>, Status> {
    driver.receive(1, Command::blocks(nvm::READ, 0, 1).nsid(nsid), BLOCK)
}

fn write_block(driver: &mut Driver, nsid: u32, data: &[u8]) -> Status {
    driver.send(1, Command::blocks(nvm::WRITE, 0, 1).nsid(nsid), data).status
}

/// The identifiers in a list of namespaces.
fn listed(driver: &mut Driver, cns: u32) -> Vec<u32> {
    let list = driver.identify(cns, 0);
    list.as_chunks().0.iter().map(|&it| u32::from_le_bytes(it)).take_while(|&it| it != 0).collect()
}

fn active(driver: &mut Driver) -> Vec<u32> {
    listed(driver, cns::ACTIVE_NAMESPACES)
}
