//! The central discovery controller: one event loop, and threads for whatever may block.

mod control;
mod pulls;

use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use vhost_nvme_spec::discovery::{self, Entry as Wire};
use vhost_nvme_sys::poller::{Interest, Poller, Waker};
use vhost_nvme_transport::Host;
use vhost_nvme_transport::tcp::server::{FIRST_TCP_TOKEN, Server};
use vhost_nvme_transport::tcp::{HostOptions, Security};

use self::control::Socket;
pub use self::control::{Request, administer};
use self::pulls::Pulls;
use crate::client::ClientConfig;
use crate::controller::{Controller, Profile};
use crate::entry::Entry;
use crate::mdns::Mdns;
use crate::store::Store;
use crate::{Error, TargetError, mdns};

/// The poller's token for the descriptor that stops the event loop.
const STOP: u64 = 0;
/// The poller's token for the waker of [`LoopHandle`].
const JOBS: u64 = 1;
const TICK: Duration = Duration::from_millis(500);
const MAX_CONNECTIONS: u64 = 16_384;
/// How long to wait for the directory's lock, which an operator's command may hold briefly.
const LOCK_TIMEOUT: Duration = Duration::from_secs(1);

/// How to run a central controller.
#[derive(Debug)]
pub struct Config {
    /// Where registrations and zones are kept.
    pub dir: PathBuf,
    /// Where hosts and targets connect.
    pub listen: Vec<SocketAddr>,
    /// Whether zoning is off, so that every host sees everything.
    pub open: bool,
    /// If there are any, only these hosts and targets, and the administrators, are admitted.
    pub allowed_hosts: Vec<String>,
    /// The hosts that may see past zoning, and manage every zone group.
    pub admin_hosts: Vec<String>,
    /// Other discovery controllers, to which every host is referred.
    pub referrals: Vec<SocketAddr>,
    /// Direct controllers to pull from, without waiting for them to ask.
    pub pull: Vec<SocketAddr>,
    /// The most entries that may be registered in all.
    pub max_entries: usize,
    /// Whether to announce itself, and to look for controllers that ask to be pulled.
    pub mdns: bool,
    /// The TLS and authentication that it requires of peers, and that it uses when it pulls.
    pub security: Security,
}

/// Work that another thread has asked the event loop to do.
type Job = Box<dyn FnOnce(&mut Controller, &mut Pulls) + Send>;

/// A handle by which other threads run a job in the event loop, which owns the controller.
#[derive(Clone)]
struct LoopHandle {
    jobs: Sender<Job>,
    waker: Waker,
}

impl LoopHandle {
    /// Runs `job` in the event loop, and waits for its result. Returns `None` if the loop has
    /// ended.
    fn call<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Controller, &mut Pulls) -> T + Send + 'static,
    ) -> Option<T> {
        let (reply, result) = mpsc::channel();
        self.jobs
            .send(Box::new(move |controller, pulls| drop(reply.send(job(controller, pulls)))))
            .ok()?;
        self.waker.wake();
        result.recv().ok()
    }
}

/// A central controller that is listening.
pub struct Central {
    // This field comes first so that the socket is removed while the directory is still locked.
    _socket: Socket,
    poller: Arc<Poller>,
    server: Server<Controller>,
    addresses: Vec<SocketAddr>,
    pulls: Pulls,
    jobs: Receiver<Job>,
    waker: Waker,
    _mdns: Option<Mdns>,
}

/// The host identity with which the controller connects to others. Its NQN is the controller's.
fn host_of(store: &Store) -> Host {
    Host { name: store.uuid(), id: store.uuid() }
}

