//! Falcon beside NVMe/TCP, on real sockets in a network namespace that drops 1% of its packets.

use std::time::Duration;

use vhost_nvme_tests::driver::Doorbells;
use vhost_nvme_tests::harness::{Disk, Network, Transport};

use crate::path::Rig;
use crate::plan::Plan;
use crate::wire::LossyWire;
use crate::workload::Workload;
use crate::{median, spread};

const PERCENT: u8 = 1;

/// One transport's rounds of a workload.
#[derive(Default)]
struct Rounds {
    iops: Vec<f64>,
    /// Of every command in all of them. One round has too few of TCP's stalls for a percentile.
    latencies: Vec<Duration>,
}

impl Rounds {
    fn p99_microseconds(mut self) -> f64 {
        let rank = self.latencies.len() * 99 / 100;
        self.latencies.select_nth_unstable(rank).1.as_secs_f64() * 1e6
    }
}

fn take_turns(
    rigs: &mut [Rig; 2],
    plan: &Plan,
    load: &Workload,
    gap: Option<Duration>,
) -> [Rounds; 2] {
    let mut both: [Rounds; 2] = Default::default();
    for _ in 0..plan.rounds {
        for (rig, Rounds { iops, latencies }) in rigs.iter_mut().zip(&mut both) {
            latencies.reserve(1 << 20);
            iops.push(rig.measure(load, plan.length, gap, |latency| latencies.push(latency)));
        }
    }
    both
}

fn compare(rigs: &mut [Rig; 2], plan: &Plan) {
    print!("\n| Workload |");
    for figure in ["MiB/s", "p99 µs", "paced p99 µs"] {
        print!(" Falcon, {figure} | TCP, {figure} | Ratio |");
    }
    println!("\n|---|{}", "--:|".repeat(9));
    for load in &plan.loads {
        let (full, mib) = (take_turns(rigs, plan, load, None), load.bytes as f64 / 1_048_576.0);
        print!("| {load} |");
        let [falcon, tcp] = full.each_ref().map(|Rounds { iops, .. }| {
            let rates = iops.iter().map(|iops| iops * mib);
            print!(" {} |", spread(rates.clone(), 0));
            median(rates)
        });
        print!(" {:.1}x |", falcon / tcp);
        // A full queue offers nothing new while it is stalled, so a stall counts only once for each
        // of its slots. Paced, both get the same commands at the same times: half the slower's rate.
        let gap = Duration::from_secs_f64(2.0 * mib / falcon.min(tcp));
        for rounds in [full, take_turns(rigs, plan, load, Some(gap))] {
            let [falcon, tcp] = rounds.map(Rounds::p99_microseconds);
            print!(" {falcon:.0} | {tcp:.0} | {:.1}x |", tcp / falcon);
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
        "\nAt {PERCENT}% loss each way: rates are the median (lowest to highest) of {} rounds.",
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
