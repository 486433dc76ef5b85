//! The whole system in one thread, on a simulated clock: a guest, the real controller with its
//! journal, a volume striped over Falcon and NVMe/TCP, and two real targets with durable stores.
//! One seed replays a run. `docs/testing.md` says which parts are stand-ins.

mod driver;
mod guest;
mod layout;
mod model;
mod tests;
mod worker;

use std::collections::BTreeMap;
use std::time::Instant;

use fastrand::Rng;
use vhost_nvme_remote::simulation::{MICROSECOND, Mishap, Plan, Remote, Ticks};
use vhost_nvme_spec::nvm::Opcode;
use vhost_nvme_sys::shared_memory::sealed_file;

use self::guest::Guest;
use self::layout::Layout;
use self::worker::Worker;

/// How many random events, such as crashes and reboots, a run has.
const EVENTS: u32 = 30;
/// No wait needs this long, in simulated time, unless it is stuck.
const STUCK: Ticks = 3_600_000_000 * MICROSECOND;

/// How often each kind of thing has happened, by its description.
#[derive(Debug, Default, PartialEq)]
struct Counts(BTreeMap<&'static str, u64>);

impl Counts {
    fn add(&mut self, what: &'static str, count: u64) {
        *self.0.entry(what).or_default() += count;
    }
}

/// A step that is left out on purpose, to show that the model notices the fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum SkippedStep {
    Flush,
    Fence,
    PiCheck,
}

/// One run of the simulation.
struct World {
    random: Rng,
    layout: Layout,
    guest: Guest,
    worker: Worker,
}

impl World {
    fn new(seed: u64, skipped: Option<SkippedStep>) -> Self {
        let mut random = Rng::with_seed(seed);
        let origin = Instant::now();
        let mut layout = Layout::random(&mut random);
        layout.guest_pi |= skipped == Some(SkippedStep::PiCheck);
        let first_is_tcp = random.bool();
        let block_size = layout.geometry.block_size();
        let (skips_fence, skips_flush) =
            (skipped == Some(SkippedStep::Fence), skipped == Some(SkippedStep::Flush));
        let remotes = [first_is_tcp, !first_is_tcp].map(|tcp| {
            Remote::new(Plan { tcp, block_size, skips_fence, skips_flush }, origin, random.fork())
        });
        let memory = sealed_file("guest", guest::MEMORY).unwrap();
        let mut guest = Guest::new(layout, &memory, random.fork());
        guest.checks_pi = skipped != Some(SkippedStep::PiCheck);
        Self { random, layout, guest, worker: Worker::new(layout, memory, remotes, origin) }
    }

    fn run(mut self) -> Counts {
        self.guest.reset(&mut self.worker, true);
        for _ in 0..EVENTS {
            // An event comes after some commands or, so that it can meet an outage, after a time.
            let commands = self.guest.completed + self.random.u64(..16);
            let time = self.worker.now + (MICROSECOND << self.random.u8(..32));
            self.work(true, time, |world| world.guest.completed >= commands);
            self.random_event();
        }
        self.drain();
        for remote in &mut self.worker.remotes {
            remote.repair();
        }
        self.guest.model.repair();
        self.read_everything();
        for target in 0..2 {
            self.cut_power(target);
        }
        self.guest.reset(&mut self.worker, true);
        self.read_everything();
        assert!(!self.guest.has_seen_loss, "the disk does not work after a reboot");
        self.guest.check_every_buffer();

        let mut counts = self.guest.counts;
        counts.add("worker crashes", self.worker.crashes);
        counts.add("simulated milliseconds", self.worker.now / MICROSECOND / 1000);
        for (what, count) in self.worker.remotes.iter().flat_map(Remote::counts) {
            counts.add(what, count);
        }
        counts
    }

    /// Lets time pass until `is_done`, or until `end`. Returns whether it was the former. With
    /// `loaded`, the guest keeps issuing commands.
    fn work(&mut self, loaded: bool, end: Ticks, is_done: impl Fn(&Self) -> bool) -> bool {
        let mut standstill = 0;
        loop {
            let (guest, worker) = (&mut self.guest, &mut self.worker);
            worker.poll();
            guest.reap(worker);
            if loaded {
                guest.load(worker);
            }
            worker.poll();
            worker.transmit();
            guest.reap(worker);
            if is_done(self) {
                return true;
            }
            let next = self.worker.remotes.iter().filter_map(Remote::deadline).min();
            // An idle guest under load has more to issue now, so no time passes.
            let has_more = loaded && self.guest.is_idle();
            let next = match next {
                Some(next) if !has_more => next,
                _ => self.worker.now,
            };
            standstill = if next <= self.worker.now { standstill + 1 } else { 0 };
            assert!(standstill < 10_000, "commands are outstanding, but nothing happens");
            self.worker.now = next.clamp(self.worker.now, end);
            if next > end {
                return false;
            }
            self.worker.receive();
        }
    }

    /// Lets every outstanding command end.
    fn drain(&mut self) {
        let is_idle = |world: &Self| world.guest.is_idle() && world.worker.is_idle();
        assert!(self.work(false, self.worker.now + STUCK, is_idle), "a command never ended");
    }

    fn read_everything(&mut self) {
        for region in self.guest.regions() {
            self.guest.issue(&mut self.worker, Opcode::READ, region);
        }
        self.drain();
    }

    fn inject(&mut self, target: usize, mishap: Mishap, name: &'static str) {
        self.worker.remotes[target].suffer(self.worker.now, mishap);
        self.guest.counts.add(name, 1);
    }

    fn cut_power(&mut self, target: usize) {
        self.guest.model.cut_power(target);
        self.inject(target, Mishap::PowerCut, "power cuts");
    }

    fn random_event(&mut self) {
        let target = self.random.usize(..2);
        // After a loss of writes most reads fail, and so check nothing, until the guest reboots.
        // A reboot is then made more likely.
        let choice =
            if self.guest.has_seen_loss && self.random.bool() { 0 } else { self.random.u8(..20) };
        match choice {
            0 => {
                self.guest.counts.add("guest reboots", 1);
                self.guest.reset(&mut self.worker, true);
                if self.random.bool() {
                    self.read_everything();
                }
            }
            1 => {
                self.guest.counts.add("controller resets", 1);
                self.guest.reset(&mut self.worker, false);
            }
            2..4 => self.guest.abort_one(&mut self.worker),
            4..7 => self.cut_power(target),
            7..9 => self.inject(target, Mishap::Kill, "target kills"),
            9..12 => self.inject(target, Mishap::Strand, "connections stranded"),
            12 => self.inject(target, Mishap::Partition, "partitions"),
            13..15 => {
                let lba = self.guest.some_blocks().start;
                let (target, there) = self.layout.locate(lba);
                self.guest.model.damage(lba);
                self.inject(target, Mishap::Damage(there), "blocks damaged or misdirected");
            }
            15 if self.worker.grow() => {
                self.guest.counts.add("growths", 1);
                // The crash comes after the catalog has changed, and before the guest is told.
                if self.random.u8(..4) == 0 {
                    self.worker.actions_left = Some(0);
                }
                self.guest.follow_growth(&mut self.worker);
            }
            _ => {
                let most = 1 << self.random.u8(..8);
                self.worker.actions_left = Some(self.random.u32(..most));
            }
        }
    }
}
