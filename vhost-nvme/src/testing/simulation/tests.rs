//! The simulation's tests. `SYSTEM_SEEDS=FIRST..END` chooses the seeds. `--nocapture` shows the
//! counts.

use std::ops::Range;
use std::panic::catch_unwind;

use super::{Counts, SkippedStep, World};

const DEFAULT_SEEDS: Range<u64> = 0..200;

/// Returns what a run counted, or what its checker said.
fn simulate(seed: u64, skipped: Option<SkippedStep>) -> Result<Counts, String> {
    catch_unwind(|| World::new(seed, skipped).run()).map_err(|panic| {
        match panic.downcast::<String>() {
            Ok(message) => *message,
            Err(panic) => panic.downcast_ref::<&str>().copied().unwrap_or_default().into(),
        }
    })
}

#[test]
fn the_disk_keeps_its_promises_whatever_goes_wrong() {
    let seeds = std::env::var("SYSTEM_SEEDS").map_or(DEFAULT_SEEDS, |chosen| {
        let bounds =
            chosen.split_once("..").and_then(|(a, b)| Some(a.parse().ok()?..b.parse().ok()?));
        bounds.expect("write SYSTEM_SEEDS=FIRST..END")
    });
    let mut totals = Counts::default();
    for seed in seeds.clone() {
        let counts = simulate(seed, None).unwrap_or_else(|message| {
            let command = "cargo test -p vhost-nvme --lib keeps_its_promises";
            panic!(
                "seed {seed}: {message}\nreplay it with SYSTEM_SEEDS={seed}..{} {command}",
                seed + 1
            )
        });
        for (what, count) in counts.0 {
            totals.add(what, count);
        }
    }
    println!("seeds {seeds:?}:");
    for (what, count) in &totals.0 {
        println!("{count:>12} {what}");
    }
    let happened = totals.0.values().filter(|&&count| count > 0).count();
    assert!(seeds.count() < 100 || happened == 21, "only {happened} kinds of thing happened");
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..10 {
        assert_eq!(simulate(seed, None).unwrap(), simulate(seed, None).unwrap());
    }
}

#[track_caller]
fn assert_is_caught(skipped: SkippedStep, verdict: &str) {
    let caught = DEFAULT_SEEDS
        .into_iter()
        .find_map(|seed| Some((seed, simulate(seed, Some(skipped)).err()?)));
    let (seed, message) = caught.expect("no seed caught the planted fault");
    println!("seed {seed} caught it");
    assert!(message.contains(verdict), "seed {seed}: {message}");
}

#[test]
fn a_skipped_flush_is_caught() {
    assert_is_caught(SkippedStep::Flush, "is stale");
}

#[test]
fn a_skipped_fence_is_caught() {
    assert_is_caught(SkippedStep::Fence, "is stale");
}

#[test]
fn a_skipped_pi_check_is_caught() {
    assert_is_caught(SkippedStep::PiCheck, "has other data");
}
