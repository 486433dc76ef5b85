//! Tells from outside when a server has finished its background work.

use std::fs;
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::scratch::Scratch;
use crate::server::Server;

/// A target starts its background work after 2 s without I/O. One that has done nothing for this
/// long has none left.
pub const AT_REST: Duration = Duration::from_secs(5);
/// What its timers may take meanwhile, in ticks of 10 ms.
const IDLE_TICKS: u64 = 5;
/// Background work that takes longer than this is taken to be endless.
pub const GIVE_UP: Duration = Duration::from_secs(1800);

struct Activity {
    bytes_read: u64,
    bytes_written: u64,
    /// Processor time.
    ticks: u64,
    /// Punching a hole transfers nothing and may take little time, but it shows here.
    space: u64,
}

impl Activity {
    fn of(server: &Server, dir: &Scratch) -> Self {
        let number = |text: &str| text.parse::<u64>().unwrap();
        let mut activity = Self { bytes_read: 0, bytes_written: 0, ticks: 0, space: dir.space() };
        for id in server.ids() {
            for line in fs::read_to_string(format!("/proc/{id}/io")).unwrap().lines() {
                match line.split_once(": ") {
                    Some(("read_bytes", bytes)) => activity.bytes_read += number(bytes),
                    Some(("write_bytes", bytes)) => activity.bytes_written += number(bytes),
                    _ => {}
                }
            }
            // `utime` and `stime` are the 12th and 13th fields after the program's name.
            let stat = fs::read_to_string(format!("/proc/{id}/stat")).unwrap();
            for ticks in stat.rsplit_once(") ").unwrap().1.split(' ').skip(11).take(2) {
                activity.ticks += number(ticks);
            }
        }
        activity
    }

    fn has_written_since(&self, earlier: &Self) -> bool {
        self.bytes_written != earlier.bytes_written || self.space != earlier.space
    }

    fn has_worked_since(&self, earlier: &Self) -> bool {
        self.has_written_since(earlier)
            || self.bytes_read != earlier.bytes_read
            || self.ticks > earlier.ticks + IDLE_TICKS
    }
}

/// Waits for up to `patience` until `server` changes its files, and says whether it has. A host's
/// reads do not count.
pub fn writes_within(patience: Duration, server: &Server, dir: &Scratch) -> bool {
    let (start, before) = (Instant::now(), Activity::of(server, dir));
    while start.elapsed() < patience {
        sleep(Duration::from_millis(10));
        if Activity::of(server, dir).has_written_since(&before) {
            return true;
        }
    }
    false
}

/// Waits until `server`, which keeps its files in `dir`, is at rest. Returns how long after this
/// call it was last seen working.
pub fn finish(server: &Server, dir: &Scratch) -> Duration {
    let start = Instant::now();
    let (mut last, mut worked_until) = (Activity::of(server, dir), Duration::ZERO);
    while start.elapsed() < worked_until + AT_REST {
        assert!(start.elapsed() < GIVE_UP, "an idle server is still working after {GIVE_UP:?}");
        sleep(Duration::from_millis(100));
        let now = Activity::of(server, dir);
        if now.has_worked_since(&last) {
            (last, worked_until) = (now, start.elapsed());
        }
    }
    worked_until
}
