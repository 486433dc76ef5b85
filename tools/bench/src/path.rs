//! The whole path with no guest: driver, vfio-user, controller, PI, XTS, a transport and two targets.
//!
//! The driver has one core, and the daemon with its targets has the others.

use std::time::{Duration, Instant};

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use vhost_nvme_tests::driver::spec::nvm;
use vhost_nvme_tests::driver::{Command, Doorbells, Driver};
use vhost_nvme_tests::harness::{Disk, PATIENCE, Transport};
use vhost_nvme_tests::{assert_same, pattern};

use crate::spread;

const BLOCK: usize = 4096;
/// The volume's size. All of it is written first, so that every read decrypts and checks.
pub const BYTES: usize = 512 << 20;
/// The volume holds one pattern of this length over and over, and writes keep it so.
pub const PERIOD: usize = 128 << 10;

/// The flags of `up`, and the doorbells that suit them.
const MODES: [(&str, Doorbells); 3] = [
    ("--memory --poll", Doorbells::Mapped),
    ("--memory", Doorbells::Shadow),
    ("", Doorbells::Shadow),
];

pub struct Workload {
    pub name: &'static str,
    pub opcode: u8,
    pub bytes: usize,
    pub depth: usize,
}

/// Small commands go to random places, and large ones in sequence.
pub const WORKLOADS: [Workload; 5] = [
    Workload { name: "4 KiB random read", opcode: nvm::READ, bytes: BLOCK, depth: 32 },
    Workload { name: "4 KiB random write", opcode: nvm::WRITE, bytes: BLOCK, depth: 32 },
    Workload { name: "128 KiB read", opcode: nvm::READ, bytes: PERIOD, depth: 8 },
    Workload { name: "128 KiB write", opcode: nvm::WRITE, bytes: PERIOD, depth: 8 },
    Workload { name: "4 KiB random read", opcode: nvm::READ, bytes: BLOCK, depth: 1 },
];

/// What to measure, for how long, and where.
pub struct Plan {
    pub loads: Vec<&'static Workload>,
    pub rounds: u32,
    pub length: Duration,
    pub cores: Cores,
}

/// A daemon whose volume has been written in full, and its driver.
pub struct Rig {
    disk: Disk,
    driver: Driver,
    data: Vec<u8>,
}

fn places() -> impl Iterator<Item = u64> {
    (0..(BYTES / BLOCK) as u64).step_by(PERIOD / BLOCK)
}

impl Rig {
    pub fn start(mut disk: Disk, flags: &str, doorbells: Doorbells, cores: &Cores) -> Self {
        sched_setaffinity(None, &cores.daemon).unwrap();
        disk.start(&format!("--size {BYTES} {flags}"));
        sched_setaffinity(None, &cores.driver).unwrap();
        let (mut driver, data) =
            (Driver::connect_with(&disk.socket(), doorbells), pattern(1, PERIOD));
        places().for_each(|lba| driver.write(lba, &data));
        driver.io(Command::flush()).ok();
        Self { disk, driver, data }
    }

    /// Returns the IOPS, and gives `latency` each command's.
    ///
    /// Commands fall due `gap` apart, and their latency counts from then, even if the queue is full.
    /// Without a gap, each falls due when there is room for it.
    pub fn measure(
        &mut self,
        load: &Workload,
        length: Duration,
        gap: Option<Duration>,
        latency: impl FnMut(Duration),
    ) -> f64 {
        load.iops(&mut self.driver, &self.data, length, gap, latency)
    }

    pub fn verify(mut self) {
        places().for_each(|lba| assert_same(&self.driver.read(lba, PERIOD / BLOCK), &self.data));
        self.disk.stop();
    }
}

