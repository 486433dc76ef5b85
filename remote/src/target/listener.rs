//! A listening socket in the target's event loop.

use std::io;
use std::net::{SocketAddr, TcpListener, TcpStream};

use crate::poller::{Interest, Poller};

/// A new connection, or why it could not be had.
type Accepted = io::Result<(TcpStream, SocketAddr)>;

pub(super) struct Listener {
    socket: TcpListener,
    pub address: SocketAddr,
    token: u64,
    paused: bool,
}

impl Listener {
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

    pub fn tick(&mut self, poller: &Poller) -> io::Result<()> {
        if std::mem::take(&mut self.paused) {
            poller.modify(&self.socket, self.token, Interest::READ)?;
        }
        Ok(())
    }
}
