//! The target: one NVM subsystem with one thin namespace, served over Falcon and NVMe/TCP.
//!
//! A command passes through these in order:
//!
//! 1. The transport crate's NVMe/TCP server turns bytes from its sockets into commands. Here,
//!    `falcon::server` and `falcon::session` do the same for Falcon's packets.
//! 2. `subsystem` knows hosts and their associations, but no transport. It leaves admin commands
//!    to a `controller`.
//! 3. `operation` parses and checks an I/O command, and `backend` gives it to the store. That runs in
//!    the same event loop and never waits for the disk, so a slow disk delays no keep-alive.

mod announce;
mod backend;
mod controller;
mod falcon;
mod identify;
mod logs;
mod operation;
mod protection;
mod quota;
mod subsystem;
#[cfg(any(test, feature = "simulation"))]
#[doc(hidden)]
pub mod testing;

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::time::{Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec};
use vhost_nvme_discovery::Direct;
pub use vhost_nvme_discovery::TargetError as Error;
use vhost_nvme_store::{self as store, DiskStore, MemoryStore, Settings};
pub use vhost_nvme_store::{Loss, Report, Tuning, prepare_migration, reserve_rings};
use vhost_nvme_sys::poller::{Interest, Poller};
use vhost_nvme_transport::TargetUrl;
use vhost_nvme_transport::falcon::{Rejected, TargetCertificate};
use vhost_nvme_transport::tcp::Security;
use vhost_nvme_transport::tcp::server::{FIRST_TCP_TOKEN, Server};

use self::backend::Backend;
use self::subsystem::{Finished, Subsystem};

// The poller's tokens. Falcon's have the top bit set.
const TIMER: u64 = 0;
const STORE: u64 = 1;

/// The NVMe/TCP server, with the target's own discovery controller.
type TcpServer = Server<vhost_nvme_discovery::Controller>;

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

impl Storage {
    /// Reads all of a store that no target has open, blocks included. Without `repair` it changes
    /// nothing. With it, the store can be opened afterwards, and only the report's losses remain.
    pub fn check(&self, repair: bool) -> Result<Report, Error> {
        Ok(match self {
            Self::Files(dir) => store::check(dir, None, repair)?,
            Self::Device { dir, device } => store::check(dir, Some(device), repair)?,
            Self::Memory => Report::default(),
        })
    }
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
    /// The NQNs of the hosts that may connect. If there are none, every host may, except over
    /// NVMe/TCP at an address other than loopback.
    pub allowed_hosts: Vec<String>,
    /// Where to listen for NVMe/TCP.
    pub tcp: Vec<SocketAddr>,
    /// Whether an empty `allowed_hosts` admits every host at NVMe/TCP addresses other than loopback
    /// too.
    pub open: bool,
    /// The TLS and authentication that are required of NVMe/TCP hosts.
    pub security: Security,
    /// Where to listen for Falcon, on both UDP and TCP, and the fleet whose hosts to admit.
    pub falcon: Option<(SocketAddr, TargetCertificate)>,
}

/// A running target. Its descriptor is readable whenever [`Target::turn`] has work.
///
/// Dropping it is like killing its process: no acknowledged write is lost, but none is synced.
pub struct Target {
    poller: Arc<Poller>,
    timer: OwnedFd,
    tcp: Option<TcpServer>,
    falcon: Option<falcon::Server>,
    /// Whether Falcon is served before NVMe/TCP when the store next has room. It alternates, so
    /// that neither transport starves the other.
    falcon_first: bool,
    subsystem: Subsystem,
    /// Keeps the target's discovery entries up to date, here and at central controllers.
    direct: Direct,
}

fn periodic_timer(period: Duration) -> io::Result<OwnedFd> {
    let flags = TimerfdFlags::CLOEXEC | TimerfdFlags::NONBLOCK;
    let timer = rustix::time::timerfd_create(TimerfdClockId::Monotonic, flags)?;
    let period = Timespec::try_from(period).map_err(io::Error::other)?;
    let schedule = Itimerspec { it_interval: period, it_value: period };
    rustix::time::timerfd_settime(&timer, TimerfdTimerFlags::empty(), &schedule)?;
    Ok(timer)
}

