//! An encrypted, striped, remote NVMe disk for virtual machines.
//!
//! A guest's write passes through `vfio` (its doorbell), `controller` (the NVMe command) and
//! `volume` (translation and sealing) to a link of `vhost_nvme_remote`. For a virtio-blk guest,
//! `blk` takes the place of the first two. `daemon` turns that loop. `node` and `catalog` hold what
//! lasts between runs. `service` changes them and runs the devices, for the `api` and the `cli`.
//! All that runs in a child of the `supervisor`, which holds the VMMs' connections.

mod api;
mod cancel;
mod cli;
mod config;
mod image;
mod node;
mod runtime;
mod service;
#[cfg(test)]
mod simulation;
mod size;
mod supervisor;
#[cfg(any(test, feature = "fuzzing"))]
mod testing;

use std::io::Write;
use std::process::ExitCode;

use clap::Parser;
use rustix::process::{Resource, Rlimit};
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub use testing::fuzz;

/// Runs the command line. It is all that the binary calls, and all that this library offers.
pub fn run() -> ExitCode {
    let cli = cli::Cli::parse();
    // Keys, blocks and the socket are for this user alone.
    rustix::process::umask(0o077.into());
    // Each device has some descriptors for each target, so the usual 1,024 are too few.
    let files = rustix::process::getrlimit(Resource::Nofile);
    let _ =
        rustix::process::setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false)
        .init();
    let status = match cli.run().and_then(|()| cli::check_output()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if error.is::<supervisor::Reported>() => ExitCode::FAILURE,
        Err(error) => {
            let _ = writeln!(std::io::stderr(), "vhost-nvme: {error:#}");
            ExitCode::FAILURE
        }
    };
    cli::interrupt::pass_on(status == ExitCode::SUCCESS);
    status
}
