//! A deterministic simulation: real links, engines and subsystem, on a simulated network, clock
//! and disk. Only the connection manager's TLS is stood in for. One seed replays a run.

mod guest;
mod host;
mod tests;

use std::time::Instant;

use fastrand::Rng;
use vhost_nvme_store::Settings;
use vhost_nvme_store::testing::Storage;
use vhost_nvme_transport::falcon::nvme::{DEPTH, Layout};
use vhost_nvme_transport::falcon::security::KEY_PACKETS;
use vhost_nvme_transport::falcon::time::{Ticks, duration, earliest, micros, millis};
use vhost_nvme_transport::falcon::{Psp, Rejected};

use self::guest::{Guest, Load};
use self::host::Host;
use crate::testing::dialer::{ConnectionOptions, SimulatedDialer};
use crate::testing::network::{Destination, Fabric, Network};
use crate::testing::target::Target;

/// No run needs this long, in simulated time, unless it is stuck.
const STUCK: Ticks = millis(600_000);

#[derive(Clone, Copy, Debug)]
enum Fault {
    Partition(Ticks),
    KillTarget,
    CutPower,
    KillHost,
    /// The host gives its connection up, and the target does not hear of it.
    DropConnection,
}

#[derive(Clone, Debug)]
struct Scenario {
    hosts: usize,
    /// How much later each host starts than the one before.
    stagger: Ticks,
    layout: Layout,
    load: Load,
    fabric: Fabric,
    psp: Psp,
    key_packets: u32,
    depth: u16,
    /// How long the store may take. Without this it answers at once.
    disk_latency: Option<Ticks>,
    /// Each comes when that many commands have ended. The first to come is last.
    faults: Vec<(u64, Fault)>,
}

impl Scenario {
    fn steady(load: Load, fabric: Fabric) -> Self {
        Self {
            hosts: 1,
            stagger: 0,
            layout: Layout { block_size: 4096, metadata: 16 },
            load,
            fabric,
            psp: Psp::default(),
            key_packets: KEY_PACKETS,
            depth: DEPTH,
            disk_latency: None,
            faults: Vec::new(),
        }
    }

    fn random(random: &mut Rng) -> Self {
        let (block_size, metadata) =
            [(4096, 16), (4096, 16), (512, 16), (4096, 0)][random.usize(..4)];
        let (hosts, load) = (1 + usize::from(random.u8(..4) == 0), Load::random(random));
        let fault = |random: &mut Rng| {
            let partition = Fault::Partition(micros(100) << random.u8(..19));
            let faults = [
                partition,
                Fault::KillTarget,
                Fault::CutPower,
                Fault::KillHost,
                Fault::DropConnection,
            ];
            (random.u64(..load.commands), faults[random.usize(..faults.len())])
        };
        let mut faults: Vec<_> = (0..random.u8(..5)).map(|_| fault(random)).collect();
        faults.sort_by_key(|&(after, _)| std::cmp::Reverse(after));
        Self {
            hosts,
            stagger: 0,
            layout: Layout { block_size, metadata },
            load,
            fabric: Fabric::random(random),
            psp: Psp::ALL[random.usize(..4)],
            key_packets: if random.bool() { KEY_PACKETS } else { random.u32(20..200) },
            depth: if random.bool() { DEPTH } else { random.u16(1..5) },
            disk_latency: random.bool().then(|| micros(10) << random.u8(..12)),
            faults,
        }
    }
}

struct World {
    scenario: Scenario,
    random: Rng,
    now: Ticks,
    /// The subsystem's name for time zero.
    origin: Instant,
    network: Network,
    target: Target,
    hosts: Vec<Host>,
    storage: Storage,
}

