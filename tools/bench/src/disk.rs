//! One target with its data on disk, beside SPDK's target and fio on the same file system.
//!
//! Each side is first written from end to end. Only the side whose turn it is runs, and no turn
//! starts with any of its data in the page cache. No turn's time includes a flush.

mod sides;

use std::time::Duration;

use self::sides::{Fio, Ours, Side, Spdk};
use crate::plan::Plan;
use crate::size::Size;
use crate::spdk::Tree;
use crate::spread;
use crate::table::{Contest, Row};
use crate::workload::{LONG_READ, LONG_WRITE, Limit, RANDOM_WRITE, Workload};

const JUST_OVERWRITTEN: Workload =
    Workload { name: "128 KiB read straight after overwrites", ..LONG_READ };
const RESTED: Workload = Workload { name: "128 KiB read after overwrites and idling", ..LONG_READ };

#[derive(clap::Args)]
#[command(next_help_heading = "Options of `disk`")]
#[group(id = "disk")]
pub struct Options {
    /// How much data each side has
    #[arg(long, value_name = "SIZE", default_value = "6G")]
    data: Size,
    /// Random 4 KiB writes before the reads "after overwrites" [default: a quarter of the blocks]
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u64).range(32..))]
    overwrites: Option<u64>,
}

impl Options {
    fn overwrites(&self) -> u64 {
        self.overwrites.unwrap_or(self.data.blocks() / 4)
    }
}

pub fn run(plan: &Plan, spdk: Option<&Tree>, options: &Options) {
    let size = options.data;
    let mut sides: Vec<Box<dyn Side>> = vec![Box::new(Ours::start(size, spdk, &plan.cores))];
    if let Some(spdk) = spdk {
        sides.push(Box::new(Spdk::start(size, spdk, &plan.cores)));
    }
    sides.push(Box::new(Fio::new(size, &plan.cores)));
    let names = Vec::from_iter(sides.iter().map(|side| side.name()));

    for side in &sides {
        fill(&**side, size);
    }
    let mut contest = Contest::hold_reads_first(plan, &names, |side, load| {
        sides[side].turn(&[(load, Limit::Time(plan.length))])
    });
    let mut rests = Vec::new();
    if plan.wants(&JUST_OVERWRITTEN) || plan.wants(&RESTED) {
        rests = add_aged_rows(&mut contest, &sides, plan, options);
    }

    let host = if spdk.is_some() { "SPDK's host" } else { "our own client" };
    for (rival, name) in names.iter().enumerate().skip(1) {
        contest.against(rival).print(&format!("A target with {size} under {host}, beside {name}"));
    }
    if plan.wants(&JUST_OVERWRITTEN) || plan.wants(&RESTED) {
        let (overwrites, blocks) = (options.overwrites(), size.blocks());
        println!("\nIn each round, each side had {overwrites} overwrites among {blocks} blocks.");
    }
    if !rests.is_empty() {
        let seconds = spread(rests.iter().map(Duration::as_secs_f64), 1);
        println!("Left idle, our target ended its background work after {seconds} s.");
    }
}

/// Writes all of a side's data in order, and lets it finish whatever work that leaves.
fn fill(side: &dyn Side, size: Size) {
    side.turn(&[(&LONG_WRITE, Limit::Commands(size.bytes() / LONG_WRITE.bytes as u64))]);
    side.wait_until_idle();
}

/// Measures the reads after overwrites. Returns how long our background work took in each round.
fn add_aged_rows(
    contest: &mut Contest,
    sides: &[Box<dyn Side + '_>],
    plan: &Plan,
    options: &Options,
) -> Vec<Duration> {
    let overwrite = (&RANDOM_WRITE, Limit::Commands(options.overwrites()));
    let read = (&LONG_READ, Limit::Time(plan.length));
    let mut just_overwritten = Row::new(&JUST_OVERWRITTEN, sides.len());
    let mut rested = Row::new(&RESTED, sides.len());
    let mut rests = Vec::new();
    let mut is_in_order = plan.loads.iter().all(|load| load.is_read());
    for _ in 0..plan.rounds {
        // Otherwise each round would start from data that earlier writes had scattered.
        if !is_in_order {
            for side in sides {
                fill(&**side, options.data);
            }
        }
        is_in_order = false;
        for (index, side) in sides.iter().enumerate() {
            just_overwritten.record(index, side.turn(&[overwrite, read]));
        }
        if plan.wants(&RESTED) {
            rests.extend(sides.iter().filter_map(|side| side.wait_until_idle()));
            for (index, side) in sides.iter().enumerate() {
                rested.record(index, side.turn(&[read]));
            }
        }
    }
    if plan.wants(&JUST_OVERWRITTEN) {
        contest.add(just_overwritten);
    }
    if plan.wants(&RESTED) {
        contest.add(rested);
    }
    rests
}
