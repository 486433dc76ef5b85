//! Keeps a link supplied with a connection, from a thread of its own.

use std::io;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use uuid::Uuid;
use vhost_nvme_sys::log_limiter::LogLimiter;
use vhost_nvme_sys::poller::Waker;
use vhost_nvme_sys::sync::lock;
use vhost_nvme_transport::{Access, Connection, Control, Error};

use crate::Route;
use crate::paths::PathSearch;
use crate::route::Path;

pub(crate) const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(2);
const FIRST_PAUSE: Duration = Duration::from_millis(25);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// The cache epoch of a target that has none. Every write to it is durable when it completes.
const NO_CACHE: u128 = 1;

/// A new connection. No write of an earlier one can still land.
pub struct Dialed {
    /// The connection.
    pub connection: Box<dyn Connection>,
    /// The target's cache epoch.
    pub cache_epoch: u128,
}

/// What a dialer has for its link.
pub enum Call {
    /// A connection to use.
    Connect(Dialed),
    /// There is a better path, so the connection in use is to be let go of once it is idle.
    Retire,
}

/// The owners whose chunks a writer takes on each new association, and with which epochs.
#[derive(Clone, Debug, Default)]
pub struct Grants(Arc<Mutex<Vec<(Uuid, u64)>>>);

impl Grants {
    /// Replaces the list. An association that has begun is not told.
    pub fn set(&self, grants: Vec<(Uuid, u64)>) {
        *lock(&self.0) = grants;
    }
}

/// What a host does on each association with a vhost-nvme target, to have its chunks there.
pub trait Writer: Send {
    /// Fences, and takes the chunks. No connection is opened unless this succeeds.
    fn begin(&mut self, control: &mut dyn Control) -> Result<(), Error>;

    /// Is called with each keep-alive. A failure ends the association.
    fn renew(&mut self, _: &mut dyn Control) -> Result<(), Error> {
        Ok(())
    }
}

/// A writer that keeps no stamps. Without an epoch, it joins its host's other associations.
struct PlainWriter {
    epoch: Option<u64>,
    grants: Grants,
}

impl Writer for PlainWriter {
    fn begin(&mut self, control: &mut dyn Control) -> Result<(), Error> {
        if let Some(epoch) = self.epoch {
            control.fence(epoch)?;
        }
        let mut grants = lock(&self.grants.0).clone();
        if grants.is_empty() {
            grants.push((Uuid::nil(), 0));
        }
        grants.into_iter().try_for_each(|(owner, epoch)| control.grant(owner, epoch))
    }
}

/// Connects to one target, keeps the association alive, and connects again when it ends.
///
/// The thread ends soon after this is dropped.
pub struct Dialer {
    calls: Receiver<Call>,
    redial: Sender<bool>,
}

impl Dialer {
    /// Starts to connect. Each call wakes `waker`. `writes_in_doubt` says that an earlier writer may have
    /// left writes unanswered. A block must have the bytes of data and of metadata in `format`.
    ///
    /// `writer` is an epoch to fence with, and the chunks to take. Without it, the associations
    /// join those that this host has, and its next fence ends them too.
    pub fn start(
        route: Route,
        format: (u32, u32),
        writer: Option<(u64, Grants)>,
        writes_in_doubt: bool,
        waker: Waker,
    ) -> io::Result<Self> {
        let (epoch, grants) = writer.unzip();
        let writer = PlainWriter { epoch, grants: grants.unwrap_or_default() };
        Self::start_for(route, format, Box::new(writer), writes_in_doubt, waker)
    }

    /// The same, for a writer that fences and takes its chunks by itself.
    pub fn start_for(
        route: Route,
        format: (u32, u32),
        writer: Box<dyn Writer>,
        writes_in_doubt: bool,
        waker: Waker,
    ) -> io::Result<Self> {
        let (call_sender, calls) = mpsc::channel();
        let (redial, released) = mpsc::channel();
        let thread = DialerThread {
            route,
            format,
            writer,
            waker,
            call_sender,
            released,
            in_doubt_since: writes_in_doubt.then(Instant::now),
            last_address: None,
            better: None,
            last_failure: None,
            log_limiter: LogLimiter::default(),
        };
        std::thread::Builder::new().name("dialer".into()).spawn(move || thread.run())?;
        Ok(Self { calls, redial })
    }

    /// The next call, once there is one.
    pub fn take(&self) -> Option<Call> {
        self.calls.try_recv().ok()
    }

    /// Says that the last connection is gone, and whether it had writes unanswered.
    pub fn redial(&self, writes_in_doubt: bool) {
        // The thread outlives this sender.
        let _ = self.redial.send(writes_in_doubt);
    }
}

