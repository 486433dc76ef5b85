//! The loop of a thread that serves one target.

use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::Result;
use vhost_nvme_remote::target::Target;
use vhost_nvme_sys::adaptive_poll::AdaptivePoll;
use vhost_nvme_sys::poller::{Interest, Poller};

/// The longest that a target may go without being driven, and so the longest that its thread
/// sleeps.
pub const TURN_INTERVAL: Duration = Duration::from_secs(1);

/// The poller's token for the descriptor that says to stop.
const STOP: u64 = 1;
/// How often a target that never sleeps looks whether it is to stop.
const STOP_INTERVAL: Duration = Duration::from_millis(10);

/// What a target does when it has no work.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum IdlePolicy {
    /// It sleeps at once, and leaves the cores to the daemon and the guests beside it.
    Sleep,
    /// It keeps looking for a while, unless another thread wants its core.
    Poll,
}

/// Drives a target until `stop` is readable.
pub fn serve_target(target: &mut Target, stop: impl AsFd, waiting: IdlePolicy) -> Result<()> {
    let poller = Poller::new()?;
    poller.add(&*target, 0, Interest::READ)?;
    poller.add(&stop, STOP, Interest::READ)?;
    match waiting {
        IdlePolicy::Sleep => serve_sleeping(target, &poller),
        IdlePolicy::Poll => serve_polling(target, &poller),
    }
}

fn serve_sleeping(target: &mut Target, poller: &Poller) -> Result<()> {
    while !poller.wait(TURN_INTERVAL)?.tokens().contains(&STOP) {
        target.turn(Duration::ZERO)?;
    }
    Ok(())
}

fn serve_polling(target: &mut Target, poller: &Poller) -> Result<()> {
    let mut adaptive_poll = AdaptivePoll::for_target(Instant::now());
    let mut last_wait = Instant::now();
    loop {
        let now = Instant::now();
        let sleeps = adaptive_poll.should_sleep(now);
        if sleeps || now - last_wait >= STOP_INTERVAL {
            let timeout = if sleeps { TURN_INTERVAL } else { Duration::ZERO };
            if poller.wait(timeout)?.tokens().contains(&STOP) {
                return Ok(());
            }
            last_wait = Instant::now();
            adaptive_poll.note(last_wait, sleeps, false);
        }
        if target.step(Duration::ZERO)? {
            adaptive_poll.note(Instant::now(), false, true);
        } else if !sleeps {
            // The kernel's threads that finish the store's writes may need this core.
            let before = Instant::now();
            std::thread::yield_now();
            adaptive_poll.note_yield(before, Instant::now());
        }
    }
}
