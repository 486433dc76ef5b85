//! The process that the user starts. It holds every VMM's connection, and runs the rest of the
//! daemon as a child, the worker, which can therefore die or be replaced under running guests.
//!
//! A `gate` takes a device's VMMs one at a time. A `relay` passes one VMM's messages to the worker,
//! and keeps what a new worker must be told. Only `parent`, `handover` and `sandbox::confine` run
//! in the worker.

pub(crate) mod channel;
mod child;
mod gate;
#[cfg(test)]
mod golden;
mod handover;
mod listener;
mod parent;
pub(crate) mod relay;
mod sandbox;
mod upgrade;
pub(crate) mod vfio_user;
pub(crate) mod vhost_user;

use std::collections::BTreeMap;
use std::io::Write;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::ExitStatus;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
pub use listener::Listener;
pub use parent::{SupervisorLink, VmmListener, parent};
pub use relay::DISCONNECT_MESSAGE;
pub use sandbox::{OWN_TARGETS, drop_privileges};
pub use upgrade::{compatibility, request_upgrade};
use uuid::Uuid;
use vhost_nvme_sys::poller::{Interest, Poller};
use vhost_nvme_sys::signals::stop_signals;

use self::channel::{Channel, Report};
use self::child::{Binary, Child};
use self::gate::{Gate, Watchdog};

/// How long a worker has to flush and exit. It waits for its targets for at most 8 s.
const STOP_PATIENCE: Duration = Duration::from_secs(9);
/// How long a new binary has to become ready, and for how long after that it must not fail.
const TRIAL: Duration = Duration::from_secs(60);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

// The poller's tokens.
const STOP: u64 = 0;
const REPORT: u64 = 1;
const EXIT: u64 = 2;
const UPGRADE: u64 = 3;

/// The first worker has said why it failed, so there is nothing to add.
#[derive(Debug, thiserror::Error)]
#[error("the worker failed")]
pub struct Reported;

enum Event {
    Ready,
    Exited(ExitStatus),
    Upgrade(UnixStream),
    Stop,
    Timeout,
}

struct Supervisor {
    dir: PathBuf,
    poller: Poller,
    stop: UnixStream,
    is_stopping: bool,
    binary: Binary,
    /// The binary before the last upgrade, and until when a failure brings it back.
    fallback: Option<(Binary, Instant)>,
    child: Option<Child>,
    /// When the latest worker was started.
    started: Instant,
    /// How many workers there have been since the first became ready.
    starts: u32,
    /// Whether the first has, and if so whether another can take its place.
    restartable: Option<bool>,
    /// What workers have left for their successors.
    keepsakes: BTreeMap<String, OwnedFd>,
    gates: BTreeMap<Uuid, Gate>,
    watchdog: Arc<Watchdog>,
    upgrades: Option<upgrade::UpgradeListener>,
}

/// Runs this command line in workers until it is told to stop. `config` is what they are to take
/// the config file for, whatever happens to that.
pub fn supervise(dir: &Path, config: Option<&[u8]>) -> Result<()> {
    let binary = Binary::own()?;
    drop_privileges(dir)?;
    let (stop, poller) = (stop_signals()?, Poller::new()?);
    poller.add(&stop, STOP, Interest::READ)?;
    let config =
        config.map(|bytes| anyhow::Ok((parent::CONFIG.to_owned(), parent::file_of(bytes)?)));
    let mut supervisor = Supervisor {
        dir: dir.to_owned(),
        poller,
        stop,
        is_stopping: false,
        binary,
        fallback: None,
        child: None,
        started: Instant::now(),
        starts: 0,
        restartable: None,
        keepsakes: config.into_iter().collect::<Result<_>>()?,
        gates: BTreeMap::new(),
        watchdog: Arc::default(),
        upgrades: None,
    };
    supervisor.start()?;
    supervisor.run()
}

