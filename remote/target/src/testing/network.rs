//! One link into the target and one out of it, which all hosts share, and all that goes wrong.

use std::collections::BTreeMap;

use fastrand::Rng;
use vhost_nvme_transport::falcon::endpoint::Wire;
use vhost_nvme_transport::falcon::time::{Ticks, micros};
use vhost_nvme_transport::falcon::{MAX_PACKET, PATHS};

/// The chances are per packet.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Fabric {
    pub gigabits: u64,
    /// The bytes that may wait for each link.
    pub buffer: u64,
    /// One way.
    pub delay: Ticks,
    pub jitter: Ticks,
    /// Whether a packet that jitter delays holds up those behind it.
    pub in_order: bool,
    pub loss: f32,
    pub duplication: f32,
    /// Of a flipped bit or a cut.
    pub corruption: f32,
    /// Of being held back for up to three seconds.
    pub straggling: f32,
    /// A path that delays by this much more or, without that, loses everything.
    pub bad_path: Option<(u8, Option<Ticks>)>,
}

impl Fabric {
    /// 10 Gbit/s, a round trip of 100 µs, and room for 3 ms of queue.
    #[cfg(test)]
    pub fn clean() -> Self {
        Self { gigabits: 10, buffer: 4 << 20, delay: micros(50), ..Self::default() }
    }

    pub fn random(random: &mut Rng) -> Self {
        let mut chance = |most: f32| if random.bool() { most * random.f32().powi(2) } else { 0.0 };
        let (loss, duplication) = (chance(0.3), chance(0.2));
        let (corruption, straggling) = (chance(0.1), chance(0.1));
        let delay = micros(5) << random.u8(..11);
        let bad_path = (random.u8(..PATHS as u8), random.bool().then_some(8 * delay));
        Self {
            gigabits: random.u64(1..=40),
            buffer: 16 << random.u8(10..18),
            delay,
            jitter: if random.bool() { random.u64(..2 * delay) } else { 0 },
            in_order: false,
            loss,
            duplication,
            corruption,
            straggling,
            bad_path: (random.u8(..4) == 0).then_some(bad_path),
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Destination {
    Target,
    Host(usize),
}

pub(crate) struct Network {
    pub fabric: Fabric,
    random: Rng,
    /// By time of arrival, and then in order of sending.
    flying: BTreeMap<(Ticks, u64), (Destination, Vec<u8>)>,
    pub partitioned_until: Ticks,
    /// When each link will have sent what waits for it, in picoseconds.
    busy_until: [u128; 2],
    /// When the latest packet on each arrives.
    last_arrival: [Ticks; 2],
    scratch: Vec<u8>,
    pub sent: u64,
    pub sent_on_bad_path: u64,
    /// The most bytes that have waited for a link, and how many packets found no room.
    pub longest_queue: u64,
    pub overflows: u64,
}

/// One node's access to the network, for one moment.
pub(crate) struct Tap<'a> {
    pub network: &'a mut Network,
    pub now: Ticks,
    pub destination: Destination,
}

impl Wire for Tap<'_> {
    fn buffer(&mut self) -> &mut [u8] {
        &mut self.network.scratch
    }

    fn send(&mut self, length: usize, path: u8) {
        let packet = self.network.scratch[..length].to_vec();
        self.network.send(self.now, self.destination, path, packet);
    }
}

impl Network {
    pub fn new(fabric: Fabric, random: Rng) -> Self {
        Self {
            fabric,
            random,
            flying: BTreeMap::new(),
            partitioned_until: 0,
            busy_until: [0; 2],
            last_arrival: [0; 2],
            scratch: vec![0; MAX_PACKET],
            sent: 0,
            sent_on_bad_path: 0,
            longest_queue: 0,
            overflows: 0,
        }
    }

    pub fn partition(&mut self, until: Ticks) {
        self.partitioned_until = until;
    }

    pub fn is_partitioned(&self, now: Ticks) -> bool {
        now < self.partitioned_until
    }

    pub fn send(&mut self, now: Ticks, destination: Destination, path: u8, packet: Vec<u8>) {
        let fabric = self.fabric;
        let detour = fabric.bad_path.filter(|&(bad, _)| bad == path).map(|(_, detour)| detour);
        self.sent += 1;
        self.sent_on_bad_path += u64::from(detour.is_some());
        let link = &mut self.busy_until[usize::from(matches!(destination, Destination::Target))];
        let (start, per_byte) = (u128::from(now) << 17, u128::from(8000 / fabric.gigabits));
        let queue = (link.saturating_sub(start) / per_byte) as u64;
        self.longest_queue = self.longest_queue.max(queue);
        if queue > fabric.buffer {
            self.overflows += 1;
            return;
        }
        // Ethernet, IP and UDP add 66 bytes.
        *link = start.max(*link) + (packet.len() as u128 + 66) * per_byte;
        let arrival = (*link >> 17) as Ticks + fabric.delay + detour.flatten().unwrap_or(0);
        if detour == Some(None) || self.is_partitioned(now) || self.random.f32() < fabric.loss {
            return;
        }
        if self.random.f32() < fabric.duplication {
            self.launch((arrival, 2 * self.sent + 1), destination, packet.clone());
        }
        self.launch((arrival, 2 * self.sent), destination, packet);
    }

    fn launch(&mut self, (mut at, order): (Ticks, u64), to: Destination, mut packet: Vec<u8>) {
        at += self.random.u64(..=self.fabric.jitter);
        if self.fabric.in_order {
            let last = &mut self.last_arrival[usize::from(matches!(to, Destination::Target))];
            at = at.max(*last);
            *last = at;
        }
        if self.random.f32() < self.fabric.straggling {
            at += micros(100) << self.random.u8(..16);
        }
        if self.random.f32() < self.fabric.corruption {
            let place = self.random.usize(..packet.len());
            match self.random.u8(..12) {
                bit @ ..8 => packet[place] ^= 1 << bit,
                _ => packet.truncate(place),
            }
        }
        self.flying.insert((at, order), (to, packet));
    }

    pub fn next_arrival(&self) -> Option<Ticks> {
        self.flying.first_key_value().map(|(&(at, _), _)| at)
    }

    pub fn take(&mut self, now: Ticks) -> Option<(Destination, Vec<u8>)> {
        self.flying.first_entry().filter(|first| first.key().0 <= now).map(|first| first.remove())
    }
}
