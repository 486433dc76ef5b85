//! A real link under a guest, in place of the reactor.

use vhost_nvme_initiator::Link;
use vhost_nvme_transport::falcon::time::Ticks;

use super::guest::Guest;
use crate::testing::dialer::SimulatedDialer;
use crate::testing::network::Network;
use crate::testing::target::Target;

pub(super) struct Host {
    pub guest: Guest,
    pub dialer: SimulatedDialer,
    pub link: Link,
}

impl Host {
    pub fn new(guest: Guest, dialer: SimulatedDialer) -> Self {
        Self { link: Link::new(guest.depth()), guest, dialer }
    }

    /// Kills the daemon, and starts another for the same guest.
    pub fn restart(&mut self, now: Ticks) {
        let old = std::mem::replace(&mut self.link, Link::new(self.guest.depth()));
        if let Some(epoch) = old.unflushed() {
            self.link.inherit(epoch);
        }
        self.guest.abandon_commands();
        self.dialer.writer_epoch += 1;
        self.dialer.disconnect(now, &mut self.link);
    }

    pub fn run(&mut self, now: Ticks, network: &mut Network, target: &mut Target) {
        if self.dialer.receive(now, &mut self.link, &mut self.guest.memory) {
            self.guest.run(&mut self.link);
            self.dialer.transmit(now, &mut self.link, &self.guest.memory, network, target);
        }
    }
}