pub fn run(transport: Transport, Plan { loads, rounds, length, cores }: &Plan) {
    // One daemon runs at a time, since one that polls would take its core from the others.
    let results = MODES.map(|(flags, doorbells)| {
        let mut rig = Rig::start(Disk::new(transport), flags, doorbells, cores);
        let round = |_| loads.iter().map(|load| rig.measure(load, *length, None, drop)).collect();
        let samples: Vec<Vec<_>> = (0..*rounds).map(round).collect();
        rig.verify();
        samples
    });

    println!(
        "\nThe whole path over {transport:?}: median (lowest to highest) of {rounds} rounds\n"
    );
    let title = |(flags, _): (&str, _)| {
        if flags.is_empty() { "files".to_owned() } else { format!("`{flags}`") }
    };
    println!(
        "| Workload | {} |\n|---|{}",
        MODES.map(title).join(" | "),
        "--:|".repeat(MODES.len())
    );
    for (index, load) in loads.iter().enumerate() {
        let (scale, unit) = match load.bytes {
            BLOCK => (1.0, "IOPS"),
            bytes => (bytes as f64 / f64::from(1 << 20), "MiB/s"),
        };
        print!("| {}, depth {}, {unit} |", load.name, load.depth);
        for samples in &results {
            print!(" {} |", spread(samples.iter().map(|round| round[index] * scale)));
        }
        println!();
    }
}

pub struct Cores {
    driver: CpuSet,
    daemon: CpuSet,
}

impl Cores {
    pub fn split() -> Self {
        let (mut driver, mut daemon) = (CpuSet::new(), sched_getaffinity(None).unwrap());
        let first = (0..CpuSet::MAX_CPU).find(|core| daemon.is_set(*core)).unwrap();
        driver.set(first);
        if daemon.count() > 1 {
            daemon.unset(first);
        }
        Self { driver, daemon }
    }
}

impl Workload {
    /// Keeps up to `depth` commands in flight for `length`, polling for their completions.
    fn iops(
        &self,
        driver: &mut Driver,
        data: &[u8],
        length: Duration,
        gap: Option<Duration>,
        mut latency: impl FnMut(Duration),
    ) -> f64 {
        let blocks = self.bytes / BLOCK;
        let source = driver.memory().place(data);
        let buffers: Vec<_> =
            (0..self.depth).map(|_| driver.memory().allocate(self.bytes)).collect();
        let list = |buffer: u64| driver.memory().prp_list(buffer, self.bytes);
        let reads: Vec<_> = buffers.iter().map(|buffer| (*buffer, list(*buffer))).collect();
        let source_list = list(source);

        let (mut rng, mut issued) = (fastrand::Rng::with_seed(1), 0);
        let mut issue = |driver: &mut Driver| {
            let slots = BYTES / self.bytes;
            let offset = self.bytes * if blocks == 1 { rng.usize(..slots) } else { issued % slots };
            let (first, second) = match self.opcode {
                nvm::READ => reads[issued % self.depth],
                _ => (source + (offset % PERIOD) as u64, source_list),
            };
            let command = Command::blocks(self.opcode, (offset / BLOCK) as u64, blocks);
            issued += 1;
            driver.push(1, command.prp(first, second))
        };

        let mut due_at = vec![Duration::ZERO; 1 << 16];
        let (start, mut completed, mut in_flight) = (Instant::now(), 0u32, 0);
        loop {
            let elapsed = start.elapsed();
            assert!(elapsed < length + PATIENCE, "{in_flight} commands never completed");
            let due = |count: u32| gap.map_or(elapsed, |gap| gap * count);
            let mut next = completed + in_flight;
            if due(next) >= length && in_flight == 0 {
                return f64::from(completed) / elapsed.as_secs_f64();
            }
            while next - completed < self.depth as u32 && due(next) <= elapsed && due(next) < length
            {
                due_at[usize::from(issue(driver))] = due(next);
                next += 1;
            }
            if next > completed + in_flight {
                in_flight = next - completed;
                driver.ring(1);
            }
            let before = in_flight;
            while let Some(completion) = driver.pop(1) {
                completion.ok();
                latency(start.elapsed() - due_at[usize::from(completion.cid)]);
                (completed, in_flight) = (completed + 1, in_flight - 1);
            }
            if in_flight < before {
                driver.release(1);
            }
        }
    }
}
