//! `cargo xtask`: each command does all its own set-up on a new Debian machine.

mod checks;
mod demo;
mod fuzz;
mod package;
mod packages;
mod peers;
mod released_api;
mod soak;
mod structure;

use std::process::{Command, ExitCode};

use anyhow::{Context, Result, ensure};
use clap::Parser;
use vhost_nvme_guests::apt;
use vhost_nvme_tests::harness::cargo;

/// What the benchmark needs in order to link OpenSSL.
const OPENSSL_PACKAGES: [&str; 2] = ["libssl-dev", "pkg-config"];
/// What makes a network that loses packets.
const NETWORK_PACKAGES: [&str; 2] = ["iproute2", "nftables"];

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Boot a Linux guest on `vhost-nvme up`, run fio in it and print the result
    Demo,
    /// Run every check: formatting, lints and tests, guests included
    Test,
    /// Check that no modules import each other in a circle, and that no dependency is unused
    Structure,
    /// Check that the released commit's tests still compile against today's crates
    ReleasedApi,
    /// Run the parsers, queues and registers under libFuzzer
    Fuzz(fuzz::Options),
    /// Run the simulations with many seeds, on every core
    Soak(soak::Options),
    /// Build a Debian package, and print its path
    Package(package::Options),
    /// Run beside cloud-hypervisor and SPDK, which no registry has
    Peers(peers::Options),
    /// Measure speed and cost, beside SPDK and others (see `bench --help`)
    #[command(disable_help_flag = true)]
    Bench {
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        args: Vec<String>,
    },
}

fn main() -> ExitCode {
    let result = match Task::parse() {
        Task::Demo => demo::run(),
        Task::Test => checks::run(),
        Task::Structure => structure::run(),
        Task::ReleasedApi => released_api::run(),
        Task::Fuzz(options) => fuzz::run(options),
        Task::Soak(options) => soak::run(&options),
        Task::Package(options) => package::run(&options),
        Task::Peers(options) => peers::run(&options),
        Task::Bench { args } => bench(&args),
    };
    if let Err(error) = &result {
        eprintln!("error: {error:#}");
    }
    ExitCode::from(u8::from(result.is_err()))
}

fn bench(args: &[String]) -> Result<()> {
    apt::install_missing(&[OPENSSL_PACKAGES, NETWORK_PACKAGES, ["fio", "qemu-utils"]].concat())?;
    execute(cargo().args(["run", "--release", "--package", "vhost-nvme-bench", "--"]).args(args))
}

fn execute(command: &mut Command) -> Result<()> {
    let program = command.get_program().display().to_string();
    let status = command.status().with_context(|| format!("cannot run {program}"))?;
    ensure!(status.success(), "{status}");
    Ok(())
}
