//! Joins the initiator's links to their dialers and to the worker's event loop.

use std::io;
use std::time::{Duration, Instant};

use vhost_nvme_remote::initiator::{Call, Dialed, Dialer, Error, Route};
use vhost_nvme_remote::poller::{Interest, Poller, Waker};
use vhost_nvme_remote::throttle::Throttle;

use crate::catalog::Legacy;
use crate::site::Site;
use crate::volume::{Initiator, members};

/// A link's token in the poller is its index in the connection table.
pub(super) struct Links {
    /// Each with the format of its target's blocks.
    routes: Vec<(Route, (u32, u32))>,
    /// One for each route, while the lease is held.
    dialers: Vec<Dialer>,
    /// The links that wait for room in their sockets.
    blocked: u64,
    /// Those without a connection, whose last one may have writes yet to land.
    unsettled: u64,
    /// When each one's last outage began. A connection that ends no command does not end it.
    outages: Vec<Instant>,
    /// How long an outage lasts before commands fail.
    timeout: Option<Duration>,
    throttle: Throttle,
}

impl Links {
    pub(super) fn new(site: &Site, timeout: Option<Duration>) -> Self {
        let routes = site
            .targets
            .iter()
            .map(|target| (target.route(site.record.writer()), target.format()))
            .collect();
        let (dialers, outages, throttle) = Default::default();
        Self { routes, dialers, blocked: 0, unsettled: 0, outages, timeout, throttle }
    }

    /// Starts to connect to every target. Each connection wakes `waker`.
    pub(super) fn dial(
        &mut self,
        writer_epoch: u64,
        settled: bool,
        waker: &Waker,
    ) -> io::Result<()> {
        let start = |(route, format): &(Route, _)| {
            Dialer::start(route.clone(), *format, writer_epoch, !settled, waker.clone())
        };
        self.unsettled = (0..self.routes.len()).map(|target| u64::from(!settled) << target).sum();
        self.outages = vec![Instant::now(); self.routes.len()];
        self.dialers = self.routes.iter().map(start).collect::<Result<_, _>>()?;
        Ok(())
    }

    /// Ends every connection.
    pub(super) fn hang_up(&mut self, initiator: &mut Initiator, poller: &Poller) -> Legacy {
        (0..self.routes.len()).for_each(|target| self.disconnect(target, initiator, poller));
        self.dialers.clear();
        self.outages.clear();
        Legacy { unflushed: initiator.targets.hand_over(), settled: self.unsettled == 0 }
    }

    /// Fails the commands for targets that have been away too long.
    pub(super) fn time_out(&self, initiator: &mut Initiator, now: Instant) {
        for (target, &since) in self.outages.iter().enumerate() {
            let link = initiator.targets.link(target);
            let is_late = self.timeout.is_some_and(|timeout| now - since >= timeout);
            if is_late && link.descriptor().is_none() {
                link.give_up();
                initiator.reap(target);
            }
        }
    }

    /// Does as the dialers say.
    pub(super) fn adopt(&mut self, initiator: &mut Initiator, poller: &Poller) {
        for target in 0..self.dialers.len() {
            while let Some(call) = self.dialers[target].take() {
                let result = match call {
                    Call::Connect(dialed) => self.connect(target, dialed, initiator, poller),
                    Call::Retire => {
                        initiator.targets.link(target).retire();
                        Ok(())
                    }
                };
                self.settle(target, result, initiator, poller);
            }
        }
    }

    fn connect(
        &mut self,
        target: usize,
        dialed: Dialed,
        initiator: &mut Initiator,
        poller: &Poller,
    ) -> Result<(), Error> {
        self.unsettled &= !(1 << target);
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
        Ok(watched?)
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

    /// After a link has had attention, lets it send, or replaces its connection if that is over.
    fn settle(
        &mut self,
        target: usize,
        result: Result<(), Error>,
        initiator: &mut Initiator,
        poller: &Poller,
    ) {
        if result.is_ok() && !initiator.targets.link(target).is_retired() {
            return initiator.targets.stir(target);
        }
        if let Err(error) = result
            && self.throttle.allow()
        {
            tracing::warn!("target {}: {error}; reconnecting", initiator.targets.name(target));
        }
        self.disconnect(target, initiator, poller);
        self.dialers[target].redial(self.unsettled >> target & 1 != 0);
        if initiator.targets.link(target).is_stalled() {
            // The worker's next look at the time may find another connection in place.
            self.time_out(initiator, Instant::now());
        } else {
            self.outages[target] = Instant::now();
        }
    }

    fn disconnect(&mut self, target: usize, initiator: &mut Initiator, poller: &Poller) {
        let link = initiator.targets.link(target);
        if let Some(socket) = link.descriptor() {
            // This fails only if adding it did.
            let _ = poller.remove(socket);
        }
        self.unsettled |= u64::from(link.disconnect()) << target;
        self.blocked &= !(1 << target);
    }
}
