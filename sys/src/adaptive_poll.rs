//! How long an event loop with nothing to do keeps polling before it sleeps.
//!
//! Waking costs more than a short poll, but polling costs a core. So the polling window grows while
//! work keeps arriving just after sleep begins, and shrinks while it does not.

use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::poller::{Poller, Ready};

/// The least that the window grows to.
const SHORTEST: Duration = Duration::from_micros(10);
/// The longest window of a reactor.
const LONGEST: Duration = Duration::from_micros(100);
/// The longest window of a target, whose gaps between work are as long as its disk takes.
const TARGET_LONGEST: Duration = Duration::from_micros(500);

/// Waits for a descriptor, but no longer than `longest` and not past `due`.
pub fn wait(
    poller: &Poller,
    longest: Duration,
    due: Option<Instant>,
    now: Instant,
) -> std::io::Result<Ready> {
    match due.map(|due| due - now).filter(|&left| left < longest) {
        None => poller.wait(longest),
        Some(left) => {
            // epoll counts in milliseconds. Waking early, as for a signal, does no harm.
            let left = Timespec::try_from(left).unwrap_or_default();
            let _ = poll(&mut [PollFd::new(poller, PollFlags::IN)], Some(&left));
            poller.wait(Duration::ZERO)
        }
    }
}

/// Decides when an idle event loop stops polling and sleeps.
pub struct AdaptivePoll {
    last_work: Instant,
    /// How long it polls after the last work.
    window: Duration,
    longest: Duration,
    /// Until this time it does not poll at all, since other threads want the core.
    contended_until: Instant,
}

impl AdaptivePoll {
    /// Makes one for a reactor. Its window starts at zero.
    pub fn new(now: Instant) -> Self {
        Self { last_work: now, window: Duration::ZERO, longest: LONGEST, contended_until: now }
    }

    /// Makes one for a target, whose window may grow longer.
    pub fn for_target(now: Instant) -> Self {
        Self { longest: TARGET_LONGEST, ..Self::new(now) }
    }

    /// Records a pass of the loop that has just ended.
    pub fn note(&mut self, now: Instant, has_slept: bool, has_worked: bool) {
        if has_slept {
            self.woke(now);
        }
        if has_worked {
            self.worked(now);
        }
    }

    /// Records how long other threads kept the core when this one yielded it. If that was long,
    /// polling stops for a while: a thread that sleeps gets a busy core back at once, but one that
    /// polls must wait for its turn.
    pub fn note_yield(&mut self, before: Instant, after: Instant) {
        if after - before > self.longest {
            self.contended_until = after + ((after - before) * 50).min(Duration::from_secs(1));
        }
    }

    fn worked(&mut self, now: Instant) {
        self.last_work = now;
    }

    /// Whether the loop should now sleep instead of polling again.
    pub fn should_sleep(&self, now: Instant) -> bool {
        now.saturating_duration_since(self.last_work) >= self.window || now < self.contended_until
    }

    fn woke(&mut self, now: Instant) {
        self.window = if now.saturating_duration_since(self.last_work) <= self.longest {
            (self.window * 2).clamp(SHORTEST, self.longest)
        } else {
            self.window / 2
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_target_does_not_look_while_its_core_is_contended() {
        let (mut now, micros) = (Instant::now(), Duration::from_micros);
        let mut adaptive_poll =
            AdaptivePoll { window: TARGET_LONGEST, ..AdaptivePoll::for_target(now) };
        // How long the yield took, how much later work comes, and whether it then sleeps.
        for (away, later, sleeps) in [(30, 0, false), (3000, 100_000, true), (0, 60_000, false)] {
            adaptive_poll.note_yield(now, now + micros(away));
            now += micros(away + later);
            adaptive_poll.worked(now);
            assert_eq!(adaptive_poll.should_sleep(now), sleeps, "{away}");
        }
    }

    #[test]
    fn the_look_follows_the_gaps_between_work() {
        let mut now = Instant::now();
        let mut adaptive_poll = AdaptivePoll::new(now);
        let mut sleeps_with_gap = |gap: Duration| {
            let sleeps = (0..100).filter(|_| {
                adaptive_poll.worked(now);
                now += gap;
                let sleeps = adaptive_poll.should_sleep(now);
                if sleeps {
                    adaptive_poll.woke(now);
                }
                sleeps
            });
            (sleeps.count(), adaptive_poll.window)
        };
        assert_eq!(sleeps_with_gap(Duration::from_micros(30)), (3, Duration::from_micros(40)));
        assert_eq!(sleeps_with_gap(Duration::from_millis(1)), (100, Duration::ZERO));
    }
}
