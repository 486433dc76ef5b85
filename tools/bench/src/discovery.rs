//! A central discovery controller with 1,000 and with 10,000 registered entries.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::thread::{CpuSet, sched_getcpu, sched_setaffinity};
use vhost_nvme_tests::discovery::{Host, SUBSYSTEMS, WELL_KNOWN, subsystem};
use vhost_nvme_tests::harness::{Central, eventually};

use crate::median;

const SIZES: [usize; 2] = [1000, 10_000];
/// The entries of each target, which has a connection of its own.
const PATHS: usize = 4;
const FIGURES: [&str; 7] = [
    "Connect and register every target, ms",
    "Read the whole log in pieces of 4 KiB, ms",
    "Read the log of a host zoned to one target, ms",
    "Move one path and tell its host, ms",
    "Start again after a kill, ms",
    "Peak memory beyond an empty controller's, MiB",
    "Directory, MiB",
];

/// The milliseconds of processor time that a process's first thread has used. That thread is the
/// event loop. Unlike the clock, this leaves out the disk and the machine's other work.
fn used(process: u32) -> f64 {
    // The count is brought up to date when the thread goes to sleep.
    let read = |file| std::fs::read_to_string(format!("/proc/{process}/{file}")).unwrap();
    eventually("the controller to sleep", || read("status").contains("State:\tS"));
    read("schedstat").split(' ').next().unwrap().parse::<f64>().unwrap() / 1e6
}

fn cost<T>(process: u32, work: impl FnOnce() -> T) -> (f64, T) {
    let before = used(process);
    let result = work();
    (used(process) - before, result)
}

fn peak_memory(central: &mut Central) -> f64 {
    crate::usage::field(central.process().id(), "VmHWM:")
}

fn path(target: usize, port: usize) -> Vec<u8> {
    let address = format!("198.18.{}.{}:{port}", target / 256, target % 256);
    subsystem(&format!("nqn.2026-01.test:{target}"), &address, port as u16)
}

/// Connects as a target does, reads what it had registered, and registers.
fn register(central: &Central, target: usize) -> Host {
    const AS_CONTROLLER: u8 = 1 << 4;
    let nqn = format!("nqn.2026-01.test:controller-{target}");
    let mut peer = Host::try_connect(&central.address, &nqn, WELL_KNOWN, AS_CONTROLLER).unwrap();
    assert!(peer.log(SUBSYSTEMS, 0).entries.is_empty());
    peer.manage(0, &Vec::from_iter((1..=PATHS).map(|port| path(target, port)))).unwrap();
    peer
}

fn round(entries: usize) -> [f64; FIGURES.len()] {
    const FLAGS: &str = "--admin-host nqn.admin";
    let read_all = |central: &Central| {
        let log = Host::connect(&central.address, "nqn.admin").log(SUBSYSTEMS, 4);
        assert_eq!(log.entries.len(), entries);
    };
    let mut central = Central::start(FLAGS);
    central.zone("add g z --host nqn.host --subsystem nqn.2026-01.test:0; activate g");
    let (empty, id) = (peak_memory(&mut central), central.process().id());
    let targets = (0..entries / PATHS).map(|target| register(&central, target));
    let (registering, mut targets) = cost(id, || Vec::from_iter(targets));
    let (whole, ()) = cost(id, || read_all(&central));

    let mut host = Host::connect(&central.address, "nqn.host");
    host.listen();
    let mut step = |port| {
        let (moving, ()) = cost(id, || {
            targets[0].manage(2, &[path(0, port), path(0, port + 1)]).unwrap();
            assert_eq!(host.events().len(), 1);
        });
        (moving, cost(id, || assert_eq!(host.log(SUBSYSTEMS, 0).entries.len(), PATHS)).0)
    };
    let (moving, zoned): (Vec<_>, Vec<_>) = (PATHS..PATHS + 50).map(&mut step).unzip();
    let memory = peak_memory(&mut central) - empty;

    central.kill();
    central.restart(FLAGS);
    let starting = used(central.process().id());
    read_all(&central);
    let files = std::fs::read_dir(central.dir()).unwrap();
    let stored = files.map(|file| file.unwrap().metadata().unwrap().len()).sum::<u64>();
    [
        registering,
        whole,
        median(zoned),
        median(moving),
        starting,
        memory,
        stored as f64 / f64::from(1 << 20),
    ]
}

pub fn run(rounds: u32) {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    assert!(maximum.is_none_or(|files| files >= 8192), "this needs `ulimit -Hn` of 8192 or more");
    // Waking a process on another core costs more than a command does, and comes and goes.
    let mut core = CpuSet::new();
    core.set(sched_getcpu());
    sched_setaffinity(None, &core).unwrap();
    let samples: Vec<_> = (0..rounds).map(|_| SIZES.map(round)).collect();
    println!(
        "\nDiscovery, with {PATHS} entries for each target: processor time and space, medians of {rounds} rounds\n"
    );
    println!("| Figure | 1,000 entries | 10,000 entries | Ratio |\n|---|--:|--:|--:|");
    for (index, name) in FIGURES.iter().enumerate() {
        let [few, many] = [0, 1].map(|size| median(samples.iter().map(|round| round[size][index])));
        println!("| {name} | {few:.2} | {many:.2} | {:.1}x |", many / few);
    }
}
