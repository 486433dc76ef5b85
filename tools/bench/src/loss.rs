//! Falcon beside NVMe/TCP, on real sockets in a network namespace that drops 1% of its packets.

use std::time::Duration;

use vhost_nvme_tests::driver::Doorbells;
use vhost_nvme_tests::harness::{Disk, Network, Transport};

use crate::path::{Plan, Rig};
use crate::wire::LossyWire;
use crate::workload::Workload;
use crate::{median, spread};

const PERCENT: u8 = 1;

/// One round's IOPS, and its 99th percentile of latency in microseconds.
fn measure(rig: &mut Rig, load: &Workload, length: Duration, gap: Option<Duration>) -> [f64; 2] {
    let mut latencies = Vec::with_capacity(1 << 20);
    let iops = rig.measure(load, length, gap, |latency| latencies.push(latency));
    latencies.sort_unstable();
    [iops, latencies[latencies.len() * 99 / 100].as_secs_f64() * 1e6]
}

/// Prints a figure of each transport, and returns their medians.
fn print_pair(rounds: &[[[f64; 2]; 2]], figure: impl Fn([f64; 2]) -> f64) -> [f64; 2] {
    [0, 1].map(|rig| {
        let samples = rounds.iter().map(|round| figure(round[rig]));
        print!(" {} |", spread(samples.clone(), 0));
        median(samples)
    })
}

fn compare(rigs: &mut [Rig; 2], Plan { loads, rounds, length, .. }: &Plan) {
    print!("\n| Workload |");
    for figure in ["MiB/s", "p99 µs", "paced p99 µs"] {
        print!(" Falcon, {figure} | TCP, {figure} | Ratio |");
    }
    println!("\n|---|{}", "--:|".repeat(9));
    for load in loads {
        let mut take_turns = |gap| -> Vec<_> {
            let round = |_| rigs.each_mut().map(|rig| measure(rig, load, *length, gap));
            (0..*rounds).map(round).collect()
        };
        let (full, mib) = (take_turns(None), load.bytes as f64 / f64::from(1 << 20));
        print!("| {}, depth {} |", load.name, load.depth);
        let [falcon, tcp] = print_pair(&full, |[iops, _]| iops * mib);
        print!(" {:.1}x |", falcon / tcp);
        // A full queue offers nothing new while it is stalled, so a stall counts only once for each
        // of its slots. Paced, both get the same commands at the same times: half the slower's rate.
        let paced = take_turns(Some(Duration::from_secs_f64(2.0 * mib / falcon.min(tcp))));
        for rounds in [full, paced] {
            let [falcon, tcp] = print_pair(&rounds, |[_, p99]| p99);
            print!(" {:.1}x |", tcp / falcon);
        }
        println!();
    }
}

fn start(network: &Network, plan: &Plan) -> [Rig; 2] {
    [Transport::Falcon, Transport::Tcp].map(|transport| {
        Rig::start(Disk::new_in(network, transport), "--memory", Doorbells::Shadow, &plan.cores)
    })
}

pub fn run(plan: &Plan) {
    println!(
        "\nAt {PERCENT}% loss each way: median (lowest to highest) of {} rounds.",
        plan.rounds
    );
    println!("A ratio over 1 favours Falcon.\n\nWith GSO and GRO:");
    let network = Network::new();
    // A TCP socket reads this when it connects.
    network.run("ip link set lo gso_max_segs 65535");
    let mut rigs = start(&network, plan);
    match LossyWire::lay(&network, PERCENT) {
        Ok(wire) => {
            compare(&mut rigs, plan);
            let [passed, dropped] = wire.counts();
            println!("\n{dropped} of {} packets were dropped", passed + dropped);
        }
        Err(error) => println!("\nNot measured, for it takes root and Linux 6.6: {error}"),
    }
    rigs.into_iter().for_each(Rig::verify);

    println!("\nWithout them:");
    let network = Network::new();
    let mut rigs = start(&network, plan);
    network.lose(PERCENT);
    compare(&mut rigs, plan);
    println!("\n{} packets were dropped", network.stop_losing());
    rigs.into_iter().for_each(Rig::verify);
}
