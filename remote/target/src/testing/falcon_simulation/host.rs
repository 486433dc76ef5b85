//! A real link under a guest, in place of the worker.

use vhost_nvme_initiator::Link;
use vhost_nvme_transport::falcon::time::Ticks;

use super::guest::Guest;
use crate::testing::line::Line;
use crate::testing::network::Network;
use crate::testing::target::Target;

pub(super) struct Host {
    pub guest: Guest,
    pub line: Line,
    pub link: Link,
}

impl Host {
    pub fn new(guest: Guest, line: Line) -> Self {
        Self { link: Link::new(guest.depth()), guest, line }
    }

    /// Kills the daemon, and starts another for the same guest.
    pub fn restart(&mut self, now: Ticks) {
        let old = std::mem::replace(&mut self.link, Link::new(self.guest.depth()));
        old.unflushed().into_iter().for_each(|epoch| self.link.inherit(epoch));
        self.guest.abandon_commands();
        self.line.writer_epoch += 1;
        self.line.disconnect(now, &mut self.link);
    }

    pub fn run(&mut self, now: Ticks, network: &mut Network, target: &mut Target) {
        if self.line.receive(now, &mut self.link, &mut self.guest.memory) {
            self.guest.run(&mut self.link);
            self.line.transmit(now, (&mut self.link, &self.guest.memory), network, target);
        }
    }
}
