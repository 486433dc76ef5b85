//! How long a worker with nothing to do keeps looking before it sleeps.
//!
//! Waking costs more than a short look, but looking costs a core. So the look grows while work
//! keeps arriving just after sleep begins, and shrinks while it does not.

use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use vhost_nvme_remote::poller::{Poller, Ready};

const SHORTEST: Duration = Duration::from_micros(10);
/// The longest look of a worker, and of a target, whose gaps are as long as its disk takes.
const LONGEST: Duration = Duration::from_micros(100);
const TARGET_LONGEST: Duration = Duration::from_micros(500);

/// Waits for a descriptor, but no longer than `longest` and not past `due`.
pub(super) fn wait(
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

pub(super) struct Pace {
    last_work: Instant,
    look: Duration,
    longest: Duration,
}

impl Pace {
    pub(super) fn new(now: Instant) -> Self {
        Self { last_work: now, look: Duration::ZERO, longest: LONGEST }
    }

    pub(super) fn for_target(now: Instant) -> Self {
        Self { longest: TARGET_LONGEST, ..Self::new(now) }
    }

    /// Takes note of a pass of the loop, which has just ended.
    pub(super) fn note(&mut self, now: Instant, has_slept: bool, has_worked: bool) {
        if has_slept {
            self.woke(now);
        }
        if has_worked {
            self.worked(now);
        }
    }

    fn worked(&mut self, now: Instant) {
        self.last_work = now;
    }

    pub(super) fn should_sleep(&self, now: Instant) -> bool {
        now.saturating_duration_since(self.last_work) >= self.look
    }

    fn woke(&mut self, now: Instant) {
        self.look = if now.saturating_duration_since(self.last_work) <= self.longest {
            (self.look * 2).clamp(SHORTEST, self.longest)
        } else {
            self.look / 2
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_look_follows_the_gaps_between_work() {
        let mut now = Instant::now();
        let mut pace = Pace::new(now);
        let mut sleeps_with_gap = |gap: Duration| {
            let sleeps = (0..100).filter(|_| {
                pace.worked(now);
                now += gap;
                let sleeps = pace.should_sleep(now);
                if sleeps {
                    pace.woke(now);
                }
                sleeps
            });
            (sleeps.count(), pace.look)
        };
        assert_eq!(sleeps_with_gap(Duration::from_micros(30)), (3, Duration::from_micros(40)));
        assert_eq!(sleeps_with_gap(Duration::from_millis(1)), (100, Duration::ZERO));
    }
}