impl Target {
    /// Opens or creates the store, and starts to listen.
    pub fn open(config: Config) -> Result<Self, Error> {
        Self::open_tuned(config, Tuning::default())
    }

    /// Like [`Self::open`], with a choice of how a store on a disk runs.
    pub fn open_tuned(config: Config, tuning: Tuning) -> Result<Self, Error> {
        let Config {
            storage,
            capacity,
            block_size,
            metadata,
            nqn,
            allowed_hosts,
            tcp,
            open,
            security,
            falcon,
        } = config;
        allowed_hosts.iter().try_for_each(|host| store::check_nqn(host))?;
        let settings = Settings { capacity, block_size, metadata, nqn };
        let on_disk = |dir: &Path, device: Option<&Path>| {
            DiskStore::open(dir, device, &settings, tuning)
                .map(|store| Backend::on_disk(Box::new(store)))
        };
        let backend = match storage {
            Storage::Files(dir) => on_disk(&dir, None)?,
            Storage::Device { dir, device } => on_disk(&dir, Some(&device))?,
            Storage::Memory => Backend::in_memory(MemoryStore::new(&settings)?),
        };
        let poller = Arc::new(Poller::new()?);
        let timer = periodic_timer(controller::KEEP_ALIVE_STEP)?;
        poller.add(&timer, TIMER, Interest::READ)?;
        let closed = allowed_hosts.is_empty() && !open;
        let (nqn, uuid) = (&backend.identity.nqn, backend.identity.uuid);
        let direct = Direct::new(nqn, uuid, security, &allowed_hosts, closed);
        let tcp =
            (!tcp.is_empty()).then(|| announce::server(&direct, &tcp, &poller)).transpose()?;
        let listen = |(address, fleet)| falcon::Server::listen(address, fleet, poller.clone());
        let falcon = falcon.map(listen).transpose()?;
        let subsystem = Subsystem::new(backend, allowed_hosts);
        for descriptor in subsystem.descriptors() {
            poller.add(descriptor, STORE, Interest::READ)?;
        }
        let mut target =
            Self { poller, timer, tcp, falcon, falcon_first: false, subsystem, direct };
        target.list_ports(None)?;
        Ok(target)
    }

    /// The first address at which it listens for NVMe/TCP.
    pub fn tcp_address(&self) -> Option<SocketAddr> {
        self.tcp.as_ref().and_then(|server| server.addresses().next())
    }

    /// Its URLs, Falcon's first, with the addresses that it listens on.
    pub fn urls(&self) -> Vec<TargetUrl> {
        self.urls_with(|address| address, |address| address)
    }

    /// Its URLs, with what `for_falcon` and `for_tcp` make of each listener's address.
    fn urls_with(
        &self,
        for_falcon: impl Fn(SocketAddr) -> SocketAddr,
        for_tcp: impl Fn(SocketAddr) -> SocketAddr,
    ) -> Vec<TargetUrl> {
        let falcon = self.falcon.as_ref().map(|server| for_falcon(server.address()));
        let falcon = falcon.map(|address| TargetUrl::Falcon { authority: address.to_string() });
        // A server that listens only for discovery has no URL.
        let tcp =
            self.tcp.as_ref().filter(|server| server.addresses().next().is_some()).map(|server| {
                let addresses: Vec<_> =
                    server.addresses().map(|it| for_tcp(it).to_string()).collect();
                TargetUrl::Tcp {
                    authority: addresses.join(","),
                    nqn: self.nqn().into(),
                    nsid: None,
                }
            });
        falcon.into_iter().chain(tcp).collect()
    }

    /// How many Falcon packets it has dropped unused.
    pub fn rejected(&self) -> Rejected {
        self.falcon.as_ref().map(falcon::Server::rejected).unwrap_or_default()
    }

    /// The subsystem's name.
    pub fn nqn(&self) -> &str {
        self.subsystem.nqn()
    }

