//! The further reactors to which a device's first reactor lends queues.
//!
//! A crew lasts only while nothing but I/O happens, so its members need to be told of no change: each has its own
//! copy of the tables, its own buffers and its own connections. Whatever else is to happen ends the
//! crew first. The first reactor then has every queue again, and starts the unfinished commands
//! anew, as it would after a crash.

use std::io;
use std::sync::Mutex;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::{self, JoinHandle, ThreadId};
use std::time::Instant;

use vhost_nvme_sys::poller::Waker;
use vhost_nvme_sys::sync::lock;
use vhost_nvme_volume::{TargetSet, VolumeEngine};

/// The most workers of one device. They are numbered from 0, which is the first.
pub const MAX_WORKERS: usize = 16;

/// The most workers that a user allows each device.
#[derive(Clone, Copy, Debug, serde::Deserialize)]
#[serde(try_from = "i64")]
pub struct Workers(pub usize);

impl Default for Workers {
    fn default() -> Self {
        Self(1)
    }
}

impl TryFrom<i64> for Workers {
    type Error = String;

    fn try_from(count: i64) -> Result<Self, String> {
        let count = usize::try_from(count).ok().filter(|count| (1..=MAX_WORKERS).contains(count));
        count.map(Self).ok_or(format!("a device has from 1 to {MAX_WORKERS} workers"))
    }
}

impl std::str::FromStr for Workers {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.parse::<i64>().unwrap_or(0).try_into()
    }
}

/// Some of a device's queues, for one member of a crew.
pub trait Share: Send {
    /// Does all the I/O that can be done now. Returns whether there was any.
    fn poll(&mut self, engine: &mut VolumeEngine, now: Instant) -> bool;

    /// Asks the guest to announce its next command. Returns whether it takes one more poll.
    fn arm(&mut self) -> bool;
}

/// What the crew keeps for one worker.
struct Seat {
    waker: Waker,
    /// The member's share of the queues, until it takes it.
    share: Mutex<Option<Box<dyn Share>>>,
}

/// The workers that serve one device together, and the means to hand them queues and to stop them.
pub struct Crew {
    first: ThreadId,
    /// By worker.
    seats: Vec<Seat>,
    /// Each returns the targets on which it has left writes unanswered.
    threads: Mutex<Vec<JoinHandle<TargetSet>>>,
    /// The union of what the threads have returned, as [`TargetSet::to_bits`] gives it.
    unanswered_writes: AtomicU64,
    is_over: AtomicBool,
}

impl Crew {
    /// Makes a crew of `workers`. The calling thread is its first reactor, and `first` wakes it.
    pub fn new(first: Waker, workers: usize) -> io::Result<Self> {
        let wakers = [Ok(first)].into_iter().chain((1..workers).map(|_| Waker::new()));
        let seats = wakers.map(|waker| Ok(Seat { waker: waker?, share: Mutex::default() }));
        Ok(Self {
            first: thread::current().id(),
            seats: seats.collect::<io::Result<_>>()?,
            threads: Mutex::default(),
            unanswered_writes: AtomicU64::new(0),
            is_over: AtomicBool::new(false),
        })
    }

    /// How many workers there are, counting the first.
    pub fn workers(&self) -> usize {
        self.seats.len()
    }

    /// What wakes one of the workers.
    pub fn waker(&self, worker: usize) -> &Waker {
        &self.seats[worker].waker
    }

    /// Adds a member's thread, which [`Self::end`] will join.
    pub fn add(&self, thread: JoinHandle<TargetSet>) {
        lock(&self.threads).push(thread);
    }

    /// Gives a member its share of the queues, and wakes it.
    pub fn give(&self, worker: usize, share: Box<dyn Share>) {
        *lock(&self.seats[worker].share) = Some(share);
        self.waker(worker).wake();
    }

    /// Takes a member's share, if it has been given one.
    pub fn take(&self, worker: usize) -> Option<Box<dyn Share>> {
        lock(&self.seats[worker].share).take()
    }

    /// Whether the crew has been told to end.
    pub fn is_over(&self) -> bool {
        self.is_over.load(SeqCst)
    }

    /// Tells every member to stop. For the first reactor it returns only once they have, and every
    /// share is dropped. That takes one pass of their loops, in which nothing blocks.
    pub fn end(&self) {
        if !self.is_over.swap(true, SeqCst) {
            self.seats.iter().for_each(|seat| seat.waker.wake());
        }
        if thread::current().id() != self.first {
            return;
        }
        // Whoever has panicked, all must have stopped before the queues pass to a successor.
        let threads = std::mem::take(&mut *lock(&self.threads));
        let ends: Vec<_> = threads.into_iter().map(JoinHandle::join).collect();
        (1..self.workers()).for_each(|worker| drop(self.take(worker)));
        for targets in ends.iter().flatten() {
            self.unanswered_writes.fetch_or(targets.to_bits(), SeqCst);
        }
        // A member's panic is the device's.
        if let Some(panic) = ends.into_iter().find_map(Result::err).filter(|_| !thread::panicking())
        {
            std::panic::resume_unwind(panic);
        }
    }

    /// Once it has ended, the targets on which a member's writes may yet land.
    pub fn unanswered_writes(&self) -> TargetSet {
        TargetSet::from_bits(self.unanswered_writes.load(SeqCst))
    }
}

#[cfg(test)]
mod tests {
    use std::panic::{AssertUnwindSafe, catch_unwind};
    use std::sync::Arc;

    use super::*;

    struct EndOnDrop(Arc<Crew>);

    impl Drop for EndOnDrop {
        fn drop(&mut self) {
            self.0.end();
        }
    }

    #[test]
    fn no_member_outlasts_the_first_worker_whoever_panics() {
        for first_panics in [false, true] {
            let crew = Arc::new(Crew::new(Waker::new().unwrap(), 3).unwrap());
            let theirs = crew.clone();
            crew.add(thread::spawn(|| panic!("a planted fault")));
            crew.add(thread::spawn(move || {
                while !theirs.is_over() {
                    thread::yield_now();
                }
                TargetSet::only(1)
            }));
            let ended = catch_unwind(AssertUnwindSafe(|| {
                let _first = EndOnDrop(crew.clone());
                assert!(!first_panics, "a planted fault");
            }));
            assert!(ended.is_err());
            assert_eq!(
                (Arc::strong_count(&crew), crew.unanswered_writes()),
                (1, TargetSet::only(1))
            );
        }
    }
}
