//! A real connection at the end of a simulated TCP stream, which is cut anywhere and may be late.

use std::collections::VecDeque;
use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::time::Instant;

use fastrand::Rng;
use vhost_nvme_discovery as discovery;
use vhost_nvme_transport::fabrics::QueueToken;
use vhost_nvme_transport::falcon::time::{Ticks, earliest, micros};
use vhost_nvme_transport::tcp::server::{Connection, Policy, Services, Wait};
use vhost_nvme_transport::testing::loopback_origin;
use vhost_nvme_transport::testing::tcp_host::TcpOptions;

use crate::subsystem::{Finished, Subsystem};
use crate::testing::network::Network;

/// The pieces that are under way in one direction, in order, each with its earliest arrival.
#[derive(Default)]
struct InFlight(VecDeque<(Ticks, Vec<u8>)>);

impl InFlight {
    fn deadline(&self) -> Option<Ticks> {
        self.0.front().map(|&(at, _)| at)
    }
}

pub(crate) struct Stream {
    /// Whether the host may have something to read, or room to write.
    pub has_activity: bool,
    /// The host has the other end.
    socket: UnixStream,
    random: Rng,
    corruption: f32,
    to_target: InFlight,
    to_host: InFlight,
    stranded_until: Ticks,
    /// What has arrived, and the connection has not asked for.
    unread: VecDeque<u8>,
    wait: Wait,
    connection: Connection,
    discovery: discovery::Controller,
}

impl Stream {
    pub fn new(
        token: QueueToken,
        socket: UnixStream,
        options: TcpOptions,
        now: Instant,
        random: Rng,
    ) -> Self {
        socket.set_nonblocking(true).unwrap();
        let policy = Policy::new(Default::default()).unwrap().into();
        let origin = loopback_origin(Some(1));
        Self {
            has_activity: false,
            socket,
            random,
            corruption: options.corruption,
            to_target: InFlight::default(),
            to_host: InFlight::default(),
            stranded_until: 0,
            unread: VecDeque::new(),
            wait: Wait::Input,
            connection: Connection::new(token, origin, policy, now),
            discovery: discovery::Controller::new(Default::default()),
        }
    }

    /// Gives the connection `bytes` at once, and returns all that it then has to say.
    pub fn exchange(&mut self, bytes: &[u8], subsystem: &mut Subsystem, now: Instant) -> Vec<u8> {
        self.unread.extend(bytes);
        let mut output = Vec::new();
        let services = &mut Services::new(Some(subsystem), &mut self.discovery);
        loop {
            if matches!(self.wait, Wait::Input | Wait::Ended) && !self.unread.is_empty() {
                let count = self.unread.read(self.connection.input()).unwrap();
                self.connection.received(count);
            }
            self.wait = self.connection.process(services, now).unwrap_or_else(|termination| {
                assert!(self.corruption > 0.0, "the host broke the protocol: {termination:?}");
                Wait::Ended
            });
            output.extend_from_slice(self.connection.output());
            self.connection.sent(self.connection.output().len());
            if self.wait == Wait::Store || self.wait != Wait::Output && self.unread.is_empty() {
                return output;
            }
        }
    }

    /// Cuts `bytes` into pieces. One that is lost comes again later, and holds up those behind it.
    fn launch(&mut self, mut bytes: &[u8], now: Ticks, network: &Network) -> Vec<(Ticks, Vec<u8>)> {
        let (random, fabric, mut pieces) = (&mut self.random, network.fabric, Vec::new());
        while !bytes.is_empty() {
            let most = [32, 2048, 1 << 16, 1 << 16][random.usize(..4)];
            let length = random.usize(1..=most).min(bytes.len());
            let mut piece = bytes.split_off(..length).unwrap().to_vec();
            if random.f32() < self.corruption {
                piece[random.usize(..length)] ^= 1 << random.u8(..8);
            }
            let resent = if random.f32() < fabric.loss { 4 * fabric.delay } else { 0 };
            let jitter = random.u64(..=fabric.jitter + micros(2));
            pieces
                .push((now.max(network.partitioned_until) + fabric.delay + jitter + resent, piece));
        }
        pieces
    }

    /// Takes in what the host has written. That it has hung up never reaches the target.
    pub fn listen(&mut self, now: Ticks, network: &Network) {
        let mut bytes = Vec::new();
        // It ends with an error for as long as the host is there.
        let _ = self.socket.read_to_end(&mut bytes);
        let pieces = self.launch(&bytes, now, network);
        self.to_target.0.extend(pieces);
    }

    pub fn strand(&mut self, until: Ticks) {
        self.stranded_until = until;
    }

    fn next_arrival(&self) -> Option<Ticks> {
        self.to_target.deadline().map(|at| at.max(self.stranded_until))
    }

    pub fn deadline(&self) -> Option<Ticks> {
        earliest([self.next_arrival(), self.to_host.deadline()])
    }

    pub fn finish(&mut self, finished: &Finished<'_>) {
        let Finished { cid, outcome, blocks, .. } = *finished;
        self.connection.finish(cid, outcome, blocks.len(), |room| blocks.copy_to(room));
    }

    pub fn end(&mut self, subsystem: &mut Subsystem, now: Instant) {
        self.connection.end(&mut Services::new(Some(subsystem), &mut self.discovery), now);
    }

    /// Delivers a piece each way, if one is due. Returns how many bytes reached the target.
    pub fn run(
        &mut self,
        now: Ticks,
        instant: Instant,
        subsystem: &mut Subsystem,
        network: &Network,
    ) -> usize {
        let is_due = self.next_arrival().is_some_and(|at| at <= now);
        let arrived = self.to_target.0.pop_front_if(|_| is_due).unwrap_or_default().1;
        let output = self.exchange(&arrived, subsystem, instant);
        let pieces = self.launch(&output, now, network);
        self.to_host.0.extend(pieces);
        if let Some((_, piece)) = self.to_host.0.pop_front_if(|(at, _)| *at <= now) {
            // A host that has hung up takes nothing. Any other has read all earlier pieces.
            let written = self.socket.write(&piece);
            assert!(written.ok().is_none_or(|count| count == piece.len()));
            self.has_activity = true;
        }
        if self.wait == Wait::Ended && self.to_host.0.is_empty() {
            self.has_activity |= self.socket.shutdown(Shutdown::Write).is_ok();
        }
        self.has_activity |= is_due;
        arrived.len()
    }
}
