//! The whole path with no guest: driver, vfio-user, controller, PI, XTS, a transport and two targets.
//!
//! The driver has one core, and the daemon with its targets has another.

use std::fmt::Display;
use std::time::Duration;

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use vhost_nvme_tests::driver::{Doorbells, Driver};
use vhost_nvme_tests::harness::{Disk, Transport};

use crate::table::Contest;
use crate::workload::{BYTES, Contents, WORKLOADS, Workload};

/// What to measure, for how long, and where.
pub struct Plan {
    pub loads: Vec<&'static Workload>,
    /// Parts of the names of the rows to measure. If there are none, all rows are measured.
    only: Vec<String>,
    pub rounds: u32,
    pub length: Duration,
    pub cores: Cores,
}

impl Plan {
    pub fn new(only: Vec<String>, rounds: u32, length: Duration) -> Self {
        let mut plan = Self { loads: Vec::new(), only, rounds, length, cores: Cores::split() };
        plan.loads = WORKLOADS.iter().filter(|load| plan.wants(load)).collect();
        plan
    }

    pub fn wants(&self, row: &impl Display) -> bool {
        let name = row.to_string();
        self.only.is_empty() || self.only.iter().any(|part| name.contains(part))
    }
}

/// A daemon whose volume has been written, and its driver.
pub struct Rig {
    pub disk: Disk,
    pub driver: Driver,
    contents: Contents,
}

impl Rig {
    pub fn start(disk: Disk, flags: &str, doorbells: Doorbells, cores: &Cores) -> Self {
        Self::start_spread(
            disk,
            (BYTES as u64, &format!("--size {BYTES} {flags}")),
            doorbells,
            cores,
        )
    }

    /// Spreads the data over the volume's first `span` bytes.
    pub fn start_spread(
        mut disk: Disk,
        (span, flags): (u64, &str),
        doorbells: Doorbells,
        cores: &Cores,
    ) -> Self {
        cores.serving(|| disk.start(flags));
        let mut driver = Driver::connect_with(&disk.socket(), doorbells);
        Self { contents: Contents::write(&mut driver, span), disk, driver }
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
        load.iops(&mut self.driver, &self.contents, length, gap, latency)
    }

    pub fn verify(mut self) {
        self.contents.verify(&mut self.driver);
        self.disk.stop();
    }
}

pub fn run(transport: Transport, plan: &Plan) {
    let modes = [("--memory", Doorbells::Shadow), ("--memory --poll", Doorbells::Mapped)];
    let mut rigs =
        modes.map(|(flags, bells)| Rig::start(Disk::new(transport), flags, bells, &plan.cores));
    let contest = Contest::hold(plan, &["Default", "`--poll`"], |side, load| {
        let [asleep, polling] = &mut rigs;
        if side == 1 {
            return polling.measure(load, plan.length, None, drop);
        }
        // One that polls would take the core from the other.
        polling.disk.daemon_mut().freeze();
        let rate = asleep.measure(load, plan.length, None, drop);
        polling.disk.daemon_mut().thaw();
        rate
    });
    contest.print(&format!("The whole path over {transport:?}"));
    rigs.into_iter().for_each(Rig::verify);
}

pub struct Cores {
    driver: CpuSet,
    daemon: CpuSet,
}

impl Cores {
    pub fn split() -> Self {
        let (mut driver, mut daemon) = (CpuSet::new(), sched_getaffinity(None).unwrap());
        let first = first_of(&daemon);
        driver.set(first);
        if daemon.count() > 1 {
            daemon.unset(first);
            let second = first_of(&daemon);
            daemon = CpuSet::new();
            daemon.set(second);
        }
        Self { driver, daemon }
    }

    /// Starts processes on the daemon's core, and leaves this thread on the driver's.
    pub fn serving<T>(&self, start: impl FnOnce() -> T) -> T {
        sched_setaffinity(None, &self.daemon).unwrap();
        let started = start();
        sched_setaffinity(None, &self.driver).unwrap();
        started
    }

    /// The driver's core, and the daemon's.
    pub fn numbers(&self) -> [usize; 2] {
        [&self.driver, &self.daemon].map(first_of)
    }

    /// Lets this thread use both.
    pub fn reunite(&self) {
        let mut all = self.daemon;
        all.set(first_of(&self.driver));
        sched_setaffinity(None, &all).unwrap();
    }
}

fn first_of(cores: &CpuSet) -> usize {
    (0..CpuSet::MAX_CPU).find(|&core| cores.is_set(core)).unwrap()
}