/// Raises the limit on open files as far as the process may, and returns the limit then in force.
fn raise_file_limit() -> u64 {
    let maximum = getrlimit(Resource::Nofile).maximum;
    // If this fails, the controller runs within the lower limit.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}

impl Central {
    /// Opens or creates the directory, and starts to listen.
    pub fn open(config: Config) -> Result<Self, Error> {
        for name in config.allowed_hosts.iter().chain(&config.admin_hosts) {
            vhost_nvme_store::check_nqn(name).map_err(TargetError::from)?;
        }
        let start = Instant::now();
        let mut stored = loop {
            match Store::open(&config.dir) {
                Err(Error::Busy(_)) if start.elapsed() < LOCK_TIMEOUT => {
                    std::thread::sleep(TICK / 10)
                }
                opened => break opened?,
            }
        };
        let host = host_of(&stored.store);
        let generation = stored.store.begin_run()?;
        stored.registry.capacity = config.max_entries;
        let profile = Profile {
            nqn: host.nqn(),
            central: true,
            zoned: !config.open,
            allowed: config.allowed_hosts,
            admins: Arc::new(Mutex::new(config.admin_hosts)),
        };
        let mut controller = Controller::restore(profile, stored, generation);
        let refer = |&address| {
            Entry::path(Wire::TRTYPE_TCP, Wire::SUBTYPE_REFERRAL, discovery::NQN, address)
        };
        controller.set_local(config.referrals.iter().map(refer).collect());

        let poller = Arc::new(Poller::new()?);
        let waker = Waker::new()?;
        let (sender, jobs) = mpsc::channel();
        poller.add(&waker, JOBS, Interest::READ)?;
        let event_loop = LoopHandle { jobs: sender, waker: waker.clone() };
        let files = raise_file_limit();
        let mut server = Server::new(config.security.clone(), false, controller, poller.clone())?;
        server.max_connections = (files / 2).min(MAX_CONNECTIONS) as usize;
        let addresses = config.listen.iter().map(|&address| server.listen(address));
        let addresses = addresses.collect::<Result<Vec<_>, _>>().map_err(TargetError::from)?;

        let options = HostOptions { security: config.security, ..HostOptions::default() };
        let client_config = ClientConfig { host, is_controller: true, options };
        let mut pulls = Pulls::new(client_config, event_loop.clone(), files / 4);
        pulls.resume(&mut server.discovery, &config.pull)?;
        let mdns = config.mdns.then(Mdns::start).transpose()?;
        if let (Some(mdns), Some(&address)) = (&mdns, addresses.first()) {
            mdns.announce(mdns::CENTRAL, &host.nqn(), address)?;
            let event_loop = event_loop.clone();
            mdns.browse(mdns::PULL_ME, move |_, resolved| {
                event_loop.call(|_, pulls| {
                    if let Some(resolved) = resolved {
                        pulls.request(resolved.address);
                    }
                });
            })?;
        }
        let socket = Socket::serve(&config.dir, event_loop)?;
        Ok(Self { _socket: socket, poller, server, addresses, pulls, jobs, waker, _mdns: mdns })
    }

    /// The addresses on which it listens.
    pub fn addresses(&self) -> &[SocketAddr] {
        &self.addresses
    }

    /// The controller's unique NQN.
    pub fn nqn(&self) -> &str {
        &self.server.discovery.profile.nqn
    }

    /// Serves until `stop` is readable.
    pub fn run(mut self, stop: impl AsFd) -> Result<(), Error> {
        self.poller.add(&stop, STOP, Interest::READ)?;
        let mut ticked = Instant::now();
        loop {
            let ready = self.poller.wait(TICK.saturating_sub(ticked.elapsed()))?;
            for &token in ready.tokens() {
                match token {
                    STOP => return Ok(()),
                    FIRST_TCP_TOKEN.. => self.server.attend(token, None, Instant::now())?,
                    _ => {
                        self.waker.clear();
                        let jobs: Vec<_> = self.jobs.try_iter().collect();
                        for job in jobs {
                            job(&mut self.server.discovery, &mut self.pulls);
                        }
                        self.server.signal(Instant::now());
                    }
                }
            }
            if ticked.elapsed() >= TICK {
                ticked = Instant::now();
                self.server.tick(None, ticked)?;
                self.pulls.prune(&mut self.server.discovery, ticked);
            }
            self.pulls.take_kickstarts(&mut self.server.discovery);
        }
    }
}
