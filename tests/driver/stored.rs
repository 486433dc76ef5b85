//! A directory of each format, which every later release must open. **Never make them again.**

use std::fs;
use std::process::Command;

use serde_json::Value;
use vhost_nvme_tests::driver::Driver;
use vhost_nvme_tests::driver::spec::nvm;
use vhost_nvme_tests::harness::{Disk, workspace};
use vhost_nvme_tests::{assert_same, driver};

use crate::{BLOCK, Transport};

/// What `yes "$name" | head -c $length` gives.
pub fn lines(name: &str, length: usize) -> Vec<u8> {
    format!("{name}\n").bytes().cycle().take(length).collect()
}

/// Fills a directory that is empty from a fixture.
pub fn unpack(name: &str, disk: &Disk) {
    let archive = workspace().join(format!("tests/fixtures/{name}.tar.gz"));
    let mut tar = Command::new("tar");
    tar.args(["--no-same-owner", "-xf"]).arg(archive).current_dir(disk.dir());
    assert!(tar.status().unwrap().success());
}

/// The formats of the directory's own targets. Every format has its number at the same place.
pub fn stored_formats(disk: &Disk) -> [u8; 2] {
    [0, 1].map(|index| fs::read(disk.dir().join(format!("targets/{index}/map"))).unwrap()[16])
}

/// In every fixture, `disk` and `plain` each have two blocks at the start of each of their first two
/// stripes.
pub fn assert_has_both_volumes(driver: &mut Driver) {
    for (nsid, name) in [(1, "disk"), (2, "plain")] {
        for lba in [0, 64] {
            let read = driver::Command::blocks(nvm::READ, lba, 3).nsid(nsid);
            let expected = [lines(name, 2 * BLOCK), vec![0; BLOCK]].concat();
            assert_same(&driver.receive(1, read, 3 * BLOCK).unwrap(), &expected);
        }
    }
}

/// `up` made `disk` of 1 GiB, which then grew to 3 GiB and got a limit, and `plain` was imported
/// with `--no-encrypt --no-protect`.
fn open_whole(name: &str, transport: Transport) -> (Disk, Driver) {
    let mut disk = Disk::new(transport);
    unpack(name, &disk);
    disk.start("");
    let mut driver = disk.connect();
    assert_has_both_volumes(&mut driver);
    for name in ["disk", "plain"] {
        disk.spawn(&format!("volume scrub {name}")).success();
    }
    driver.write_durably((3 << 18) - 1, &lines("new", BLOCK));
    let shown: Value =
        serde_json::from_str(&disk.spawn("volume show disk --json").success()).unwrap();
    assert_eq!((&shown["limits"]["iops"], &shown["encrypted"]), (&5000.into(), &true.into()));
    (disk, driver)
}

/// The key has been changed once, and the daemon was stopped cleanly.
fn a_directory_of_format_1_opens_whole(transport: Transport) {
    let (disk, _driver) = open_whole("format-1", transport);
    assert_eq!(stored_formats(&disk), [2, 2]);
}

/// Each of the first two stripes of `disk` also had "old" in its blocks 8 and 9 at the last
/// checkpoint. Then block 8 was overwritten, 9 deallocated and 10 written. The guest flushed, and the
/// daemon was killed, so those changes are only in the journals. The machine has booted since.
fn a_directory_of_format_2_opens_whole(transport: Transport) {
    let (_disk, mut driver) = open_whole("format-2", transport);
    let expected = [lines("journal", BLOCK), vec![0; BLOCK], lines("journal", BLOCK)].concat();
    for stripe in [0, 64] {
        assert_same(&driver.read(stripe + 8, 3), &expected);
    }
}

on_both_transports!(a_directory_of_format_1_opens_whole, a_directory_of_format_2_opens_whole);
