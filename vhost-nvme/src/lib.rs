//! An encrypted, striped, remote NVMe disk for virtual machines. This crate is the daemon and its
//! command line.
//!
//! It has six layers, and each may use only those below it:
//!
//! | Module | Job |
//! |---|---|
//! | `cli` | Parses the command line, and prints the results |
//! | `api` | Serves and calls the management API |
//! | `service` | Carries out each operation, such as creating, attaching or draining |
//! | `runtime` | Runs each device, with its event loop and its connections to targets |
//! | `node` | Holds what lasts between runs: the state directory, the keys and the space on targets |
//! | `supervisor` | Holds the VMMs' connections, and runs the layers above in a worker process |
//!
//! The data path is in other crates. A guest's write passes through [`vhost_nvme_frontend`], which
//! decodes the NVMe or virtio-blk request, and [`vhost_nvme_volume`], which translates and encrypts
//! it, to a link of [`vhost_nvme_remote`]. The records of volumes, devices and targets are in
//! [`vhost_nvme_catalog`].

mod api;
mod cancel;
mod cli;
mod config;
mod image;
mod node;
mod runtime;
mod service;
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
    cli::interrupt::raise_again(status == ExitCode::SUCCESS);
    status
}