struct DialerThread {
    route: Route,
    format: (u32, u32),
    writer: Box<dyn Writer>,
    waker: Waker,
    call_sender: Sender<Call>,
    released: Receiver<bool>,
    /// When an association ended with writes that may yet land.
    in_doubt_since: Option<Instant>,
    /// The path used last, which is tried last.
    last_address: Option<String>,
    /// The association for which the last one was retired.
    better: Option<Path>,
    /// The failure logged last, so that an outage takes one line.
    last_failure: Option<String>,
    /// For connections that follow no failure, which a guest can bring about.
    log_limiter: LogLimiter,
}

impl DialerThread {
    fn run(mut self) {
        let mut pause = FIRST_PAUSE;
        loop {
            match self.associate() {
                Ok(()) => pause = FIRST_PAUSE,
                Err(error) => {
                    self.log_failure(&error);
                    pause = (pause * 2).min(LONGEST_PAUSE);
                }
            }
            if self.released.recv_timeout(pause) == Err(RecvTimeoutError::Disconnected) {
                return;
            }
        }
    }

    fn call(&self, call: Call) {
        // If the worker has gone, the next wait says so.
        let _ = self.call_sender.send(call);
        self.waker.wake();
    }

    /// Makes one association, and returns when the worker has let go of its connection.
    fn associate(&mut self) -> Result<(), Error> {
        let order = self.route.addresses(self.last_address.as_deref());
        let mut path = self.better.take().map_or_else(|| self.route.best_path(order), Ok)?;
        self.last_address = Some(path.address.clone());
        path.control.info().check_format(self.format)?;
        if !self.exclude_old_writes(&mut path)? {
            return Ok(());
        }
        let cache_epoch = path.control.info().cache_epoch.unwrap_or(NO_CACHE);
        self.call(Call::Connect(Dialed { connection: path.control.open()?, cache_epoch }));
        if self.last_failure.take().is_some_and(|it| !it.is_empty() || self.log_limiter.allow()) {
            tracing::info!("target {} is connected at {}", self.route.url, path.address);
        }
        let writes_in_doubt = self.maintain(path);
        self.in_doubt_since = writes_in_doubt.then(Instant::now);
        self.last_failure.get_or_insert_default();
        Ok(())
    }

    /// Makes sure that no earlier write can land. Returns false if the worker has gone meanwhile.
    fn exclude_old_writes(&mut self, path: &mut Path) -> Result<bool, Error> {
        if path.control.info().is_native() {
            return self.writer.begin(&mut *path.control).map(|()| true);
        }
        // Standard NVMe has no fence. The old association lasts until its keep-alive expires.
        let Some(safe_at) = self.in_doubt_since.map(|since| since + path.control.linger()) else {
            return Ok(true);
        };
        if let Some(left) = safe_at.checked_duration_since(Instant::now()) {
            let (url, seconds) = (&self.route.url, left.as_secs() + 1);
            tracing::info!("target {url}: waiting {seconds} s, until no earlier write can land");
        }
        while let Some(left) = safe_at.checked_duration_since(Instant::now()) {
            if self.released.recv_timeout(left.min(KEEP_ALIVE_INTERVAL))
                == Err(RecvTimeoutError::Disconnected)
            {
                return Ok(false);
            }
            path.control.keep_alive()?;
        }
        Ok(true)
    }

    /// Keeps an association alive until the worker lets go. Returns whether writes were unanswered.
    fn maintain(&mut self, mut path: Path) -> bool {
        let mut path_search = PathSearch::new();
        loop {
            match self.released.recv_timeout(KEEP_ALIVE_INTERVAL) {
                Err(RecvTimeoutError::Timeout) => {}
                released => return released.unwrap_or(true),
            }
            path.access = match self.keep_alive(&mut *path.control) {
                Ok(access) => access,
                Err(error) => {
                    self.log_failure(&error);
                    // That fails the worker's connection, and the worker then asks for another.
                    drop(path);
                    return self.released.recv().unwrap_or(true);
                }
            };
            if self.better.is_none() {
                self.better = path_search.better_than(&path, &self.route);
            }
            if self.better.is_some() || path.access == Access::Unusable {
                self.call(Call::Retire);
            }
        }
    }

    /// Returns how well the association's path reaches the namespace.
    fn keep_alive(&mut self, control: &mut dyn Control) -> Result<Access, Error> {
        control.keep_alive()?;
        if control.info().is_native() {
            self.writer.renew(control)?;
        }
        control.access()
    }

    fn log_failure(&mut self, error: &Error) {
        let message = error.to_string();
        if self.last_failure.as_ref() != Some(&message) {
            tracing::warn!("target {}: {message}. Its I/O waits until it is back", self.route.url);
            self.last_failure = Some(message);
        }
    }
}
