//! Does for one link what its dialer and the two ends' handshakes do.

use std::sync::{Arc, Mutex};
use std::time::Instant;

use fastrand::Rng;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use vhost_nvme_initiator::{Dialed, Link};
use vhost_nvme_transport::Connection;
use vhost_nvme_transport::falcon::endpoint::{Endpoint, Parameters, Secret};
use vhost_nvme_transport::falcon::nvme::Layout;
use vhost_nvme_transport::falcon::nvme::initiator::Initiator;
use vhost_nvme_transport::falcon::time::{Ticks, earliest, micros, millis};
use vhost_nvme_transport::falcon::{Psp, Side};
use vhost_nvme_transport::testing::falcon::Tray;
use vhost_nvme_transport::testing::tcp_host::TcpOptions;

use super::falcon_connection::{InitiatorState, SimulatedConnection};
use super::network::{Destination, Network};
use crate::testing::target::Target;

/// What each of a dialer's connections is like.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ConnectionOptions {
    pub layout: Layout,
    pub psp: Psp,
    pub key_packets: u32,
    pub depth: u16,
    /// Present if the connections are NVMe/TCP's, and absent if they are Falcon's.
    pub tcp: Option<TcpOptions>,
    /// Whether each new connection sends Fence. Only a planted fault leaves that out.
    pub fences: bool,
}

#[derive(Clone, Copy)]
enum State {
    Down {
        until: Ticks,
    },
    Fencing {
        cid: u32,
        cache_epoch: u128,
    },
    /// `gives_up_at` is when the host will give the association up.
    Up {
        cid: u32,
        gives_up_at: Option<Ticks>,
    },
}

/// Connects one link to a simulated target, and connects it again whenever it fails.
pub(crate) struct SimulatedDialer {
    pub writer_epoch: u32,
    pub connections: u32,
    host: usize,
    options: ConnectionOptions,
    state: State,
    falcon: Option<Arc<Mutex<InitiatorState>>>,
    /// When the connection next needs attention.
    deadline: Option<Ticks>,
}

fn is_readable(link: &Link) -> bool {
    link.descriptor().is_some_and(|socket| {
        poll(&mut [PollFd::new(&socket, PollFlags::IN)], Some(&Timespec::default())).unwrap() > 0
    })
}

impl SimulatedDialer {
    pub fn new(host: usize, options: ConnectionOptions, start: Ticks) -> Self {
        let state = State::Down { until: start };
        Self { writer_epoch: 0, connections: 0, host, options, state, falcon: None, deadline: None }
    }

    pub fn deadline(&self) -> Option<Ticks> {
        match self.state {
            State::Down { until } => Some(until),
            State::Fencing { .. } => None,
            State::Up { gives_up_at, .. } => earliest([gives_up_at, self.deadline]),
        }
    }

    /// Takes the next step towards a connection, or notices that the present one has ended.
    pub fn manage(
        &mut self,
        now: Ticks,
        instant: Instant,
        link: &mut Link,
        target: &mut Target,
        network: &Network,
        random: &mut Rng,
    ) {
        match self.state {
            State::Down { until } if until > now => {}
            State::Down { .. } if network.is_partitioned(now) => {
                self.state = State::Down { until: now + millis(250) };
            }
            State::Down { .. } => {
                let writer_epoch = self.options.fences.then_some(self.writer_epoch);
                let (cid, cache_epoch) = target.associate(self.host, writer_epoch, instant);
                self.state = State::Fencing { cid, cache_epoch };
                target.wake(now);
            }
            State::Fencing { cid, cache_epoch } => match target.is_fenced(cid) {
                None => self.state = State::Down { until: now + millis(25) },
                Some(false) => {}
                Some(true) => {
                    let connection = match self.options.tcp {
                        Some(options) => target.open_stream(cid, options, instant, random.fork()),
                        None => self.open_falcon(now, cid, target, random),
                    };
                    link.connect(Dialed { connection, cache_epoch });
                    (self.state, self.deadline) = (State::Up { cid, gives_up_at: None }, Some(now));
                    self.connections += 1;
                }
            },
            State::Up { cid, gives_up_at: None } if target.is_fenced(cid).is_none() => {
                // The host learns at once, or only by its keep-alive.
                self.state =
                    State::Up { cid, gives_up_at: Some(now + (micros(50) << random.u8(..19))) };
            }
            State::Up { gives_up_at: Some(at), .. } if at <= now => self.disconnect(now, link),
            State::Up { cid, .. } if target.take_activity(cid) => self.deadline = Some(now),
            State::Up { .. } => {}
        }
    }

