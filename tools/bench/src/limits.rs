//! How closely a limited volume keeps to its rate, alone and beside a guest that takes all it can.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use vhost_nvme_tests::driver::spec::nvm;
use vhost_nvme_tests::driver::{Command, Doorbells, Driver};
use vhost_nvme_tests::harness::{Host, Target, Transport};
use vhost_nvme_tests::pattern;

use crate::median;
use crate::plan::Plan;
use crate::workload::{BYTES, PERIOD, WORKLOADS, Workload};

/// Each case's flags, its workload's place in `WORKLOADS`, and the commands a second that it asks.
const CASES: [(&str, usize, f64); 6] = [
    ("--iops 3000", 0, 3000.0),
    ("--iops 3000", 1, 3000.0),
    ("--iops 16000", 0, 16_000.0),
    ("--iops 500", 4, 500.0),
    ("--bandwidth 125M", 2, 1000.0),
    ("--bandwidth 125M", 3, 1000.0),
];
/// Long enough to spend the credit that every volume has.
const WARM_UP: Duration = Duration::from_millis(300);

fn filled(host: &Host, name: &str, data: &[u8]) -> Driver {
    host.run(&format!("volume create {name} --size {BYTES}; volume attach {name}"));
    let mut driver = Driver::connect_with(&host.socket(name), Doorbells::Shadow);
    (0..BYTES / PERIOD).for_each(|nth| driver.write((nth * PERIOD / 4096) as u64, data));
    driver.io(Command::flush()).ok();
    driver
}

/// Keeps a workload's reads or writes in flight until `is_over`, asleep between interrupts.
/// Returns the commands a second after the warm-up.
fn rate(
    driver: &mut Driver,
    load: &Workload,
    data: &[u8],
    is_over: impl Fn(Duration) -> bool,
) -> f64 {
    let (buffer, mut rng) = (driver.memory().place(data), fastrand::Rng::with_seed(1));
    let (list, blocks) = (driver.memory().prp_list(buffer, load.bytes), load.bytes / 4096);
    let mut issue = |driver: &mut Driver| {
        let lba = rng.u64(..(BYTES / load.bytes) as u64) * blocks as u64;
        driver.submit(1, Command::blocks(load.opcode, lba, blocks).prp(buffer, list));
    };
    (0..load.depth).for_each(|_| issue(driver));
    let (start, mut counted) = (std::time::Instant::now(), 0u32);
    while !is_over(start.elapsed()) {
        driver.next(1).ok();
        counted += u32::from(start.elapsed() > WARM_UP);
        issue(driver);
    }
    let seconds = (start.elapsed() - WARM_UP).as_secs_f64();
    (0..load.depth).for_each(|_| _ = driver.next(1).ok());
    f64::from(counted) / seconds
}

pub fn run(Plan { rounds, length, .. }: &Plan) {
    let targets = [(); 2].map(|()| Target::start(Transport::Falcon, "--capacity 4G"));
    let (host, data) = (Host::serve(&targets, ""), pattern(1, PERIOD));
    let (mut limited, mut greedy) =
        (filled(&host, "limited", &data), filled(&host, "greedy", &data));
    println!("\nLimits, on two shared targets in files: medians of {rounds} rounds\n");
    println!(
        "| Limit | Workload | Alone, of the limit | Beside the neighbour | The neighbour, IOPS |\n|---|---|--:|--:|--:|"
    );
    for (flags, index, limit) in CASES {
        host.run(&format!(
            "volume limit limited --iops 0 --bandwidth 0; volume limit limited {flags}"
        ));
        let load = &WORKLOADS[index];
        let mut measure =
            || rate(&mut limited, load, &data, |time| time > WARM_UP + *length) / limit;
        let round = |_| {
            let (alone, is_over) = (measure(), AtomicBool::new(false));
            let like = &WORKLOADS[usize::from(load.opcode == nvm::WRITE)];
            std::thread::scope(|scope| {
                let neighbour =
                    scope.spawn(|| rate(&mut greedy, like, &data, |_| is_over.load(Relaxed)));
                let beside = measure();
                is_over.store(true, Relaxed);
                [alone, beside, neighbour.join().unwrap()]
            })
        };
        let samples: Vec<_> = (0..*rounds).map(round).collect();
        let [alone, beside, neighbour] =
            [0, 1, 2].map(|it| median(samples.iter().map(|round| round[it])));
        let (alone, beside) = (100.0 * alone, 100.0 * beside);
        println!(
            "| `{flags}` | {}, depth {} | {alone:.1}% | {beside:.1}% | {neighbour:.0} |",
            load.name, load.depth
        );
    }
}
