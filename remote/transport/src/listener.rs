//! A listening TCP socket in an event loop.

use std::io;
use std::net::{SocketAddr, TcpListener, TcpStream};

use vhost_nvme_sys::poller::{Interest, Poller};

/// A new connection, or why it could not be had.
pub type Accepted = io::Result<(TcpStream, SocketAddr)>;

/// Why a server cannot listen.
#[derive(Debug)]
pub enum ListenError {
    /// The address cannot be had.
    Bind {
        /// What was asked for.
        address: SocketAddr,
        /// Why it was refused.
        source: io::Error,
    },
    /// The socket cannot be added to the event loop.
    EventLoop(io::Error),
}

/// A listening socket that stops asking for attention while it cannot accept.
pub struct Listener {
    socket: TcpListener,
    /// Where it listens.
    pub address: SocketAddr,
    token: u64,
    paused: bool,
}

impl Listener {
    /// Adds `socket` to the poller, under `token`.
    pub fn watch(socket: TcpListener, poller: &Poller, token: u64) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        poller.add(&socket, token, Interest::READ)?;
        Ok(Self { address: socket.local_addr()?, socket, token, paused: false })
    }

    /// The next connection, if one waits. The outer error is the poller's.
    pub fn accept(&mut self, poller: &Poller) -> io::Result<Option<Accepted>> {
        match self.socket.accept() {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
            Err(error) => {
                // Most likely there is no descriptor to spare. The next tick tries again.
                self.paused = true;
                poller.modify(&self.socket, self.token, Interest::NOTHING)?;
                Ok(Some(Err(error)))
            }
            accepted => Ok(Some(accepted)),
        }
    }

    /// Resumes accepting, if a failure had paused it.
    pub fn tick(&mut self, poller: &Poller) -> io::Result<()> {
        if std::mem::take(&mut self.paused) {
            poller.modify(&self.socket, self.token, Interest::READ)?;
        }
        Ok(())
    }
}
