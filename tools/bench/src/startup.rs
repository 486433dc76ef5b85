//! Whether a target's start-up time and memory grow with its data.
//!
//! One written block makes a whole leaf of the map. So a store with a block in every leaf has the
//! map of a full one, and a 128th of its data. A store with little data keeps a shorter journal than
//! a full one would, so each also has its first [`DENSE`] blocks written.

use std::iter::repeat_with;
use std::time::Instant;

use uuid::Uuid;

use crate::client::Client;
use crate::plan::{Cores, Plan};
use crate::size::Size;
use crate::target::Target;
use crate::workload::{BLOCK, LONG_WRITE, RANDOM_READ, RANDOM_WRITE};
use crate::{median, spread, usage};

/// The blocks that one leaf of the map covers.
const LEAF: u64 = 128;
/// A store with so many blocks lets its journal grow to the longest that there is.
const DENSE: u64 = 1 << 20;
const SMALL_CACHE: [&str; 2] = ["--cache", "32M"];

#[derive(clap::Args)]
#[command(next_help_heading = "Options of `startup`")]
#[group(id = "startup")]
pub struct Options {
    /// How much data the smaller store's map is for
    #[arg(long, value_name = "SIZE", default_value = "100G")]
    small_map: Size,
    /// The same for the larger store, which takes about a 40th of this on disk
    #[arg(long, value_name = "SIZE", default_value = "1T")]
    large_map: Size,
    /// Random 4 KiB writes between a start and a kill
    #[arg(long, value_name = "COUNT", default_value_t = 100_000)]
    writes_before_kill: usize,
    /// Random 4 KiB reads that fill the cache
    #[arg(long, value_name = "COUNT", default_value_t = 100_000)]
    cache_reads: usize,
}

/// One start. Times are in milliseconds from when the process was spawned.
struct Start {
    ready: f64,
    first_read: f64,
    resident_mib: f64,
}

/// One store's figures.
struct Figures {
    after_stop: Vec<Start>,
    after_kill: Vec<Start>,
    /// Resident memory once the cache is full.
    warm_mib: f64,
    disk_mib: f64,
}

pub fn run(plan: &Plan, options: &Options) {
    let has_cache_flag = Target::has_flag(SMALL_CACHE[0]);
    let cache_flags: &[&str] = if has_cache_flag { &SMALL_CACHE } else { &[] };
    let (small, large) = (options.small_map, options.large_map);
    let stores = [small, large].map(|size| measure(size, cache_flags, plan, options));

    println!(
        "\nStarting with nothing cached: median (lowest to highest) of {} rounds. \
         A kill comes during the last of {} random writes.\n",
        plan.rounds, options.writes_before_kill
    );
    println!("| Figure | The map of {small} | The map of {large} | Ratio |\n|---|--:|--:|--:|");
    let print_starts = |when: &str, starts: [&[Start]; 2]| {
        let print = |name: &str, figure: fn(&Start) -> f64| {
            let [small, large] = starts.map(|it| it.iter().map(figure));
            let ratio = median(large.clone()) / median(small.clone());
            let (small, large) = (spread(small, 0), spread(large, 0));
            println!("| After {when}: {name} | {small} | {large} | {ratio:.2} |");
        };
        print("ready, ms", |start| start.ready);
        print("ready and first read, ms", |start| start.first_read);
        print("memory, MiB", |start| start.resident_mib);
    };
    print_starts("a stop", stores.each_ref().map(|it| &it.after_stop[..]));
    print_starts("a kill", stores.each_ref().map(|it| &it.after_kill[..]));
    let print = |name: &str, [small, large]: [f64; 2]| {
        println!("| {name}, MiB | {small:.0} | {large:.0} | {:.2} |", large / small);
    };
    let mut warm = format!("Memory after {} random reads", options.cache_reads);
    if has_cache_flag {
        warm += &format!(", with `{}`", cache_flags.join(" "));
    }
    print(&warm, stores.each_ref().map(|it| it.warm_mib));
    print("Space on disk", stores.each_ref().map(|it| it.disk_mib));
}

/// Makes a store with the map of `size`, measures it, and deletes it.
fn measure(size: Size, cache_flags: &[&str], plan: &Plan, options: &Options) -> Figures {
    let leaves = size.blocks() / LEAF;
    let written_block = || fastrand::u64(..leaves) * LEAF;
    let mut target = Target::create(size.bytes(), &plan.cores);
    let dense = (0..DENSE.min(size.blocks())).step_by(LONG_WRITE.bytes / BLOCK);
    connect(&target).run(&LONG_WRITE, dense);
    connect(&target).run(&RANDOM_WRITE, (0..leaves).map(|leaf| leaf * LEAF));

    let (mut after_stop, mut after_kill) = (Vec::new(), Vec::new());
    for _ in 0..plan.rounds {
        // This stop also means that each kill leaves the same number of writes to recover.
        target.stop();
        after_stop.push(time_start(&mut target, written_block(), &plan.cores));
        let mut writer = connect(&target);
        writer.send(&RANDOM_WRITE, repeat_with(written_block).take(options.writes_before_kill));
        target.kill();
        after_kill.push(time_start(&mut target, written_block(), &plan.cores));
    }

    target.stop();
    target.start(cache_flags, &plan.cores);
    let mut reader = connect(&target);
    reader.run(&RANDOM_READ, repeat_with(written_block).take(options.cache_reads));
    let (warm_mib, disk_mib) = (resident_mib(&target), (target.dir.space() >> 20) as f64);
    Figures { after_stop, after_kill, warm_mib, disk_mib }
}

/// Starts a target with default settings and nothing in the page cache, and reads `lba`.
fn time_start(target: &mut Target, lba: u64, cores: &Cores) -> Start {
    target.dir.evict();
    let start = Instant::now();
    let elapsed_ms = || start.elapsed().as_secs_f64() * 1e3;
    target.start(&[], cores);
    let ready = elapsed_ms();
    let mut client = connect(target);
    client.read_written(lba);
    Start { ready, first_read: elapsed_ms(), resident_mib: resident_mib(target) }
}

fn connect(target: &Target) -> Client {
    Client::connect(&target.url, Uuid::max())
}

fn resident_mib(target: &Target) -> f64 {
    usage::field(target.server().id(), "VmRSS:")
}
