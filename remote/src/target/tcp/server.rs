//! The sockets.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::net::sockopt;

use super::connection::{Connection, Wait};
use super::gate::{Gate, Policy};
use super::peer::Peer;
use super::services::Services;
use crate::discovery::{self, Origin, Signal};
use crate::poller::{Interest, Poller};
use crate::target::Error;
use crate::target::listener::Listener;
use crate::target::subsystem::{Finished, MAX_CONNECTIONS, QueueToken, Subsystem};
use crate::tcp::Security;
use crate::throttle::Throttle;

/// TCP's own keep-alive finds a dead host that asked for no keep-alive timeout.
const TCP_IDLE: Duration = Duration::from_secs(120);

/// The first listener's token in the poller. Those of the others follow it, and then the queues'.
const LISTENER: u64 = crate::target::FIRST_TCP_TOKEN;
/// The tokens kept for listeners.
const MAX_LISTENERS: u64 = 16;

/// The subsystem behind the sockets. A central discovery controller has none.
type Behind<'a, 'b> = &'a mut Option<&'b mut Subsystem>;

pub(crate) struct Server {
    poller: Arc<Poller>,
    listeners: Vec<Listener>,
    /// How many of the listeners, from the first, lead to the subsystem as well as to discovery.
    ports: usize,
    policy: Arc<Policy>,
    /// Whether only loopback addresses admit hosts.
    closed: bool,
    pub max_connections: usize,
    /// After changing it, call [`Self::signal`].
    pub discovery: discovery::Controller,
    peers: BTreeMap<QueueToken, Peer>,
    last_token: QueueToken,
    /// The peers to serve when the store finishes something, longest waiting first.
    due: VecDeque<QueueToken>,
    throttle: Throttle,
}

/// For a server that has no subsystem, or work that does not concern it.
impl Server {
    pub fn new(
        security: Security,
        closed: bool,
        discovery: discovery::Controller,
        poller: Arc<Poller>,
    ) -> io::Result<Self> {
        Ok(Self {
            poller,
            last_token: QueueToken(LISTENER + MAX_LISTENERS),
            listeners: Vec::new(),
            ports: 0,
            policy: Arc::new(Policy::new(security)?),
            closed,
            max_connections: MAX_CONNECTIONS,
            discovery,
            peers: BTreeMap::new(),
            due: VecDeque::new(),
            throttle: Throttle::default(),
        })
    }

    /// Adds a listener that leads only to the discovery controller, and returns its address.
    pub fn listen(&mut self, address: SocketAddr) -> Result<SocketAddr, Error> {
        let index = self.listeners.len() as u64;
        let socket = match index {
            MAX_LISTENERS.. => Err(io::Error::other("there are too many listeners")),
            _ => TcpListener::bind(address),
        };
        let socket = socket.map_err(|source| Error::Listen { address, source })?;
        self.listeners.push(Listener::watch(socket, &self.poller, LISTENER + index)?);
        Ok(self.listeners[index as usize].address)
    }

    /// Attends to a token of the poller's, or with none to the passing of time.
    pub fn turn(&mut self, token: Option<u64>, now: Instant) -> io::Result<()> {
        self.turn_with(token, &mut None, now)
    }

    /// Sends the discovery controller's events, and closes the queues that it has ended.
    pub fn signal(&mut self, now: Instant) {
        while let Some((token, signal)) = self.discovery.take_signal() {
            let Some(peer) = self.peers.get_mut(&QueueToken(token)) else { continue };
            match signal {
                Signal::Event { cid, result } => peer.connection.report(cid, result),
                Signal::End => {
                    peer.connection.end(&mut Services::new(&mut None, &mut self.discovery), now);
                }
            }
            self.serve(QueueToken(token), false, &mut None, now);
        }
    }
}

impl Server {
    /// Listens for the subsystem's hosts. It comes before any other listener.
    pub(in crate::target) fn open_ports(&mut self, addresses: &[SocketAddr]) -> Result<(), Error> {
        self.ports = addresses.len();
        addresses.iter().try_for_each(|&address| self.listen(address).map(drop))
    }

    /// The subsystem's addresses.
    pub(in crate::target) fn addresses(&self) -> impl Iterator<Item = SocketAddr> {
        self.listeners[..self.ports].iter().map(|listener| listener.address)
    }

    /// Attends to a descriptor that is ready.
    pub(in crate::target) fn attend(
        &mut self,
        token: u64,
        subsystem: &mut Subsystem,
        now: Instant,
    ) -> io::Result<()> {
        self.turn_with(Some(token), &mut Some(subsystem), now)
    }

    pub(in crate::target) fn tick(
        &mut self,
        subsystem: &mut Subsystem,
        now: Instant,
    ) -> io::Result<()> {
        self.turn_with(None, &mut Some(subsystem), now)
    }

    fn turn_with(&mut self, token: Option<u64>, subsystem: Behind, now: Instant) -> io::Result<()> {
        match token {
            None => self.expire(subsystem, now)?,
            Some(token) if token < LISTENER + MAX_LISTENERS => {
                self.accept((token - LISTENER) as usize, subsystem, now)?;
            }
            Some(token) => self.serve(QueueToken(token), true, subsystem, now),
        }
        self.signal(now);
        Ok(())
    }

    /// Closes a queue whose association has ended.
    pub(in crate::target) fn end(
        &mut self,
        token: QueueToken,
        subsystem: &mut Subsystem,
        now: Instant,
    ) {
        if let Some(peer) = self.peers.get_mut(&token) {
            let subsystem = &mut Some(subsystem);
            peer.connection.end(&mut Services::new(subsystem, &mut self.discovery), now);
            self.serve(token, false, subsystem, now);
        }
    }