impl World {
    fn new(scenario: Scenario, mut random: Rng) -> Self {
        // Timestamps wrap after 2^32 ticks, and IVs after 2^47.
        let now = [0, 1 << 32, 1 << 47][random.usize(..3)].max(millis(5)) - random.u64(..millis(5));
        let Scenario { layout, load, psp, key_packets, depth, .. } = scenario;
        let options =
            ConnectionOptions { layout, psp, key_packets, depth, tcp: None, fences: true };
        let blocks = load.blocks(layout);
        let host = |index: usize| {
            let guest = Guest::new(layout, load, index as u64 * blocks, random.fork());
            Host::new(
                guest,
                SimulatedDialer::new(index, options, now + index as u64 * scenario.stagger),
            )
        };
        let hosts = (0..scenario.hosts).map(host).collect();
        let settings = Settings {
            capacity: Some(blocks * scenario.hosts as u64 * u64::from(layout.block_size)),
            block_size: Some(layout.block_size),
            metadata: Some(layout.metadata),
            nqn: None,
        };
        let storage = Storage::new(settings, random.u64(..)).with_default_limits();
        Self {
            network: Network::new(scenario.fabric, random.fork()),
            target: Target::new(Box::new(storage.open().unwrap()), scenario.disk_latency),
            origin: Instant::now(),
            hosts,
            scenario,
            random,
            now,
            storage,
        }
    }

    fn instant(&self) -> Instant {
        self.origin + duration(self.now)
    }

    /// Runs until every guest is done, or for `length`. Says which.
    fn run(&mut self, length: Ticks) -> bool {
        let (end, mut standstill) = (self.now + length, 0);
        while !self.hosts.iter().all(|host| host.guest.is_done()) {
            let hosts = self.hosts.iter().filter_map(|host| host.dialer.deadline()).min();
            let next = earliest([self.network.next_arrival(), self.target.deadline(), hosts]);
            let next = next.expect("commands are outstanding, but nothing will ever happen");
            if next > end {
                return false;
            }
            standstill = if next <= self.now { standstill + 1 } else { 0 };
            assert!(standstill < 100_000, "a deadline is never met");
            self.now = self.now.max(next);
            self.step();
        }
        true
    }

    fn step(&mut self) {
        let (now, instant) = (self.now, self.instant());
        while let Some((destination, mut packet)) = self.network.take(now) {
            match destination {
                Destination::Target => self.target.receive(now, &mut packet),
                Destination::Host(index) => self.hosts[index].dialer.deliver(now, packet),
            }
        }
        self.target.run(now, instant, &mut self.network, &mut self.random);
        for host in &mut self.hosts {
            host.dialer.manage(
                now,
                instant,
                &mut host.link,
                &mut self.target,
                &self.network,
                &mut self.random,
            );
            host.run(now, &mut self.network, &mut self.target);
        }
        let ended: u64 = self.hosts.iter().map(|host| host.guest.ended).sum();
        if let Some((_, fault)) = self.scenario.faults.pop_if(|&mut (after, _)| after <= ended) {
            self.inflict(fault);
        }
    }

    fn inflict(&mut self, fault: Fault) {
        let index = self.random.usize(..self.hosts.len());
        let host = &mut self.hosts[index];
        match fault {
            Fault::Partition(length) => self.network.partition(self.now + length),
            Fault::KillTarget => {
                self.storage.die_after(self.random.u32(..24));
                self.target.restart(|| Box::new(self.storage.recover(false, &mut self.random)));
            }
            Fault::CutPower => {
                self.storage.die_after(self.random.u32(..24));
                self.target.restart(|| Box::new(self.storage.recover(true, &mut self.random)));
                self.hosts.iter_mut().for_each(|host| host.guest.note_power_cut());
            }
            Fault::KillHost => host.restart(self.now),
            Fault::DropConnection => host.dialer.disconnect(self.now, &mut host.link),
        }
        self.target.wake(self.now);
    }

    /// What the target, and the hosts on their present connections, have rejected.
    fn rejected(&self) -> Vec<Rejected> {
        self.hosts.iter().map(|host| host.dialer.rejected()).chain([self.target.rejected]).collect()
    }
}
