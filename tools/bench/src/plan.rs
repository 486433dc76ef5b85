//! What every part of the benchmark is told: its workloads, its rounds and its cores.

use std::fmt::Display;
use std::time::Duration;

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::workload::{WORKLOADS, Workload};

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
