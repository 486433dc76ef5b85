//! Sends each connection's commands to the subsystem or to the discovery controller.

use std::time::Instant;

use crate::fabrics::{
    Binding, Origin, Outcome, Progress, QueueToken, Reply, Service, Signal, Submission,
};
use crate::tcp::kickstart::{Request, Response};

/// A discovery controller, which every NVMe/TCP server has.
pub trait DiscoveryService: Service {
    /// Whether `data` is that of a Connect which asks for this controller.
    fn is_named_in(&self, data: &[u8]) -> bool;

    /// Whether it is a central controller, which takes kickstarts.
    fn is_central(&self) -> bool;

    /// Answers a KDReq. `proven` says that it came over TLS.
    fn kickstart(&mut self, request: &Request, origin: &Origin, proven: bool) -> Response;

    /// Enforces timeouts. It is called twice a second.
    fn tick(&mut self, now: Instant);

    /// The next thing that the server is to do with one of the controller's queues.
    fn take_signal(&mut self) -> Option<(QueueToken, Signal)>;
}

/// A connected queue, and which of the two services it belongs to.
#[derive(Clone, Copy, Debug)]
pub(super) struct Bound {
    pub binding: Binding,
    pub is_discovery: bool,
}

/// The services behind a server, borrowed for as long as it attends to a connection.
pub struct Services<'a> {
    subsystem: Option<&'a mut dyn Service>,
    pub(super) discovery: &'a mut dyn DiscoveryService,
}

impl<'a> Services<'a> {
    /// A central discovery controller has no `subsystem`.
    pub fn new(
        subsystem: Option<&'a mut dyn Service>,
        discovery: &'a mut dyn DiscoveryService,
    ) -> Self {
        Self { subsystem, discovery }
    }

    fn choose(&mut self, is_discovery: bool) -> &mut dyn Service {
        match &mut self.subsystem {
            Some(subsystem) if !is_discovery => *subsystem,
            _ => self.discovery,
        }
    }

    /// Whether an I/O queue may submit now.
    pub(super) fn has_room(&self, bound: Option<Bound>) -> bool {
        match (&self.subsystem, bound) {
            (Some(subsystem), Some(Bound { binding, is_discovery: false })) => {
                subsystem.has_room_for(binding)
            }
            _ => true,
        }
    }

    /// Tells the subsystem where the next commands are likely to start.
    pub(super) fn prefetch(&self, mut first_lbas: impl Iterator<Item = u64>) {
        if let Some(subsystem) = &self.subsystem {
            subsystem.prefetch(&mut first_lbas);
        }
    }

    /// Takes the first command of a queue. It goes to the subsystem unless it names the discovery
    /// controller, or came to a listener that leads nowhere else.
    pub(super) fn connect(
        &mut self,
        token: QueueToken,
        origin: &Origin,
        submission: &Submission<'_>,
        now: Instant,
    ) -> Result<Bound, Outcome> {
        let is_discovery = self.subsystem.is_none()
            || origin.port_id.is_none()
            || self.discovery.is_named_in(submission.data);
        let binding = self.choose(is_discovery).connect(token, origin, submission, now)?;
        Ok(Bound { binding, is_discovery })
    }

    pub(super) fn submit(
        &mut self,
        bound: Bound,
        submission: Submission<'_>,
        now: Instant,
        reply: &mut dyn Reply,
    ) -> Progress {
        self.choose(bound.is_discovery).submit(bound.binding, submission, now, reply)
    }

    pub(super) fn disconnect(&mut self, bound: Bound) {
        self.choose(bound.is_discovery).disconnect(bound.binding);
    }
}
