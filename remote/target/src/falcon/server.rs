//! The sockets: one for UDP, and one for each host's connection manager.

use std::collections::BTreeMap;
use std::io;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use vhost_nvme_sys::log_limiter::LogLimiter;
use vhost_nvme_sys::poller::{Interest, Poller};
use vhost_nvme_transport::fabrics::{QueueToken, Service};
use vhost_nvme_transport::falcon::endpoint::Broken;
use vhost_nvme_transport::falcon::security::{Reporter, reject};
use vhost_nvme_transport::falcon::time::{Alarm, earliest};
use vhost_nvme_transport::falcon::udp::{Peer, Socket};
use vhost_nvme_transport::falcon::wire::CID_MASK;
use vhost_nvme_transport::falcon::{PATHS, Rejected, TargetCertificate, security, udp};
use vhost_nvme_transport::listener::Listener;

use super::manager::Manager;
use super::session::{Received, Session};
use crate::Error;
use crate::subsystem::{Finished, Subsystem};

/// The most Falcon hosts. With NVMe/TCP's 512 connections, this leaves room for the store's files
/// under a limit of 1,024 descriptors.
const MAX_HOSTS: usize = 256;
/// How long a host has for its handshake and its Hello.
const GREETING_TIME: Duration = Duration::from_secs(10);

/// Our tokens in the poller and in the subsystem start here. A host's number, which ends in its
/// CID, makes two: one for its connection manager, and the next for its Falcon connection.
const FIRST_TOKEN: u64 = 1 << 63;
const LISTENER: u64 = u64::MAX;
const UDP: u64 = LISTENER - 1;
const ALARM: u64 = LISTENER - 2;

fn cid_of(token: u64) -> u32 {
    (token >> 1) as u32 & CID_MASK
}

/// One host that has connected to the connection manager.
struct Host {
    token: u64,
    address: SocketAddr,
    since: Instant,
    manager: Manager,
    /// Whether the manager has output that waits for its socket to be writable.
    blocked: bool,
    session: Option<Box<Session>>,
    /// Where each path's latest packet came from.
    paths: [Option<Peer>; PATHS],
    /// Whether it is in `Server::due`.
    due: bool,
}

impl Host {
    fn make_due(&mut self, due: &mut Vec<u32>) {
        if !std::mem::replace(&mut self.due, true) {
            due.push(cid_of(self.token));
        }
    }

    fn flush(&mut self, poller: &Poller) -> io::Result<()> {
        let write = self.manager.flush()?;
        if std::mem::replace(&mut self.blocked, write) != write {
            poller.modify(&self.manager.socket, self.token, Interest { read: true, write })?;
        }
        Ok(())
    }
}

/// The target's Falcon server.
pub(crate) struct Server {
    poller: Arc<Poller>,
    certificate: TargetCertificate,
    listener: Listener,
    socket: Socket,
    alarm: Alarm,
    /// The hosts, by the identifier (CID) of their Falcon connection.
    hosts: BTreeMap<u32, Host>,
    last_number: u64,
    /// The hosts whose sessions have work, longest waiting first.
    due: Vec<u32>,
    /// The hosts to be closed at the end of this turn.
    failed: Vec<(u32, io::Error)>,
    rejected: Rejected,
    reporter: Reporter,
    log_limiter: LogLimiter,
}

/// Binds the same port for TCP and for UDP.
fn bind(address: SocketAddr) -> io::Result<(TcpListener, Socket)> {
    let mut attempts = if address.port() == 0 { 16 } else { 1 };
    loop {
        let listener = TcpListener::bind(address)?;
        attempts -= 1;
        match Socket::listen(listener.local_addr()?) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse && attempts > 0 => {}
            socket => return Ok((listener, socket?)),
        }
    }
}

fn invalid(broken: Broken) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, broken)
}

impl Server {
    pub fn listen(
        address: SocketAddr,
        certificate: TargetCertificate,
        poller: Arc<Poller>,
    ) -> Result<Self, Error> {
        let (listener, socket) =
            bind(address).map_err(|source| Error::Listen { address, source })?;
        let listener = Listener::watch(listener, &poller, LISTENER)?;
        let alarm = Alarm::new()?;
        poller.add(&socket, UDP, Interest::READ)?;
        poller.add(&alarm, ALARM, Interest::READ)?;
        Ok(Self {
            poller,
            certificate,
            listener,
            socket,
            alarm,
            hosts: BTreeMap::new(),
            // CIDs start at random, so that a packet for an earlier process matches no connection.
            // It then counts as stale, not as forged.
            last_number: fastrand::u64(..u64::from(CID_MASK)),
            due: Vec::new(),
            failed: Vec::new(),
            rejected: Rejected::default(),
            reporter: Reporter::default(),
            log_limiter: LogLimiter::default(),
        })
    }

