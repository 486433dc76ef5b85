//! The supervisor's main thread. It starts the worker, acts on its messages, and replaces it when
//! it ends or is upgraded.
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
use vhost_nvme_sys::poller::{Interest, Poller};
use vhost_nvme_sys::signals::stop_signals;

use super::channel::Channel;
use super::device_socket::DeviceSockets;
use super::messages::{CONFIG, WorkerMessage, memory_file};
use super::sandbox::drop_privileges;
use super::upgrade::{self, UpgradeListener};
use super::worker_process::{Binary, Watchdog, WorkerProcess};

/// How long a worker has to flush and exit. It waits for its targets for at most 8 s.
const STOP_TIMEOUT: Duration = Duration::from_secs(9);
/// How long a new binary has to become ready, and for how long after that it must not fail.
const TRIAL_PERIOD: Duration = Duration::from_secs(60);
/// The longest wait before a worker is started again, or before the upgrade socket is tried again.
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

// The poller's tokens.
const STOP: u64 = 0;
const MESSAGE: u64 = 1;
const EXIT: u64 = 2;
const UPGRADE: u64 = 3;

/// The worker has failed and has printed the reason itself, so the supervisor prints nothing more.
#[derive(Debug, thiserror::Error)]
#[error("the worker failed")]
pub struct Reported;

enum Event {
    /// The worker has started to serve.
    Ready,
    /// The worker has exited.
    Exited(ExitStatus),
    /// A client has connected to ask for an upgrade.
    Upgrade(UnixStream),
    /// A signal has asked the daemon to stop.
    Stop,
    /// The deadline has passed.
    Timeout,
}

/// The binary that ran before the last upgrade.
struct Fallback {
    binary: Binary,
    /// If a worker fails before this time, the supervisor goes back to `binary`.
    until: Instant,
}

struct Supervisor {
    dir: PathBuf,
    poller: Poller,
    stop: UnixStream,
    is_stopping: bool,
    binary: Binary,
    fallback: Option<Fallback>,
    worker: Option<WorkerProcess>,
    /// When the latest worker was started.
    started: Instant,
    /// How many workers have been started since the first became ready.
    restarts: u32,
    /// Whether another worker can take the current one's place. It is `None` until the first worker
    /// has become ready.
    restartable: Option<bool>,
    /// The descriptors that every new worker is given, by name.
    kept: BTreeMap<String, OwnedFd>,
    sockets: DeviceSockets,
    watchdog: Arc<Watchdog>,
    upgrades: Option<UpgradeListener>,
}

/// Runs this process's command line in a worker, and keeps one running until a signal stops the
/// daemon. Every worker gets `config` as the config file's contents, whatever happens to the file.
pub fn supervise(dir: &Path, config: Option<&[u8]>) -> Result<()> {
    let binary = Binary::own()?;
    drop_privileges(dir)?;
    let stop = stop_signals()?;
    let poller = Poller::new()?;
    poller.add(&stop, STOP, Interest::READ)?;
    let mut kept = BTreeMap::new();
    if let Some(bytes) = config {
        kept.insert(CONFIG.to_owned(), memory_file(bytes)?);
    }
    let mut supervisor = Supervisor {
        dir: dir.to_owned(),
        poller,
        stop,
        is_stopping: false,
        binary,
        fallback: None,
        worker: None,
        started: Instant::now(),
        restarts: 0,
        restartable: None,
        kept,
        sockets: DeviceSockets::default(),
        watchdog: Arc::default(),
        upgrades: None,
    };
    supervisor.start()?;
    supervisor.run()
}

impl Supervisor {
    fn start(&mut self) -> Result<()> {
        self.started = Instant::now();
        self.restarts += u32::from(self.restartable.is_some());
        let worker =
            self.worker.insert(WorkerProcess::spawn(&self.binary, &self.kept, self.restarts)?);
        self.poller.add(worker.channel(), MESSAGE, Interest::READ)?;
        self.poller.add(worker.pidfd(), EXIT, Interest::READ)?;
        self.watchdog.watch(self.restartable.is_some().then_some(worker));
        Ok(())
    }

    fn run(&mut self) -> Result<()> {
        let mut pause = Duration::ZERO;
        // When to start the next worker, while there is none.
        let mut restart = None;
        while !self.is_stopping {
            match self.next_event(restart, true)? {
                Event::Ready | Event::Stop => {}
                Event::Upgrade(client) => {
                    upgrade::serve_request(client, |binary| self.upgrade(binary));
                    restart = self.worker.is_none().then(Instant::now);
                }
                Event::Timeout => {
                    restart = None;
                    if let Err(error) = self.start() {
                        tracing::error!("{error:#}");
                        restart = Some(Instant::now() + LONGEST_PAUSE);
                    }
                }
                Event::Exited(status) if self.restartable != Some(true) => {
                    return final_outcome(status);
                }
                Event::Exited(status) => {
                    // Only a worker that failed by itself is likely to fail again.
                    let was_stopped = status.success()
                        || matches!(status.signal(), Some(libc::SIGKILL | libc::SIGTERM));
                    pause = if was_stopped {
                        Duration::ZERO
                    } else {
                        next_pause(pause, self.started.elapsed())
                    };
                    restart = Some(Instant::now() + pause);
                    tracing::warn!("the worker has ended ({status}); starting another");
                    if let Some(old) =
                        self.fallback.take_if(|old| !was_stopped && Instant::now() < old.until)
                    {
                        tracing::error!(
                            "the new binary has failed, so the one before it runs again"
                        );
                        self.binary = old.binary;
                    }
                }
            }
        }
        match self.end_worker()? {
            Some(status) if status.signal() != Some(libc::SIGTERM) => final_outcome(status),
            _ => Ok(()),
        }
    }

