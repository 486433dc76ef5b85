//! An encrypted, striped, remote NVMe disk for virtual machines.
//!
//! A guest's write passes through `vfio` (its doorbell), `controller` (the NVMe command) and
//! `volume` (translation and sealing) to a link of `vhost_nvme_remote`. For a virtio-blk guest,
//! `blk` takes the place of the first two. `daemon` turns that loop. `site` and `catalog` hold what
//! lasts between runs.

mod blk;
mod catalog;
mod cli;
mod controller;
mod daemon;
mod guest_memory;
mod shared_memory;
mod site;
mod size;
mod vfio;
mod volume;

use std::io::Write;
use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    let cli = cli::Cli::parse();
    // Keys, blocks and the socket are for this user alone.
    rustix::process::umask(0o077.into());
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false)
        .init();
    match cli.run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(std::io::stderr(), "vhost-nvme: {error:#}");
            ExitCode::FAILURE
        }
    }
}
