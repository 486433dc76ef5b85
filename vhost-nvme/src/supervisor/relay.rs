//! Passes one VMM's messages to the worker, one at a time.
//!
//! A request is kept until it is answered. If the worker ends first, the relay replays all that the
//! VMM has set up to the next worker, and then sends that request again.

use std::io;
use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::SendFlags;
use vhost_nvme_frontend::guest_memory;
use vhost_nvme_frontend::vfio_user::{Hangup, Inbox};

use super::channel::send_with;
use super::protocol::{FallbackServer, Protocol, RelayError};
use super::socket_state::SocketState;

/// The unit of the relay's timeouts. It counts ticks instead of reading a clock, so that pausing
/// the whole machine times nothing out.
const TICK: Duration = Duration::from_millis(250);
/// For how many ticks a VMM may leave a message half sent, or its replies unread.
const VMM_TICKS: u32 = 8;

/// Waits for one of the descriptors, and returns which are ready. It gives up after one tick,
/// unless `forever` is set.
fn wait<const N: usize>(
    wanted: [(BorrowedFd<'_>, PollFlags); N],
    forever: bool,
) -> Result<[bool; N], Errno> {
    let mut fds = wanted.map(|(fd, flags)| PollFd::from_borrowed_fd(fd, flags));
    let tick = if forever { None } else { Timespec::try_from(TICK).ok() };
    rustix::io::retry_on_intr(|| poll(&mut fds, tick.as_ref()))?;
    Ok(fds.map(|fd| !fd.revents().is_empty()))
}

/// A message and its descriptors.
#[derive(Default)]
struct Message {
    bytes: Vec<u8>,
    fds: Vec<OwnedFd>,
}

impl Message {
    fn fill(&mut self, bytes: &[u8], fds: Vec<OwnedFd>) {
        self.bytes.clear();
        self.bytes.extend_from_slice(bytes);
        self.fds = fds;
    }

    fn borrowed(&self) -> Vec<BorrowedFd<'_>> {
        self.fds.iter().map(AsFd::as_fd).collect()
    }
}

/// The connection to whatever answers the VMM: the worker, or a fallback server in this thread.
struct Backend {
    socket: UnixStream,
    inbox: Inbox,
    fallback_server: Option<FallbackServer>,
}

impl Backend {
    /// Sends a request, and waits until it is dealt with. `answer` is left empty if there is none.
    fn ask<P: Protocol>(
        &mut self,
        request: &[u8],
        fds: &[BorrowedFd<'_>],
        answer: &mut Message,
        vmm: &UnixStream,
        state: &SocketState,
    ) -> Result<(), RelayError> {
        answer.fill(&[], Vec::new());
        let sentinel = P::sentinel(request);
        self.send(request, fds)?;
        if let Some(sentinel) = sentinel {
            self.send(sentinel, &[])?;
        }
        let mut ticks = 0;
        loop {
            while let Some((bytes, fds)) =
                self.inbox.take_sized(P::length).map_err(|_| RelayError::Closed)?
            {
                if sentinel.is_some_and(|sentinel| bytes[..4] == sentinel[..4]) {
                    return Ok(());
                }
                answer.fill(bytes, fds);
                if sentinel.is_none() {
                    return Ok(());
                }
            }
            if let Some(serve) = &mut self.fallback_server {
                serve()?;
            }
            let watched = [(self.socket.as_fd(), PollFlags::IN), (vmm.as_fd(), PollFlags::RDHUP)];
            match wait(watched, P::WORKER_TICKS.is_none())? {
                [true, _] => self.receive::<P>()?,
                [_, true] => return Err(RelayError::Closed),
                _ => ticks += 1,
            }
            if Some(ticks) == P::WORKER_TICKS {
                state.kill_unresponsive_worker();
            }
        }
    }

    /// Sends one message. It goes whole, since the socket is empty and holds more than any message.
    fn send(&self, bytes: &[u8], fds: &[BorrowedFd<'_>]) -> Result<(), RelayError> {
        match send_with(&self.socket, bytes, fds, SendFlags::empty()) {
            // If the peer has gone, the next read finds out why.
            Ok(_) | Err(Errno::PIPE | Errno::CONNRESET) => Ok(()),
            Err(errno) => Err(errno.into()),
        }
    }

    fn receive<P: Protocol>(&mut self) -> Result<(), RelayError> {
        self.inbox.fill(&self.socket).map_err(|hangup| match hangup {
            // The disconnect message, which does not parse, may have come with the last answer.
            Hangup::Closed if self.inbox.take_sized(P::length).is_err() => RelayError::Closed,
            Hangup::Closed => RelayError::WorkerGone,
            other => RelayError::Failed(other),
        })
    }
}

/// One VMM's connection, and the request of that VMM which is being served.
pub(super) struct Relay<'a, P> {
    vmm: &'a UnixStream,
    state: &'a SocketState,
    protocol: P,
    backend: Option<Backend>,
    request: Message,
    answer: Message,
}

impl<P: Protocol> Relay<'_, P> {
    /// Relays `vmm`'s messages until its connection ends.
    pub(super) fn run(vmm: UnixStream, state: &SocketState, protocol: io::Result<P>) {
        guest_memory::survive_truncation();
        let outcome = match protocol {
            Ok(protocol) => {
                let mut relay = Relay {
                    vmm: &vmm,
                    state,
                    protocol,
                    backend: None,
                    request: Message::default(),
                    answer: Message::default(),
                };
                relay.serve()
            }
            Err(error) => Err(error.into()),
        };
        if let Err(RelayError::Failed(reason)) = outcome {
            state.warn("the VMM is detached", &reason);
        }
        let _ = vmm.shutdown(Shutdown::Both);
    }

    fn serve(&mut self) -> Result<(), RelayError> {
        let mut inbox = Inbox::default();
        let mut ticks = 0;
        loop {
            while let Some((bytes, fds)) = inbox.take_sized(P::length)? {
                self.request.fill(bytes, fds);
                self.forward_request()?;
                ticks = 0;
            }
            let waker = self.state.worker_changed().as_fd();
            // Without a backend, the waker fills its place in the array.
            let backend = self.backend.as_ref().map_or(waker, |backend| backend.socket.as_fd());
            let watched = [self.vmm.as_fd(), waker, backend].map(|fd| (fd, PollFlags::IN));
            let ready = wait(watched, inbox.is_empty())?;
            let [vmm_is_ready, worker_has_changed, backend_is_ready] = ready;
            let mut outcome = match &mut self.backend {
                // Unasked, a worker sends nothing but the disconnect message.
                Some(backend) if backend_is_ready => {
                    backend.receive::<P>().and(Err(RelayError::Closed))
                }
                _ => Ok(()),
            };
            if worker_has_changed {
                self.state.worker_changed().clear();
            }
            if outcome.is_ok() {
                outcome = self.resume_if_established();
            }
            while let Err(RelayError::WorkerGone) = outcome {
                self.backend = None;
                outcome = self.resume_if_established();
            }
            outcome?;
            ticks += u32::from(ready == [false; 3]);
            if ticks == VMM_TICKS {
                return Err(Hangup::Other("it left a message half sent").into());
            } else if vmm_is_ready {
                inbox.fill(self.vmm)?;
            }
        }
    }

    /// Moves a VMM that has been served before to a new worker, if it needs one and there is one.
    fn resume_if_established(&mut self) -> Result<(), RelayError> {
        if self.protocol.is_established() { self.connect_to_worker() } else { Ok(()) }
    }

    /// Gives the VMM to the device's worker, unless a worker has it already or there is none.
    fn connect_to_worker(&mut self) -> Result<(), RelayError> {
        let has_one =
            self.backend.as_ref().is_some_and(|backend| backend.fallback_server.is_none());
        if has_one || !self.state.has_worker() {
            return Ok(());
        }
        self.backend = None;
        let (ours, theirs) = UnixStream::pair()?;
        let fds = [vec![theirs.as_fd()], self.protocol.files()].concat();
        if !self.state.send_vmm_to_worker(self.protocol.is_established(), &fds) {
            return Ok(());
        }
        drop(theirs);
        self.replay_to(ours, None)
    }

    /// Makes `socket` the backend, and replays to it what the VMM has set up.
    fn replay_to(
        &mut self,
        socket: UnixStream,
        fallback_server: Option<FallbackServer>,
    ) -> Result<(), RelayError> {
        let backend =
            self.backend.insert(Backend { socket, inbox: Inbox::default(), fallback_server });
        let mut answer = Message::default();
        self.protocol.replay(&mut |bytes, fds| {
            backend.ask::<P>(bytes, fds, &mut answer, self.vmm, self.state)
        })
    }

    /// Has the request answered by the worker or, while there is none, by a fallback server.
    fn ask(&mut self) -> Result<(), RelayError> {
        loop {
            self.connect_to_worker()?;
            if let Some(backend) = &mut self.backend {
                let fds = self.request.borrowed();
                return backend.ask::<P>(
                    &self.request.bytes,
                    &fds,
                    &mut self.answer,
                    self.vmm,
                    self.state,
                );
            }
            let (ours, theirs) = UnixStream::pair()?;
            if let Some(fallback_server) = self.protocol.fallback_server(theirs)? {
                self.replay_to(ours, Some(fallback_server))?;
            } else {
                self.wait_for_worker()?;
            }
        }
    }

    /// Waits until there is a new worker. It fails if the VMM hangs up first.
    fn wait_for_worker(&self) -> Result<(), RelayError> {
        let waker = self.state.worker_changed();
        let watched = [(self.vmm.as_fd(), PollFlags::RDHUP), (waker.as_fd(), PollFlags::IN)];
        let [vmm_has_gone, _] = wait(watched, true)?;
        if vmm_has_gone {
            return Err(RelayError::Closed);
        }
        waker.clear();
        Ok(())
    }

    /// Gets the current request answered, by however many workers that takes, and answers the VMM.
    fn forward_request(&mut self) -> Result<(), RelayError> {
        let Some(wants_answer) = P::prepare(&mut self.request.bytes) else { return Ok(()) };
        self.answer.bytes.clear();
        let mut outcome = self.ask();
        while let Err(RelayError::WorkerGone) = outcome {
            self.backend = None;
            outcome = self.ask();
        }
        if outcome.is_ok() {
            let fds = std::mem::take(&mut self.request.fds);
            self.protocol.record(&self.request.bytes, fds, &self.answer.bytes)?;
            self.state.set_has_vmm(self.protocol.is_established());
        }
        // A worker may refuse a request and then disconnect. The VMM still gets that refusal.
        let sent = if wants_answer { self.answer_vmm() } else { Ok(()) };
        outcome.and(sent)
    }

    fn answer_vmm(&self) -> Result<(), RelayError> {
        let mut rest = &self.answer.bytes[..];
        let mut fds = self.answer.borrowed();
        let mut ticks = 0;
        while !rest.is_empty() {
            match send_with(self.vmm, rest, &fds, SendFlags::DONTWAIT) {
                Ok(sent) => {
                    rest = &rest[sent..];
                    // The descriptors went with the first bytes.
                    fds.clear();
                }
                Err(Errno::AGAIN) if ticks < VMM_TICKS => {
                    let [has_room] = wait([(self.vmm.as_fd(), PollFlags::OUT)], false)?;
                    ticks += u32::from(!has_room);
                }
                Err(Errno::AGAIN) => return Err(Hangup::Other("it left its replies unread").into()),
                Err(errno) => return Err(errno.into()),
            }
        }
        Ok(())
    }
}
