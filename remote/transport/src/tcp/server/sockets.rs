//! The listeners and sockets of an NVMe/TCP server.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::net::sockopt;
use vhost_nvme_sys::log_limiter::LogLimiter;
use vhost_nvme_sys::poller::{Interest, Poller};

use super::admission::Policy;
use super::connection::{Connection, Wait};
use super::peer::Peer;
use super::services::{DiscoveryService, Services};
use crate::fabrics::{Origin, Outcome, QueueToken, Service, Signal};
use crate::listener::{ListenError, Listener};
use crate::tcp::Security;

/// How long a socket is idle before TCP's own keep-alive starts. That finds a dead host which asked
/// for no keep-alive timeout.
const TCP_IDLE: Duration = Duration::from_secs(120);

/// The most connections that a server takes, unless it is told otherwise. It leaves room for a
/// store's files under the usual limit of 1,024 descriptors.
pub const MAX_CONNECTIONS: usize = 512;

/// The first listener's token in the poller. Those of the others follow it, and then the queues'.
/// Lower tokens are left to the server's owner.
pub const FIRST_TCP_TOKEN: u64 = 2;
/// The tokens kept for listeners.
const MAX_LISTENERS: u64 = 16;

/// The subsystem behind the sockets. A central discovery controller has none.
type Subsystem<'a> = Option<&'a mut dyn Service>;

/// An NVMe/TCP server. It owns its discovery controller, and borrows the subsystem for each call,
/// because a target shares that with its Falcon server.
pub struct Server<D> {
    poller: Arc<Poller>,
    listeners: Vec<Listener>,
    /// How many of the listeners, from the first, lead to the subsystem as well as to discovery.
    ports: usize,
    policy: Arc<Policy>,
    /// Whether only loopback addresses admit hosts.
    closed: bool,
    /// The most connections that it takes.
    pub max_connections: usize,
    /// The discovery controller. After changing it, call [`Self::signal`].
    pub discovery: D,
    peers: BTreeMap<QueueToken, Peer>,
    last_token: QueueToken,
    /// The peers to serve when the store finishes something, longest waiting first.
    due: VecDeque<QueueToken>,
    log_limiter: LogLimiter,
}

impl<D: DiscoveryService> Server<D> {
    /// Makes one with no listener. If it is `closed`, it admits hosts only at loopback addresses.
    pub fn new(
        security: Security,
        closed: bool,
        discovery: D,
        poller: Arc<Poller>,
    ) -> io::Result<Self> {
        Ok(Self {
            poller,
            last_token: QueueToken(FIRST_TCP_TOKEN + MAX_LISTENERS),
            listeners: Vec::new(),
            ports: 0,
            policy: Arc::new(Policy::new(security)?),
            closed,
            max_connections: MAX_CONNECTIONS,
            discovery,
            peers: BTreeMap::new(),
            due: VecDeque::new(),
            log_limiter: LogLimiter::default(),
        })
    }

    /// Adds a listener that leads only to the discovery controller, and returns its address.
    pub fn listen(&mut self, address: SocketAddr) -> Result<SocketAddr, ListenError> {
        let index = self.listeners.len() as u64;
        let socket = match index {
            MAX_LISTENERS.. => Err(io::Error::other("there are too many listeners")),
            _ => TcpListener::bind(address),
        };
        let socket = socket.map_err(|source| ListenError::Bind { address, source })?;
        let listener = Listener::watch(socket, &self.poller, FIRST_TCP_TOKEN + index);
        self.listeners.push(listener.map_err(ListenError::EventLoop)?);
        Ok(self.listeners[index as usize].address)
    }

    /// Sends the discovery controller's events, and closes the queues that it has ended.
    pub fn signal(&mut self, now: Instant) {
        while let Some((token, signal)) = self.discovery.take_signal() {
            let Some(peer) = self.peers.get_mut(&token) else { continue };
            match signal {
                Signal::Event { cid, result } => peer.connection.report(cid, result),
                Signal::End => {
                    peer.connection.end(&mut Services::new(None, &mut self.discovery), now);
                }
            }
            self.serve(token, false, None, now);
        }
    }

