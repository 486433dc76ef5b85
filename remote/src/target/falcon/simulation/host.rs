//! A real link and initiator, in place of the worker and the sockets.

use std::io::Stdin;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, Mutex};

use super::guest::Guest;
use super::network::{Destination, Network};
use crate::falcon::Rejected;
use crate::falcon::endpoint::Broken;
use crate::falcon::nvme::initiator::Initiator;
use crate::falcon::tests::Tray;
use crate::falcon::time::{Ticks, earliest, micros};
use crate::falcon::wire::ResyncCode;
use crate::initiator::{Connection, Dialed, Error, Link, Outcome, Tag, Tcmd};

/// Both ends are ours, so neither may ever find the other breaking the protocol.
pub(super) fn assert_is_the_networks_fault(broken: Broken) {
    let expected =
        [Broken::Dead, Broken::PullFailed, Broken::Abandoned(ResyncCode::RETRIES_EXHAUSTED)];
    assert!(expected.contains(&broken), "{broken}");
}

struct Port {
    engine: Initiator,
    now: Ticks,
    arrived: Vec<Vec<u8>>,
    leaving: Tray,
}

/// The link's end of a port. Nobody waits on its descriptor.
struct Plug(Arc<Mutex<Port>>, Stdin);

impl AsFd for Plug {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.1.as_fd()
    }
}

impl Connection for Plug {
    fn has_room(&self) -> bool {
        self.0.lock().unwrap().engine.has_room()
    }

    fn submit(&mut self, tag: Tag, tcmd: &Tcmd) {
        self.0.lock().unwrap().engine.submit(tag, tcmd);
    }

    fn transmit(&mut self, memory: &[u8]) -> Result<bool, Error> {
        let Port { engine, now, leaving, .. } = &mut *self.0.lock().unwrap();
        engine.transmit(*now, memory, leaving);
        Ok(false)
    }

    fn receive(
        &mut self,
        memory: &mut [u8],
        done: &mut dyn FnMut(Tag, Outcome),
    ) -> Result<(), Error> {
        let Port { engine, now, arrived, .. } = &mut *self.0.lock().unwrap();
        let taken =
            arrived.drain(..).try_for_each(|mut it| engine.receive(*now, &mut it, memory, done));
        let result = taken.and_then(|()| engine.endpoint.expire(*now));
        Ok(result.inspect_err(|&broken| assert_is_the_networks_fault(broken))?)
    }
}

#[derive(Clone, Copy)]
pub(super) enum Line {
    Down {
        until: Ticks,
    },
    Fencing {
        cid: u32,
        cache_epoch: u128,
    },
    /// `doomed` is when the host will learn that the target has ended the association.
    Up {
        cid: u32,
        doomed: Option<Ticks>,
    },
}

pub(super) struct Host {
    pub guest: Guest,
    pub line: Line,
    pub writer_epoch: u32,
    pub connections: u32,
    link: Link,
    port: Option<Arc<Mutex<Port>>>,
    deadline: Option<Ticks>,
}

impl Host {
    pub fn new(guest: Guest, start: Ticks) -> Self {
        let (line, link) = (Line::Down { until: start }, Link::new(guest.depth()));
        Self { guest, line, writer_epoch: 0, connections: 0, link, port: None, deadline: None }
    }

    pub fn deadline(&self) -> Option<Ticks> {
        match self.line {
            Line::Down { until } => Some(until),
            Line::Fencing { .. } => None,
            Line::Up { doomed, .. } => earliest([doomed, self.deadline]),
        }
    }

    pub fn connect(&mut self, now: Ticks, cid: u32, engine: Initiator, cache_epoch: u128) {
        let port = Port { engine, now, arrived: Vec::new(), leaving: Tray::default() };
        let port = self.port.insert(Arc::new(Mutex::new(port))).clone();
        self.link
            .connect(Dialed { connection: Box::new(Plug(port, std::io::stdin())), cache_epoch });
        (self.line, self.deadline) = (Line::Up { cid, doomed: None }, Some(now));
        self.connections += 1;
    }

    /// It dials again so soon that the old connection's packets are still about.
    pub fn disconnect(&mut self, now: Ticks) {
        self.link.disconnect();
        (self.port, self.line) = (None, Line::Down { until: now + micros(20) });
    }

    /// Kills the daemon, and starts another for the same guest.
    pub fn restart(&mut self, now: Ticks) {
        let old = std::mem::replace(&mut self.link, Link::new(self.guest.depth()));
        old.unflushed().into_iter().for_each(|epoch| self.link.inherit(epoch));
        self.guest.abandon_commands();
        self.writer_epoch += 1;
        self.disconnect(now);
    }

    pub fn deliver(&mut self, now: Ticks, packet: Vec<u8>) {
        if let Some(port) = &self.port {
            port.lock().unwrap().arrived.push(packet);
            self.deadline = Some(now);
        }
    }

    pub fn run(&mut self, now: Ticks, network: &mut Network) {
        let is_due = self.deadline.take_if(|at| *at <= now).is_some();
        let Some(port) = self.port.clone().filter(|_| is_due) else { return };
        port.lock().unwrap().now = now;
        let received = self.link.receive(&mut self.guest.memory);
        self.guest.run(&mut self.link);
        if received.is_err() {
            return self.disconnect(now);
        }
        self.link.transmit(&self.guest.memory).unwrap();
        let port = &mut *port.lock().unwrap();
        for (path, packet) in port.leaving.packets.drain(..) {
            network.send(now, Destination::Target, path, packet);
        }
        self.deadline = port.engine.endpoint.deadline();
    }

    pub fn rejected(&self) -> Rejected {
        self.port.as_ref().map(|port| port.lock().unwrap().engine.rejected).unwrap_or_default()
    }
}
