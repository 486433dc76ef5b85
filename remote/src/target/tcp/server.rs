//! The sockets.

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::net::sockopt;

use super::connection::{Complaint, Connection, Wait};
use crate::poller::{Interest, Poller};
use crate::target::Error;
use crate::target::subsystem::{Finished, QueueToken, Subsystem};
use crate::throttle::Throttle;

/// Leaves room for the store's files under the usual limit of 1,024 descriptors.
const MAX_CONNECTIONS: usize = 512;

/// How many times a connection may read, or refill its output, before the others have a turn.
const ROUNDS: usize = 4;

/// TCP's own keep-alive finds a dead host that asked for no keep-alive timeout.
const TCP_IDLE: Duration = Duration::from_secs(120);

/// Our first token in the poller. Those of the queues follow it.
const LISTENER: u64 = crate::target::FIRST_TCP_TOKEN;

const NOTHING: Interest = Interest { read: false, write: false };

struct Peer {
    socket: TcpStream,
    address: SocketAddr,
    connection: Connection,
    wait: Wait,
    interest: Interest,
    /// Whether it is in `Server::due`.
    due: bool,
}

pub(in crate::target) struct Server {
    poller: Arc<Poller>,
    listener: TcpListener,
    address: SocketAddr,
    accepting: bool,
    peers: BTreeMap<QueueToken, Peer>,
    last_token: QueueToken,
    /// The peers to serve when the store finishes something, longest waiting first.
    due: VecDeque<QueueToken>,
    throttle: Throttle,
}

fn is_transient(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted)
}

impl Peer {
    /// Reads once, and says whether there may be more.
    fn receive(&mut self) -> io::Result<bool> {
        let room = self.connection.input();
        let wanted = room.len();
        match self.socket.read(room) {
            Ok(0) => Err(io::ErrorKind::UnexpectedEof.into()),
            Ok(count) => {
                self.connection.received(count);
                Ok(count == wanted)
            }
            Err(error) if is_transient(&error) => Ok(false),
            Err(error) => Err(error),
        }
    }

    fn send(&mut self) -> io::Result<()> {
        if !self.connection.output().is_empty() {
            match self.socket.write(self.connection.output()) {
                Ok(count) => self.connection.sent(count),
                Err(error) if is_transient(&error) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Moves bytes and runs commands. An error means that the socket is to be closed.
    fn serve(
        &mut self,
        mut readable: bool,
        subsystem: &mut Subsystem,
        throttle: &mut Throttle,
        now: Instant,
    ) -> io::Result<()> {
        if readable && self.interest == NOTHING {
            // Only an error or a hang-up is reported unasked.
            return Err(io::ErrorKind::ConnectionReset.into());
        }
        for _ in 0..ROUNDS {
            if readable && matches!(self.wait, Wait::Input | Wait::Ended) {
                readable = self.receive()?;
            }
            self.wait = self.connection.process(subsystem, now).unwrap_or_else(|complaint| {
                self.log(complaint, throttle);
                Wait::Ended
            });
            if self.wait == Wait::Input && readable {
                continue;
            }
            self.send()?;
            if self.wait != Wait::Output || !self.connection.output().is_empty() {
                break;
            }
        }
        if self.wait == Wait::Input && readable {
            self.send()?;
        }
        // Closing now, with input unread, could reset the connection and lose its last words.
        if self.wait == Wait::Ended && self.connection.output().is_empty() {
            self.socket.shutdown(Shutdown::Write)?;
        }
        Ok(())
    }

    fn log(&self, complaint: Complaint, throttle: &mut Throttle) {
        match complaint {
            _ if !throttle.allow() => {}
            Complaint::Ours(fatal) => tracing::warn!(
                "{} sent something that is not valid NVMe/TCP and is disconnected: {:?} ({})",
                self.address,
                fatal.status,
                fatal.information
            ),
            Complaint::Theirs => {
                tracing::warn!("{} reported a fatal NVMe/TCP error", self.address)
            }
        }
    }

    fn watch(&mut self, poller: &Poller, token: QueueToken) -> io::Result<()> {
        let interest = Interest {
            read: matches!(self.wait, Wait::Input | Wait::Ended),
            write: self.wait == Wait::Output || !self.connection.output().is_empty(),
        };
        if std::mem::replace(&mut self.interest, interest) != interest {
            poller.modify(&self.socket, token.0, interest)?;
        }
        Ok(())
    }

    fn make_due(&mut self, token: QueueToken, due: &mut VecDeque<QueueToken>) {
        if !std::mem::replace(&mut self.due, true) {
            due.push_back(token);
        }
    }
}

impl Server {
    pub fn listen(address: SocketAddr, poller: Arc<Poller>) -> Result<Self, Error> {
        let listener =
            TcpListener::bind(address).map_err(|source| Error::Listen { address, source })?;
        listener.set_nonblocking(true)?;
        poller.add(&listener, LISTENER, Interest::READ)?;
        Ok(Self {
            poller,
            address: listener.local_addr()?,
            listener,
            accepting: true,
            peers: BTreeMap::new(),
            last_token: QueueToken(LISTENER),
            due: VecDeque::new(),
            throttle: Throttle::default(),
        })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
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
                tracing::debug!("the connection from {} is closed: {error}", peer.address);
                self.close(token, subsystem, now);
            }
        }
    }

    fn close(&mut self, token: QueueToken, subsystem: &mut Subsystem, now: Instant) {
        if let Some(mut peer) = self.peers.remove(&token) {
            peer.connection.end(subsystem, now);
            // A child process that is being started may hold a duplicate, which keeps it watched.
            let _ = self.poller.remove(&peer.socket);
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
        if !std::mem::replace(&mut self.accepting, true) {
            self.poller.modify(&self.listener, LISTENER, Interest::READ)?;
        }
        Ok(())
    }

    fn accept(&mut self, subsystem: &mut Subsystem, now: Instant) -> io::Result<()> {
        for _ in 0..16 {
            let error = match self.listener.accept() {
                Ok((socket, address)) => match self.admit(socket, address, subsystem, now) {
                    Ok(()) => continue,
                    Err(error) => error,
                },
                Err(error) if is_transient(&error) => break,
                Err(error) => {
                    // Most likely there is no descriptor to spare. The next tick tries again.
                    self.accepting = false;
                    self.poller.modify(&self.listener, LISTENER, NOTHING)?;
                    error
                }
            };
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
        let (token, interest) = (self.last_token, Interest::READ);
        self.poller.add(&socket, token.0, interest)?;
        let connection = Connection::new(token, now);
        self.peers.insert(
            token,
            Peer { socket, address, connection, wait: Wait::Input, interest, due: false },
        );
        Ok(())
    }
}
