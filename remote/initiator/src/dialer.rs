//! Keeps a link supplied with a connection. Connecting blocks, so each dialer has a thread of its
//! own.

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

/// How often an association is sent a keep-alive.
pub(crate) const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(2);
/// The pause between associations. It doubles with each failure, up to `LONGEST_PAUSE`.
const FIRST_PAUSE: Duration = Duration::from_millis(25);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// The cache epoch that is assumed for a target that reports none. Every write to such a target is
/// durable when it completes.
const NO_CACHE: u128 = 1;

/// A new connection. No write that was sent on an earlier connection can still reach the disk.
pub struct Dialed {
    /// The connection.
    pub connection: Box<dyn Connection>,
    /// The target's cache epoch, which changes when it may have lost its unflushed writes.
    pub cache_epoch: u128,
}

/// A message from a dialer to the reactor that owns its link.
pub enum Call {
    /// A connection to use.
    Connect(Dialed),
    /// There is a better path, or this one has become unusable. The connection in use is to be
    /// dropped once it is idle.
    Retire,
}

/// The owners whose chunks a writer asks to use on each new association, each with the epoch to ask
/// with. Clones share one list.
#[derive(Clone, Debug, Default)]
pub struct Grants(Arc<Mutex<Vec<(Uuid, u64)>>>);

impl Grants {
    /// Replaces the list. This affects only later associations.
    pub fn set(&self, grants: Vec<(Uuid, u64)>) {
        *lock(&self.0) = grants;
    }
}

/// The steps that a host takes on each association with a vhost-nvme target, to gain and keep
/// access to its chunks there.
pub trait Writer: Send {
    /// Fences off earlier writers, and asks for access to the chunks. No connection is opened
    /// unless this succeeds.
    fn begin(&mut self, control: &mut dyn Control) -> Result<(), Error>;

    /// Runs after each keep-alive. A failure ends the association.
    fn renew(&mut self, _: &mut dyn Control) -> Result<(), Error> {
        Ok(())
    }
}

/// A writer that only fences and asks for its grants. It keeps no stamps, by which it could tell
/// that a target was rolled back.
struct PlainWriter {
    /// The epoch to fence with. Without one, the writer joins its host's other associations.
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
        for (owner, epoch) in grants {
            control.grant(owner, epoch)?;
        }
        Ok(())
    }
}

/// Connects to one target, keeps the association alive, and connects again when it ends.
///
/// The thread ends soon after this is dropped.
pub struct Dialer {
    calls: Receiver<Call>,
    /// Tells the thread that a connection was dropped, and whether it had writes unanswered.
    redial: Sender<bool>,
}

impl Dialer {
    /// Starts to connect, and wakes `waker` whenever there is a new [`Call`].
    ///
    /// `format` is the bytes of data and of metadata that the target's blocks must have.
    /// `writes_in_doubt` says that an earlier writer may have left writes unanswered.
    ///
    /// `writer` is an epoch to fence with, and the chunks to ask for. Without it, the associations
    /// join those that this host already has, and the host's next fence ends them too.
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

    /// Like [`Dialer::start`], for a [`Writer`] that fences and asks for its chunks by itself.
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

    /// Returns the next call, if there is one. It does not wait.
    pub fn take(&self) -> Option<Call> {
        self.calls.try_recv().ok()
    }

    /// Reports that the last connection has been dropped, so that the dialer makes another.
    /// `writes_in_doubt` says whether it had writes unanswered.
    pub fn redial(&self, writes_in_doubt: bool) {
        // This cannot fail, since the thread runs until this sender is dropped.
        let _ = self.redial.send(writes_in_doubt);
    }
}

/// The state of a [`Dialer`]'s thread.
struct DialerThread {
    route: Route,
    /// The bytes of data and of metadata that a block must have, as [`Dialer::start`] takes them.
    format: (u32, u32),
    writer: Box<dyn Writer>,
    waker: Waker,
    call_sender: Sender<Call>,
    /// Receives each [`Dialer::redial`]. It disconnects when the dialer is dropped.
    released: Receiver<bool>,
    /// When the last association ended, if it had unanswered writes that may yet reach the disk.
    in_doubt_since: Option<Instant>,
    /// The address that was used last. The next attempt tries the others first.
    last_address: Option<String>,
    /// An association on a better path, which takes over once the present one has been retired.
    better: Option<Path>,
    /// The failure that was logged last, so that an outage takes one line of the log. It is an
    /// empty string if the last connection ended with no failure logged.
    last_failure: Option<String>,
    /// Limits the messages about reconnections that follow no failure, since a guest can cause
    /// those.
    log_limiter: LogLimiter,
}

impl DialerThread {
    /// Makes one association after another, until the dialer is dropped.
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

    /// Sends a call to the reactor, and wakes it.
    fn call(&self, call: Call) {
        // If the dialer has been dropped, the next wait on `released` finds that out.
        let _ = self.call_sender.send(call);
        self.waker.wake();
    }

    /// Makes one association, and returns when the reactor has dropped its connection.
    fn associate(&mut self) -> Result<(), Error> {
        let order = self.route.addresses(self.last_address.as_deref());
        let mut path = match self.better.take() {
            Some(path) => path,
            None => self.route.best_path(order)?,
        };
        self.last_address = Some(path.address.clone());
        path.control.info().check_format(self.format)?;
        if !self.exclude_old_writes(&mut path)? {
            return Ok(());
        }
        let cache_epoch = path.control.info().cache_epoch.unwrap_or(NO_CACHE);
        self.call(Call::Connect(Dialed { connection: path.control.open()?, cache_epoch }));
        if let Some(failure) = self.last_failure.take()
            && (!failure.is_empty() || self.log_limiter.allow())
        {
            tracing::info!("target {} is connected at {}", self.route.url, path.address);
        }
        let writes_in_doubt = self.maintain(path);
        self.in_doubt_since = writes_in_doubt.then(Instant::now);
        self.last_failure.get_or_insert_default();
        Ok(())
    }

    /// Makes sure that no write of an earlier association can still reach the disk, by fencing or
    /// by waiting. Returns false if the dialer was dropped meanwhile.
    fn exclude_old_writes(&mut self, path: &mut Path) -> Result<bool, Error> {
        if path.control.info().is_native() {
            self.writer.begin(&mut *path.control)?;
            return Ok(true);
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

    /// Keeps an association alive, and looks for a better path, until the reactor drops the
    /// connection. Returns whether writes may have been left unanswered.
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
                    // Ending the association fails the reactor's connection, and the reactor then
                    // asks for another.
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

    /// Sends a keep-alive, and returns how well the association's path now reaches the namespace.
    fn keep_alive(&mut self, control: &mut dyn Control) -> Result<Access, Error> {
        control.keep_alive()?;
        if control.info().is_native() {
            self.writer.renew(control)?;
        }
        control.access()
    }

    /// Logs a failure, unless it is the same as the last.
    fn log_failure(&mut self, error: &Error) {
        let message = error.to_string();
        if self.last_failure.as_ref() != Some(&message) {
            tracing::warn!("target {}: {message}. Its I/O waits until it is back", self.route.url);
            self.last_failure = Some(message);
        }
    }
}
