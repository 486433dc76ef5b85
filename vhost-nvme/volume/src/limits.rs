//! What makes a volume behave like a cloud's disk: rates, credit, added latency and errors.
//!
//! A command runs at once, and its completion is held back. Holding it in the guest's queue instead
//! would hold up the other volumes that share the queue.

use std::time::{Duration, Instant};

use crate::metrics::Kind;

/// The seconds of credit that every volume has, so that a late wake-up costs none of its rate.
const SLACK: f64 = 0.05;
/// No more commands start while this many seconds' worth are held back.
const BACKLOG: f64 = 5.0;
/// The most commands in flight on a volume with limits. It leaves room for the device's other
/// volumes.
const MAX_HELD: u32 = 512;

/// A volume's limits and faults. Zero turns each off.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Limits {
    /// Reads, writes and discards in a second.
    pub iops: u64,
    /// Bytes read and written in a second.
    pub bandwidth: u64,
    /// How many seconds of unused rate are saved up, to be spent at full speed.
    pub burst_seconds: u32,
    /// A delay that is added to every command.
    pub latency_microseconds: u32,
    /// The share of reads that fail, from 0 to 1.
    pub read_errors: f64,
    /// The share of writes that fail, and write nothing.
    pub write_errors: f64,
}

/// Applies one volume's [`Limits`].
pub(crate) struct RateLimiter {
    limits: Limits,
    origin: Instant,
    /// For the command rate and for the byte rate, the time up to which that rate has been used, in
    /// seconds from `origin`.
    spent: [f64; 2],
    random: fastrand::Rng,
}

impl RateLimiter {
    /// Makes a limiter that has all of its credit.
    pub(crate) fn new(limits: Limits, now: Instant) -> Self {
        Self { limits, origin: now, spent: [f64::MIN; 2], random: fastrand::Rng::new() }
    }

    /// Whether it neither delays nor fails any command.
    pub(crate) fn is_unlimited(&self) -> bool {
        self.limits == Limits { burst_seconds: self.limits.burst_seconds, ..Limits::default() }
    }

    fn has_rates(&self) -> bool {
        self.limits.iops | self.limits.bandwidth != 0
    }

    /// Whether a command may start beside `in_flight` others.
    pub(crate) fn admits(&self, now: Instant, in_flight: u32) -> bool {
        if !self.has_rates() && self.limits.latency_microseconds == 0 {
            return true;
        }
        in_flight < MAX_HELD
            && self.spent[0].max(self.spent[1]) < (now - self.origin).as_secs_f64() + BACKLOG
    }

    /// Counts a command against the rates, and returns how long they hold it back.
    pub(crate) fn charge(&mut self, now: Instant, kind: Kind, bytes: u64) -> Duration {
        if !self.has_rates() || kind == Kind::Flush {
            return Duration::ZERO;
        }
        let now = (now - self.origin).as_secs_f64();
        let earliest = now - f64::from(self.limits.burst_seconds) - SLACK;
        let costs = [(1, self.limits.iops), (bytes, self.limits.bandwidth)];
        for (spent, (cost, rate)) in self.spent.iter_mut().zip(costs) {
            if rate != 0 {
                *spent = spent.max(earliest) + cost as f64 / rate as f64;
            }
        }
        Duration::from_secs_f64((self.spent[0].max(self.spent[1]) - now).max(0.0))
    }

    pub(crate) fn latency(&self) -> Duration {
        Duration::from_micros(self.limits.latency_microseconds.into())
    }

    /// Whether a command is to fail.
    pub(crate) fn fails(&mut self, kind: Kind) -> bool {
        let share = match kind {
            Kind::Read => self.limits.read_errors,
            Kind::Write => self.limits.write_errors,
            Kind::Flush | Kind::Discard => 0.0,
        };
        share > 0.0 && self.random.f64() < share
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many commands of `bytes` end in `seconds`, each started when the last has ended.
    fn run(rate_limiter: &mut RateLimiter, now: &mut Instant, bytes: u64, seconds: u64) -> u64 {
        let (end, mut count) = (*now + Duration::from_secs(seconds), 0);
        while *now < end {
            assert!(rate_limiter.admits(*now, 0));
            *now += rate_limiter.charge(*now, Kind::Read, bytes).max(Duration::from_micros(1));
            count += 1;
        }
        count
    }

    #[test]
    fn the_tighter_rate_holds_and_idleness_earns_a_bounded_burst() {
        let mut now = Instant::now();
        let limits =
            Limits { iops: 1000, bandwidth: 8 << 20, burst_seconds: 3, ..Limits::default() };
        let mut rate_limiter = RateLimiter::new(limits, now);
        let near = |count: u64, expected| assert!(count.abs_diff(expected) <= 2, "{count}");
        near(run(&mut rate_limiter, &mut now, 4096, 10), 13_050);
        near(run(&mut rate_limiter, &mut now, 4096, 10), 10_000);
        now += Duration::from_secs(1);
        near(run(&mut rate_limiter, &mut now, 4096, 10), 11_000);
        now += Duration::from_secs(1000);
        near(run(&mut rate_limiter, &mut now, 128 << 10, 10), 64 * 13 + 3);
    }

    #[test]
    fn a_guest_that_abandons_its_commands_gains_only_the_backlog() {
        let now = Instant::now();
        let mut rate_limiter = RateLimiter::new(Limits { iops: 100, ..Limits::default() }, now);
        let mut started = 0u32;
        while rate_limiter.admits(now, 0) {
            rate_limiter.charge(now, Kind::Write, 4096);
            started += 1;
        }
        assert!(started.abs_diff(505) <= 1, "{started}");
    }

    #[test]
    fn errors_come_at_their_share() {
        let limits = Limits { read_errors: 0.25, ..Limits::default() };
        let mut rate_limiter = RateLimiter::new(limits, Instant::now());
        rate_limiter.random.seed(1);
        let mut failures = |kind| (0..10_000).filter(|_| rate_limiter.fails(kind)).count();
        assert!(failures(Kind::Read).abs_diff(2500) < 150);
        assert_eq!(failures(Kind::Write), 0);
    }
}
