//! The benchmark. Contestants take turns within one run, and each figure is a median of rounds.

mod cipher;
mod discovery;
mod limits;
mod loss;
mod path;
mod restart;
mod wire;

use std::time::Duration;

use clap::{Parser, ValueEnum};
use vhost_nvme_tests::harness::{Transport, binary};

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Part {
    /// AES-256-XTS beside OpenSSL and xts-mode
    Xts,
    /// Commands from a user-space driver through the daemon to its targets
    Path,
    /// The same over Falcon and NVMe/TCP, while 1% of packets are dropped
    Loss,
    /// A central discovery controller with 1,000 and with 10,000 entries
    Discovery,
    /// A limited volume, alone and beside a busy one
    Limits,
    /// How long a guest waits when the worker is killed or upgraded
    Restart,
}

#[derive(Parser)]
#[command(bin_name = "cargo xtask bench")]
struct Options {
    /// Run only this part
    part: Option<Part>,
    /// Rounds for each figure of the whole path
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// Length of one such round, in milliseconds
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u64).range(1..))]
    millis: u64,
    /// Run only the workloads whose names contain this, such as "4 KiB random write"
    #[arg(long, default_value = "", hide_default_value = true)]
    only: String,
}

fn main() {
    let options = Options::parse();
    let cpuinfo = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = cpuinfo.lines().find_map(|line| line.strip_prefix("model name\t: "));
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    println!("{}, {cores} cores", model.unwrap_or(std::env::consts::ARCH));
    binary();
    let wanted = |part| options.part.is_none_or(|chosen| chosen == part);
    let plan = path::Plan {
        loads: path::WORKLOADS.iter().filter(|load| load.name.contains(&options.only)).collect(),
        rounds: options.rounds,
        length: Duration::from_millis(options.millis),
        cores: path::Cores::split(),
    };
    if wanted(Part::Xts) {
        cipher::run();
    }
    // Before the parts that keep this thread to one core.
    if wanted(Part::Limits) {
        limits::run(&plan);
    }
    if wanted(Part::Restart) {
        restart::run();
    }
    if wanted(Part::Path) {
        for transport in [Transport::Falcon, Transport::Tcp] {
            path::run(transport, &plan);
        }
    }
    if wanted(Part::Loss) {
        loss::run(&plan);
    }
    if wanted(Part::Discovery) {
        discovery::run(options.rounds);
    }
}

fn median(samples: impl IntoIterator<Item = f64>) -> f64 {
    let mut samples: Vec<_> = samples.into_iter().collect();
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

/// The median, with the lowest and the highest.
fn spread(samples: impl Iterator<Item = f64> + Clone) -> String {
    let lowest = samples.clone().fold(f64::MAX, f64::min);
    let highest = samples.clone().fold(0.0, f64::max);
    format!("{:.0} ({lowest:.0} to {highest:.0})", median(samples))
}