    /// Acts on the worker's messages until there is an event. Unless `takes_upgrades` is set, a
    /// client that asks for an upgrade is refused.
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
            if (has(MESSAGE) || has(EXIT)) && self.handle_messages()? {
                return Ok(Event::Ready);
            }
            if has(EXIT)
                && let Some(worker) = self.worker.take()
            {
                self.poller.remove(worker.pidfd())?;
                return Ok(Event::Exited(worker.wait()?));
            }
            self.listen_for_upgrades();
            let client = match &self.upgrades {
                Some(listener) if has(UPGRADE) => listener.accept(),
                _ => None,
            };
            match client {
                Some(client) if takes_upgrades => return Ok(Event::Upgrade(client)),
                Some(client) => {
                    upgrade::serve_request(client, |_| bail!("the daemon is busy; try again"))
                }
                None if left == Some(Duration::ZERO) => return Ok(Event::Timeout),
                None => {}
            }
        }
    }

    /// Opens the upgrade socket once the first worker is ready. If that fails, a later call tries
    /// again.
    fn listen_for_upgrades(&mut self) {
        if self.upgrades.is_none()
            && self.restartable.is_some()
            && let Some(listener) = UpgradeListener::open(&self.dir)
            && self.poller.add(&listener, UPGRADE, Interest::READ).is_ok()
        {
            self.upgrades = Some(listener);
        }
    }

    /// Acts on the messages that the worker has sent. Returns whether it has become ready.
    fn handle_messages(&mut self) -> Result<bool> {
        while let Some(worker) = &self.worker {
            let (message, mut fds) = match worker.channel().receive(false) {
                Ok(Some(message)) => message,
                Ok(None) => break,
                Err(_) => {
                    // The worker is about to exit. An earlier call may have removed its channel.
                    let _ = self.poller.remove(worker.channel());
                    break;
                }
            };
            match (message, fds.pop()) {
                (WorkerMessage::Keep(name), Some(fd)) => drop(self.kept.insert(name, fd)),
                (WorkerMessage::Listen(spec), Some(channel)) => {
                    self.sockets.listen(spec, Channel::from(channel), &self.watchdog);
                }
                (WorkerMessage::Retain(devices), Some(done)) => {
                    self.sockets.retain(&devices);
                    // If the worker has died, its exit is the next event.
                    let _ = Channel::from(done).send(&(), &[]);
                }
                (WorkerMessage::Ready { greeting, restartable }, _) => {
                    self.watchdog.watch(restartable.then_some(worker));
                    let is_first = self.restartable.replace(restartable).is_none();
                    self.listen_for_upgrades();
                    if is_first {
                        // The daemon keeps running even if nobody reads its output.
                        let _ = std::io::stdout().write_all(greeting.as_bytes());
                        vhost_nvme_sys::systemd::notify_ready();
                    }
                    return Ok(true);
                }
                (
                    WorkerMessage::Keep(_) | WorkerMessage::Listen(_) | WorkerMessage::Retain(_),
                    None,
                ) => {
                    bail!("a descriptor was lost; raise `ulimit -n`")
                }
            }
        }
        Ok(false)
    }

    /// Asks the worker, if there is one, to flush and exit, and kills it if that takes too long.
    fn end_worker(&mut self) -> Result<Option<ExitStatus>> {
        let Some(worker) = &self.worker else { return Ok(None) };
        worker.terminate();
        let mut deadline = Some(Instant::now() + STOP_TIMEOUT);
        loop {
            match self.next_event(deadline, false)? {
                Event::Exited(status) => return Ok(Some(status)),
                Event::Timeout => {
                    if let Some(worker) = &self.worker {
                        worker.kill();
                    }
                    deadline = None;
                }
                _ => {}
            }
        }
    }

    /// Replaces the worker with one that runs `binary`, and returns the new worker's process ID.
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
                self.fallback =
                    Some(Fallback { binary: old, until: Instant::now() + TRIAL_PERIOD });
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

    /// Starts a worker, waits until it is ready, and returns its process ID.
    fn start_and_wait(&mut self) -> Result<u32> {
        ensure!(!self.is_stopping, "the daemon is stopping");
        self.start()?;
        match self.next_event(Some(Instant::now() + TRIAL_PERIOD), false)? {
            Event::Ready => Ok(self.worker.as_ref().map_or(0, WorkerProcess::id)),
            Event::Exited(status) => bail!(status),
            _ => bail!("it did not become ready"),
        }
    }
}

/// How long to wait after a worker that failed by itself. The wait doubles for as long as each
/// worker fails within [`TRIAL_PERIOD`].
fn next_pause(last: Duration, lifetime: Duration) -> Duration {
    let last = if lifetime < TRIAL_PERIOD { last } else { Duration::ZERO };
    (last * 2).clamp(Duration::from_millis(20), LONGEST_PAUSE)
}

/// How the daemon ends, given how its last worker did.
fn final_outcome(status: ExitStatus) -> Result<()> {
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
        assert_eq!(next_pause(LONGEST_PAUSE, TRIAL_PERIOD), first);
    }
}
