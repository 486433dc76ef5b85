//! Gives a device to one VMM at a time.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::net::Shutdown;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::thread::{Builder, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::Result;
use uuid::Uuid;
use vhost_nvme_catalog::DeviceKind;
use vhost_nvme_sys::log_limiter::LogLimiter;
use vhost_nvme_sys::poller::{Interest, Poller, Waker};
use vhost_nvme_sys::socket::is_abandoned;
use vhost_nvme_sys::sync::lock;

use super::channel::{Arrival, Channel, Wish};
use super::relay::Relay;
use super::vfio_user::VfioUser;
use super::vhost_user::VhostUser;
use super::{Listener, child};

/// The socket of a killed QEMU outlives its process by some milliseconds.
const NEWCOMER_PATIENCE: Duration = Duration::from_millis(500);

/// Kills a worker that has stopped answering, if another can take its place.
#[derive(Default)]
pub(super) struct Watchdog(Mutex<Option<Arc<OwnedFd>>>);

impl Watchdog {
    pub(super) fn watch(&self, pidfd: Option<Arc<OwnedFd>>) {
        *lock(&self.0) = pidfd;
    }

    pub(super) fn bite(&self) {
        if let Some(pidfd) = lock(&self.0).take() {
            tracing::error!("the worker does not answer a VMM, so it is killed");
            child::kill(&pidfd);
        }
    }
}

/// What a gate shares with its relay.
pub(super) struct Post {
    pub(super) wish: Wish,
    /// The way to the worker that has the device, if any does.
    door: Mutex<Option<Channel>>,
    /// Readable when there is a new one.
    pub(super) news: Waker,
    pub(super) watchdog: Arc<Watchdog>,
    /// Whether the relay's peer has shown itself to be a VMM.
    pub(super) is_taken: AtomicBool,
    log_limiter: Mutex<LogLimiter>,
}

impl Post {
    pub(super) fn has_worker(&self) -> bool {
        lock(&self.door).is_some()
    }

    /// Sends a VMM to the worker. Returns whether there is one.
    pub(super) fn introduce(&self, is_resumed: bool, fds: &[BorrowedFd<'_>]) -> bool {
        let mut door = lock(&self.door);
        door.take_if(|door| door.send(&Arrival { is_resumed }, fds).is_err());
        door.is_some()
    }

    pub(super) fn complain(&self, what: &str, reason: &dyn Display) {
        if lock(&self.log_limiter).allow() {
            tracing::warn!(socket = self.wish.path, "{what}: {reason}");
        }
    }
}

/// A device's socket. Dropping it removes that, and ends its VMM's connection.
pub(super) struct Gate {
    post: Arc<Post>,
    stop: Waker,
    thread: Option<JoinHandle<()>>,
}

/// A relay's thread, which ends when this is dropped.
struct Guest(UnixStream, Option<JoinHandle<()>>);

impl Drop for Guest {
    fn drop(&mut self) {
        let _ = self.0.shutdown(Shutdown::Both);
        // A panic has been reported already.
        let _ = self.1.take().map(JoinHandle::join);
    }
}

impl Gate {
    /// Gives a worker the gate that it wishes for, which is made if need be.
    pub(super) fn hand_over(
        gates: &mut BTreeMap<Uuid, Self>,
        wish: Wish,
        door: Channel,
        watchdog: &Arc<Watchdog>,
    ) {
        gates.retain(|_, gate| gate.post.wish == wish || gate.post.wish.path != wish.path);
        let gate = match gates.remove(&wish.device).filter(|gate| gate.post.wish == wish) {
            Some(gate) => Ok(gate),
            None => Self::open(wish, watchdog.clone()),
        };
        // If the worker has died, the relay finds that out.
        let _ = door.send(&gate.as_ref().map(drop).map_err(|error| format!("{error:#}")), &[]);
        if let Ok(gate) = gate {
            *lock(&gate.post.door) = Some(door);
            gate.post.news.wake();
            gates.insert(gate.post.wish.device, gate);
        }
    }

    fn open(wish: Wish, watchdog: Arc<Watchdog>) -> Result<Self> {
        const STOP: u64 = 1;
        let (listener, poller, stop) =
            (Listener::bind(wish.path.as_ref())?, Poller::new()?, Waker::new()?);
        listener.share()?;
        poller.add(&listener, 0, Interest::READ)?;
        poller.add(&stop, STOP, Interest::READ)?;
        let (door, is_taken, log_limiter) = Default::default();
        let post =
            Arc::new(Post { wish, door, news: Waker::new()?, watchdog, is_taken, log_limiter });
        let theirs = post.clone();
        let thread = Builder::new().name("gate".into()).spawn(move || {
            let mut guest = None;
            while !poller.wait(Duration::MAX).is_ok_and(|ready| ready.tokens().contains(&STOP)) {
                let newcomer = listener.accept().map_err(Into::into);
                if let Err(error) =
                    newcomer.and_then(|it| it.map_or(Ok(()), |it| admit(it, &mut guest, &theirs)))
                {
                    theirs.complain("refused a connection", &error);
                    std::thread::sleep(Duration::from_millis(10));
                }
            }
        })?;
        Ok(Self { post, stop, thread: Some(thread) })
    }
}

/// Gives the device to a new connection, once no other VMM has it.
fn admit(socket: UnixStream, guest: &mut Option<Guest>, post: &Arc<Post>) -> Result<()> {
    let start = Instant::now();
    while guest.as_ref().is_some_and(|it| post.is_taken.load(Relaxed) && !is_abandoned(&it.0)) {
        anyhow::ensure!(
            start.elapsed() < NEWCOMER_PATIENCE,
            "another VMM has the disk; stop that one first"
        );
        std::thread::sleep(Duration::from_millis(2));
    }
    *guest = None;
    post.is_taken.store(false, Relaxed);
    let (theirs, post) = (socket.try_clone()?, post.clone());
    let thread = Builder::new().name("relay".into()).spawn(move || match post.wish.kind {
        DeviceKind::Nvme => Relay::run(theirs, &post, VfioUser::new(&post.wish)),
        DeviceKind::Blk | DeviceKind::Task => Relay::run(theirs, &post, Ok(VhostUser::default())),
    })?;
    *guest = Some(Guest(socket, Some(thread)));
    Ok(())
}

impl Drop for Gate {
    fn drop(&mut self) {
        self.stop.wake();
        // A panic has been reported already.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
