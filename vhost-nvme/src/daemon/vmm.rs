//! Gives a device to one VMM at a time.

use std::fmt::Display;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use vhost_nvme_remote::throttle::Throttle;

use super::{FrontEnd, Listener, Watcher};
use crate::volume::Initiator;

/// The socket of a killed QEMU outlives its process by some milliseconds.
const NEWCOMER_PATIENCE: Duration = Duration::from_millis(500);
const TAKEN: &str = "another VMM has the disk; stop that one first";

/// A front end, and the socket at which VMMs come for it.
pub(super) struct Door {
    pub(super) front_end: Box<dyn FrontEnd>,
    pub(super) listener: Listener,
    pub(super) attached: bool,
    /// How many VMMs have been.
    pub(super) visits: usize,
    /// A connection that waits for the VMM before it to go, and until when.
    newcomer: Option<(UnixStream, Instant)>,
    throttle: Throttle,
}

impl Door {
    pub(super) fn new(front_end: Box<dyn FrontEnd>, listener: Listener) -> Self {
        Self {
            front_end,
            listener,
            attached: false,
            visits: 0,
            newcomer: None,
            throttle: Throttle::default(),
        }
    }

    pub(super) fn accept(&mut self) {
        match self.listener.accept() {
            Ok(Some(_)) if self.newcomer.is_some() => self.refuse(&TAKEN),
            Ok(Some(socket)) => self.newcomer = Some((socket, Instant::now() + NEWCOMER_PATIENCE)),
            Ok(None) => {}
            Err(error) => self.refuse(&error),
        }
    }

    /// Gives the device to the newest connection, once no other VMM has it.
    pub(super) fn admit_newcomer(
        &mut self,
        watcher: &Watcher,
        initiator: &mut Initiator,
        now: Instant,
    ) {
        let Some((socket, deadline)) = self.newcomer.take() else { return };
        if !self.front_end.has_vmm() {
            self.detach("it was replaced", initiator);
            match self.front_end.attach(socket, watcher.clone()) {
                Ok(()) => (self.attached, self.visits) = (true, self.visits + 1),
                Err(error) => self.refuse(&error),
            }
        } else if now < deadline {
            self.newcomer = Some((socket, deadline));
        } else {
            self.refuse(&TAKEN);
        }
    }

    fn refuse(&mut self, reason: &dyn Display) {
        if self.throttle.allow() {
            tracing::warn!("refused a connection: {reason}");
        }
    }

    pub(super) fn attend(&mut self, token: u64, initiator: &mut Initiator) {
        if let Err(reason) = self.front_end.attend(token, initiator) {
            self.detach(&reason, initiator);
        }
    }

    pub(super) fn detach(&mut self, reason: &str, initiator: &mut Initiator) {
        self.attached = false;
        if self.front_end.detach(initiator) && self.throttle.allow() {
            tracing::info!("the VMM is detached: {reason}");
        }
    }
}