impl Supervisor {
    fn start(&mut self) -> Result<()> {
        self.started = Instant::now();
        self.starts += u32::from(self.restartable.is_some());
        let child = self.child.insert(Child::spawn(&self.binary, &self.keepsakes, self.starts)?);
        self.poller.add(&child.channel, REPORT, Interest::READ)?;
        self.poller.add(&*child.pidfd, EXIT, Interest::READ)?;
        self.watchdog.watch(self.restartable.map(|_| child.pidfd.clone()));
        Ok(())
    }

    fn run(&mut self) -> Result<()> {
        let (mut pause, mut restart) = (Duration::ZERO, None);
        while !self.is_stopping {
            match self.next_event(restart, true)? {
                Event::Ready | Event::Stop => {}
                Event::Upgrade(client) => {
                    upgrade::answer(client, |binary| self.upgrade(binary));
                    restart = self.child.is_none().then(Instant::now);
                }
                Event::Timeout => {
                    let started = self.start().inspect_err(|error| tracing::error!("{error:#}"));
                    restart = started.is_err().then(|| Instant::now() + LONGEST_PAUSE);
                }
                Event::Exited(status) if self.restartable != Some(true) => return ending(status),
                Event::Exited(status) => {
                    // Only one that fails by itself is likely to do so again.
                    let was_told = status.success() || matches!(status.signal(), Some(9 | 15));
                    pause = if was_told {
                        Duration::ZERO
                    } else {
                        next_pause(pause, self.started.elapsed())
                    };
                    restart = Some(Instant::now() + pause);
                    tracing::warn!("the worker has ended ({status}); starting another");
                    if let Some((old, _)) =
                        self.fallback.take_if(|it| !was_told && Instant::now() < it.1)
                    {
                        tracing::error!(
                            "the new binary has failed, so the one before it runs again"
                        );
                        self.binary = old;
                    }
                }
            }
        }
        match self.end_worker()? {
            Some(status) if status.signal() != Some(15) => ending(status),
            _ => Ok(()),
        }
    }

    /// Serves the worker until something happens, or until `deadline`.
    fn next_event(&mut self, deadline: Option<Instant>, takes_upgrades: bool) -> Result<Event> {
        loop {
            let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
            let longest = if self.upgrades.is_some() { Duration::MAX } else { LONGEST_PAUSE };
            let ready = self.poller.wait(left.unwrap_or(longest).min(longest))?;
            let has = |token| ready.tokens().contains(&token);
            if has(STOP) {
                self.poller.remove(&self.stop)?;
                self.is_stopping = true;
                return Ok(Event::Stop);
            }
            // What a worker said counts even if it has died since.
            if (has(REPORT) || has(EXIT)) && self.take_reports()? {
                return Ok(Event::Ready);
            }
            if let Some(mut child) = self.child.take_if(|_| has(EXIT)) {
                self.poller.remove(&*child.pidfd)?;
                return Ok(Event::Exited(child.process.wait()?));
            }
            self.listen_for_upgrades();
            match self
                .upgrades
                .as_ref()
                .filter(|_| has(UPGRADE))
                .and_then(upgrade::UpgradeListener::accept)
            {
                Some(client) if takes_upgrades => return Ok(Event::Upgrade(client)),
                Some(client) => upgrade::answer(client, |_| bail!("the daemon is busy; try again")),
                None if left == Some(Duration::ZERO) => return Ok(Event::Timeout),
                None => {}
            }
        }
    }

    fn listen_for_upgrades(&mut self) {
        if self.upgrades.is_none() && self.restartable.is_some() {
            let listener = upgrade::UpgradeListener::open(&self.dir);
            self.upgrades = listener
                .filter(|listener| self.poller.add(listener, UPGRADE, Interest::READ).is_ok());
        }
    }