    /// Listens for the subsystem's hosts at `addresses`. Call it before [`Self::listen`].
    pub fn open_ports(&mut self, addresses: &[SocketAddr]) -> Result<(), ListenError> {
        self.ports = addresses.len();
        addresses.iter().try_for_each(|&address| self.listen(address).map(drop))
    }

    /// The subsystem's addresses.
    pub fn addresses(&self) -> impl Iterator<Item = SocketAddr> {
        self.listeners[..self.ports].iter().map(|listener| listener.address)
    }

    /// Attends to the descriptor that the poller reports as ready under `token`.
    pub fn attend(&mut self, token: u64, subsystem: Subsystem<'_>, now: Instant) -> io::Result<()> {
        if token < FIRST_TCP_TOKEN + MAX_LISTENERS {
            self.accept((token - FIRST_TCP_TOKEN) as usize, subsystem, now)?;
        } else {
            self.serve(QueueToken(token), true, subsystem, now);
        }
        self.signal(now);
        Ok(())
    }

    /// Enforces timeouts. Call it twice a second.
    pub fn tick(&mut self, subsystem: Subsystem<'_>, now: Instant) -> io::Result<()> {
        self.expire(subsystem, now)?;
        self.signal(now);
        Ok(())
    }

    /// Closes a queue whose association has ended.
    pub fn end(&mut self, token: QueueToken, subsystem: &mut dyn Service, now: Instant) {
        if let Some(peer) = self.peers.get_mut(&token) {
            peer.connection.end(&mut Services::new(Some(subsystem), &mut self.discovery), now);
            self.serve(token, false, Some(subsystem), now);
        }
    }

    /// Lets one peer move bytes and run commands, and closes it if its socket has failed.
    fn serve(
        &mut self,
        token: QueueToken,
        ready: bool,
        mut subsystem: Subsystem<'_>,
        now: Instant,
    ) {
        let Some(peer) = self.peers.get_mut(&token) else { return };
        let services = &mut Services::new(subsystem.as_deref_mut(), &mut self.discovery);
        let served = peer.serve(ready, services, &mut self.log_limiter, now);
        match served.and_then(|()| peer.watch(&self.poller, token)) {
            Ok(()) if peer.wait == Wait::Store => peer.make_due(token, &mut self.due),
            Ok(()) => {}
            Err(error) => {
                if error.kind() == io::ErrorKind::PermissionDenied && self.log_limiter.allow() {
                    tracing::warn!("the connection from {} was refused: {error}", peer.address);
                } else {
                    tracing::debug!("the connection from {} is closed: {error}", peer.address);
                }
                self.close(token, subsystem, now);
            }
        }
    }

    fn close(&mut self, token: QueueToken, subsystem: Subsystem<'_>, now: Instant) {
        if let Some(mut peer) = self.peers.remove(&token) {
            peer.connection.end(&mut Services::new(subsystem, &mut self.discovery), now);
            if !peer.connection.output().is_empty() {
                // A reset stands in for a C2HTermReq that cannot be sent (section 3.5.1).
                let _ = sockopt::set_socket_linger(&*peer.wire.socket, Some(Duration::ZERO));
            }
            // A child process that is being started may hold a duplicate, which keeps it watched.
            let _ = self.poller.remove(&*peer.wire.socket);
        }
    }

    /// Answers a command of `queue` that was pending, as [`Connection::finish`] does. The answer is
    /// sent by the next [`Self::resume`].
    pub fn finish(
        &mut self,
        queue: QueueToken,
        cid: u16,
        outcome: Outcome,
        length: usize,
        copy_data: impl FnOnce(&mut [u8]),
    ) {
        if let Some(peer) = self.peers.get_mut(&queue) {
            peer.connection.finish(cid, outcome, length, copy_data);
            peer.make_due(queue, &mut self.due);
        }
    }

    /// Serves the peers that waited for the store.
    pub fn resume(&mut self, subsystem: &mut dyn Service, now: Instant) {
        // Peers that find the store full keep their order. Those that are served and want more go
        // behind them, so that each gets a turn.
        let mut served = 0;
        for _ in 0..self.due.len() {
            let Some(token) = self.due.pop_front() else { break };
            let Some(peer) = self.peers.get_mut(&token) else { continue };
            peer.due = false;
            let had_room = subsystem.has_room();
            self.serve(token, false, Some(subsystem), now);
            served += usize::from(had_room && self.due.back() == Some(&token));
        }
        self.due.rotate_left(served);
    }

