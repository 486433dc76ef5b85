//! A device's front end, and the VMMs that the supervisor sends to it.

use std::os::unix::net::UnixStream;

use rustix::net::SendFlags;
use vhost_nvme_frontend::guest_memory;
use vhost_nvme_sys::log_limiter::LogLimiter;
use vhost_nvme_volume::VolumeEngine;

use super::{FrontEnd, PollerHandle};
use crate::supervisor::{DISCONNECT_MESSAGE, VmmListener};

pub(super) struct VmmSlot {
    pub(super) front_end: Box<dyn FrontEnd>,
    /// Until the device stops.
    pub(super) vmm_listener: Option<VmmListener>,
    /// The socket of the VMM's relay.
    pub(super) vmm: Option<UnixStream>,
    /// How many VMMs have come.
    pub(super) vmm_count: usize,
    log_limiter: LogLimiter,
}

impl VmmSlot {
    pub(super) fn new(front_end: Box<dyn FrontEnd>, vmm_listener: VmmListener) -> Self {
        Self {
            front_end,
            vmm_listener: Some(vmm_listener),
            vmm: None,
            vmm_count: 0,
            log_limiter: LogLimiter::default(),
        }
    }

    pub(super) fn accept(&mut self, watcher: &PollerHandle, engine: &mut VolumeEngine) {
        // An error says that the supervisor has closed the device's socket.
        let arrival = self.vmm_listener.as_ref().map(VmmListener::accept);
        self.vmm_listener.take_if(|_| matches!(arrival, Some(Err(_))));
        let Some(Ok(Some(connection))) = arrival else { return };
        self.dismiss("it closed the connection", engine);
        guest_memory::survive_truncation();
        self.vmm_count += 1;
        let attached = connection.socket.try_clone().and_then(|socket| {
            self.vmm = Some(socket);
            self.front_end.attach(connection, watcher.clone())
        });
        match attached {
            Ok(()) => self.front_end.after_attach(engine),
            Err(error) => self.dismiss(&format!("it cannot be served ({error})"), engine),
        }
    }

    pub(super) fn attend(&mut self, token: u64, engine: &mut VolumeEngine) {
        if let Err(reason) = self.front_end.handle_event(token, engine) {
            self.dismiss(&reason, engine);
        }
    }

    /// Sends a VMM away whose guest's memory is no longer all there.
    pub(super) fn check_memory(&mut self, engine: &mut VolumeEngine) {
        if self.vmm.is_some() && guest_memory::has_shrunk() {
            self.dismiss("a file that it shared has been cut short", engine);
        }
    }

    /// Ends the VMM's connection for good.
    fn dismiss(&mut self, reason: &str, engine: &mut VolumeEngine) {
        if self.front_end.detach(engine) && self.log_limiter.allow() {
            tracing::info!("the VMM is detached: {reason}");
        }
        if let Some(socket) = self.vmm.take() {
            self.front_end.vmm_left();
            // The relay may have gone first.
            let _ = rustix::net::send(
                socket,
                &DISCONNECT_MESSAGE,
                SendFlags::DONTWAIT | SendFlags::NOSIGNAL,
            );
        }
    }

    /// Leaves the VMM to the supervisor, and to whichever worker comes next.
    pub(super) fn leave(&mut self, engine: &mut VolumeEngine) {
        self.vmm_listener = None;
        self.front_end.detach(engine);
        self.vmm = None;
    }
}
