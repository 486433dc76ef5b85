//! Falcon beside NVMe/TCP, on real sockets in a network namespace that drops 1% of its packets.

use std::time::Duration;

use vhost_nvme_tests::driver::Doorbells;
use vhost_nvme_tests::harness::{Disk, Network, Transport};

use crate::path::{Plan, Rig, Workload};
use crate::{median, spread};

const PERCENT: u8 = 1;

/// One round's MiB/s, and its 99th percentile of latency in microseconds.
fn measure(rig: &mut Rig, load: &Workload, length: Duration) -> [f64; 2] {
    let mut latencies = Vec::with_capacity(1 << 20);
    let iops = rig.measure(load, length, |latency| latencies.push(latency));
    latencies.sort_unstable();
    let p99 = latencies[latencies.len() * 99 / 100];
    [iops * load.bytes as f64 / f64::from(1 << 20), p99.as_secs_f64() * 1e6]
}

pub fn run(Plan { loads, rounds, length, cores }: &Plan) {
    let network = Network::new();
    let start = |transport| {
        Rig::start(Disk::new_in(&network, transport), "--memory", Doorbells::Shadow, cores)
    };
    let mut rigs = [Transport::Falcon, Transport::Tcp].map(start);
    network.lose(PERCENT);
    println!(
        "\nAt {PERCENT}% loss in each direction: median (lowest to highest) of {rounds} rounds\n"
    );
    println!(
        "| Workload | Falcon, MiB/s | TCP, MiB/s | Ratio | Falcon, p99 µs | TCP, p99 µs | Ratio |"
    );
    println!("|---|{}", "--:|".repeat(6));
    for load in loads {
        let round = |_| rigs.each_mut().map(|rig| measure(rig, load, *length));
        let samples: Vec<_> = (0..*rounds).map(round).collect();
        print!("| {}, depth {} |", load.name, load.depth);
        for figure in 0..2 {
            let of = |rig: usize| samples.iter().map(move |round| round[rig][figure]);
            let [falcon, tcp] = [0, 1].map(|rig| median(of(rig)));
            // Over 1 favours Falcon in both.
            let ratio = if figure == 0 { falcon / tcp } else { tcp / falcon };
            print!(" {} | {} | {ratio:.1}x |", spread(of(0)), spread(of(1)));
        }
        println!();
    }
    println!("\n{} packets were dropped", network.stop_losing());
    rigs.into_iter().for_each(Rig::verify);
}
