//! The sockets at which VMMs connect. Each gives its device to one VMM at a time.

use std::collections::BTreeMap;
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread::{Builder, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use uuid::Uuid;
use vhost_nvme_catalog::DeviceKind;
use vhost_nvme_sys::poller::{Interest, Poller, Waker};
use vhost_nvme_sys::socket::is_abandoned;

use super::channel::Channel;
use super::listener::Listener;
use super::messages::SocketSpec;
use super::relay::Relay;
use super::socket_state::SocketState;
use super::vfio_user::VfioUser;
use super::vhost_user::VhostUser;
use super::worker_process::Watchdog;

/// How long a new connection waits for the previous VMM's to close. The socket of a killed QEMU
/// outlives its process by some milliseconds.
const PREVIOUS_VMM_TIMEOUT: Duration = Duration::from_millis(500);

// The tokens of the accepting thread's poller.
const LISTENER: u64 = 0;
const STOP: u64 = 1;

/// The sockets of all devices, by the device's UUID. They outlast the worker that asked for them.
#[derive(Default)]
pub(super) struct DeviceSockets(BTreeMap<Uuid, DeviceSocket>);

impl DeviceSockets {
    /// Directs a device's VMMs to `worker`, and tells it the outcome. A socket that already matches
    /// `spec` is reused, so its VMM stays connected.
    pub(super) fn listen(&mut self, spec: SocketSpec, worker: Channel, watchdog: &Arc<Watchdog>) {
        // Any other socket at that path, or of that device, is out of date.
        self.0.retain(|_, socket| *socket.spec() == spec || socket.spec().path != spec.path);
        let socket = match self.0.remove(&spec.device).filter(|socket| *socket.spec() == spec) {
            Some(socket) => Ok(socket),
            None => DeviceSocket::open(spec, watchdog.clone()),
        };
        let outcome = socket.as_ref().map(drop).map_err(|error| format!("{error:#}"));
        // If the worker has died, the relay finds that out.
        let _ = worker.send(&outcome, &[]);
        if let Ok(socket) = socket {
            socket.state.set_worker(worker);
            self.0.insert(socket.spec().device, socket);
        }
    }

    /// Closes the sockets of all devices but `devices`.
    pub(super) fn retain(&mut self, devices: &[Uuid]) {
        self.0.retain(|id, _| devices.contains(id));
    }
}

/// One device's socket, with the thread that accepts its VMMs. Dropping it removes the socket's
/// file, and ends the VMM's connection.
struct DeviceSocket {
    state: Arc<SocketState>,
    stop: Waker,
    thread: Option<JoinHandle<()>>,
}

impl DeviceSocket {
    fn open(spec: SocketSpec, watchdog: Arc<Watchdog>) -> Result<Self> {
        let listener = Listener::bind(spec.path.as_ref())?;
        let poller = Poller::new()?;
        let stop = Waker::new()?;
        listener.share_with_group()?;
        poller.add(&listener, LISTENER, Interest::READ)?;
        poller.add(&stop, STOP, Interest::READ)?;
        let state = Arc::new(SocketState::new(spec, watchdog)?);
        let thread_state = state.clone();
        let thread = Builder::new()
            .name("gate".into())
            .spawn(move || accept_until_stopped(&listener, &poller, &thread_state))?;
        Ok(Self { state, stop, thread: Some(thread) })
    }

    fn spec(&self) -> &SocketSpec {
        self.state.spec()
    }
}

impl Drop for DeviceSocket {
    fn drop(&mut self) {
        self.stop.wake();
        if let Some(thread) = self.thread.take() {
            // A panic has been reported already.
            let _ = thread.join();
        }
    }
}

fn accept_until_stopped(listener: &Listener, poller: &Poller, state: &Arc<SocketState>) {
    let mut relay = None;
    while !poller.wait(Duration::MAX).is_ok_and(|ready| ready.tokens().contains(&STOP)) {
        if let Err(error) = accept(listener, &mut relay, state) {
            state.warn("refused a connection", &error);
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}

/// Takes a waiting connection, if there is one, and gives it the device once no other VMM has it.
fn accept(
    listener: &Listener,
    relay: &mut Option<RelayThread>,
    state: &Arc<SocketState>,
) -> Result<()> {
    let Some(vmm) = listener.accept()? else { return Ok(()) };
    let start = Instant::now();
    while relay.as_ref().is_some_and(|relay| state.has_vmm() && !is_abandoned(&relay.vmm)) {
        ensure!(
            start.elapsed() < PREVIOUS_VMM_TIMEOUT,
            "another VMM has the disk; stop that one first"
        );
        std::thread::sleep(Duration::from_millis(2));
    }
    // The old relay must have ended before the new one starts.
    *relay = None;
    state.set_has_vmm(false);
    *relay = Some(RelayThread::start(vmm, state.clone())?);
    Ok(())
}

/// The thread that relays one connection. Dropping it ends the connection and joins the thread.
struct RelayThread {
    vmm: UnixStream,
    thread: Option<JoinHandle<()>>,
}

impl RelayThread {
    fn start(vmm: UnixStream, state: Arc<SocketState>) -> Result<Self> {
        let socket = vmm.try_clone()?;
        let thread =
            Builder::new().name("relay".into()).spawn(move || match state.spec().kind {
                DeviceKind::Nvme => Relay::run(socket, &state, VfioUser::new(state.spec())),
                DeviceKind::Blk | DeviceKind::Task => {
                    Relay::run(socket, &state, Ok(VhostUser::default()))
                }
            })?;
        Ok(Self { vmm, thread: Some(thread) })
    }
}

impl Drop for RelayThread {
    fn drop(&mut self) {
        let _ = self.vmm.shutdown(Shutdown::Both);
        if let Some(thread) = self.thread.take() {
            // A panic has been reported already.
            let _ = thread.join();
        }
    }
}
