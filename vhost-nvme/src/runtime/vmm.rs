//! A device's front end, and the VMMs that the supervisor sends to it.

use std::os::unix::net::UnixStream;

use rustix::net::SendFlags;
use vhost_nvme_frontend::guest_memory;
use vhost_nvme_sys::throttle::Throttle;
use vhost_nvme_volume::Initiator;

use super::{FrontEnd, Watcher};
use crate::supervisor::{Entrance, FAREWELL};

pub(super) struct Door {
    pub(super) front_end: Box<dyn FrontEnd>,
    /// Until the device stops.
    pub(super) entrance: Option<Entrance>,
    /// The socket of the VMM's relay.
    pub(super) vmm: Option<UnixStream>,
    /// How many VMMs have come.
    pub(super) visits: usize,
    throttle: Throttle,
}

impl Door {
    pub(super) fn new(front_end: Box<dyn FrontEnd>, entrance: Entrance) -> Self {
        Self {
            front_end,
            entrance: Some(entrance),
            vmm: None,
            visits: 0,
            throttle: Throttle::default(),
        }
    }

    pub(super) fn accept(&mut self, watcher: &Watcher, initiator: &mut Initiator) {
        // An error says that the supervisor has closed the device's socket.
        let arrival = self.entrance.as_ref().map(Entrance::accept);
        self.entrance.take_if(|_| matches!(arrival, Some(Err(_))));
        let Some(Ok(Some(visit))) = arrival else { return };
        self.dismiss("it closed the connection", initiator);
        guest_memory::survive_truncation();
        self.visits += 1;
        let attached = visit.socket.try_clone().and_then(|socket| {
            self.vmm = Some(socket);
            self.front_end.attach(visit, watcher.clone())
        });
        match attached {
            Ok(()) => self.front_end.attached(initiator),
            Err(error) => self.dismiss(&format!("it cannot be served ({error})"), initiator),
        }
    }

    pub(super) fn attend(&mut self, token: u64, initiator: &mut Initiator) {
        if let Err(reason) = self.front_end.attend(token, initiator) {
            self.dismiss(&reason, initiator);
        }
    }

    /// Sends a VMM away whose guest's memory is no longer all there.
    pub(super) fn check_memory(&mut self, initiator: &mut Initiator) {
        if self.vmm.is_some() && guest_memory::has_shrunk() {
            self.dismiss("a file that it shared has been cut short", initiator);
        }
    }

    /// Ends the VMM's connection for good.
    fn dismiss(&mut self, reason: &str, initiator: &mut Initiator) {
        if self.front_end.detach(initiator) && self.throttle.allow() {
            tracing::info!("the VMM is detached: {reason}");
        }
        if let Some(socket) = self.vmm.take() {
            self.front_end.dismissed();
            // The relay may have gone first.
            let _ = rustix::net::send(socket, &FAREWELL, SendFlags::DONTWAIT | SendFlags::NOSIGNAL);
        }
    }

    /// Leaves the VMM to the supervisor, and to whichever worker comes next.
    pub(super) fn leave(&mut self, initiator: &mut Initiator) {
        self.entrance = None;
        self.front_end.detach(initiator);
        self.vmm = None;
    }
}
