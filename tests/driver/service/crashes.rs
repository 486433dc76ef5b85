//! A kill at each step of each change: before and after every commit, and after every command to a
//! target. Nothing is encrypted, so a stale block would show.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::ExitStatusExt;

use serde_json::Value;
use vhost_nvme_tests::assert_same;
use vhost_nvme_tests::harness::{Host, Process, Target, Transport};

use super::{exported, image};

const CAPACITY: u64 = 3 * 3;
const IMPORT: &str = "volume import it it.raw --no-encrypt";

struct Rig {
    host: Host,
    targets: [Target; 3],
    /// What the volumes `bystander` and `it` hold.
    images: [Vec<u8>; 2],
}

impl Rig {
    fn new() -> Self {
        let targets = [(); 3].map(|()| Target::start(Transport::Tcp, "--capacity 3G"));
        let mut host = Host::serve(&targets, "");
        host.stop();
        let images = [image(&host, "bystander.raw", 1), image(&host, "it.raw", 2)];
        host.run("volume import bystander bystander.raw --no-encrypt");
        Self { host, targets, images }
    }

    /// Runs a command, and says whether it was killed at its `step`th step or had fewer.
    fn is_killed(&self, args: &str, step: u32) -> bool {
        let mut process =
            Process::spawn(self.host.command(args).env("VHOST_NVME_CRASH_AT", step.to_string()));
        let status = process.status();
        assert!(status.success() || status.signal() == Some(9), "{args}: {}", process.log());
        !status.success()
    }

    fn volume(&self) -> Option<Value> {
        self.host
            .json("volume list")
            .as_array()
            .unwrap()
            .iter()
            .find(|it| it["name"] == "it")
            .cloned()
    }

    /// Checks that the chunks which no volume has can all be had, and hold nothing.
    fn audit(&self, gibs_in_use: u64) {
        let host = &self.host;
        let size = CAPACITY - gibs_in_use;
        host.run(&format!("volume create rest --size {size}G --stripe-group 1 --no-encrypt; volume export rest rest"));
        assert_eq!(fs::metadata(host.path("rest")).unwrap().blocks(), 0);
        fs::remove_file(host.path("rest")).unwrap();
        host.run("volume delete rest --yes");
    }

    /// Kills `args` at each step in turn. `recover` checks the outcome, and leaves no volume `it`.
    fn sweep(&self, prepare: &str, args: &str, least_steps: u32, recover: impl Fn(&Self)) {
        for step in 1.. {
            prepare.split_terminator(';').for_each(|args| drop(self.host.run(args)));
            let was_killed = self.is_killed(args, step);
            recover(self);
            self.audit(2);
            if !was_killed {
                assert!(step > least_steps, "only {step} steps; this needs a debug build");
                break;
            }
        }
        assert_same(&exported(&self.host, "bystander"), &self.images[0]);
    }

    /// Checks that `it` starts with its image, and deletes it.
    fn verify_and_delete(&self) {
        self.host.run("volume export it out; volume delete it --yes");
        let (path, mut start) = (self.host.path("out"), vec![0; self.images[1].len()]);
        std::io::Read::read_exact(&mut fs::File::open(&path).unwrap(), &mut start).unwrap();
        assert_same(&start, &self.images[1]);
        assert!(fs::metadata(&path).unwrap().blocks() < 2048, "it has more than its own data");
        fs::remove_file(path).unwrap();
    }
}

#[test]
fn a_killed_creation_or_import_leaves_the_whole_volume_or_nothing() {
    let rig = Rig::new();
    rig.sweep("", "volume create it --size 64M --no-encrypt", 6, |rig| {
        rig.volume().map(|_| rig.host.run("volume delete it --yes"));
    });
    rig.sweep("", IMPORT, 12, |rig| {
        if rig.volume().is_some_and(|volume| volume["state"] == "ready") {
            rig.verify_and_delete();
        }
    });
}

#[test]
fn a_killed_growth_or_deletion_leaves_the_old_state_or_the_new() {
    let rig = Rig::new();
    rig.sweep(IMPORT, "volume resize it 4G", 6, |rig| {
        assert!([64 << 20, 4 << 30].contains(&rig.volume().unwrap()["size"].as_u64().unwrap()));
        rig.verify_and_delete();
    });
    rig.sweep(IMPORT, "volume delete it --yes", 6, |rig| {
        rig.volume().into_iter().for_each(|_| rig.verify_and_delete());
    });
}

#[test]
fn a_killed_move_loses_nothing_and_can_be_finished() {
    let rig = Rig::new();
    let url = &rig.targets[0].urls()[0];
    // Each drain leaves `bystander` on the other two, so this one is the least used and is taken.
    rig.host.run(&format!("target drain {url}; target add {url}"));
    rig.sweep(IMPORT, &format!("target drain {url}"), 20, |rig| {
        assert_same(&exported(&rig.host, "it"), &rig.images[1]);
        if rig.host.run("target list").contains(url) {
            rig.host.run(&format!("target drain {url}"));
        }
        rig.verify_and_delete();
        rig.host.run(&format!("target add {url}"));
    });
}

#[test]
fn a_killed_change_of_key_leaves_a_directory_that_opens_unaided() {
    let rig = Rig::new();
    rig.host.run("volume import it it.raw");
    for step in 1.. {
        fs::write(
            rig.host.path(format!("key-{step}")),
            format!("passphrase number {step} of a few"),
        )
        .unwrap();
        let was_killed = rig.is_killed(&format!("rekey key-{step}"), step);
        assert_same(&exported(&rig.host, "it"), &rig.images[1]);
        if !was_killed {
            return assert!(step > 4);
        }
    }
}
