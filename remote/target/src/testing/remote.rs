//! One simulated target, as the simulation of the whole daemon sees it.

use std::time::Instant;

use fastrand::Rng;
use vhost_nvme_crypto::pi::{Pi, crc16};
use vhost_nvme_initiator::Link;
use vhost_nvme_store::Settings;
use vhost_nvme_store::testing::{Damage, Spoiler, Storage};
use vhost_nvme_transport::TargetLba;
use vhost_nvme_transport::falcon::nvme::{DEPTH, Layout};
use vhost_nvme_transport::falcon::security::KEY_PACKETS;
use vhost_nvme_transport::falcon::time::{earliest, micros};
use vhost_nvme_transport::falcon::{Psp, time};
use vhost_nvme_transport::testing::tcp_host::TcpOptions;

use super::dialer::{ConnectionOptions, SimulatedDialer};
use super::network::{Destination, Fabric, Network};
use crate::testing::target::Target;

/// Simulated time, in Falcon's unit.
pub type Ticks = time::Ticks;
/// About one microsecond.
pub const MICROSECOND: Ticks = micros(1);

/// The instant of `now`, if `origin` is that of time zero.
pub fn instant(origin: Instant, now: Ticks) -> Instant {
    origin + time::duration(now)
}

/// What a [`Remote`] is like, apart from what its seed chooses.
#[derive(Clone, Copy, Debug)]
pub struct Plan {
    /// Whether it is reached by NVMe/TCP, and not by Falcon.
    pub tcp: bool,
    /// The bytes of data in a block.
    pub block_size: u32,
    /// A planted fault: a new connection does not fence the old ones.
    pub skips_fence: bool,
    /// A planted fault: the target acknowledges flushes without syncing its store.
    pub skips_flush: bool,
}

/// Something that goes wrong with a target, or on the way to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mishap {
    /// Nothing passes for a while.
    Partition,
    /// The host gives its connection up. What it sent may arrive after it has made another.
    Strand,
    /// The target's process dies, perhaps in the middle of its store's work.
    Kill,
    /// The target's machine loses power.
    PowerCut,
    /// The store returns something else for a block, until that is written again.
    Damage(TargetLba),
}

/// A real target with a durable store, the network to it, and the dialer of one link.
pub struct Remote {
    random: Rng,
    origin: Instant,
    network: Network,
    storage: Storage,
    damage: Damage,
    skips_flush: bool,
    target: Target,
    dialer: SimulatedDialer,
}

/// Gives a block the outer PI that is right for its content at `lba`.
fn reseal(block: &mut [u8], lba: u64) {
    if let Some((covered, pi)) = block.split_last_chunk_mut() {
        *pi = Pi { guard: crc16(covered), app_tag: lba as u16, ref_tag: lba as u32 }.to_bytes();
    }
}

impl Remote {
    /// Makes one whose time starts at zero.
    pub fn new(plan: Plan, origin: Instant, mut random: Rng) -> Self {
        let fabric = Fabric::random(&mut random);
        let options = ConnectionOptions {
            layout: Layout { block_size: plan.block_size, metadata: 16 },
            psp: Psp::ALL[random.usize(..Psp::ALL.len())],
            key_packets: if random.bool() { KEY_PACKETS } else { random.u32(20..200) },
            depth: if random.bool() { DEPTH } else { random.u16(1..5) },
            tcp: plan.tcp.then(|| TcpOptions::random(&mut random)),
            fences: !plan.skips_fence,
        };
        let settings = Settings {
            capacity: Some(64 << 30),
            block_size: Some(plan.block_size),
            ..Settings::default()
        };
        let (storage, damage) = (Storage::new(settings, random.u64(..)), Damage::default());
        let store = storage.open().expect("a new disk works");
        let store = Box::new(Spoiler::new(store, damage.clone(), reseal, plan.skips_flush));
        let disk_latency = random.bool().then(|| micros(10) << random.u8(..10));
        Self {
            network: Network::new(fabric, random.fork()),
            target: Target::new(store, disk_latency),
            dialer: SimulatedDialer::new(0, options, 0),
            storage,
            damage,
            skips_flush: plan.skips_flush,
            origin,
            random,
        }
    }

    /// When [`Remote::receive`] next has something to do.
    pub fn deadline(&self) -> Option<Ticks> {
        earliest([self.network.next_arrival(), self.target.deadline(), self.dialer.deadline()])
    }

    /// Does all that is due. Returns whether `link` had attention, and so must transmit.
    pub fn receive(&mut self, now: Ticks, link: &mut Link, memory: &mut [u8]) -> bool {
        while let Some((destination, mut packet)) = self.network.take(now) {
            match destination {
                Destination::Target => self.target.receive(now, &mut packet),
                Destination::Host(0) => self.dialer.deliver(now, packet),
                Destination::Host(other) => unreachable!("there is no host {other}"),
            }
        }
        let instant = instant(self.origin, now);
        self.target.run(now, instant, &mut self.network, &mut self.random);
        self.dialer.manage(now, instant, link, &mut self.target, &self.network, &mut self.random);
        self.dialer.receive(now, link, memory)
    }

    /// Sends what `link` has queued.
    pub fn transmit(&mut self, now: Ticks, link: &mut Link, memory: &[u8]) {
        self.dialer.transmit(now, link, memory, &mut self.network, &mut self.target);
    }

    /// Starts to dial for the `link` of a new process. The target does not hear that the old died.
    pub fn change_writer(&mut self, now: Ticks, link: &mut Link) {
        self.dialer.writer_epoch += 1;
        self.dialer.disconnect(now, link);
    }

    /// Makes `mishap` happen now.
    pub fn suffer(&mut self, now: Ticks, mishap: Mishap) {
        match mishap {
            Mishap::Partition => {
                self.network.partition(now + (micros(100) << self.random.u8(..19)))
            }
            Mishap::Strand => {
                let patience = self.network.fabric.delay << self.random.u8(..4);
                let until = now + (patience << self.random.u8(..10));
                self.dialer.strand(now + patience, until, &mut self.target);
            }
            Mishap::Kill | Mishap::PowerCut => {
                self.storage.die_after(self.random.u32(..24));
                self.target.work_without_answering();
                self.target.restart(|| {
                    let store = self.storage.recover(mishap == Mishap::PowerCut, &mut self.random);
                    Box::new(Spoiler::new(store, self.damage.clone(), reseal, self.skips_flush))
                });
            }
            Mishap::Damage(lba) => self.damage.add(lba.0, self.random.u64(..)),
        }
        self.target.wake(now);
    }

    /// Undoes every [`Mishap::Damage`].
    pub fn repair(&mut self) {
        self.damage.repair();
    }

    /// What has happened so far, by name.
    pub fn counts(&self) -> [(&'static str, u64); 4] {
        [
            ("connections", self.dialer.connections.into()),
            ("Falcon packets", self.network.sent),
            ("Falcon packets rejected by a target", self.target.rejected.total()),
            ("TCP bytes that came after their fence", self.target.late_bytes),
        ]
    }
}