    fn open_falcon(
        &mut self,
        now: Ticks,
        cid: u32,
        target: &mut Target,
        random: &mut Rng,
    ) -> Box<dyn Connection> {
        let mut secret: Secret = [[0; _]; _];
        random.fill(secret.as_flattened_mut());
        for direction in &mut secret {
            // Most PSNs and RSNs start just short of wrapping.
            for number in direction[32..].chunks_exact_mut(4).filter(|_| random.u8(..4) > 0) {
                number[..3].fill(0xff);
                number[3] |= 0xc0;
            }
        }
        let ConnectionOptions { psp, key_packets, layout, depth, .. } = self.options;
        let [ours, theirs] = [Side::Initiator, Side::Target].map(|side| {
            let parameters = Parameters { side, secret: &secret, cids: [cid; 2], psp, key_packets };
            Endpoint::new(&parameters, now)
        });
        target.open(cid, theirs, depth);
        let engine = Initiator::new(ours, 1, layout, depth);
        let falcon = InitiatorState { engine, now, arrived: Vec::new(), leaving: Tray::default() };
        Box::new(SimulatedConnection(
            self.falcon.insert(Arc::new(Mutex::new(falcon))).clone(),
            std::io::stdin(),
        ))
    }

    /// Drops the connection. It dials again so soon that the old connection's packets are still in
    /// the network.
    pub fn disconnect(&mut self, now: Ticks, link: &mut Link) {
        link.disconnect();
        (self.falcon, self.state) = (None, State::Down { until: now + micros(20) });
    }

    /// The host will give its connection up `at` that time, and the target will not hear of it.
    /// A stream delivers nothing more to the target before `until`.
    pub fn strand(&mut self, at: Ticks, until: Ticks, target: &mut Target) {
        if let State::Up { cid, gives_up_at } = &mut self.state {
            *gives_up_at = Some(at);
            target.strand(*cid, until);
        }
    }

    pub fn deliver(&mut self, now: Ticks, packet: Vec<u8>) {
        if let Some(falcon) = &self.falcon {
            falcon.lock().unwrap().arrived.push(packet);
            self.deadline = Some(now);
        }
    }

    /// Lets the link take in what has arrived, if its connection is due. Returns whether it was.
    pub fn receive(&mut self, now: Ticks, link: &mut Link, memory: &mut [u8]) -> bool {
        if self.deadline.take_if(|at| *at <= now).is_none() || link.descriptor().is_none() {
            return false;
        }
        let mut received = Ok(());
        if let Some(falcon) = &self.falcon {
            falcon.lock().unwrap().now = now;
            received = link.receive(memory);
        }
        while self.falcon.is_none() && received.is_ok() && is_readable(link) {
            received = link.receive(memory);
        }
        if let Err(error) = received {
            let is_clean = self.options.tcp.is_some_and(|options| options.corruption == 0.0);
            assert!(
                !is_clean || !matches!(error, vhost_nvme_transport::Error::Protocol(_)),
                "{error}"
            );
            self.disconnect(now, link);
        }
        true
    }

    pub fn transmit(
        &mut self,
        now: Ticks,
        link: &mut Link,
        memory: &[u8],
        network: &mut Network,
        target: &mut Target,
    ) {
        let State::Up { cid, .. } = self.state else { return };
        if let Some(falcon) = &self.falcon {
            falcon.lock().unwrap().now = now;
        }
        if link.transmit(memory).is_err() {
            return self.disconnect(now, link);
        }
        let Some(falcon) = &self.falcon else { return target.listen(cid, now, network) };
        let falcon = &mut *falcon.lock().unwrap();
        for (path, packet) in falcon.leaving.packets.drain(..) {
            network.send(now, Destination::Target, path, packet);
        }
        self.deadline = falcon.engine.endpoint.deadline();
    }

    /// What Falcon has rejected on the present connection.
    #[cfg(test)]
    pub fn rejected(&self) -> vhost_nvme_transport::falcon::Rejected {
        self.falcon
            .as_ref()
            .map(|falcon| falcon.lock().unwrap().engine.rejected)
            .unwrap_or_default()
    }
}
