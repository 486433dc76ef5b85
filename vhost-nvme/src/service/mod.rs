//! What an operator can do to a directory. The API calls this, in a daemon or, if none runs, in
//! the command itself.

mod access;
mod attach;
mod background;
mod detach;
mod draft;
mod drain;
mod export;
mod hosts;
mod images;
mod jobs;
mod missing;
mod namespaces;
mod reachability;
mod removal;
mod rollback;
mod scrub;
mod volumes;
mod walk;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
pub use attach::{Attach, NewDevice};
pub use detach::{Detach, Detached};
pub use images::spec_for_image;
pub use jobs::{DamagedBlocks, Job, Progress};
pub use missing::MissingBlocks;
pub use rollback::Accepted;
use vhost_nvme_catalog::{DeviceRecord, State};
use vhost_nvme_sys::sync::lock;

use self::jobs::Jobs;
use self::reachability::Probes;
use crate::cancel::Cancellation;
use crate::node::Node;
use crate::runtime::{Device, Handle, Options, Pin};
use crate::supervisor::parent;

/// The device of `vhost-nvme up`. While a catalog has it, every new volume is attached to it.
pub const UP: &str = "up";

/// How long a target has to show that it answers, before a stop goes on without it.
const PROBE_PATIENCE: Duration = Duration::from_secs(4);

/// Which devices a process runs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum RunMode {
    /// All that the catalog gives this host.
    Serve,
    /// Only [`UP`].
    Up,
    /// None: it is a command that has a stopped daemon's directory.
    Offline,
}

struct Running {
    device: Device,
    /// A device of `serve` keeps its lease, so that a guest can reboot while etcd is away.
    _pin: Option<Pin>,
}

pub struct Service {
    pub node: Arc<Node>,
    pub role: RunMode,
    pub started: Instant,
    options: Options,
    devices: Mutex<BTreeMap<String, Running>>,
    /// Held while devices start and stop.
    reconciling: Mutex<()>,
    /// Why each thing that is tried again and again failed the last time.
    problems: Mutex<BTreeMap<String, String>>,
    /// The volumes that a thread of this process has for itself, with the means to cancel its work.
    busy: Mutex<BTreeMap<String, Option<Cancellation>>>,
    /// Held while chunks move.
    draining: Mutex<()>,
    jobs: Jobs,
    probes: Probes,
    stopping: AtomicBool,
}

impl Service {
    pub fn new(node: Node, role: RunMode, options: Options) -> Arc<Self> {
        Arc::new(Self {
            node: Arc::new(node),
            role,
            started: Instant::now(),
            options,
            devices: Mutex::default(),
            reconciling: Mutex::default(),
            problems: Mutex::default(),
            busy: Mutex::default(),
            draining: Mutex::default(),
            jobs: Jobs::default(),
            probes: Probes::default(),
            stopping: AtomicBool::new(false),
        })
    }

    /// A device that runs in this process.
    pub fn handle(&self, device: &str) -> Option<Handle> {
        lock(&self.devices).get(device).map(|running| running.device.handle.clone())
    }

    /// Where a device's VMM connects.
    pub fn socket_of(&self, device: &DeviceRecord) -> Option<String> {
        let running = lock(&self.devices).get(&device.name).and_then(|it| it.device.socket.clone());
        let stored =
            device.socket.as_ref().map(|path| match device.host == self.node.catalog.me.host {
                true => std::path::absolute(self.node.dir.path().join(path)).unwrap_or_default(),
                false => path.clone(),
            });
        running.or(stored.map(|path| path.to_string_lossy().into_owned()))
    }

    /// Starts a device for the VMMs that come to `socket`, and returns its absolute path.
    pub fn start(self: &Arc<Self>, name: &str, socket: &Path) -> Result<String> {
        let parent = parent().context("only a daemon runs devices")?;
        let vmm_listener =
            parent.listen(self.node.catalog.cached().device(name)?, socket, self.options.poll)?;
        let path = vmm_listener.path.clone();
        let settings = (self.options.clone(), self.manager(name));
        let device = Device::start(&self.node, name, Some(vmm_listener), settings)?;
        let pin = (self.role == RunMode::Serve).then(|| device.handle.pin());
        lock(&self.devices).insert(name.to_owned(), Running { device, _pin: pin });
        Ok(path)
    }

