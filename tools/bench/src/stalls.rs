//! How long one owner's reads wait while another owner keeps the same target busy.
//!
//! Each row has a new target, on its own core. The two hosts share the other core.

mod neighbour;
mod owner;
mod removal;

use std::thread::sleep;
use std::time::Instant;

use self::neighbour::{Neighbour, Reads};
use self::owner::Owner;
use self::removal::{Before, Removal};
use crate::plan::Plan;
use crate::size::Size;
use crate::target::Target;
use crate::workload::{LONG_WRITE, RANDOM_WRITE};

/// The most data that the neighbour has.
const NEIGHBOUR_MIB: u64 = 256;
/// A row that has no natural end lasts for this many of the plan's turns.
const TURNS: u32 = 10;

#[derive(clap::Args)]
#[command(next_help_heading = "Options of `stalls`")]
#[group(id = "stalls")]
pub struct Options {
    /// How much scattered data is discarded or deleted, and how far random writes range
    #[arg(long, value_name = "SIZE", default_value = "10G")]
    scattered: Size,
    /// How much is written at random, which should be enough for several checkpoints
    #[arg(long, value_name = "SIZE", default_value = "4G")]
    written: Size,
}

/// What the other owner does.
#[derive(Clone, Copy)]
enum Disturbance {
    Nothing,
    Discard,
    Delete,
    Write,
    Flush,
}

impl Disturbance {
    const ALL: [Self; 5] = [Self::Nothing, Self::Discard, Self::Delete, Self::Write, Self::Flush];

    fn name(self, options: &Options) -> String {
        match self {
            Self::Nothing => "Is quiet".into(),
            Self::Discard => format!("Discards {} of scattered data", options.scattered),
            Self::Delete => format!("Deletes {} of scattered data", options.scattered),
            Self::Write => format!("Writes {} at random, depth 32", options.written),
            Self::Flush => "Flushes after every 32 random writes".into(),
        }
    }
}

struct Outcome {
    reads: Reads,
    removal: Option<Removal>,
}

pub fn run(plan: &Plan, options: &Options) {
    println!("\nA neighbour's 4 KiB reads at depth 1, a millisecond apart\n");
    println!("| The other owner | Reads | 99.9th percentile, ms | Longest, ms |");
    println!("|---|--:|--:|--:|");
    let mut removals = Vec::new();
    for disturbance in Disturbance::ALL {
        let name = disturbance.name(options);
        if !plan.wants(&name) {
            continue;
        }
        let Outcome { reads, removal } = measure(disturbance, plan, options);
        let [high, longest] = [0.999, 1.0].map(|share| reads.quantile(share).as_secs_f64() * 1e3);
        println!("| {name} | {} | {high:.1} | {longest:.1} |", reads.count());
        if let Some(Removal { completed, last_shrank, returned, pauses }) = removal {
            let [completed, last_shrank] = [completed, last_shrank].map(|it| it.as_secs_f64());
            let mib = returned >> 20;
            removals
                .push(format!("| {name} | {completed:.2} | {last_shrank:.2} | {mib} | {pauses} |"));
        }
    }
    if !removals.is_empty() {
        println!(
            "\n| The other owner | Completed after, s | Space returned after, s | Returned, MiB \
             | The neighbour's pauses |\n|---|--:|--:|--:|--:|\n{}",
            removals.join("\n")
        );
    }
}

fn measure(disturbance: Disturbance, plan: &Plan, options: &Options) -> Outcome {
    let size = options.scattered;
    // Each owner's share is rounded up to whole chunks of 1 GiB.
    let target = Target::create(size.bytes() + (2 << 30), &plan.cores);
    let reader = Owner::create(&target, Size::from_mib(size.mib().min(NEIGHBOUR_MIB)));
    let mut client = reader.connect(&target);
    client.run(&LONG_WRITE, reader.lbas(&LONG_WRITE).take(reader.commands_to_fill(&LONG_WRITE)));
    client.flush();
    drop(client);
    target.wait_until_idle();

    let other = Owner::create(&target, size);
    if let Disturbance::Discard | Disturbance::Delete = disturbance {
        let mut client = other.connect(&target);
        client.run(&RANDOM_WRITE, other.shuffled());
        client.flush();
    }
    // From here on the target is never idle, so the data is still scattered when it is removed.
    target.dir.evict();
    let mut client = other.connect(&target);
    let neighbour = Neighbour::start(reader, &target);
    let before = Before { time: Instant::now(), space: target.dir.space() };
    let mut removal = None;
    match disturbance {
        Disturbance::Nothing => sleep(TURNS * plan.length),
        Disturbance::Discard => {
            client.discard(other.first, other.blocks);
            client.flush();
            removal = Some(Removal::watch(&target, &neighbour, before, size));
        }
        Disturbance::Delete => {
            client.admin().release(other.id).unwrap();
            removal = Some(Removal::watch(&target, &neighbour, before, size));
        }
        Disturbance::Write => {
            let writes = options.written.blocks() as usize;
            client.run(&RANDOM_WRITE, other.lbas(&RANDOM_WRITE).take(writes));
        }
        Disturbance::Flush => {
            while before.time.elapsed() < TURNS * plan.length {
                client.run(&RANDOM_WRITE, other.lbas(&RANDOM_WRITE).take(RANDOM_WRITE.depth));
                client.flush();
            }
        }
    }
    Outcome { reads: neighbour.finish(), removal }
}
