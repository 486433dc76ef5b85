//! `FALCON_SEEDS=FIRST..END` chooses the seeds. `--nocapture` shows the figures.

use std::panic::catch_unwind;

use super::guest::Mix;
use super::*;

/// Returns how the run went: its length, packets, connections, reboots and rejected packets.
fn simulate(seed: u64) -> [u64; 5] {
    let mut random = Rng::with_seed(seed);
    let mut world = World::new(Scenario::random(&mut random), random);
    let start = world.now;
    assert!(world.run(STUCK), "the commands never ended");
    assert!(world.rejected().iter().all(|rejected| rejected.malformed == 0));
    let sum = |count: fn(&Host) -> u32| world.hosts.iter().map(count).sum::<u32>().into();
    let (connections, reboots) =
        (sum(|host| host.dialer.connections), sum(|host| host.guest.reboots));
    [world.now - start, world.network.sent, connections, reboots, world.target.rejected.total()]
}

#[test]
fn every_read_matches_the_model_whatever_goes_wrong() {
    let chosen = std::env::var("FALCON_SEEDS").unwrap_or_else(|_| "0..500".into());
    let bounds = chosen.split_once("..").and_then(|(a, b)| a.parse().ok().zip(b.parse().ok()));
    let (first, end): (u64, u64) = bounds.expect("write FALCON_SEEDS=FIRST..END");
    let mut totals = [0; 5];
    for seed in first..end {
        let run = catch_unwind(|| simulate(seed)).unwrap_or_else(|_| {
            let scenario = Scenario::random(&mut Rng::with_seed(seed));
            panic!("{scenario:?}\nreplay it with FALCON_SEEDS={seed}..{}", seed + 1)
        });
        totals.iter_mut().zip(run).for_each(|(total, count)| *total += count);
    }
    let [_, packets, connections, reboots, rejected] = totals;
    println!("seeds {chosen}: {packets} packets, {rejected} rejected by the target,");
    println!("{connections} connections, {reboots} losses of unflushed writes");
    assert!(end - first < 100 || totals.iter().all(|&total| total > 0), "the faults do not bite");
}

#[test]
fn a_seed_replays_exactly() {
    (0..20).for_each(|seed| assert_eq!(simulate(seed), simulate(seed)));
}

/// Each host's goodput in Gbit/s over `length`, after `warm_up`.
fn measure(scenario: Scenario, warm_up: Ticks, length: Ticks) -> (Vec<f64>, World) {
    let mut world = World::new(scenario, Rng::with_seed(1));
    world.run(warm_up);
    world.hosts.iter_mut().for_each(|host| host.guest.bytes_moved = 0);
    let network = &mut world.network;
    (network.longest_queue, network.overflows) = (0, 0);
    (network.sent, network.sent_on_bad_path) = (0, 0);
    world.run(length);
    assert!(world.hosts.iter().all(|host| host.dialer.connections == 1), "a connection failed");
    let rate =
        |host: &Host| 8.0 * host.guest.bytes_moved as f64 / duration(length).as_nanos() as f64;
    (world.hosts.iter().map(rate).collect(), world)
}

fn goodput(load: Load, fabric: Fabric) -> f64 {
    measure(Scenario::steady(load, fabric), millis(20), millis(80)).0[0]
}

#[test]
fn one_percent_of_loss_costs_under_a_tenth_of_the_goodput() {
    let loads =
        [(Mix::Reads(1), 64), (Mix::Writes(1), 128), (Mix::Reads(32), 8), (Mix::Writes(32), 8)];
    for (round_trip, least) in [(50, 0.9), (100, 0.75)] {
        let fabric = Fabric { delay: micros(round_trip / 2), ..Fabric::clean() };
        let ratios = loads.map(|(mix, depth)| {
            let load = Load::endless(mix, depth);
            let [clean, lossy] = [0.0, 0.01].map(|loss| goodput(load, Fabric { loss, ..fabric }));
            let percent = 100.0 * lossy / clean;
            println!(
                "{round_trip} µs, {mix:?}, depth {depth}: {clean:.2} Gbit/s, then {percent:.1}%"
            );
            (clean, lossy / clean)
        });
        assert!(ratios.iter().all(|&(clean, ratio)| clean > 8.0 && ratio >= least), "{ratios:?}");
    }
}

