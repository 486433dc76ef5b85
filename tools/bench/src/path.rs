//! The whole path with no guest: driver, vfio-user, controller, PI, XTS, a transport and two targets.
//!
//! The driver has one core, and the daemon with its targets has another.

use std::time::Duration;

use vhost_nvme_tests::driver::{Doorbells, Driver};
use vhost_nvme_tests::harness::{Disk, Transport};

use crate::plan::{Cores, Plan};
use crate::table::Contest;
use crate::workload::{BYTES, Contents, Workload};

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