    /// Starts and stops devices as the catalog says, and has the others look at it.
    pub fn reconcile(self: &Arc<Self>) {
        let _turn = lock(&self.reconciling);
        let state = self.node.catalog.cached();
        if self.role == RunMode::Serve && !self.is_stopping() {
            let is_over = |name: &String, running: &mut Running| {
                running.device.has_failed()
                    || state.devices.get(name).is_none_or(|it| it.id != running.device.id)
            };
            let over: Vec<_> = lock(&self.devices).extract_if(.., is_over).collect();
            drop(over);
            let wanted = self.own_devices(&state).map(|device| device.id).collect();
            self.note("the supervisor", parent().map_or(Ok(()), |parent| parent.retain(wanted)));
            lock(&self.problems).retain(|what, _| {
                what.strip_prefix("device ").is_none_or(|name| state.devices.contains_key(name))
            });
            for device in self.own_devices(&state).filter(|it| self.handle(&it.name).is_none()) {
                let socket = device.socket.as_ref().map(|path| self.node.dir.path().join(path));
                let started = self.start(&device.name, &socket.unwrap_or_default()).map(drop);
                self.note(&format!("device {}", device.name), started);
            }
        }
        lock(&self.devices).values().for_each(|running| running.device.handle.nudge());
        self.node.metrics.prune(&self.node.catalog.cached());
        self.node.guest_views.prune();
    }

    fn own_devices<'a>(&self, state: &'a State) -> impl Iterator<Item = &'a DeviceRecord> {
        let host = self.node.catalog.me.host;
        state.devices.values().filter(move |device| device.host == host && device.socket.is_some())
    }

    /// Reconciles, and waits until a device of this process does as the catalog says.
    fn publish(self: &Arc<Self>, device: Option<&str>) -> Result<()> {
        self.reconcile();
        let Some(name) = device else { return Ok(()) };
        let problem = self.problems().remove(&format!("device {name}"));
        let settled = match (self.handle(name), problem) {
            (Some(handle), _) => handle.settle().map(drop),
            (None, problem) => problem.map_or(Ok(()), |it| Err(anyhow::anyhow!(it))),
        };
        settled.with_context(|| {
            format!(
                "the change is recorded, but device {name:?} has yet to follow it, and keeps trying"
            )
        })
    }

    /// Remembers how something went, and logs it if that is news.
    fn note(&self, what: &str, outcome: Result<()>) {
        let mut problems = lock(&self.problems);
        match outcome.map_err(|error| format!("{error:#}")) {
            Ok(()) if problems.remove(what).is_some() => tracing::info!("{what} works again"),
            Err(problem) if problems.get(what) != Some(&problem) && !self.is_stopping() => {
                tracing::error!("{what}: {problem}");
                problems.insert(what.to_owned(), problem);
            }
            _ => {}
        }
    }

    pub fn problems(&self) -> BTreeMap<String, String> {
        lock(&self.problems).clone()
    }

    fn is_stopping(&self) -> bool {
        self.stopping.load(SeqCst)
    }

    /// Ends the jobs, flushes and stops the devices, and closes the directory.
    pub fn stop(&self) -> Result<()> {
        self.stopping.store(true, SeqCst);
        self.jobs.cancel_all();
        self.prepare_to_stop();
        let _turn = lock(&self.reconciling);
        let devices = std::mem::take(&mut *lock(&self.devices));
        devices.values().for_each(|running| running.device.begin_to_stop());
        drop(devices);
        self.node.close()
    }

    /// Does whatever waiting a target that is away causes, while the guests are still served. No
    /// guest is served from the first device's stop until the last has stopped.
    fn prepare_to_stop(&self) {
        let deadline = Instant::now() + PROBE_PATIENCE;
        let probes: Vec<_> =
            lock(&self.devices).values().map(|it| it.device.handle.probe_targets()).collect();
        if self.role != RunMode::Offline {
            tracing::info!("stopping, once the jobs have ended and the targets have answered");
        }
        self.jobs.wait_a_little();
        for probe in probes {
            // Nothing is ever sent, so this ends when the channel closes or the time is up.
            let _ = probe.recv_timeout(deadline.saturating_duration_since(Instant::now()));
        }
    }
}
