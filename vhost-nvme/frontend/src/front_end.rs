//! What the worker needs of the device that the guest sees.

use std::fs::File;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Instant;

use uuid::Uuid;
use vhost_nvme_sys::poller::Poller;
use vhost_nvme_volume::{Nsid, VolumeEngine};

use crate::crew::Crew;
use crate::{Health, Offer, Request, RequestFailure};

/// A VMM, as a front end gets it.
pub struct VmmConnection {
    /// Its messages come here, one at a time.
    pub socket: UnixStream,
    /// For NVMe: the controller's state and, if the VMM may map them, its doorbells.
    pub files: Vec<File>,
    /// Whether an earlier worker has served it. What that was told is said again first.
    pub is_resumed: bool,
}

/// The worker's poller, in which a front end may use every token from `first_token` up.
#[derive(Clone)]
pub struct Watcher {
    pub poller: Arc<Poller>,
    pub first_token: u64,
}

/// Something that a front end wants the catalog to remember.
#[derive(Clone, Copy)]
pub enum Note {
    Health(Health),
    WriteCache(Uuid, bool),
}

/// A device, and its connection to one VMM at a time. No call may block.
pub trait FrontEnd: Send {
    /// Starts to serve a VMM. There is none.
    fn attach(&mut self, connection: VmmConnection, watcher: Watcher) -> std::io::Result<()>;

    /// Forgets the VMM, if any. Returns whether it had ever said anything.
    fn detach(&mut self, engine: &mut VolumeEngine) -> bool;

    /// Follows [`Self::attach`], with the volumes that the VMM's guest will find.
    fn attached(&mut self, _initiator: &VolumeEngine) {}

    /// Follows [`Self::detach`] if the VMM has gone for good, and is not left to another worker.
    fn dismissed(&mut self) {}

    /// Attends to one of its descriptors, counted from its first token. An error says why the VMM
    /// must be detached.
    fn attend(&mut self, token: u64, engine: &mut VolumeEngine) -> Result<(), String>;

    /// Whether it has use for the writer's lease.
    fn wants_lease(&self) -> bool;

    /// The lease has been granted, and `_uncached` lists the volumes whose write cache the last
    /// writer's guest had turned off.
    fn leased(&mut self, _uncached: &[Uuid]) {}

    /// The lease has been given up, and the catalog now answers for unflushed writes.
    fn released(&mut self, _initiator: &mut VolumeEngine) {}

    /// Does all the I/O that can be done now, with the lease held. Returns whether there was any.
    fn poll(&mut self, engine: &mut VolumeEngine, now: Instant) -> bool;

    /// Asks the guest to announce its next command. Returns whether one that came first could
    /// have gone unannounced, so that it takes one more poll.
    fn arm(&mut self) -> bool;

    /// How many queues it could spread over workers. That is none while anything but I/O goes on.
    fn steady_queues(&self) -> usize;

    /// From now on, it ends `crew` before it lets anything but I/O happen. Whoever ends that, it
    /// takes its queues back.
    fn enlist(&mut self, crew: Arc<Crew>);

    /// Stops taking commands and, once it has none, gives each member of the crew its share and
    /// goes on. Returns whether it has.
    fn lend(&mut self, engine: &VolumeEngine) -> std::io::Result<bool>;

    /// Tells the guest that a namespace has come, gone or grown.
    fn changed(&mut self, nsid: Nsid, engine: &VolumeEngine);

    fn next_note(&mut self, now: Instant) -> Option<Note>;

    /// Says which namespaces the guest may make for itself.
    fn set_offer(&mut self, _offer: Offer) {}

    /// What the guest wants done with those. No other follows until it is answered.
    fn next_request(&mut self) -> Option<Request> {
        None
    }

    fn answer(&mut self, _answer: Result<u32, RequestFailure>) {}
}