    /// Does as the worker says. Returns whether it has become ready.
    fn take_reports(&mut self) -> Result<bool> {
        while let Some(child) = &self.child {
            let (report, mut fds) = match child.channel.receive(false) {
                Ok(Some(message)) => message,
                Ok(None) => break,
                Err(_) => {
                    // It is about to exit, and this may be the second time of saying so.
                    let _ = self.poller.remove(&child.channel);
                    break;
                }
            };
            match (report, fds.pop()) {
                (Report::Keep(name), Some(fd)) => drop(self.keepsakes.insert(name, fd)),
                (Report::Listen(wish), Some(door)) => {
                    Gate::hand_over(&mut self.gates, wish, Channel::from(door), &self.watchdog);
                }
                (Report::Retain(devices), Some(done)) => {
                    self.gates.retain(|id, _| devices.contains(id));
                    // If the worker has died, its exit is the next event.
                    let _ = Channel::from(done).send(&(), &[]);
                }
                (Report::Ready { greeting, restartable }, _) => {
                    self.watchdog.watch(restartable.then(|| child.pidfd.clone()));
                    let is_first = self.restartable.replace(restartable).is_none();
                    self.listen_for_upgrades();
                    if is_first {
                        // That nobody reads it is no reason to stop.
                        let _ = std::io::stdout().write_all(greeting.as_bytes());
                        vhost_nvme_sys::systemd::notify_ready();
                    }
                    return Ok(true);
                }
                (Report::Keep(_) | Report::Listen(_) | Report::Retain(_), None) => {
                    bail!("a descriptor was lost; raise `ulimit -n`")
                }
            }
        }
        Ok(false)
    }

    /// Has the worker, if there is one, flush and exit.
    fn end_worker(&mut self) -> Result<Option<ExitStatus>> {
        let Some(child) = &self.child else { return Ok(None) };
        child.terminate();
        let mut deadline = Some(Instant::now() + STOP_PATIENCE);
        loop {
            match self.next_event(deadline, false)? {
                Event::Exited(status) => return Ok(Some(status)),
                Event::Timeout => {
                    self.child.iter().for_each(|child| child::kill(&child.pidfd));
                    deadline = None;
                }
                _ => {}
            }
        }
    }

    /// Replaces the worker with one of another binary, and returns its process.
    fn upgrade(&mut self, binary: Binary) -> Result<u32> {
        ensure!(
            self.restartable == Some(true),
            "a volume in memory would be lost; restart instead"
        );
        upgrade::check(&binary)?;
        self.end_worker()?;
        let old = std::mem::replace(&mut self.binary, binary);
        match self.start_and_wait() {
            Ok(process) => {
                tracing::info!("the worker now runs a new binary");
                self.fallback = Some((old, Instant::now() + TRIAL));
                Ok(process)
            }
            Err(error) => {
                self.binary = old;
                self.end_worker()?;
                let old = self.start_and_wait().map_or("has yet to start", |_| "runs again");
                bail!(
                    "the new binary failed ({error:#}), and the old one {old}; see the daemon's log"
                )
            }
        }
    }

    fn start_and_wait(&mut self) -> Result<u32> {
        ensure!(!self.is_stopping, "the daemon is stopping");
        self.start()?;
        match self.next_event(Some(Instant::now() + TRIAL), false)? {
            Event::Ready => Ok(self.child.as_ref().map_or(0, |child| child.process.id())),
            Event::Exited(status) => bail!(status),
            _ => bail!("it did not become ready"),
        }
    }
}

/// The wait after a worker that failed by itself. It grows only while each fails young.
fn next_pause(last: Duration, lifetime: Duration) -> Duration {
    let last = if lifetime < TRIAL { last } else { Duration::ZERO };
    (last * 2).clamp(Duration::from_millis(20), LONGEST_PAUSE)
}

/// How the daemon ends, given how its last worker did.
fn ending(status: ExitStatus) -> Result<()> {
    match status.code() {
        Some(0) => Ok(()),
        Some(1) => bail!(Reported),
        _ => bail!("the worker has ended ({status}), and no other can carry on from it"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn failures_that_are_far_apart_do_not_lengthen_the_pause() {
        let first = next_pause(Duration::ZERO, Duration::ZERO);
        assert_eq!(next_pause(first, Duration::ZERO), 2 * first);
        assert_eq!(next_pause(LONGEST_PAUSE, Duration::ZERO), LONGEST_PAUSE);
        assert_eq!(next_pause(LONGEST_PAUSE, TRIAL), first);
    }
}
