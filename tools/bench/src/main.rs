//! The benchmark. Contestants take turns within one run, and each figure is a median of rounds.

mod background;
mod blk;
mod chart;
mod cipher;
mod client;
mod discovery;
mod disk;
mod fio;
mod guest;
mod idle;
mod limits;
mod loss;
mod path;
mod plan;
mod restart;
mod scale;
mod scratch;
mod server;
mod size;
mod spdk;
mod stalls;
mod startup;
mod table;
mod target;
mod usage;
mod wire;
mod workload;

use std::path::PathBuf;
use std::time::Duration;

use clap::error::ErrorKind;
use clap::{CommandFactory, Parser, ValueEnum};
use vhost_nvme_tests::harness::{Transport, binary};

use crate::size::Size;
use crate::spdk::Medium;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Part {
    /// AES-256-XTS beside OpenSSL and xts-mode
    Xts,
    /// Commands from a user-space driver through the daemon to its targets
    Path,
    /// A target with its data on disk, beside fio and, with --spdk, SPDK's target
    Disk,
    /// How long a target's reads wait while another owner deletes, writes or flushes
    Stalls,
    /// A target's start-up time and memory, with a small map and a large one
    Startup,
    /// vhost-user-blk beside qemu-storage-daemon
    Blk,
    /// What an idle daemon costs
    Idle,
    /// Larger volumes, more targets and more volumes
    Scale,
    /// The whole path over Falcon and NVMe/TCP, while 1% of packets are dropped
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
    /// An SPDK tree, built with vfio-user and crypto. Without `disk`, run only the whole path beside it
    #[arg(long, value_name = "DIR", value_parser = spdk::Tree::at)]
    spdk: Option<spdk::Tree>,
    /// Keep that whole path's data in files, not in RAM
    #[arg(long, requires = "spdk", conflicts_with = "part")]
    on_disk: bool,
    /// The size of that whole path's volume
    #[arg(long, value_name = "SIZE", default_value = "2G")]
    volume: Size,
    /// Run only fio in a guest, beside QEMU's own NVMe device
    #[arg(long, conflicts_with_all = ["part", "spdk"])]
    guest: bool,
    /// Where --spdk and --guest leave their charts and reports
    #[arg(long, value_name = "DIR", default_value = "target/bench")]
    out: PathBuf,
    /// Rounds for each figure of the whole path
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// Length of one such round, in milliseconds
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u64).range(1..))]
    millis: u64,
    /// Run only the rows whose names contain this, such as "4 KiB random write"; it may be repeated
    #[arg(long, value_name = "TEXT")]
    only: Vec<String>,
    #[command(flatten)]
    disk: disk::Options,
    #[command(flatten)]
    stalls: stalls::Options,
    #[command(flatten)]
    startup: startup::Options,
}

fn main() {
    let options = Options::parse();
    if options.spdk.is_some() && options.part.is_some_and(|part| part != Part::Disk) {
        let message = "--spdk goes with the part `disk`, or with no part";
        Options::command().error(ErrorKind::ArgumentConflict, message).exit();
    }
    let cpuinfo = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = cpuinfo.lines().find_map(|line| line.strip_prefix("model name\t: "));
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    println!("{}, {cores} cores", model.unwrap_or(std::env::consts::ARCH));
    binary();
    let plan =
        &plan::Plan::new(options.only, options.rounds, Duration::from_millis(options.millis));
    let out = || std::fs::create_dir_all(&options.out).map(|()| &options.out).unwrap();
    if let (Some(tree), None) = (&options.spdk, options.part) {
        let (medium, name) = if options.on_disk {
            (Medium::Disk, "spdk-disk.svg")
        } else {
            (Medium::Memory, "spdk.svg")
        };
        let file = out().join(name);
        std::fs::write(&file, spdk::run(tree, plan, options.volume, medium)).unwrap();
        return println!("\nThe ratios are drawn in {}.", file.display());
    } else if options.guest {
        return guest::run(plan, out());
    }
    for part in
        Part::value_variants().iter().filter(|&&it| options.part.is_none_or(|chosen| chosen == it))
    {
        match part {
            Part::Xts => cipher::run(),
            Part::Path => {
                [Transport::Tcp, Transport::Falcon].into_iter().for_each(|it| path::run(it, plan))
            }
            Part::Disk => disk::run(plan, options.spdk.as_ref(), &options.disk),
            Part::Stalls => stalls::run(plan, &options.stalls),
            Part::Startup => startup::run(plan, &options.startup),
            Part::Blk => blk::run(plan),
            Part::Idle => idle::run(plan),
            Part::Scale => scale::run(plan),
            Part::Loss => loss::run(plan),
            Part::Discovery => discovery::run(plan.rounds),
            Part::Limits => limits::run(plan),
            Part::Restart => restart::run(),
        }
        plan.cores.reunite();
    }
}

fn median(samples: impl IntoIterator<Item = f64>) -> f64 {
    let mut samples: Vec<_> = samples.into_iter().collect();
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

/// The median, with the lowest and the highest.
fn spread(samples: impl Iterator<Item = f64> + Clone, decimals: usize) -> String {
    let lowest = samples.clone().fold(f64::MAX, f64::min);
    let highest = samples.clone().fold(0.0, f64::max);
    format!("{:.decimals$} ({lowest:.decimals$} to {highest:.decimals$})", median(samples))
}
