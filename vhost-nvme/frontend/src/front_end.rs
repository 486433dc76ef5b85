//! The [`FrontEnd`] trait, by which a reactor drives the device that the guest sees.

use std::fs::File;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Instant;

use uuid::Uuid;
use vhost_nvme_sys::poller::Poller;
use vhost_nvme_volume::{Nsid, VolumeEngine};

use crate::crew::Crew;
use crate::{Health, NamespaceError, NamespaceQuota, NamespaceRequest};

/// A connection to a VMM, as the supervisor passes it to a worker.
pub struct VmmConnection {
    /// The socket on which the supervisor relays the VMM's messages, one at a time.
    pub socket: UnixStream,
    /// For NVMe: the controller's journal and, if the VMM may map them, its doorbells.
    pub files: Vec<File>,
    /// Whether an earlier worker has served this VMM. If so, the supervisor first replays the
    /// messages that set the device up.
    pub is_resumed: bool,
}

/// The reactor's poller, and the range of its tokens that belongs to the front end.
#[derive(Clone)]
pub struct PollerHandle {
    /// The poller with which the front end registers its descriptors.
    pub poller: Arc<Poller>,
    /// The front end may use this token and every higher one.
    pub first_token: u64,
}

/// A change in a device's state that should be stored, so that it outlasts a restart.
#[derive(Clone, Copy)]
pub enum StateUpdate {
    /// The device's health counters have these values now.
    Health(Health),
    /// The guest has turned a volume's write cache on or off.
    WriteCache {
        /// The volume's UUID.
        volume: Uuid,
        /// Whether the cache is on now.
        enabled: bool,
    },
}

/// A device, and its connection to one VMM at a time. No method may block.
pub trait FrontEnd: Send {
    /// Starts to serve a VMM. No other may be attached.
    fn attach(&mut self, connection: VmmConnection, poller: PollerHandle) -> std::io::Result<()>;

    /// Stops serving the VMM, if there is one. Returns whether it ever sent a message.
    fn detach(&mut self, engine: &mut VolumeEngine) -> bool;

    /// Follows a successful [`Self::attach`]. `_engine` has the volumes that the guest will find.
    fn after_attach(&mut self, _engine: &VolumeEngine) {}

    /// Follows [`Self::detach`] if the VMM has gone for good, and will not pass to another worker.
    fn vmm_left(&mut self) {}

    /// Handles an event on one of the front end's descriptors. `token` counts from
    /// [`PollerHandle::first_token`]. An error says why the VMM must be detached.
    fn handle_event(&mut self, token: u64, engine: &mut VolumeEngine) -> Result<(), String>;

    /// Whether the device needs the writer's lease on its volumes now.
    fn wants_lease(&self) -> bool;

    /// Says that the lease has been granted. `_uncached` lists the volumes whose write cache the
    /// last writer's guest had turned off.
    fn lease_acquired(&mut self, _uncached: &[Uuid]) {}

    /// Says that the lease has been given up. From now on the catalog, and not the device, keeps
    /// track of unflushed writes.
    fn lease_released(&mut self, _engine: &mut VolumeEngine) {}

    /// Does all the I/O that can be done now, and returns whether there was any. The caller must
    /// hold the lease.
    fn poll(&mut self, engine: &mut VolumeEngine, now: Instant) -> bool;

    /// Asks the guest to notify the device of its next command, so that the reactor can sleep.
    /// Returns whether a command may have come first, with no notification. If so, the caller must
    /// poll once more before it sleeps.
    fn enable_notifications(&mut self) -> bool;

    /// How many queues could be spread over a crew. It is zero while anything but I/O is under way.
    fn steady_queues(&self) -> usize;

    /// Joins `crew`. From now on the front end ends the crew before it lets anything but I/O
    /// happen, and takes its queues back whoever ends it.
    fn enlist(&mut self, crew: Arc<Crew>);

    /// Stops taking commands. Once none is in flight, it gives each member of the crew its share
    /// of the queues, and takes commands again. Returns whether it has lent the queues.
    fn lend(&mut self, engine: &VolumeEngine) -> std::io::Result<bool>;

    /// Tells the guest that a namespace has been added, removed or resized.
    fn namespace_changed(&mut self, nsid: Nsid, engine: &VolumeEngine);

    /// Takes the next change that should be stored, if there is one.
    fn take_state_update(&mut self, now: Instant) -> Option<StateUpdate>;

    /// Sets the limits on the namespaces that the guest may create for itself.
    fn set_namespace_quota(&mut self, _quota: NamespaceQuota) {}

    /// Takes the guest's request to change its own namespaces, if there is one. No other follows
    /// until [`Self::complete_namespace_request`] has been called.
    fn take_namespace_request(&mut self) -> Option<NamespaceRequest> {
        None
    }

    /// Reports how the last request ended. After a creation, the number is the new NSID.
    fn complete_namespace_request(&mut self, _result: Result<u32, NamespaceError>) {}
}
