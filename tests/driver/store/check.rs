//! `vhost-nvme target check`: what it prints, how it exits, and what the guest then finds.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::Value;
use vhost_nvme_tests::driver::Driver;
use vhost_nvme_tests::driver::spec::Status;
use vhost_nvme_tests::harness::{Damage, Disk, Process, StoredLocation, Target, Transport, binary};
use vhost_nvme_tests::{assert_same, pattern};

use crate::{BLOCK, disk};

/// The blocks that are written: a leaf of the map, and a few in the next.
const LEAF: usize = 128;
const WRITTEN: usize = LEAF + 8;
const SOUND: &str = "The store, of format 2, has 136 sound blocks and 0 lost.\n";

fn check(dir: &Path, flags: &str) -> Process {
    let mut command = Command::new(binary());
    Process::spawn(
        command.args(["target", "check", "--dir"]).arg(dir).args(flags.split_whitespace()),
    )
}

fn files(dir: &Path) -> BTreeMap<OsString, Vec<u8>> {
    let entries = fs::read_dir(dir).unwrap().map(Result::unwrap);
    entries.map(|entry| (entry.file_name(), fs::read(entry.path()).unwrap())).collect()
}

/// A volume on one target, which has been stopped.
struct Stopped {
    target: Target,
    disk: Disk,
    driver: Driver,
    data: Vec<u8>,
    /// Where its last block is.
    last_block: StoredLocation,
}

impl Stopped {
    fn new() -> Self {
        let mut target = Target::start(Transport::Tcp, "--capacity 4G");
        let disk = disk(&target.flag());
        let (mut driver, data) = (disk.connect(), pattern(1, WRITTEN * BLOCK));
        // It goes first, while the map has no page that could pass for a block.
        let (rest, last) = data.split_at(data.len() - BLOCK);
        let last_block = target.stored().locate(|| driver.write_durably(WRITTEN as u64 - 1, last));
        driver.write_durably(0, rest);
        target.stop();
        Self { target, disk, driver, data, last_block }
    }

    fn volume(&self) -> String {
        let shown = self.disk.spawn("volume show disk --json").success();
        serde_json::from_str::<Value>(&shown).unwrap()["id"].as_str().unwrap().to_owned()
    }

    /// Zeroes the full leaf in one copy of the map. No other page there is even half in use.
    fn zero_the_leaf(&self, file: &str) {
        let path = self.target.dir().join(file);
        let mut map = fs::read(&path).unwrap();
        for page in map.chunks_mut(4096) {
            if page.iter().filter(|byte| **byte != 0).count() > page.len() / 4 {
                page.fill(0);
            }
        }
        fs::write(path, map).unwrap();
    }

    /// Runs a check that must exit with 1 and give `advice`, and returns the lines of its report.
    #[track_caller]
    fn failing_check(&self, flags: &str, advice: &str) -> Vec<String> {
        let before = files(self.target.dir());
        let mut check = check(self.target.dir(), flags);
        assert_eq!(check.status().code(), Some(1), "{}", check.output());
        assert!(check.log().contains(advice), "{}", check.log());
        assert!(flags == "--repair" || files(self.target.dir()) == before, "the store was changed");
        check.output().lines().map(String::from).collect()
    }

    /// Starts the target, and requires that just the `lost` blocks fail, until they are written.
    fn assert_serves_all_but(&mut self, lost: std::ops::Range<usize>) {
        self.target.start_again();
        for (lba, block) in self.data.chunks(BLOCK).enumerate() {
            if lost.contains(&lba) {
                assert_eq!(
                    self.driver.try_read(lba as u64, 1),
                    Err(Status::UNRECOVERED_READ_ERROR)
                );
                self.driver.write(lba as u64, block);
            }
        }
        assert_same(&self.driver.read(0, WRITTEN), &self.data);
        self.target.stop();
        assert_eq!(check(self.target.dir(), "").success(), SOUND);
    }
}