    pub fn address(&self) -> SocketAddr {
        self.listener.address
    }

    pub fn rejected(&self) -> Rejected {
        self.rejected
    }

    /// Whether a token of the poller or of a queue is one of this server's.
    pub fn owns(token: u64) -> bool {
        token >= FIRST_TOKEN
    }

    fn host(hosts: &mut BTreeMap<u32, Host>, token: u64) -> Option<&mut Host> {
        hosts.get_mut(&cid_of(token)).filter(|host| host.token == token & !1)
    }

    /// Attends to a descriptor that is ready.
    pub fn attend(
        &mut self,
        token: u64,
        subsystem: &mut Subsystem,
        now: Instant,
    ) -> io::Result<()> {
        match token {
            LISTENER => self.accept(subsystem, now)?,
            UDP => self.receive(),
            ALARM => {
                self.alarm.silence();
                self.make_all_due();
            }
            _ => {
                let Some(host) = Self::host(&mut self.hosts, token) else { return Ok(()) };
                let received =
                    host.manager.receive(cid_of(token), subsystem, now, self.alarm.now());
                // An alert or a refusal goes out before the socket is closed.
                let flushed = host.flush(&self.poller);
                match received.and_then(|session| flushed.map(|()| session)) {
                    Ok(None) => {}
                    Ok(Some(session)) => host.session = Some(Box::new(session)),
                    Err(error) => self.failed.push((cid_of(token), error)),
                }
            }
        }
        Ok(())
    }

    /// When a session next needs attention, even if no packet arrives.
    pub fn deadline(&mut self) -> Option<Instant> {
        self.alarm.watch()
    }

    /// Says whether the deadline has passed, and if so marks every session as having work.
    pub fn take_due(&mut self) -> bool {
        let is_due = self.alarm.take_due();
        if is_due {
            self.make_all_due();
        }
        is_due
    }

    fn make_all_due(&mut self) {
        for host in self.hosts.values_mut() {
            host.make_due(&mut self.due);
        }
    }

    /// Gives each UDP packet that has arrived to its session.
    fn receive(&mut self) {
        let now = self.alarm.now();
        udp::receive(&self.socket, |packet, from| {
            let Some(cid) = security::cid(packet, &mut self.rejected) else { return };
            let host = self.hosts.get_mut(&cid).filter(|host| host.session.is_some());
            let Some(host) = host.or_else(|| reject(&mut self.rejected.stale)) else { return };
            let Some(session) = &mut host.session else { return };
            match session.receive(now, packet, &mut self.rejected) {
                Ok(None) => {}
                Ok(Some(Received { path, probe })) => {
                    if let Some(size) = probe {
                        let back =
                            |_, train: &[u8], size| self.socket.send(Some(from), train, size);
                        udp::send(back, |wire| session.endpoint.probe(now, path, size, wire));
                    }
                    host.paths[usize::from(path)] = Some(*from);
                    host.make_due(&mut self.due);
                }
                Err(broken) => {
                    host.session = None;
                    self.failed.push((cid, invalid(broken)));
                }
            }
        });
    }

    /// Takes a command back from the store.
    pub fn finish(&mut self, finished: &Finished<'_>) {
        let token = finished.queue.0;
        let Some(host) = Self::host(&mut self.hosts, token) else { return };
        if token == host.token {
            let answered = host.manager.finish(finished.cid, finished.outcome);
            if let Err(error) = answered.and_then(|()| host.flush(&self.poller)) {
                self.failed.push((cid_of(token), error));
            }
        } else if let Some(session) = &mut host.session {
            session.finish(finished);
            host.make_due(&mut self.due);
        }
    }

    /// Closes the host whose association has ended.
    pub fn end(&mut self, queue: QueueToken, subsystem: &mut Subsystem) {
        if Self::host(&mut self.hosts, queue.0).is_some() {
            self.close(cid_of(queue.0), subsystem);
        }
    }

