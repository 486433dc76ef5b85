//! Pairs of management commands at once, with kills, freezes and upgrades, while a guest on each kind
//! of device verifies its I/O. The seed chooses what happens; real processes choose the timing.
//!
//! A command may be refused. It may not hang, crash, fail a guest's request, leak a chunk, or report
//! a success that was not one. `COMMAND_SEEDS=FIRST..END` chooses other seeds.

mod commands;
mod faults;
mod guests;

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use fastrand::Rng;
use vhost_nvme_tests::harness::{Host, Target, Transport, eventually};

use self::commands::{Operation, SPARES};
use self::faults::Fault;
use self::guests::{BLK, NVME, with_guests};
use super::image;

const ROUNDS: u32 = 25;
const TARGETS: usize = 3;
/// Each target's, in chunks of 1 GiB. Every volume can move at once.
const CAPACITY: usize = 40;

/// A daemon, its targets, and what every spare volume is made from.
struct Rig {
    host: Host,
    targets: [Target; TARGETS],
    image: Vec<u8>,
}

impl Rig {
    fn new(transport: Transport) -> Self {
        let flags = format!("--capacity {CAPACITY}G");
        let targets = [(); TARGETS].map(|()| Target::start(transport, &flags));
        let host = Host::serve(&targets, "");
        let image = image(&host, "image.raw", 1);
        host.run(&format!(
            "volume create {NVME} --size 64M; volume attach {NVME};
             volume create {BLK} --size 64M; volume attach {BLK} --device blk;
             volume import {} image.raw",
            SPARES[0]
        ));
        Self { host, targets, image }
    }

    /// Runs two commands and a fault together, and checks what the commands reported.
    fn round(&mut self, number: u32, rng: &mut Rng) {
        let status = self.host.json("status");
        let operations = [0, 1].map(|nth| Operation::choose(2 * number + nth, &status, rng.fork()));
        let (fault, delay) =
            (Fault::random(rng), Duration::from_micros(rng.u64(..2000) << rng.u8(2..9)));
        eprintln!("round {number}: {operations:?}, and after {delay:?} {fault:?}");
        let mut processes = operations.map(|it| self.host.spawn(&it.prepare(self)));
        std::thread::sleep(delay);
        fault.inject(self, &mut processes[0]);
        let statuses = processes.each_mut().map(|process| process.status());
        self.wait_for_worker();
        for (nth, operation) in operations.into_iter().enumerate() {
            let (status, log) = (statuses[nth], processes[nth].log());
            eprintln!("    {status} {}", log.trim());
            if status.success() {
                operation.check_success(self, operations[1 - nth]);
            } else if nth != 0 || !fault.signals_command() {
                assert_eq!(status.code(), Some(1));
                assert_ne!(log, "", "a refusal gives its cause");
            }
        }
    }

    fn wait_for_worker(&self) {
        eventually("a worker to answer", || {
            let mut status = self.host.spawn("status --json");
            status.status().success()
                && serde_json::from_str::<serde_json::Value>(&status.output()).unwrap()["worker_pid"]
                    .is_u64()
        });
    }

    /// Runs a command until no job that is left from the rounds is in its way.
    fn insist(&self, args: &str) {
        eventually(args, || {
            let mut process = self.host.spawn(args);
            let has_succeeded = process.status().success();
            if !has_succeeded {
                eprintln!("    {args}: {}", process.log().trim());
                std::thread::sleep(Duration::from_millis(200));
            }
            has_succeeded
        });
    }

    /// Deletes every volume, and checks that every chunk can then be had, and holds nothing.
    fn audit_chunks(&self) {
        eventually("the drains to end", || {
            let targets = self.host.json("target list");
            targets.as_array().unwrap().iter().all(|target| target["draining"] == false)
                && self.host.json("status")["jobs"].as_array().unwrap().is_empty()
        });
        for target in &self.targets {
            self.insist(&format!("target add {}", target.urls()[0]));
        }
        for volume in self.host.json("volume list").as_array().unwrap() {
            let name = volume["name"].as_str().unwrap();
            if SPARES.contains(&name) {
                self.insist(&format!("volume export {name} {name}.last"));
                self.check_export(&format!("{name}.last"));
            }
            if !volume["attached"].is_null() {
                self.insist(&format!("volume detach {name}"));
            }
            self.insist(&format!("volume delete {name} --yes"));
        }
        let size = TARGETS * CAPACITY;
        self.insist(&format!("volume create all --size {size}G --stripe-group 1 --no-encrypt"));
        self.host.run("volume export all all.raw");
        assert_eq!(fs::metadata(self.host.path("all.raw")).unwrap().blocks(), 0);
    }

    /// Checks that a spare volume's export starts with the image, and deletes the file.
    fn check_export(&self, name: &str) {
        let (path, mut start) = (self.host.path(name), vec![0; self.image.len()]);
        std::io::Read::read_exact(&mut fs::File::open(&path).unwrap(), &mut start).unwrap();
        assert!(start == self.image, "{name} is not the image");
        fs::remove_file(path).unwrap();
    }
}

fn run_seed(seed: u64) {
    eprintln!("seed {seed}");
    let transport = if seed.is_multiple_of(2) { Transport::Falcon } else { Transport::Tcp };
    let (mut rig, mut rng) = (Rig::new(transport), Rng::with_seed(seed));
    let sockets = [NVME, BLK].map(|device| rig.host.socket(device));
    with_guests(&sockets, |guests| {
        for number in 0..ROUNDS {
            rig.round(number, &mut rng);
            guests.wait_for_progress();
        }
    });
    rig.audit_chunks();
    rig.host.stop();
}

#[test]
fn pairs_of_commands_amid_faults_harm_no_guest_and_leak_no_chunk() {
    let seeds = std::env::var("COMMAND_SEEDS").unwrap_or_else(|_| "0..2".into());
    let (first, end) = seeds.split_once("..").expect("COMMAND_SEEDS is FIRST..END");
    (first.parse().unwrap()..end.parse().unwrap()).for_each(run_seed);
}
