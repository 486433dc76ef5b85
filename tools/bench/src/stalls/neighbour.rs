//! A thread that reads one owner's blocks, one at a time, and times each read.

use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::owner::Owner;
use crate::target::Target;

/// The time between reads. Without it, the many quick reads would hide the slow ones from the
/// percentile, and take the processor from the other host.
const GAP: Duration = Duration::from_millis(1);

/// How long each read took, shortest first. There is at least one.
pub struct Reads(Vec<Duration>);

impl Reads {
    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// The time within which that `share` of them ended.
    pub fn quantile(&self, share: f64) -> Duration {
        self.0[(self.count() as f64 * share).ceil() as usize - 1]
    }
}

pub struct Neighbour {
    /// Tells the thread whether to read. Dropping it ends the thread.
    should_read: Sender<bool>,
    thread: JoinHandle<Vec<Duration>>,
}

impl Neighbour {
    /// All of `owner`'s blocks must have been written.
    pub fn start(owner: Owner, target: &Target) -> Self {
        let mut client = owner.connect(target);
        let (should_read, changes) = mpsc::channel();
        let thread = thread::spawn(move || {
            let (mut times, mut is_reading) = (Vec::new(), true);
            loop {
                if is_reading {
                    let start = Instant::now();
                    client.read_written(owner.first + fastrand::u64(..owner.blocks));
                    times.push(start.elapsed());
                } else {
                    client.keep_alive();
                }
                match changes.recv_timeout(GAP) {
                    Ok(should_read) => is_reading = should_read,
                    Err(RecvTimeoutError::Timeout) => {}
                    Err(RecvTimeoutError::Disconnected) => return times,
                }
            }
        });
        Self { should_read, thread }
    }

    /// Stops its reads, but keeps its connection.
    pub fn pause(&self) {
        self.should_read.send(false).expect("the neighbour has failed");
    }

    pub fn resume(&self) {
        self.should_read.send(true).expect("the neighbour has failed");
    }

    pub fn finish(self) -> Reads {
        drop(self.should_read);
        let mut times = self.thread.join().expect("the neighbour has failed");
        times.sort();
        Reads(times)
    }
}
