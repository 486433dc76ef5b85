//! The signals that ask a process to stop.

use std::os::unix::net::UnixStream;

use anyhow::Result;
use signal_hook::consts::{SIGINT, SIGTERM};

/// A descriptor that SIGTERM and SIGINT make readable, instead of ending the process.
pub fn stop_signals() -> Result<UnixStream> {
    let (read, write) = UnixStream::pair()?;
    for signal in [SIGTERM, SIGINT] {
        signal_hook::low_level::pipe::register(signal, write.try_clone()?)?;
    }
    Ok(read)
}
