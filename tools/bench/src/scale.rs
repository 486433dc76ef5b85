//! How cost grows with a volume's size, with its targets, and with the number of volumes.

use vhost_nvme_tests::driver::{Doorbells, Driver};
use vhost_nvme_tests::harness::{Disk, Host, Target, Transport};
use vhost_nvme_tests::pattern;

use crate::path::Rig;
use crate::plan::Plan;
use crate::table::Contest;
use crate::usage;
use crate::workload::PERIOD;

const GIB: u64 = 1 << 30;

fn start(plan: &Plan, span: u64, flags: &str) -> Rig {
    Rig::start_spread(Disk::new(Transport::Tcp), (span, flags), Doorbells::Shadow, &plan.cores)
}

fn sizes(plan: &Plan) {
    let mut rigs =
        [GIB << 16, GIB].map(|size| start(plan, size, &format!("--size {size} --memory")));
    let rate = |side: usize, load: &_| rigs[side].measure(load, plan.length, None, drop);
    Contest::hold(plan, &["64 TiB", "1 GiB"], rate).print("The same data, spread over a volume");
    rigs.into_iter().for_each(Rig::verify);
}

/// Commands for one target share packets, and those for different ones cannot. The side with two
/// busy targets tells that cost from the cost of having many.
fn targets(plan: &Plan) {
    let target = |_| Target::start(Transport::Tcp, "--capacity 64G");
    let [many, few] = plan.cores.serving(|| [64, 2].map(|it| Vec::from_iter((0..it).map(target))));
    let mut rigs = [(&many, 2), (&many, 64), (&few, 2)].map(|(targets, group)| {
        let flags = Vec::from_iter(targets.iter().map(Target::flag)).join(" ");
        start(plan, GIB, &format!("--size 64G --stripe-group {group} {flags}"))
    });
    let sides = ["64 targets, 2 busy", "64 targets, all busy", "2 targets"];
    let contest = Contest::hold(plan, &sides, |side, load| {
        let (before, mut count) = (usage::processor_time(rigs[side].disk.daemon()), 0u32);
        rigs[side].measure(load, plan.length, None, |_| count += 1);
        f64::from(count) / (usage::processor_time(rigs[side].disk.daemon()) - before)
    });
    contest.print("For each second of the daemon's own processor time");
    rigs.into_iter().for_each(Rig::verify);
}

fn volumes() {
    let targets = [(); 2].map(|()| Target::start(Transport::Falcon, "--capacity 64G"));
    let (mut host, mut guests) = (Host::serve(&targets, ""), Vec::<Driver>::new());
    let empty = usage::memory(host.daemon());
    println!("\n`serve` with a guest on each volume, which has written and read\n");
    println!("| Volumes | Memory, MiB | For each beyond none, MiB |\n|--:|--:|--:|");
    for count in [6, 60] {
        for name in (guests.len()..count).map(|nth| format!("v{nth}")) {
            host.run(&format!("volume create {name} --size 1G; volume attach {name}"));
            let mut guest = host.connect(&name);
            guest.write(0, &pattern(1, PERIOD));
            guest.read(0, 1);
            guests.push(guest);
        }
        let memory = usage::memory(host.daemon());
        println!("| {count} | {memory:.0} | {:.2} |", (memory - empty) / count as f64);
    }
}

pub fn run(plan: &Plan) {
    sizes(plan);
    targets(plan);
    volumes();
}
