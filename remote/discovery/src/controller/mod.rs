//! A discovery subsystem, direct or central, with a controller for each host that connects.
//!
//! It touches no socket and reads no clock. `association` is one host's controller, `admin` and
//! `logs` answer its commands, `changes` alters what there is to see, and `visibility` decides who sees
//! that and who is told.

mod admin;
mod association;
mod changes;
mod logs;
mod service;
mod visibility;

use std::collections::{BTreeSet, HashMap, HashSet, VecDeque};
use std::mem::offset_of;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use vhost_nvme_spec::fabrics::{self, Connect, ConnectData};
use vhost_nvme_spec::{Status, discovery};
use vhost_nvme_sys::log_limiter::LogLimiter;
use vhost_nvme_sys::sync::lock;
use vhost_nvme_transport::fabrics::{
    ConnectRequest, ControllerId, ControllerIds, Origin, Outcome, Signal,
};

use self::association::{Association, QUEUE_ENTRIES};
use crate::entry;
use crate::listing::Listing;
use crate::registry::{Holder, Registry};
use crate::store::{Store, Stored};
use crate::zoning::{Database, Enforced, Transfers};

/// A command's completion, and the data that goes with it.
#[derive(Debug, Default)]
struct Answer {
    pub status: Status,
    pub result: u64,
    pub data: Vec<u8>,
}

impl From<Status> for Answer {
    fn from(status: Status) -> Self {
        Self { status, ..Self::default() }
    }
}

impl Answer {
    fn result(result: impl Into<u64>) -> Self {
        Self { result: result.into(), ..Self::default() }
    }
}

/// What kind of controller it is, and whom it serves.
#[derive(Default)]
pub struct Profile {
    pub(crate) nqn: String,
    pub central: bool,
    pub(crate) zoned: bool,
    /// If there are any, only these and the administrators may connect.
    pub(crate) allowed: Vec<String>,
    /// Those who may see everything. A target adds the central controllers that it registers with.
    pub(crate) admins: Arc<Mutex<Vec<String>>>,
}

impl Profile {
    fn is_admin(&self, host: &str) -> bool {
        lock(&self.admins).iter().any(|admin| admin == host)
    }

    pub(crate) fn admits(&self, host: &str) -> bool {
        self.allowed.is_empty() || self.allowed.iter().any(|nqn| nqn == host) || self.is_admin(host)
    }
}

/// The two logs that change.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Log {
    Subsystems,
    Hosts,
}

const LOGS: [Log; 2] = [Log::Subsystems, Log::Hosts];

/// A discovery subsystem: what is registered and zoned, and the hosts that are connected to it.
#[derive(Default)]
pub struct Controller {
    pub(crate) profile: Profile,
    pub(crate) registry: Registry,
    /// On a target, what each reader's Discovery log is made from.
    listing: Option<Arc<Listing>>,
    pub(crate) zones: Database,
    enforced: Enforced,
    transfers: Transfers,
    store: Option<Store>,
    /// Each host's controller, by the token of its queue.
    associations: HashMap<u64, Association>,
    /// The queues of each connected host, by its NQN.
    by_host: HashMap<String, BTreeSet<u64>>,
    controller_ids: ControllerIds,
    ids_in_use: HashSet<ControllerId>,
    /// For each log, how often it has changed.
    generations: [u64; 2],
    /// For each log, the queues whose hosts may have to be told of its next change.
    readers: [BTreeSet<u64>; 2],
    signals: VecDeque<(u64, Signal)>,
    /// The addresses from which kickstarts have asked for a log to be pulled.
    pub(crate) kickstarts: Vec<SocketAddr>,
    /// How many such addresses may be waiting.
    pub(crate) kickstart_room: usize,
    /// Why every kickstart is refused, if it is.
    pub(crate) kickstart_ban: Option<&'static str>,
    pub(crate) log_limiter: LogLimiter,
}

impl Controller {
    /// Makes one that keeps nothing on disk, and has room for 1,024 entries.
    pub fn new(profile: Profile) -> Self {
        let mut controller = Self { profile, ..Self::default() };
        controller.registry.capacity = 1024;
        controller
    }

    /// Makes a central one from what its store held.
    pub(crate) fn restore(
        profile: Profile,
        Stored { store, registry, zones }: Stored,
        generation: u64,
    ) -> Self {
        let (store, generations) = (Some(store), [generation; 2]);
        let mut controller = Self { profile, registry, store, generations, ..Self::default() };
        controller.enforce(zones);
        controller
    }

    fn is_named(&self, data: &ConnectData) -> bool {
        entry::nqn(&data.subnqn)
            .is_some_and(|name| name == discovery::NQN || name == self.profile.nqn)
    }

    pub(crate) fn is_connected(&self, host: &str) -> bool {
        self.by_host.contains_key(host)
    }

    /// Begins the association that a Connect on `queue` asks for.
    fn associate(
        &mut self,
        queue: u64,
        origin: Origin,
        request: &ConnectRequest,
        now: Instant,
    ) -> Result<ControllerId, Outcome> {
        let host = self.admit(request, origin)?.to_owned();
        let id = self.controller_ids.allocate(|id| self.ids_in_use.contains(&id))?;
        self.ids_in_use.insert(id);
        let by_own_name = entry::nqn(&request.data.subnqn) != Some(discovery::NQN);
        let association = Association::new(id, host, origin, &request.command, by_own_name, now);
        self.associations.insert(queue, association);
        Ok(id)
    }

    /// Checks a Connect, and that its host may use this controller. Returns the host's NQN.
    fn admit<'a>(
        &mut self,
        request: &'a ConnectRequest,
        origin: Origin,
    ) -> Result<&'a str, Outcome> {
        let Some(host) = entry::nqn(&request.data.hostnqn) else {
            return Err(ConnectRequest::invalid_data(offset_of!(ConnectData, hostnqn)));
        };
        request.check_format()?;
        if !self.is_named(&request.data) {
            return Err(ConnectRequest::invalid_data(offset_of!(ConnectData, subnqn)));
        }
        // A discovery controller has no I/O queues.
        if request.command.qid != 0 {
            return Err(ConnectRequest::invalid_field(offset_of!(Connect, qid)));
        }
        request.check_queue_size(QUEUE_ENTRIES)?;
        request.check_takes_any_controller()?;
        if !self.profile.admits(host) || origin.closed && !self.profile.is_admin(host) {
            if self.log_limiter.allow() {
                tracing::warn!("host {host:?} was refused discovery; --allow-host admits a host");
            }
            return Err(fabrics::INVALID_HOST.into());
        }
        Ok(host)
    }

    /// Counts a queue's host as connected. That waits for a command after Connect, since only then
    /// has the host authenticated.
    fn count_as_connected(&mut self, queue: u64, host: String) {
        let queues = self.by_host.entry(host.clone()).or_default();
        queues.insert(queue);
        if queues.len() == 1 {
            self.set_connected(Holder::Pushed(host), true);
        }
    }

    fn end_association(&mut self, queue: u64) {
        let Some(Association { id, host, .. }) = self.associations.remove(&queue) else { return };
        self.ids_in_use.remove(&id);
        self.transfers.release(queue);
        for readers in &mut self.readers {
            readers.remove(&queue);
        }
        let Some(queues) = self.by_host.get_mut(&host) else { return };
        if queues.remove(&queue) && queues.is_empty() {
            self.by_host.remove(&host);
            self.set_connected(Holder::Pushed(host), false);
        }
    }
}
