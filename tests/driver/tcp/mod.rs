//! NVMe/TCP between the daemon and a target in another process.

mod damage;
mod discards;
pub mod foreign;
mod limits;
mod metadata;
mod paths;
mod retries;
mod security;
mod traffic;

use vhost_nvme_tests::harness::{Disk, Proxy, Target, Transport};

use crate::load::Load;

fn target(flags: &str) -> Target {
    Target::start(Transport::Tcp, &format!("--capacity 4G {flags}"))
}

/// The flag for `target`, with `paths` in place of its address.
fn through(target: &Target, paths: &[&Proxy]) -> String {
    let addresses: Vec<_> = paths.iter().map(|path| path.address()).collect();
    target.flag().replace(target.address(), &addresses.join(","))
}

/// Runs a verified load on a disk that is unwritten.
fn exercise(disk: &Disk, commands: usize) {
    let mut driver = disk.connect();
    let mut load = Load::new(&driver, 1, 8);
    load.run(&mut driver, commands);
    load.verify(&mut driver);
}

#[track_caller]
fn assert_refused(flags: &str, words: &[&str]) {
    let message = Disk::new(Transport::Tcp).spawn_up(&format!("--size 64M {flags}")).refusal();
    assert!(words.iter().all(|word| message.contains(word)), "{flags}: {message}");
}