    /// When it needs a turn, even if nothing arrives. Once this has been asked, the descriptor no
    /// longer reports that time, so ask again after each turn.
    pub fn deadline(&mut self) -> Option<Instant> {
        self.falcon.as_mut()?.deadline()
    }

    /// Makes one pass of the event loop, sleeping for at most `timeout` and waiting for no disk.
    pub fn turn(&mut self, timeout: Duration) -> Result<(), Error> {
        self.step(timeout).map(drop)
    }

    /// Like [`Self::turn`], but also says whether it found anything to do.
    pub fn step(&mut self, timeout: Duration) -> Result<bool, Error> {
        let ready = self.poller.wait(timeout)?;
        let is_due = self.falcon.as_mut().is_some_and(falcon::Server::take_due);
        if ready.tokens().is_empty() && !is_due {
            return Ok(false);
        }
        let now = Instant::now();
        // Sockets go before the timer. If this process was paused, a Keep Alive that arrived
        // meanwhile is then seen before its timeout is checked.
        for &token in ready.tokens() {
            match (&mut self.falcon, &mut self.tcp) {
                (Some(falcon), _) if falcon::Server::owns(token) => {
                    falcon.attend(token, &mut self.subsystem, now)?;
                }
                (_, Some(tcp)) if token >= FIRST_TCP_TOKEN => {
                    tcp.attend(token, Some(&mut self.subsystem), now)?;
                }
                _ => {}
            }
        }
        if ready.tokens().contains(&TIMER) {
            self.tick(now)?;
        }
        if ready.tokens().contains(&STORE) {
            self.collect(now)?;
        }
        // What the store finishes lets the transports give it more.
        loop {
            if let Some(falcon) = &mut self.falcon {
                falcon.run(&mut self.subsystem, now)?;
            }
            while let Some(queue) = self.subsystem.take_ended() {
                if let Some(falcon) = &mut self.falcon {
                    falcon.end(queue, &mut self.subsystem);
                }
                if let Some(tcp) = &mut self.tcp {
                    tcp.end(queue, &mut self.subsystem, now);
                }
            }
            if !self.subsystem.dispatch() {
                return Ok(true);
            }
            self.collect(now)?;
        }
    }

    /// Does the periodic work: timeouts, and refreshing the Discovery log.
    fn tick(&mut self, now: Instant) -> io::Result<()> {
        // This fails only if the timer is clear already.
        let _ = rustix::io::read(&self.timer, &mut [0; 8]);
        self.subsystem.tick(now);
        if let Some(tcp) = &mut self.tcp {
            self.direct.refresh(&mut tcp.discovery);
        }
        if let Some(falcon) = &mut self.falcon {
            falcon.tick(now)?;
        }
        if let Some(tcp) = &mut self.tcp {
            tcp.tick(Some(&mut self.subsystem), now)?;
        }
        Ok(())
    }

    /// Lets the store work, and answers what it has finished.
    fn collect(&mut self, now: Instant) -> Result<(), Error> {
        // The disk gets new commands before this thread spends time on old ones.
        self.subsystem.dispatch();
        let has_progressed = self.subsystem.collect(|finished| {
            if let Some(falcon) = &mut self.falcon {
                falcon.finish(&finished);
            }
            if let Some(tcp) = &mut self.tcp {
                let Finished { queue, cid, outcome, blocks } = finished;
                tcp.finish(queue, cid, outcome, blocks.len(), |room| blocks.copy_to(room));
            }
        });
        if !has_progressed {
            return Ok(());
        }
        self.falcon_first ^= true;
        if self.falcon_first
            && self.tcp.is_some()
            && let Some(falcon) = &mut self.falcon
        {
            falcon.run(&mut self.subsystem, now)?;
        }
        if let Some(tcp) = &mut self.tcp {
            tcp.resume(&mut self.subsystem, now);
        }
        Ok(())
    }

    /// Drops every connection, syncs the store and marks it clean.
    pub fn close(self) -> Result<(), Error> {
        drop((self.tcp, self.falcon));
        self.subsystem.close()
    }
}

impl AsFd for Target {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.poller.as_fd()
    }
}

impl std::fmt::Debug for Target {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Target").field(&self.urls()).finish()
    }
}
