//! `cargo xtask soak`: the seeded tests, with far more seeds than the tests have time for.

use std::process::Command;
use std::thread;

use anyhow::{Context, Result};
use clap::ValueEnum;
use vhost_nvme_guests::apt;
use vhost_nvme_tests::harness::{build_binary, cargo};

use crate::{OPENSSL_PACKAGES, execute};

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Simulation {
    /// The target's store, on a disk that fails
    Store,
    /// A guest, the daemon and two targets
    System,
    /// Falcon's two ends, on a network that fails
    Falcon,
    /// The catalog, on a disk that fails
    Catalog,
    /// Real processes: pairs of commands under load, with kills, freezes and upgrades
    Commands,
}

/// How a simulation is run.
struct Campaign {
    /// Part of its test's name.
    test: &'static str,
    /// The variable that chooses its seeds.
    variable: &'static str,
    seeds: u64,
}

impl Simulation {
    fn campaign(self) -> Campaign {
        let (test, variable, seeds) = match self {
            Self::Store => ("blocks_are_old", "STORE_SEEDS", 20_000),
            Self::System => ("keeps_its_promises", "SYSTEM_SEEDS", 20_000),
            Self::Falcon => ("every_read", "FALCON_SEEDS", 20_000),
            Self::Catalog => ("stored_changes", "CATALOG_SEEDS", 1000),
            Self::Commands => ("pairs_of_commands", "COMMAND_SEEDS", 200),
        };
        Campaign { test, variable, seeds }
    }
}

#[derive(clap::Args)]
pub struct Options {
    /// By default, each in turn
    simulation: Option<Simulation>,
    /// How many seeds to run [default: 20000; 1000 for the catalog, and 200 for commands]
    #[arg(long)]
    seeds: Option<u64>,
    /// The first seed
    #[arg(long, default_value_t = 0)]
    first: u64,
}

/// The whole workspace is named, so that this shares its build with `cargo xtask test`.
fn cargo_test() -> Command {
    let mut command = cargo();
    command.args(["test", "--locked", "--workspace", "--lib", "--test", "driver", "--quiet"]);
    command
}

pub fn run(options: &Options) -> Result<()> {
    apt::install_missing(&OPENSSL_PACKAGES)?;
    let binary = build_binary(&["--locked", "--workspace", "--bins", "--tests"]);
    let binary = binary.context("the build failed")?;
    let cores = thread::available_parallelism().map_or(1, |count| count.get() as u64);
    let chosen =
        options.simulation.as_ref().map_or(Simulation::value_variants(), std::slice::from_ref);
    for simulation in chosen {
        let Campaign { test, variable, seeds } = simulation.campaign();
        let seeds = options.seeds.unwrap_or(seeds);
        let bound = |core: u64| options.first + seeds * core / cores;
        let run_part = |core: u64| {
            let part = format!("{}..{}", bound(core), bound(core + 1));
            let mut command = cargo_test();
            command.args([test, "--", "--nocapture"]).env("VHOST_NVME_BIN", &binary);
            execute(command.env(variable, &part)).with_context(|| format!("{variable}={part}"))
        };
        thread::scope(|scope| {
            let parts = (0..cores).filter(|&core| bound(core) < bound(core + 1));
            let parts: Vec<_> = parts.map(|core| scope.spawn(move || run_part(core))).collect();
            parts
                .into_iter()
                .try_for_each(|part| part.join().expect("running a command does not panic"))
        })?;
        eprintln!("{simulation:?}: {seeds} seeds from {} passed", options.first);
    }
    Ok(())
}
