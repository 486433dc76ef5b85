//! What an operator can do to a directory. The API calls this, in a daemon or, if none runs, in
//! the command itself.
//!
//! [`Service`] only connects the parts and holds them. These have the process's state:
//!
//! - [`RunningDevices`] starts and stops devices as the catalog says.
//! - [`Jobs`] runs long operations on threads of their own, and reports their progress.
//! - [`Reservations`] lets one operation at a time work on a volume.
//! - [`Reachability`] knows which targets answer, and [`Problems`] which background work fails.
//!
//! Each operation, such as [`Attacher`], [`Detacher`], [`Drainer`] or [`Exporter`], is a small type
//! that is given the parts that it needs. To add one, write such a type and build it in
//! [`Service::new`].

mod access;
mod attach;
mod background;
mod detach;
mod device_admin;
mod devices;
mod drain;
mod export;
mod guest_requests;
mod hosts;
mod import;
mod jobs;
mod missing;
mod mode;
mod pending_file;
mod pipeline;
mod problems;
mod reachability;
mod removal;
mod reservations;
mod rollback;
mod scrub;
mod stop_flag;
mod tasks;
mod up_device;
mod volumes;
mod written_extents;

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
pub use attach::Attach;
pub use detach::{Detach, Detached};
pub use device_admin::NewDevice;
pub use import::spec_for_image;
pub use jobs::Job;
pub use mode::{RunMode, UP};
pub use rollback::Accepted;

use self::access::VolumeOpener;
use self::attach::Attacher;
use self::background::Background;
use self::detach::Detacher;
use self::device_admin::DeviceAdmin;
use self::devices::RunningDevices;
use self::drain::Drainer;
use self::export::Exporter;
use self::guest_requests::GuestRequests;
use self::hosts::HostRemover;
use self::import::Importer;
use self::jobs::Jobs;
use self::problems::Problems;
use self::reachability::Reachability;
use self::removal::TargetRemover;
use self::reservations::Reservations;
use self::rollback::Rollbacks;
use self::scrub::Scrubber;
use self::stop_flag::StopFlag;
use self::tasks::Tasks;
use self::up_device::UpDevice;
use self::volumes::VolumeAdmin;
use crate::node::Node;
use crate::runtime::Options;

/// How long a target has to show that it answers, before a stop goes on without it.
const PROBE_PATIENCE: Duration = Duration::from_secs(4);

/// The operations on one open directory, and the state that they share.
pub struct Service {
    pub node: Arc<Node>,
    pub mode: RunMode,
    /// When the service was made, from which `status` counts the uptime.
    pub started: Instant,
    pub jobs: Arc<Jobs>,
    pub problems: Arc<Problems>,
    pub devices: Arc<RunningDevices>,
    pub tasks: Arc<Tasks>,
    pub reachability: Arc<Reachability>,
    pub detacher: Arc<Detacher>,
    pub device_admin: Arc<DeviceAdmin>,
    pub drainer: Arc<Drainer>,
    pub volumes: VolumeAdmin,
    pub attacher: Attacher,
    pub up_device: UpDevice,
    pub importer: Arc<Importer>,
    pub exporter: Arc<Exporter>,
    pub scrubber: Arc<Scrubber>,
    pub rollbacks: Rollbacks,
    pub target_remover: TargetRemover,
    pub host_remover: HostRemover,
    pub background: Arc<Background>,
    stop: Arc<StopFlag>,
}

impl Service {
    /// Builds the parts, each after those that it uses. No thread or device is started yet.
    pub fn new(node: Node, mode: RunMode, options: Options) -> Arc<Self> {
        let node = Arc::new(node);
        let stop = Arc::new(StopFlag::default());
        let jobs = Arc::new(Jobs::default());
        let problems = Arc::new(Problems::new(&stop));
        let reservations = Arc::new(Reservations::new());
        let guest_requests = Arc::new(GuestRequests::new(&node, &reservations));
        let devices =
            Arc::new(RunningDevices::new(mode, options, &problems, &guest_requests, &stop, &node));
        let tasks = Arc::new(Tasks::new(&reservations, &devices, &node));
        let opener = Arc::new(VolumeOpener::new(&reservations, &tasks, &stop, &devices, &node));
        let reachability = Arc::new(Reachability::new(&node));
        let detacher = Arc::new(Detacher::new(&reservations, &tasks, &stop, &devices, &node));
        let device_admin = Arc::new(DeviceAdmin::new(mode, &devices, &node));
        let drainer =
            Arc::new(Drainer::new(&jobs, &reservations, &opener, &problems, &stop, &node));
        Arc::new(Self {
            volumes: VolumeAdmin::new(&detacher, &devices, &node),
            attacher: Attacher::new(mode, &device_admin, &detacher, &devices, &node),
            up_device: UpDevice::new(&detacher, &node),
            importer: Arc::new(Importer::new(&jobs, &reservations, &tasks, &opener, &node)),
            exporter: Arc::new(Exporter::new(&jobs, &opener, &stop, &node)),
            scrubber: Arc::new(Scrubber::new(&jobs, &opener, &stop, &node)),
            rollbacks: Rollbacks::new(&devices, &node),
            target_remover: TargetRemover::new(&reachability, &tasks, &devices, &node),
            host_remover: HostRemover::new(&detacher, &node),
            background: Arc::new(Background::new(
                &drainer, &tasks, &problems, &stop, &devices, &node,
            )),
            started: Instant::now(),
            node,
            mode,
            jobs,
            problems,
            devices,
            tasks,
            reachability,
            detacher,
            device_admin,
            drainer,
            stop,
        })
    }

    /// Ends the jobs, flushes and stops the devices, and closes the directory.
    pub fn stop(&self) -> Result<()> {
        self.stop.set();
        self.jobs.cancel_all();
        self.prepare_to_stop();
        self.devices.stop_all(|| self.node.close())
    }

    /// Gets over any wait for a target that is away while the guests are still served. That matters
    /// because no guest is served from the first device's stop until the last has stopped.
    fn prepare_to_stop(&self) {
        let deadline = Instant::now() + PROBE_PATIENCE;
        let probes = self.devices.probe_targets();
        if self.mode != RunMode::Offline {
            tracing::info!("stopping, once the jobs have ended and the targets have answered");
        }
        self.jobs.wait_until_ended();
        for probe in probes {
            // Nothing is ever sent, so this ends when the channel closes or the time is up.
            let _ = probe.recv_timeout(deadline.saturating_duration_since(Instant::now()));
        }
    }
}
