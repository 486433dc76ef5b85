//! Joins the initiator's links to their dialers and to the worker's event loop.

use std::io;

use vhost_nvme_remote::initiator::{Dialer, Error, Route};
use vhost_nvme_remote::poller::{Interest, Poller, Waker};
use vhost_nvme_remote::throttle::Throttle;

use crate::site::Site;
use crate::volume::{Initiator, members};

/// A link's token in the poller is its index in the connection table.
pub(super) struct Links {
    routes: Vec<Route>,
    /// One for each route, while the lease is held.
    dialers: Vec<Dialer>,
    /// The links that wait for room in their sockets.
    blocked: u64,
    throttle: Throttle,
}

impl Links {
    pub(super) fn new(site: &Site) -> Self {
        let routes = site.targets.iter().map(|target| target.route(site.record.writer())).collect();
        Self { routes, dialers: Vec::new(), blocked: 0, throttle: Throttle::default() }
    }

    /// Starts to connect to every target. Each connection wakes `waker`.
    pub(super) fn dial(&mut self, writer_epoch: u64, waker: &Waker) -> io::Result<()> {
        let start = |route: &Route| Dialer::start(route.clone(), writer_epoch, waker.clone());
        self.dialers = self.routes.iter().map(start).collect::<Result<_, _>>()?;
        Ok(())
    }

    /// Ends every connection, and returns each target's unflushed writes.
    pub(super) fn hang_up(
        &mut self,
        initiator: &mut Initiator,
        poller: &Poller,
    ) -> Vec<Option<u128>> {
        (0..self.routes.len()).for_each(|target| self.disconnect(target, initiator, poller));
        self.dialers.clear();
        initiator.targets.hand_over()
    }

    /// Puts new connections to use.
    pub(super) fn adopt(&mut self, initiator: &mut Initiator, poller: &Poller) {
        for target in 0..self.dialers.len() {
            let Some(dialed) = self.dialers[target].take() else { continue };
            let watched = poller.add(&*dialed.connection, target as u64, Interest::READ);
            let link = initiator.targets.link(target);
            let had_lost_writes = link.lost_writes();
            link.connect(dialed);
            if link.lost_writes() && !had_lost_writes {
                tracing::error!(
                    "target {} restarted without writes that it had acknowledged but not flushed, \
                     so its reads and flushes fail until the guest reboots",
                    initiator.targets.name(target)
                );
            }
            self.settle(target, watched.map_err(Error::from), initiator, poller);
        }
    }

    /// Takes in what a target has sent.
    pub(super) fn receive(&mut self, target: usize, initiator: &mut Initiator, poller: &Poller) {
        let received = initiator.targets.link(target).receive(initiator.pool.memory());
        initiator.reap(target);
        self.settle(target, received, initiator, poller);
    }

    /// Sends all that has been submitted, with one system call for each target.
    pub(super) fn transmit(&mut self, initiator: &mut Initiator, poller: &Poller) {
        for target in members(initiator.targets.take_stirred()) {
            let link = initiator.targets.link(target);
            let sent = link.transmit(initiator.pool.memory()).and_then(|blocked| {
                let changed = blocked != (self.blocked >> target & 1 != 0);
                if let Some(socket) = link.descriptor().filter(|_| changed) {
                    poller.modify(
                        socket,
                        target as u64,
                        Interest { read: true, write: blocked },
                    )?;
                    self.blocked ^= 1 << target;
                }
                Ok(())
            });
            if sent.is_err() {
                self.settle(target, sent, initiator, poller);
            }
        }
    }

    /// After a link has had attention, lets it send, or replaces its connection if that failed.
    fn settle(
        &mut self,
        target: usize,
        result: Result<(), Error>,
        initiator: &mut Initiator,
        poller: &Poller,
    ) {
        let Err(error) = result else { return initiator.targets.stir(target) };
        if self.throttle.allow() {
            tracing::warn!("target {}: {error}; reconnecting", initiator.targets.name(target));
        }
        self.disconnect(target, initiator, poller);
        self.dialers[target].redial();
    }

    fn disconnect(&mut self, target: usize, initiator: &mut Initiator, poller: &Poller) {
        let link = initiator.targets.link(target);
        if let Some(socket) = link.descriptor() {
            // This fails only if adding it did.
            let _ = poller.remove(socket);
        }
        link.disconnect();
        self.blocked &= !(1 << target);
    }
}
