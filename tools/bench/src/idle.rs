//! What a daemon costs while its guest does nothing, after it has done a lot.

use std::thread::sleep;
use std::time::Duration;

use vhost_nvme_tests::driver::Doorbells;
use vhost_nvme_tests::harness::{Disk, Transport};

use crate::path::Rig;
use crate::plan::Plan;
use crate::usage;

/// Long enough for the targets' housekeeping to end.
const SETTLING: Duration = Duration::from_secs(8);
const WATCH: Duration = Duration::from_secs(10);

pub fn run(plan: &Plan) {
    let transports = [Transport::Falcon, Transport::Tcp];
    let rigs = transports.map(|transport| {
        let mut rig = Rig::start(Disk::new(transport), "", Doorbells::Shadow, &plan.cores);
        plan.loads.iter().for_each(|load| _ = rig.measure(load, plan.length / 5, None, drop));
        rig
    });
    sleep(SETTLING);
    let before = rigs.each_ref().map(|rig| usage::processor_time(rig.disk.daemon()));
    sleep(WATCH);
    println!("\nAn idle `up` with its two targets and a VMM, over {WATCH:?}\n");
    println!("| Transport | Share of a core | Memory, MiB |\n|---|--:|--:|");
    for ((rig, before), transport) in rigs.iter().zip(before).zip(transports) {
        let daemon = rig.disk.daemon();
        let share = 100.0 * (usage::processor_time(daemon) - before) / WATCH.as_secs_f64();
        println!("| {transport:?} | {share:.2}% | {:.0} |", usage::memory(daemon));
    }
    rigs.into_iter().for_each(Rig::verify);
}
