//! A running device: a worker that serves its guest, and a keeper for whatever may block.

mod device;
mod front_end;
mod holdings;
mod keeper;
mod links;
mod member;
mod nvme;
mod orders;
mod pace;
mod roster;
mod spread;
mod target_loop;
mod term;
mod vmm;
mod worker;

use std::os::unix::net::UnixStream;
use std::time::Duration;

use anyhow::Result;
use signal_hook::consts::{SIGINT, SIGTERM};

pub use device::{Device, Handle, Manager, Options, PATIENCE, Pause};
pub use front_end::{FrontEnd, Note, Watcher, is_abandoned};
#[cfg(any(test, feature = "fuzzing"))]
pub use nvme::Nvme;
pub use orders::{Order, Pin};
pub use target_loop::{Waiting, serve_target};
pub use term::Term;

/// The longest that a target may go without a turn, and so the longest sleep.
const TURN_INTERVAL: Duration = Duration::from_secs(1);

/// A descriptor that SIGTERM and SIGINT make readable, instead of ending the process.
pub fn stop_signals() -> Result<UnixStream> {
    let (read, write) = UnixStream::pair()?;
    for signal in [SIGTERM, SIGINT] {
        signal_hook::low_level::pipe::register(signal, write.try_clone()?)?;
    }
    Ok(read)
}