    fn serve(&mut self, token: QueueToken, ready: bool, subsystem: Behind, now: Instant) {
        let Some(peer) = self.peers.get_mut(&token) else { return };
        let services = &mut Services::new(subsystem, &mut self.discovery);
        let served = peer.serve(ready, services, &mut self.throttle, now);
        match served.and_then(|()| peer.watch(&self.poller, token)) {
            Ok(()) if peer.wait == Wait::Store => peer.make_due(token, &mut self.due),
            Ok(()) => {}
            Err(error) => {
                if error.kind() == io::ErrorKind::PermissionDenied && self.throttle.allow() {
                    tracing::warn!("the connection from {} was refused: {error}", peer.address);
                } else {
                    tracing::debug!("the connection from {} is closed: {error}", peer.address);
                }
                self.close(token, subsystem, now);
            }
        }
    }

    fn close(&mut self, token: QueueToken, subsystem: Behind, now: Instant) {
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

    /// Takes a command back from the store.
    pub(in crate::target) fn finish(&mut self, finished: &Finished<'_>) {
        if let Some(peer) = self.peers.get_mut(&finished.queue) {
            peer.connection.finish(finished);
            peer.make_due(finished.queue, &mut self.due);
        }
    }

    /// Serves the peers that waited for the store.
    pub(in crate::target) fn resume(&mut self, subsystem: &mut Subsystem, now: Instant) {
        // Those that find no room keep their order, and the last to have had some goes behind them.
        let mut fed = 0;
        for _ in 0..self.due.len() {
            let Some(token) = self.due.pop_front() else { break };
            let Some(peer) = self.peers.get_mut(&token) else { continue };
            peer.due = false;
            let had_room = subsystem.has_room();
            self.serve(token, false, &mut Some(subsystem), now);
            fed += usize::from(had_room && self.due.back() == Some(&token));
        }
        self.due.rotate_left(fed);
    }

    fn expire(&mut self, subsystem: Behind, now: Instant) -> io::Result<()> {
        self.discovery.tick(now);
        let peers = self.peers.iter_mut();
        let late = peers.filter_map(|(&token, peer)| peer.connection.tick(now).then_some(token));
        for token in late.collect::<Vec<_>>() {
            self.close(token, subsystem, now);
        }
        self.listeners.iter_mut().try_for_each(|listener| listener.tick(&self.poller))
    }

    fn accept(&mut self, index: usize, subsystem: Behind, now: Instant) -> io::Result<()> {
        for _ in 0..16 {
            let Some(accepted) = self.listeners[index].accept(&self.poller)? else { break };
            let admitted =
                accepted.and_then(|accepted| self.admit(accepted, index, subsystem, now));
            let Err(error) = admitted else { continue };
            if self.throttle.allow() {
                tracing::warn!("cannot accept a connection: {error}");
            }
            break;
        }
        Ok(())
    }

    fn admit(
        &mut self,
        (socket, address): (TcpStream, SocketAddr),
        listener: usize,
        subsystem: Behind,
        now: Instant,
    ) -> io::Result<()> {
        let most = self.max_connections;
        if self.peers.len() >= most {
            // Silent connections must not keep real hosts out, so the oldest makes way.
            let peers = self.peers.iter();
            let unbound =
                peers.filter_map(|(&token, peer)| Some((peer.connection.unbound_since()?, token)));
            let Some((_, oldest)) = unbound.min() else {
                if self.throttle.allow() {
                    tracing::warn!(
                        "the connection from {address} was refused: hosts have all {most} \
                         connections; disconnect one, or give them fewer queues (nvme connect \
                         --nr-io-queues)"
                    );
                }
                return Ok(());
            };
            if self.throttle.allow() {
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
        let connection =
            Connection::new(token, origin, Gate::new(self.policy.clone(), closed), now);
        self.peers.insert(token, Peer::new(socket, address, connection, self.policy.clone()));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;
    use crate::target::backend::Backend;
    use crate::tcp::wire::tests::{assert_reset, fill};
    use vhost_nvme_store::{MemoryStore, Settings};

    #[test]
    fn a_connection_is_reset_if_its_termination_request_cannot_be_sent() {
        let settings =
            Settings { capacity: Some(1 << 30), block_size: None, metadata: None, nqn: None };
        let subsystem = &mut Subsystem::new(
            Backend::in_memory(MemoryStore::new(&settings).unwrap()),
            Vec::new(),
        );
        let (poller, now) = (Arc::new(Poller::new().unwrap()), Instant::now());
        let discovery = discovery::Controller::new(Default::default());
        let mut server =
            Server::new(Security::default(), false, discovery, poller.clone()).unwrap();
        server.open_ports(&["127.0.0.1:0".parse().unwrap()]).unwrap();
        let mut host = TcpStream::connect(server.listeners[0].address).unwrap();
        let mut turn = |server: &mut Server| {
            let token = poller.wait(Duration::from_secs(60)).unwrap().tokens()[0];
            server.attend(token, subsystem, now).unwrap();
        };
        turn(&mut server);
        server.peers.values().for_each(|peer| fill(&peer.wire.socket));
        host.write_all(&[0xff; 128]).unwrap();
        turn(&mut server);
        server.tick(subsystem, now + Duration::from_secs(30)).unwrap();
        assert_reset(host);
    }
}
