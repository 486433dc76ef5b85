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
use crate::poller::{Interest, Poller};
use crate::target::Error;
use crate::target::listener::Listener;
use crate::target::subsystem::{Finished, QueueToken, Subsystem};
use crate::tcp::Security;
use crate::throttle::Throttle;

/// Leaves room for the store's files under the usual limit of 1,024 descriptors.
const MAX_CONNECTIONS: usize = 512;

/// TCP's own keep-alive finds a dead host that asked for no keep-alive timeout.
const TCP_IDLE: Duration = Duration::from_secs(120);

/// The first listener's token in the poller. Those of the others follow it, and then the queues'.
const LISTENER: u64 = crate::target::FIRST_TCP_TOKEN;

pub(in crate::target) struct Server {
    poller: Arc<Poller>,
    listeners: Vec<Listener>,
    policy: Arc<Policy>,
    /// Whether only loopback addresses admit hosts.
    closed: bool,
    peers: BTreeMap<QueueToken, Peer>,
    last_token: QueueToken,
    /// The peers to serve when the store finishes something, longest waiting first.
    due: VecDeque<QueueToken>,
    throttle: Throttle,
}

impl Server {
    pub fn listen(
        addresses: &[SocketAddr],
        security: Security,
        closed: bool,
        poller: Arc<Poller>,
    ) -> Result<Self, Error> {
        let mut listeners = Vec::new();
        for (token, &address) in (LISTENER..).zip(addresses) {
            let socket =
                TcpListener::bind(address).map_err(|source| Error::Listen { address, source })?;
            listeners.push(Listener::watch(socket, &poller, token)?);
        }
        Ok(Self {
            poller,
            last_token: QueueToken(LISTENER + listeners.len() as u64),
            listeners,
            policy: Arc::new(Policy::new(security)?),
            closed,
            peers: BTreeMap::new(),
            due: VecDeque::new(),
            throttle: Throttle::default(),
        })
    }

    pub fn addresses(&self) -> impl Iterator<Item = SocketAddr> {
        self.listeners.iter().map(|listener| listener.address)
    }

    /// Attends to a descriptor that is ready.
    pub fn attend(
        &mut self,
        token: u64,
        subsystem: &mut Subsystem,
        now: Instant,
    ) -> io::Result<()> {
        match (token - LISTENER) as usize {
            index if index < self.listeners.len() => self.accept(index, subsystem, now)?,
            _ => self.serve(QueueToken(token), true, subsystem, now),
        }
        Ok(())
    }

    /// Closes a queue whose association has ended.
    pub fn end(&mut self, token: QueueToken, subsystem: &mut Subsystem, now: Instant) {
        if let Some(peer) = self.peers.get_mut(&token) {
            peer.connection.end(subsystem, now);
            self.serve(token, false, subsystem, now);
        }
    }

    fn serve(&mut self, token: QueueToken, ready: bool, subsystem: &mut Subsystem, now: Instant) {
        let Some(peer) = self.peers.get_mut(&token) else { return };
        let served = peer.serve(ready, subsystem, &mut self.throttle, now);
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

    fn close(&mut self, token: QueueToken, subsystem: &mut Subsystem, now: Instant) {
        if let Some(mut peer) = self.peers.remove(&token) {
            peer.connection.end(subsystem, now);
            if !peer.connection.output().is_empty() {
                // A reset stands in for a C2HTermReq that cannot be sent (section 3.5.1).
                let _ = sockopt::set_socket_linger(&*peer.wire.socket, Some(Duration::ZERO));
            }
            // A child process that is being started may hold a duplicate, which keeps it watched.
            let _ = self.poller.remove(&*peer.wire.socket);
        }
    }

    /// Takes a command back from the store.
    pub fn finish(&mut self, finished: &Finished<'_>) {
        if let Some(peer) = self.peers.get_mut(&finished.queue) {
            peer.connection.finish(finished);
            peer.make_due(finished.queue, &mut self.due);
        }
    }

    /// Serves the peers that waited for the store.
    pub fn resume(&mut self, subsystem: &mut Subsystem, now: Instant) {
        // Those that find no room keep their order, and the last to have had some goes behind them.
        let mut fed = 0;
        for _ in 0..self.due.len() {
            let Some(token) = self.due.pop_front() else { break };
            let Some(peer) = self.peers.get_mut(&token) else { continue };
            peer.due = false;
            let had_room = subsystem.has_room();
            self.serve(token, false, subsystem, now);
            fed += usize::from(had_room && self.due.back() == Some(&token));
        }
        self.due.rotate_left(fed);
    }

    pub fn tick(&mut self, subsystem: &mut Subsystem, now: Instant) -> io::Result<()> {
        let peers = self.peers.iter_mut();
        let late = peers.filter_map(|(&token, peer)| peer.connection.tick(now).then_some(token));
        for token in late.collect::<Vec<_>>() {
            self.close(token, subsystem, now);
        }
        self.listeners.iter_mut().try_for_each(|listener| listener.tick(&self.poller))
    }

    fn accept(&mut self, index: usize, subsystem: &mut Subsystem, now: Instant) -> io::Result<()> {
        for _ in 0..16 {
            let Some(accepted) = self.listeners[index].accept(&self.poller)? else { break };
            let admitted =
                accepted.and_then(|(socket, address)| self.admit(socket, address, subsystem, now));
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
        socket: TcpStream,
        address: SocketAddr,
        subsystem: &mut Subsystem,
        now: Instant,
    ) -> io::Result<()> {
        if self.peers.len() >= MAX_CONNECTIONS {
            // Silent connections must not keep real hosts out, so the oldest makes way.
            let peers = self.peers.iter();
            let unbound =
                peers.filter_map(|(&token, peer)| Some((peer.connection.unbound_since()?, token)));
            let full = || io::Error::other(format!("hosts have all {MAX_CONNECTIONS} connections"));
            let (_, oldest) = unbound.min().ok_or_else(full)?;
            self.close(oldest, subsystem, now);
        }
        socket.set_nonblocking(true)?;
        socket.set_nodelay(true)?;
        sockopt::set_socket_keepalive(&socket, true)?;
        sockopt::set_tcp_keepidle(&socket, TCP_IDLE)?;
        self.last_token.0 += 1;
        let token = self.last_token;
        let closed = self.closed && !socket.local_addr()?.ip().to_canonical().is_loopback();
        self.poller.add(&socket, token.0, Interest::READ)?;
        let connection = Connection::new(token, Gate::new(self.policy.clone(), closed), now);
        self.peers.insert(token, Peer::new(socket, address, connection, self.policy.clone()));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;
    use crate::store::{MemoryStore, Settings};
    use crate::target::backend::Backend;
    use crate::tcp::wire::tests::{assert_reset, fill};

    #[test]
    fn a_connection_is_reset_if_its_termination_request_cannot_be_sent() {
        let settings =
            Settings { capacity: Some(1 << 30), block_size: None, metadata: None, nqn: None };
        let subsystem =
            &mut Subsystem::new(Backend::inline(MemoryStore::new(&settings).unwrap()), Vec::new());
        let (poller, now) = (Arc::new(Poller::new().unwrap()), Instant::now());
        let addresses = ["127.0.0.1:0".parse().unwrap()];
        let mut server =
            Server::listen(&addresses, Security::default(), false, poller.clone()).unwrap();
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