#[test]
fn a_sound_store_passes_and_is_left_alone() {
    let stopped = Stopped::new();
    let (dir, before) = (stopped.target.dir(), files(stopped.target.dir()));
    for flags in ["", "--repair"] {
        assert_eq!(check(dir, flags).success(), SOUND);
        assert!(files(dir) == before, "the store was changed");
    }
}

#[test]
fn a_running_target_and_a_wrong_directory_are_refused() {
    let (target, empty) =
        (Target::start(Transport::Tcp, "--capacity 1G"), tempfile::tempdir().unwrap());
    for flags in ["", "--repair"] {
        let message = check(target.dir(), flags).refusal();
        assert!(message.contains("is in use by another target; stop that one"), "{message}");
        for dir in [empty.path(), &empty.path().join("missing")] {
            let message = check(dir, flags).refusal();
            assert!(message.contains(dir.to_str().unwrap()), "{message}");
            assert!(message.contains("holds no store; give the --dir of a target"), "{message}");
        }
        assert_eq!(fs::read_dir(&empty).unwrap().count(), 0);
    }
}

#[test]
fn one_bad_copy_is_named_and_restored() {
    let mut stopped = Stopped::new();
    stopped.zero_the_leaf("map.b");
    let report = stopped.failing_check("", "run this again with --repair");
    let [finding, total] = &report[..] else { panic!("{report:?}") };
    assert!(finding.starts_with("Damaged: one copy of the map is damaged, at byte "), "{finding}");
    assert!(finding.ends_with("/map.b.") && total == SOUND.trim(), "{report:?}");

    let repaired = check(stopped.target.dir(), "--repair").success();
    assert_eq!(repaired, format!("{}\n{SOUND}", finding.replace("Damaged:", "Repaired:")));
    assert_eq!(check(stopped.target.dir(), "").success(), SOUND);
    stopped.assert_serves_all_but(0..0);
}

#[test]
fn a_damaged_block_is_named() {
    let mut stopped = Stopped::new();
    stopped.last_block.damage(Damage::FlipBit);
    for flags in ["", "--repair"] {
        let report = stopped.failing_check(flags, "read as errors until they are written again");
        let [loss, total] = &report[..] else { panic!("{report:?}") };
        assert!(
            loss.starts_with("Lost: LBA 135") && loss.contains(": its data, at byte "),
            "{loss}"
        );
        assert!(loss.ends_with("/data.000, is damaged."), "{loss}");
        assert_eq!(total, "The store, of format 2, has 135 sound blocks and 1 lost.");
    }
    stopped.assert_serves_all_but(WRITTEN - 1..WRITTEN);
}

#[test]
fn a_loss_names_the_chunks_owner_which_is_not_the_volumes_identifier() {
    let stopped = Stopped::new();
    stopped.last_block.damage(Damage::Zero);
    let (loss, volume) = (&stopped.failing_check("", "volume scrub")[0], stopped.volume());
    assert!(loss.contains("of owner") && !loss.contains(&volume), "{volume}: {loss}");
}

#[test]
fn both_copies_of_a_leaf_cost_its_blocks() {
    let mut stopped = Stopped::new();
    stopped.zero_the_leaf("map.a");
    stopped.zero_the_leaf("map.b");
    for (flags, advice, heading) in [
        ("", "run this again with --repair", Some("Damaged")),
        ("--repair", "the target can start", Some("Repaired")),
        ("", "the target can start", None),
    ] {
        let report = stopped.failing_check(flags, advice);
        let [findings @ .., loss, total] = &report[..] else { panic!("{report:?}") };
        match heading {
            Some(heading) => {
                let finding = format!("{heading}: both copies of the map are damaged at byte ");
                assert!(findings.iter().any(|it| it.starts_with(&finding)), "{report:?}");
            }
            None => assert!(findings.is_empty(), "{report:?}"),
        }
        assert!(loss.starts_with("Lost: LBAs 0 to 127"), "{loss}");
        assert_eq!(total, "The store, of format 2, has 8 sound blocks and 128 lost.");
    }
    stopped.assert_serves_all_but(0..LEAF);
}
