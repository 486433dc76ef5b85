//! Waiting for descriptors, and waking a thread that waits.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use rustix::event::epoll::{self, EventData, EventFlags};
use rustix::event::{EventfdFlags, Timespec, eventfd};
use rustix::io::Errno;

/// The most events that one wait returns. Others stay ready for the next.
const BATCH: usize = 64;

/// What a descriptor is watched for. Errors and hang-ups are always reported.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Interest {
    /// Report it while there is something to read.
    pub read: bool,
    /// Report it while there is room to write.
    pub write: bool,
}

impl Interest {
    /// Only errors and hang-ups.
    pub const NOTHING: Self = Self { read: false, write: false };
    /// Reading only.
    pub const READ: Self = Self { read: true, write: false };

    fn flags(self) -> EventFlags {
        let mut flags = EventFlags::empty();
        flags.set(EventFlags::IN, self.read);
        flags.set(EventFlags::OUT, self.write);
        flags
    }
}

/// The tokens of the descriptors that one wait found ready.
#[derive(Debug)]
pub struct Ready {
    tokens: [u64; BATCH],
    count: usize,
}

impl Ready {
    /// The tokens.
    pub fn tokens(&self) -> &[u64] {
        &self.tokens[..self.count]
    }
}

/// A level-triggered epoll set. Closing a descriptor that has no duplicate removes it.
#[derive(Debug)]
pub struct Poller(OwnedFd);

impl Poller {
    /// Makes an empty set.
    pub fn new() -> io::Result<Self> {
        Ok(Self(epoll::create(epoll::CreateFlags::CLOEXEC)?))
    }

    /// Starts to watch `source`, which waits will report as `token`.
    pub fn add(&self, source: impl AsFd, token: u64, interest: Interest) -> io::Result<()> {
        Ok(epoll::add(&self.0, source, EventData::new_u64(token), interest.flags())?)
    }

    /// Starts to watch a stream for its end, whatever it has to read.
    pub fn add_for_hang_up(&self, source: impl AsFd, token: u64) -> io::Result<()> {
        Ok(epoll::add(&self.0, source, EventData::new_u64(token), EventFlags::RDHUP)?)
    }

    /// Changes what `source` is watched for.
    pub fn modify(&self, source: impl AsFd, token: u64, interest: Interest) -> io::Result<()> {
        Ok(epoll::modify(&self.0, source, EventData::new_u64(token), interest.flags())?)
    }

    /// Stops watching `source`.
    pub fn remove(&self, source: impl AsFd) -> io::Result<()> {
        Ok(epoll::delete(&self.0, source)?)
    }

    /// Sleeps until a descriptor is ready, a signal arrives or `timeout` (at most a day) passes.
    pub fn wait(&self, timeout: Duration) -> io::Result<Ready> {
        let timeout = timeout.min(Duration::from_secs(86_400));
        let timeout =
            Timespec { tv_sec: timeout.as_secs() as _, tv_nsec: timeout.subsec_nanos().into() };
        let mut space = [MaybeUninit::<epoll::Event>::uninit(); BATCH];
        let mut ready = Ready { tokens: [0; BATCH], count: 0 };
        match epoll::wait(&self.0, &mut space, Some(&timeout)) {
            Ok((events, _)) => {
                ready.count = events.len();
                for (token, event) in ready.tokens.iter_mut().zip(events) {
                    *token = { event.data }.u64();
                }
            }
            Err(Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
        Ok(ready)
    }
}

impl AsFd for Poller {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// A descriptor that any thread can make readable.
#[derive(Clone, Debug)]
pub struct Waker(Arc<OwnedFd>);

impl Waker {
    /// Makes a waker that is not yet readable.
    pub fn new() -> io::Result<Self> {
        Ok(Self(Arc::new(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?)))
    }

    /// Makes it readable.
    pub fn wake(&self) {
        // This fails only when the counter is full, and then it is readable already.
        let _ = rustix::io::write(&*self.0, &1u64.to_ne_bytes());
    }

    /// Makes it unreadable again. Call this before looking for the work that it announced.
    pub fn clear(&self) {
        // This fails only when it is clear already.
        let _ = rustix::io::read(&*self.0, &mut [0; 8]);
    }
}

impl AsFd for Waker {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