    fn expire(&mut self, mut subsystem: Subsystem<'_>, now: Instant) -> io::Result<()> {
        self.discovery.tick(now);
        let peers = self.peers.iter_mut();
        let late = peers.filter_map(|(&token, peer)| peer.connection.tick(now).then_some(token));
        for token in late.collect::<Vec<_>>() {
            self.close(token, subsystem.as_deref_mut(), now);
        }
        self.listeners.iter_mut().try_for_each(|listener| listener.tick(&self.poller))
    }

    fn accept(
        &mut self,
        index: usize,
        mut subsystem: Subsystem<'_>,
        now: Instant,
    ) -> io::Result<()> {
        for _ in 0..16 {
            let Some(accepted) = self.listeners[index].accept(&self.poller)? else { break };
            let admitted = accepted.and_then(|(socket, address)| {
                self.admit(socket, address, index, subsystem.as_deref_mut(), now)
            });
            let Err(error) = admitted else { continue };
            if self.log_limiter.allow() {
                tracing::warn!("cannot accept a connection: {error}");
            }
            break;
        }
        Ok(())
    }

    /// Makes a peer of a socket that the listener with this index has accepted, if there is room.
    fn admit(
        &mut self,
        socket: TcpStream,
        address: SocketAddr,
        listener: usize,
        subsystem: Subsystem<'_>,
        now: Instant,
    ) -> io::Result<()> {
        let most = self.max_connections;
        if self.peers.len() >= most {
            // Silent connections must not keep real hosts out, so the oldest makes way.
            let peers = self.peers.iter();
            let unbound =
                peers.filter_map(|(&token, peer)| Some((peer.connection.unbound_since()?, token)));
            let Some((_, oldest)) = unbound.min() else {
                if self.log_limiter.allow() {
                    tracing::warn!(
                        "the connection from {address} was refused: hosts have all {most} \
                         connections; disconnect one, or give them fewer queues (nvme connect \
                         --nr-io-queues)"
                    );
                }
                return Ok(());
            };
            if self.log_limiter.allow() {
                tracing::warn!(
                    "the connection from {} was closed before its Connect, to make way for {address}: \
                     all {most} connections are in use",
                    self.peers[&oldest].address
                );
            }
            self.close(oldest, subsystem, now);
        }
        socket.set_nonblocking(true)?;
        socket.set_nodelay(true)?;
        sockopt::set_socket_keepalive(&socket, true)?;
        sockopt::set_tcp_keepidle(&socket, TCP_IDLE)?;
        self.last_token.0 += 1;
        let token = self.last_token;
        let local = socket.local_addr()?.ip().to_canonical();
        let closed = self.closed && !local.is_loopback();
        self.poller.add(&socket, token.0, Interest::READ)?;
        // This keeps the interface of a link-local address.
        let mut peer = address;
        peer.set_ip(address.ip().to_canonical());
        let port_id = (listener < self.ports).then_some(listener as u16 + 1);
        let origin = Origin { peer, local, port_id, closed };
        let connection = Connection::new(token, origin, self.policy.clone(), now);
        self.peers.insert(token, Peer::new(socket, address, connection, self.policy.clone()));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;
    use crate::testing::no_discovery::NoDiscovery;
    use crate::testing::sockets::{assert_reset, fill};

    #[test]
    fn a_connection_is_reset_if_its_termination_request_cannot_be_sent() {
        let (poller, now) = (Arc::new(Poller::new().unwrap()), Instant::now());
        let mut server =
            Server::new(Security::default(), false, NoDiscovery, poller.clone()).unwrap();
        server.open_ports(&["127.0.0.1:0".parse().unwrap()]).unwrap();
        let mut host = TcpStream::connect(server.listeners[0].address).unwrap();
        let turn = |server: &mut Server<_>| {
            let token = poller.wait(Duration::from_secs(60)).unwrap().tokens()[0];
            server.attend(token, None, now).unwrap();
        };
        turn(&mut server);
        server.peers.values().for_each(|peer| fill(&peer.wire.socket));
        host.write_all(&[0xff; 128]).unwrap();
        turn(&mut server);
        server.tick(None, now + Duration::from_secs(30)).unwrap();
        assert_reset(host);
    }
}
