//! Notices a command that a target never answers, while it answers keep-alives and other commands.

use std::time::{Duration, Instant};

/// How long a command may be its connection's oldest. Together with the 18 s for which another
/// maker's target is then left alone, it stays under the 30 s after which Linux resets a disk.
const FIRST_LIMIT: Duration = Duration::from_secs(8);
/// How often the limit doubles for a command that keeps missing it, and so may just be slow.
const MAX_DOUBLINGS: u8 = 4;
/// The most that the time between two checks counts for. A longer gap means that this process was
/// stopped, and the answer may be waiting in the socket.
const LONGEST_STEP: Duration = Duration::from_secs(2);

/// How long a slow answer is remembered.
const MEMORY: Duration = Duration::from_secs(600);

/// Times each connection's oldest command. A command's own age would not do: behind a deep queue on
/// a slow disk, every command is old although the target is at work.
#[derive(Debug, Default)]
pub(crate) struct Watchdog {
    watched: Option<Watched>,
    /// The slowest recent command that was answered. Others get twice as long as it took.
    slowest: Option<Watched>,
}

#[derive(Clone, Copy, Debug)]
struct Watched {
    serial: u64,
    last_check: Instant,
    /// How long it has been the oldest.
    waited: Duration,
}

impl Watchdog {
    /// Forgets the command of a connection that has been replaced.
    pub(crate) fn reset(&mut self) {
        self.watched = None;
    }

    /// Takes the serial number of the `oldest` command, and how many connections have already been
    /// given up for the commands in flight. Returns the limit, if that command has passed it.
    pub(crate) fn check(
        &mut self,
        oldest: Option<u64>,
        timeouts: u8,
        now: Instant,
    ) -> Option<Duration> {
        self.slowest.take_if(|slowest| now - slowest.last_check > MEMORY);
        let slowest = self.slowest.map_or(Duration::ZERO, |slowest| slowest.waited);
        if let Some(watched) = &mut self.watched
            && Some(watched.serial) == oldest
        {
            watched.waited += (now - watched.last_check).min(LONGEST_STEP);
            watched.last_check = now;
            let limit = (FIRST_LIMIT * (1 << timeouts.min(MAX_DOUBLINGS)))
                .max(2 * slowest)
                .min(FIRST_LIMIT * (1 << MAX_DOUBLINGS));
            return (watched.waited >= limit).then_some(limit);
        }
        // One that is nearly as slow renews the memory.
        if let Some(answered) = self.watched
            && answered.waited > slowest * 3 / 4
        {
            self.slowest = Some(answered);
        }
        let waited = Duration::ZERO;
        self.watched = oldest.map(|serial| Watched { serial, last_check: now, waited });
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The first of `seconds` at which a check fires, if `oldest` gives the command of each.
    fn alarm(seconds: &[u64], timeouts: u8, oldest: impl Fn(u64) -> Option<u64>) -> Option<u64> {
        let (mut watchdog, start) = (Watchdog::default(), Instant::now());
        seconds.iter().copied().find(|&second| {
            watchdog.check(oldest(second), timeouts, start + Duration::from_secs(second)).is_some()
        })
    }

    #[test]
    fn only_a_command_that_stays_the_oldest_is_overdue() {
        let seconds: Vec<_> = (0..1000).collect();
        assert_eq!(alarm(&seconds, 0, |_| Some(3)), Some(8));
        assert_eq!(alarm(&seconds, 0, |_| None), None);
        assert_eq!(alarm(&seconds, 0, |second| Some(second / 7)), None, "a slow target");
    }

    #[test]
    fn a_slow_command_gets_more_time_on_each_connection() {
        let seconds: Vec<_> = (0..1000).collect();
        let alarms = [1, 2, 4, 200].map(|timeouts| alarm(&seconds, timeouts, |_| Some(3)));
        assert_eq!(alarms, [16, 32, 128, 128].map(Some));
    }

    #[test]
    fn a_target_that_has_been_slow_gets_more_time_for_a_while() {
        let seconds: Vec<_> = (0..1000).collect();
        // The first command takes 7 s, and the last is never answered.
        let stuck_from = |start: u64| {
            move |second: u64| match second {
                0..=7 => Some(0),
                _ if second < start => None,
                _ => Some(1),
            }
        };
        assert_eq!(alarm(&seconds, 0, stuck_from(100)), Some(114));
        assert_eq!(alarm(&seconds, 0, stuck_from(700)), Some(708));
    }

    #[test]
    fn the_time_for_which_the_process_was_stopped_hardly_counts() {
        assert_eq!(alarm(&[0, 1, 600, 601], 0, |_| Some(3)), None);
    }
}
