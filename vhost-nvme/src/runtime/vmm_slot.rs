//! A device's front end, and the VMMs that the supervisor sends to it, one at a time.

use std::os::unix::net::UnixStream;

use rustix::net::SendFlags;
use vhost_nvme_frontend::{FrontEnd, PollerHandle, guest_memory};
use vhost_nvme_sys::log_limiter::LogLimiter;
use vhost_nvme_volume::VolumeEngine;

use crate::supervisor::{DISCONNECT_MESSAGE, VmmListener};

/// A front end, with the VMM that is attached to it, if any.
pub(super) struct VmmSlot {
    front_end: Box<dyn FrontEnd>,
    /// Where new VMMs arrive. It is gone once the supervisor has closed it, or the device stops.
    listener: Option<VmmListener>,
    /// The socket to the supervisor's relay for the attached VMM.
    vmm: Option<UnixStream>,
    /// How many VMMs have come.
    vmm_count: usize,
    log_limiter: LogLimiter,
}

impl VmmSlot {
    pub(super) fn new(front_end: Box<dyn FrontEnd>, listener: VmmListener) -> Self {
        Self {
            front_end,
            listener: Some(listener),
            vmm: None,
            vmm_count: 0,
            log_limiter: LogLimiter::default(),
        }
    }

    pub(super) fn front_end(&mut self) -> &mut dyn FrontEnd {
        &mut *self.front_end
    }

    pub(super) fn listener(&self) -> Option<&VmmListener> {
        self.listener.as_ref()
    }

    pub(super) fn has_vmm(&self) -> bool {
        self.vmm.is_some()
    }

    pub(super) fn vmm_count(&self) -> usize {
        self.vmm_count
    }

    /// Attaches the VMM that has arrived, in place of any earlier one.
    pub(super) fn accept(&mut self, poller: &PollerHandle, engine: &mut VolumeEngine) {
        let Some(listener) = &self.listener else { return };
        let connection = match listener.accept() {
            Ok(Some(connection)) => connection,
            Ok(None) => return,
            Err(_) => {
                // The supervisor has closed the device's socket.
                self.listener = None;
                return;
            }
        };
        self.disconnect("it closed the connection", engine);
        guest_memory::survive_truncation();
        self.vmm_count += 1;
        let attached = match connection.socket.try_clone() {
            Ok(socket) => {
                self.vmm = Some(socket);
                self.front_end.attach(connection, poller.clone())
            }
            Err(error) => {
                drop(connection);
                Err(error)
            }
        };
        match attached {
            Ok(()) => self.front_end.after_attach(engine),
            Err(error) => self.disconnect(&format!("it cannot be served ({error})"), engine),
        }
    }

    /// Has the front end handle one of its descriptors, and disconnects the VMM if that fails.
    pub(super) fn handle_event(&mut self, token: u64, engine: &mut VolumeEngine) {
        if let Err(reason) = self.front_end.handle_event(token, engine) {
            self.disconnect(&reason, engine);
        }
    }

    /// Disconnects a VMM whose guest's memory is no longer all there.
    pub(super) fn check_memory(&mut self, engine: &mut VolumeEngine) {
        if self.vmm.is_some() && guest_memory::has_shrunk() {
            self.disconnect("a file that it shared has been cut short", engine);
        }
    }

    /// Ends the VMM's connection for good.
    fn disconnect(&mut self, reason: &str, engine: &mut VolumeEngine) {
        if self.front_end.detach(engine) && self.log_limiter.allow() {
            tracing::info!("the VMM is detached: {reason}");
        }
        if let Some(socket) = self.vmm.take() {
            self.front_end.vmm_left();
            let flags = SendFlags::DONTWAIT | SendFlags::NOSIGNAL;
            // The relay may have gone first.
            let _ = rustix::net::send(socket, &DISCONNECT_MESSAGE, flags);
        }
    }

    /// Lets go of the VMM without ending its connection. The supervisor keeps that for whichever
    /// worker process comes next.
    pub(super) fn hand_back(&mut self, engine: &mut VolumeEngine) {
        self.listener = None;
        self.front_end.detach(engine);
        self.vmm = None;
    }
}
