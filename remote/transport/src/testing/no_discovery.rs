//! A stand-in for the discovery controller, for tests of a server in which no command arrives.

use std::time::Instant;

use crate::fabrics::{
    Binding, Origin, Outcome, Progress, QueueToken, Reply, Service, Signal, Submission,
};
use crate::tcp::kickstart::{Request, Response};
use crate::tcp::server::DiscoveryService;

pub(crate) struct NoDiscovery;

impl Service for NoDiscovery {
    fn connect(
        &mut self,
        _: QueueToken,
        _: &Origin,
        _: &Submission<'_>,
        _: Instant,
    ) -> Result<Binding, Outcome> {
        unreachable!("no command arrives")
    }

    fn submit(&mut self, _: Binding, _: Submission<'_>, _: Instant, _: &mut dyn Reply) -> Progress {
        unreachable!("no command arrives")
    }

    fn disconnect(&mut self, _: Binding) {}
}

impl DiscoveryService for NoDiscovery {
    fn is_named_in(&self, _: &[u8]) -> bool {
        false
    }

    fn is_central(&self) -> bool {
        false
    }

    fn kickstart(&mut self, _: &Request, _: &Origin, _: bool) -> Response {
        unreachable!("only a central controller takes kickstarts")
    }

    fn tick(&mut self, _: Instant) {}

    fn take_signal(&mut self) -> Option<(QueueToken, Signal)> {
        None
    }
}
