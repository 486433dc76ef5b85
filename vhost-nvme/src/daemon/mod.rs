//! A running device: a worker that serves its guest, and a keeper for whatever may block.

mod device;
mod front_end;
mod keeper;
mod links;
mod member;
mod nvme;
mod orders;
mod pace;
mod roster;
mod spread;
mod term;
mod vmm;
mod worker;

use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use anyhow::Result;
use signal_hook::consts::{SIGINT, SIGTERM};
use vhost_nvme_remote::poller::{Interest, Poller};
use vhost_nvme_remote::target::Target;

use self::pace::Pace;
pub use device::{Device, Handle, Manager, Options};
pub use front_end::{FrontEnd, Note, Watcher, is_abandoned};
#[cfg(any(test, feature = "fuzzing"))]
pub use nvme::Nvme;
pub use orders::{Order, Pin};
pub use term::Term;

/// The longest that a target may go without a turn, and so the longest sleep.
const TURN_INTERVAL: Duration = Duration::from_secs(1);

/// How often a target that never sleeps looks whether it is to stop.
const STOP_INTERVAL: Duration = Duration::from_millis(10);

/// A descriptor that SIGTERM and SIGINT make readable, instead of ending the process.
pub fn stop_signals() -> Result<UnixStream> {
    let (read, write) = UnixStream::pair()?;
    for signal in [SIGTERM, SIGINT] {
        signal_hook::low_level::pipe::register(signal, write.try_clone()?)?;
    }
    Ok(read)
}

/// Gives a target its turns until `stop` is readable.
pub fn serve_target(target: &mut Target, stop: impl AsFd) -> Result<()> {
    const STOP: u64 = 1;
    let poller = Poller::new()?;
    poller.add(&*target, 0, Interest::READ)?;
    poller.add(&stop, STOP, Interest::READ)?;
    let (mut pace, mut last_wait) = (Pace::for_target(Instant::now()), Instant::now());
    loop {
        let now = Instant::now();
        let sleeps = pace.should_sleep(now);
        if sleeps || now - last_wait >= STOP_INTERVAL {
            let timeout = if sleeps { TURN_INTERVAL } else { Duration::ZERO };
            if poller.wait(timeout)?.tokens().contains(&STOP) {
                return Ok(());
            }
            last_wait = Instant::now();
        }
        let woke = if sleeps { last_wait } else { now };
        let has_worked = target.step(Duration::ZERO)?;
        if !has_worked {
            // The kernel's threads that finish the store's writes may need this core.
            std::thread::yield_now();
        }
        pace.note(woke, sleeps, false);
        pace.note(Instant::now(), false, has_worked);
    }
}
