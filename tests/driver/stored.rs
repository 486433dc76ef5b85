//! A directory of format 1, which every later release must open. **Never make it again.**

use std::process::Command;

use serde_json::Value;
use vhost_nvme_tests::driver::spec::nvm;
use vhost_nvme_tests::harness::{Disk, workspace};
use vhost_nvme_tests::{assert_same, driver};

use crate::{BLOCK, Transport};

/// What `yes "$name" | head -c $length` gives.
fn lines(name: &str, length: usize) -> Vec<u8> {
    format!("{name}\n").bytes().cycle().take(length).collect()
}

/// `up` made `disk` of 1 GiB, which then grew to 3 GiB and got a limit, and `plain` was imported
/// with `--no-encrypt --no-protect`. Each has two blocks at the start of each of its first two
/// stripes. The key has been changed once, and the daemon was stopped cleanly.
fn a_directory_of_format_1_opens_whole(transport: Transport) {
    let mut disk = Disk::new(transport);
    let archive = workspace().join("tests/fixtures/format-1.tar.gz");
    let mut tar = Command::new("tar");
    assert!(
        tar.args(["--no-same-owner", "-xf"])
            .arg(archive)
            .current_dir(disk.dir())
            .status()
            .unwrap()
            .success()
    );
    disk.start("");
    let mut driver = disk.connect();
    for (nsid, name) in [(1, "disk"), (2, "plain")] {
        for lba in [0, 64] {
            let read = driver::Command::blocks(nvm::READ, lba, 3).nsid(nsid);
            let expected = [lines(name, 2 * BLOCK), vec![0; BLOCK]].concat();
            assert_same(&driver.receive(1, read, 3 * BLOCK).unwrap(), &expected);
        }
        disk.spawn(&format!("volume scrub {name}")).success();
    }
    driver.write_durably((3 << 18) - 1, &lines("new", BLOCK));
    let shown: Value =
        serde_json::from_str(&disk.spawn("volume show disk --json").success()).unwrap();
    assert_eq!((&shown["limits"]["iops"], &shown["encrypted"]), (&5000.into(), &true.into()));
}

on_both_transports!(a_directory_of_format_1_opens_whole);