#[test]
fn sixty_four_initiators_share_a_target_fairly() {
    let results = [0, 500, 4000].map(|gap| [Mix::Reads(16), Mix::Writes(16)].map(|mix| {
        // Together they ask for 32 MiB at once, and the late ones never see an empty queue.
        let steady = Scenario::steady(Load::endless(mix, 8), Fabric::clean());
        let scenario = Scenario { hosts: 64, stagger: micros(gap), ..steady };
        let (rates, world) = measure(scenario, millis(100) + 64 * micros(gap), millis(150));
        let total: f64 = rates.iter().sum();
        let jain = total * total / (64.0 * rates.iter().map(|rate| rate * rate).sum::<f64>());
        let (queue, arena) = (world.network.longest_queue, world.target.largest_arena());
        println!(
            "{mix:?}, {gap} µs apart: Jain's index {jain:.3}, {total:.2} Gbit/s, queue {queue} B, buffers {arena} B"
        );
        (jain >= 0.95, total > 8.5, world.network.overflows == 0, arena < 1 << 20)
    }));
    assert_eq!(results, [[(true, true, true, true); 2]; 3]);
}

#[test]
fn a_shallow_queue_is_not_flooded() {
    let fabric = Fabric { buffer: 256 << 10, ..Fabric::clean() };
    let scenario =
        Scenario { hosts: 4, ..Scenario::steady(Load::endless(Mix::Reads(32), 8), fabric) };
    let (rates, World { network, .. }) = measure(scenario, millis(20), millis(80));
    let (total, lost) = (rates.iter().sum::<f64>(), network.overflows as f64 / network.sent as f64);
    println!("{total:.2} Gbit/s, with {:.1}% of the packets lost", 100.0 * lost);
    assert!(total > 8.5 && lost < 0.05);
}

#[test]
fn flows_leave_a_path_that_is_dead_or_slow() {
    for detour in [None, Some(millis(8))] {
        let fabric = Fabric { bad_path: Some((0, detour)), ..Fabric::clean() };
        let scenario = Scenario::steady(Load::endless(Mix::Reads(32), 8), fabric);
        let (rates, World { network, .. }) = measure(scenario, millis(200), millis(40));
        println!(
            "{detour:?}: {:.2} Gbit/s, {} packets on that path",
            rates[0], network.sent_on_bad_path
        );
        assert!(rates[0] > 8.5 && network.sent_on_bad_path < network.sent / 100);
    }
}

#[test]
fn windows_below_one_packet_are_paced() {
    // The link carries 30 packets in a target delay, and there are 128 flows.
    let fabric = Fabric { gigabits: 1, buffer: 1 << 20, ..Fabric::clean() };
    let scenario =
        Scenario { hosts: 32, ..Scenario::steady(Load::endless(Mix::Reads(8), 4), fabric) };
    let (rates, World { network, .. }) = measure(scenario, millis(300), millis(300));
    let total: f64 = rates.iter().sum();
    println!("{total:.2} Gbit/s, queue {} B", network.longest_queue);
    assert!(total > 0.85 && network.longest_queue < 700_000 && network.overflows == 0);
}

#[test]
fn neither_a_long_path_nor_its_jitter_is_taken_for_a_queue() {
    // The round trip and the jitter each way in µs, and whether packets keep their order.
    let paths = [
        (2000, 0, false),
        (20_000, 0, false),
        (10_000, 2000, false),
        (2000, 2000, false),
        (200, 5000, false),
        (2000, 250, true),
    ];
    let windows = paths.map(|(round_trip, jitter, in_order)| {
        let [delay, jitter] = [round_trip / 2, jitter].map(micros);
        let fabric = Fabric { delay, jitter, in_order, ..Fabric::clean() };
        let scenario = Scenario::steady(Load::endless(Mix::Reads(32), 8), fabric);
        let mean = 2 * delay + jitter;
        let (rates, _) = measure(scenario, 120 * mean, 20 * mean);
        (rates[0] * duration(mean).as_nanos() as f64 / 32768.0) as u32
    });
    println!("{windows:?} packets in a round trip on {paths:?}");
    assert!(windows.iter().all(|&window| window > 100));
}