    fn close(&mut self, cid: u32, subsystem: &mut Subsystem) {
        let Some(host) = self.hosts.remove(&cid) else { return };
        if let Some([admin, _]) = host.manager.bindings {
            subsystem.disconnect(admin);
        }
        // A child process that is being started may hold a duplicate, which keeps it open.
        let _ = self.poller.remove(&host.manager.socket);
        let _ = host.manager.socket.shutdown(std::net::Shutdown::Both);
    }

    /// Runs the sessions that have work, and sends what they have to say.
    pub fn run(&mut self, subsystem: &mut Subsystem, instant: Instant) -> io::Result<()> {
        let mut deadline = None;
        let mut served = 0;
        let mut now = self.alarm.now();
        self.due.retain(|cid| {
            let Some(host) = self.hosts.get_mut(cid) else { return false };
            host.due = false;
            let Some(session) = &mut host.session else { return false };
            if let Err(broken) = session.endpoint.expire(now) {
                self.failed.push((*cid, invalid(broken)));
                return false;
            }
            let had_room = subsystem.has_room();
            session.work(subsystem, instant);
            let carry = |path: u8, train: &[u8], size| {
                let any = || host.paths.iter().flatten().next();
                if let to @ Some(_) = host.paths[usize::from(path)].as_ref().or_else(any) {
                    self.socket.send(to, train, size);
                }
            };
            now = self.alarm.now();
            udp::send(carry, |wire| session.transmit(now, wire));
            deadline = earliest([deadline, session.endpoint.deadline()]);
            host.due = session.waits_for_store();
            served += usize::from(host.due && had_room);
            host.due
        });
        // Hosts that found the store full keep their order. Those that were served and want more
        // go behind them, so that each gets a turn.
        self.due.rotate_left(served);
        while let Some((cid, error)) = self.failed.pop() {
            if let Some(host) = self.hosts.get(&cid)
                && error.kind() == io::ErrorKind::InvalidData
                && self.log_limiter.allow()
            {
                tracing::warn!("Falcon host {} is disconnected: {error}", host.address);
            }
            self.close(cid, subsystem);
        }
        self.alarm.ring_by(deadline)
    }

    pub fn tick(&mut self, now: Instant) -> io::Result<()> {
        for (&cid, host) in &mut self.hosts {
            if let Some(session) = &mut host.session {
                session.arena.shrink_if_idle();
            }
            if host.manager.bindings.is_none() && now.duration_since(host.since) > GREETING_TIME {
                self.failed.push((cid, io::ErrorKind::TimedOut.into()));
            }
        }
        self.reporter.report(&self.rejected, format_args!("on {}", self.listener.address));
        self.listener.tick(&self.poller)
    }

    fn accept(&mut self, subsystem: &mut Subsystem, now: Instant) -> io::Result<()> {
        let Some(accepted) = self.listener.accept(&self.poller)? else { return Ok(()) };
        let admitted =
            accepted.and_then(|(socket, address)| self.admit(socket, address, subsystem, now));
        if let Err(error) = admitted
            && self.log_limiter.allow()
        {
            tracing::warn!("cannot accept a Falcon host: {error}");
        }
        Ok(())
    }

    fn admit(
        &mut self,
        socket: TcpStream,
        address: SocketAddr,
        subsystem: &mut Subsystem,
        since: Instant,
    ) -> io::Result<()> {
        if self.hosts.len() >= MAX_HOSTS {
            // Silent connections must not keep real hosts out, so the oldest makes way.
            let ungreeted = self.hosts.values().filter(|host| host.manager.bindings.is_none());
            let full = || {
                io::Error::other(format!(
                    "{address} was refused, since hosts have all {MAX_HOSTS} connections"
                ))
            };
            let oldest = ungreeted.map(|host| host.token).min().ok_or_else(full)?;
            self.close(cid_of(oldest), subsystem);
        }
        let token = loop {
            self.last_number += 1;
            let token = FIRST_TOKEN | self.last_number << 1;
            if !self.hosts.contains_key(&cid_of(token)) {
                break token;
            }
        };
        socket.set_nonblocking(true)?;
        socket.set_nodelay(true)?;
        let tls = self.certificate.begin().map_err(io::Error::other)?;
        self.poller.add(&socket, token, Interest::READ)?;
        let manager = Manager::new(socket, tls, [token, token + 1].map(QueueToken));
        let (session, paths) = (None, [None; PATHS]);
        let host =
            Host { token, address, since, manager, blocked: false, session, paths, due: false };
        self.hosts.insert(cid_of(token), host);
        Ok(())
    }
}
