//! The target: one NVM subsystem with one thin namespace, served over NVMe/TCP.
//!
//! A command passes through these in order:
//!
//! 1. `tcp::server` moves bytes between sockets and `tcp::connection`, which turns them into
//!    commands.
//! 2. `subsystem` knows hosts and their associations, but no transport. It leaves admin commands
//!    to a `controller`.
//! 3. `operation` parses and checks an I/O command, and `execute` carries it out on the store.
//! 4. `backend` decides where that happens: in the event loop for RAM, and otherwise on a thread,
//!    so that a slow disk delays no keep-alive.

mod backend;
mod controller;
mod execute;
mod identify;
mod logs;
mod operation;
mod protection;
mod subsystem;
mod tcp;

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::PathBuf;
use std::time::Duration;

use self::backend::Backend;
use self::subsystem::Subsystem;
use self::tcp::Server;
pub use crate::store::Error as StoreError;
use crate::store::{self, MemoryStore, Settings};

/// Where a target keeps its blocks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Storage {
    /// In files under this directory.
    Files(PathBuf),
    /// On a block device.
    Device {
        /// Holds the map, without which the device cannot be read.
        dir: PathBuf,
        /// Holds the blocks.
        device: PathBuf,
    },
    /// In RAM, until the target closes.
    Memory,
}

/// How to run a target. `None` means what is stored or, for a new store, the default.
#[derive(Clone, Debug)]
pub struct Config {
    /// Where the blocks are kept.
    pub storage: Storage,
    /// In bytes, up to 256 TiB. It may grow but not shrink, and a new store must be given one.
    pub capacity: Option<u64>,
    /// 4096, the default, or 512.
    pub block_size: Option<u32>,
    /// Bytes of metadata per block: 16, the default, or 0.
    pub metadata: Option<u32>,
    /// The subsystem's name. The default comes from the store's UUID.
    pub nqn: Option<String>,
    /// The NQNs of the hosts that may connect. If there are none, every host may.
    pub allowed_hosts: Vec<String>,
    /// Where to listen for NVMe/TCP.
    pub listen: SocketAddr,
}

/// Why a target cannot start or go on.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The store cannot be opened or closed.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// The address cannot be had.
    #[error("cannot listen on {address}; give a free port on one of this machine's addresses")]
    Listen {
        /// What was asked for.
        address: SocketAddr,
        /// Why it was refused.
        source: io::Error,
    },
    /// The event loop lacks a resource, such as a descriptor or a thread.
    #[error("the target's event loop failed; check the limits on open files and threads")]
    EventLoop(#[from] io::Error),
    /// The thread that runs the store has panicked.
    #[error("the target's store stopped unexpectedly; start the target again to recover it")]
    StoreStopped,
}

/// A running target. Its descriptor is readable whenever [`Target::turn`] has work.
///
/// Dropping it is like killing its process: no acknowledged write is lost, but none is synced.
pub struct Target {
    server: Server,
    subsystem: Subsystem,
}

impl Target {
    /// Opens or creates the store, and starts to listen.
    pub fn open(config: Config) -> Result<Self, Error> {
        let Config { storage, capacity, block_size, metadata, nqn, allowed_hosts, listen } = config;
        allowed_hosts.iter().try_for_each(|host| store::check_nqn(host))?;
        let settings = Settings { capacity, block_size, metadata, nqn };
        let backend = match storage {
            Storage::Files(dir) => Backend::threaded(store::open(&dir, None, &settings)?)?,
            Storage::Device { dir, device } => {
                Backend::threaded(store::open(&dir, Some(&device), &settings)?)?
            }
            Storage::Memory => Backend::inline(MemoryStore::new(&settings)?),
        };
        let server = Server::listen(listen, backend.waker())?;
        Ok(Self { server, subsystem: Subsystem::new(backend, allowed_hosts) })
    }

    /// The address that it listens on.
    pub fn address(&self) -> SocketAddr {
        self.server.address()
    }

    /// The subsystem's name.
    pub fn nqn(&self) -> &str {
        self.subsystem.nqn()
    }

    /// Makes one pass of the event loop, sleeping for at most `timeout` and waiting for no disk.
    pub fn turn(&mut self, timeout: Duration) -> Result<(), Error> {
        self.server.turn(&mut self.subsystem, timeout)
    }

    /// Drops every connection, syncs the store and marks it clean.
    pub fn close(self) -> Result<(), Error> {
        drop(self.server);
        self.subsystem.close()
    }
}

impl AsFd for Target {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.server.as_fd()
    }
}

impl std::fmt::Debug for Target {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Target")
            .field("address", &self.address())
            .field("nqn", &self.nqn())
            .finish()
    }
}
