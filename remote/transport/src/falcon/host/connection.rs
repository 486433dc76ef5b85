//! Joins the initiator's engine to its sockets and its alarm, behind one descriptor.

use std::net::{SocketAddr, TcpStream};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

use vhost_nvme_sys::poller::{Interest, Poller};

use crate::falcon::endpoint::{Broken, Delivery};
use crate::falcon::nvme::initiator::Initiator;
use crate::falcon::security::Reporter;
use crate::falcon::time::{Alarm, Ticks, duration, millis};
use crate::falcon::udp::Socket;
use crate::falcon::{MAX_PACKET, PATHS, udp};
use crate::{Connection, Error, Outcome, Tag, TargetResponse, Tcmd};

// The poller's tokens, after those of the paths.
const ALARM: u64 = PATHS as u64;
const MANAGER: u64 = ALARM + 1;

/// How often each path is probed, with a packet of the largest size and a small one.
const PROBE_INTERVAL: Ticks = millis(100);
/// How many times each path is probed before the connection fails.
const PROBE_ROUNDS: u32 = 30;
const SMALL_PROBE: usize = 64;

/// The half of a Falcon association that carries tCMDs.
pub(super) struct FalconConnection {
    engine: Initiator,
    poller: Poller,
    alarm: Alarm,
    /// One for each path.
    sockets: Vec<Socket>,
    target: SocketAddr,
    /// The connection manager's socket. When it closes, the Falcon connection ends too.
    manager: TcpStream,
    reporter: Reporter,
}

impl From<Broken> for Error {
    fn from(broken: Broken) -> Self {
        Self::Falcon(broken.to_string())
    }
}

/// Returns the function that sends a train on the socket of its path.
fn train_sender(sockets: &[Socket]) -> impl Fn(u8, &[u8], usize) {
    |path, train, size| sockets[usize::from(path)].send(None, train, size)
}

impl FalconConnection {
    /// Binds the paths' sockets, and checks that a full packet gets to the target and back.
    pub fn open(engine: Initiator, manager: &TcpStream) -> Result<Self, Error> {
        let poller = Poller::new()?;
        let alarm = Alarm::new()?;
        let manager = manager.try_clone()?;
        let mut local = manager.local_addr()?;
        let target = manager.peer_addr()?;
        local.set_port(0);
        let sockets = (0..PATHS).map(|_| Socket::connect(local, target));
        let sockets = sockets.collect::<Result<Vec<_>, _>>()?;
        for (token, socket) in (0..).zip(&sockets) {
            poller.add(socket, token, Interest::READ)?;
        }
        poller.add(&alarm, ALARM, Interest::READ)?;
        poller.add_for_hang_up(&manager, MANAGER)?;
        let reporter = Reporter::default();
        let mut connection = Self { engine, poller, alarm, sockets, target, manager, reporter };
        connection.probe()?;
        Ok(connection)
    }

    /// Sends path probes until a full one is echoed. If only small ones are, the error blames the
    /// MTU, and if none is, the port.
    fn probe(&mut self) -> Result<(), Error> {
        let Initiator { endpoint, rejected, .. } = &mut self.engine;
        let mut largest = 0;
        for _ in 0..PROBE_ROUNDS {
            let start = self.alarm.now();
            for size in [SMALL_PROBE, MAX_PACKET] {
                udp::send(train_sender(&self.sockets), |wire| {
                    for path in 0..PATHS as u8 {
                        endpoint.probe(start, path, size, wire);
                    }
                });
            }
            while let Some(left) = (start + PROBE_INTERVAL).checked_sub(self.alarm.now()) {
                for &token in self.poller.wait(duration(left))?.tokens() {
                    let socket = self.sockets.get(token as usize).ok_or(Error::Closed)?;
                    udp::receive(socket, |packet, _| {
                        let echo = endpoint.receive(start, packet, rejected);
                        if let Some((_, Delivery::Probe(size))) = echo {
                            largest = largest.max(size);
                        }
                    });
                }
                if largest == MAX_PACKET {
                    return Ok(());
                }
            }
        }
        let ip_header = if self.target.ip().to_canonical().is_ipv4() { 20 } else { 40 };
        Err(match largest {
            0 => Error::NoUdp(self.target.port()),
            _ => Error::Mtu(ip_header + 8 + MAX_PACKET),
        })
    }
}

impl AsFd for FalconConnection {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.poller.as_fd()
    }
}

impl Drop for FalconConnection {
    /// Tells the target at once, as closing an NVMe/TCP queue would.
    fn drop(&mut self) {
        // This fails only if the connection has ended already.
        let _ = self.manager.shutdown(std::net::Shutdown::Both);
    }
}

impl Connection for FalconConnection {
    fn has_room(&self) -> bool {
        self.engine.has_room()
    }

    fn submit(&mut self, tag: Tag, tcmd: &Tcmd) {
        self.engine.submit(tag, tcmd);
    }

    fn transmit(&mut self, memory: &[u8]) -> Result<bool, Error> {
        let now = self.alarm.now();
        udp::send(train_sender(&self.sockets), |wire| self.engine.transmit(now, memory, wire));
        self.alarm.ring_by(self.engine.endpoint.deadline())?;
        Ok(false)
    }

    fn deadline(&mut self) -> Option<Instant> {
        self.alarm.watch()
    }

    fn retransmissions(&self) -> u64 {
        self.engine.endpoint.retransmissions()
    }

    fn oldest_command(&self) -> Option<u64> {
        self.engine.oldest_command()
    }

    fn receive(
        &mut self,
        memory: &mut [u8],
        done: &mut dyn FnMut(Tag, Outcome),
    ) -> Result<(), Error> {
        self.receive_responses(memory, &mut |tag, response| done(tag, response.outcome))
    }

    fn receive_responses(
        &mut self,
        memory: &mut [u8],
        done: &mut dyn FnMut(Tag, TargetResponse),
    ) -> Result<(), Error> {
        let ready = self.poller.wait(Duration::ZERO)?;
        self.alarm.take_due();
        let now = self.alarm.now();
        let mut result = Ok(());
        for &token in ready.tokens() {
            match token {
                ALARM => self.alarm.silence(),
                MANAGER => {}
                path => udp::receive(&self.sockets[path as usize], |packet, _| {
                    if result.is_ok() {
                        result = self.engine.receive(now, packet, memory, done);
                    }
                }),
            }
        }
        self.reporter.report(&self.engine.rejected, format_args!("for target {}", self.target));
        result?;
        self.engine.endpoint.expire(now)?;
        if ready.tokens().contains(&MANAGER) { Err(Error::Closed) } else { Ok(()) }
    }
}
