//! Passes one VMM's messages to the worker, one at a time.
//!
//! A message is kept until it is answered. If the worker ends first, the next is told all that the
//! VMM has set up, and then gets that message again.

use std::io;
use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::SendFlags;
use vhost_nvme_frontend::guest_memory;
use vhost_nvme_frontend::vfio_user::{Hangup, Inbox};

use super::channel::send_with;
use super::gate::Post;

/// What a worker says last to a VMM that it sends away. It is a message of neither protocol. A
/// connection that merely ends is one that another worker is to take over.
pub const DISCONNECT_MESSAGE: [u8; 16] = [0xff; 16];

/// Waits are counted in these, so that a machine which is paused runs out of no patience.
const TICK: Duration = Duration::from_millis(250);
/// How long a VMM may leave a message half sent, or its replies unread.
const VMM_TICKS: u32 = 8;

/// Takes a message and its descriptors.
pub(crate) type Sink<'a> = dyn FnMut(&[u8], &[BorrowedFd<'_>]) -> Result<(), Break> + 'a;
/// Answers what has been sent to it.
pub(crate) type StandIn = Box<dyn FnMut() -> Result<(), Hangup>>;

/// What a relay must know of vfio-user or vhost-user.
pub(crate) trait Protocol {
    /// How long a worker may take to answer before it is killed.
    const WORKER_TICKS: Option<u32>;

    /// The length of the message that `bytes` start, once they tell.
    fn length(bytes: &[u8]) -> Result<Option<usize>, Hangup>;

    /// Makes a request one that the worker answers. Returns whether the VMM wants the answer, or
    /// nothing if the request is to be dropped.
    fn prepare(request: &mut [u8]) -> Option<bool>;

    /// A message to send after `request`, whose answer shows that `request` has been dealt with.
    fn sentinel(_request: &[u8]) -> Option<&'static [u8]> {
        None
    }

    /// Notes a request that has been dealt with.
    fn note(&mut self, request: &[u8], fds: Vec<OwnedFd>, answer: &[u8]) -> Result<(), Break>;

    /// Whether the peer has shown itself to be a VMM.
    fn is_greeted(&self) -> bool;

    /// What the worker gets beside its socket.
    fn files(&self) -> Vec<BorrowedFd<'_>> {
        Vec::new()
    }

    /// Says all that a new worker must know.
    fn replay(&self, sink: &mut Sink<'_>) -> Result<(), Break>;

    /// Something to answer at `socket` while there is no worker, if the VMM would not wait.
    fn stand_in(&self, _socket: UnixStream) -> io::Result<Option<StandIn>> {
        Ok(None)
    }
}

/// Why a message was not answered.
pub(crate) enum Break {
    /// The worker has gone.
    Lost,
    /// The connection is over, and there is nothing to add.
    Over,
    Failed(Hangup),
}

impl<T: Into<Hangup>> From<T> for Break {
    fn from(error: T) -> Self {
        match error.into() {
            Hangup::Closed => Self::Over,
            other => Self::Failed(other),
        }
    }
}

/// Waits for at most a tick, or with `patient` for ever. Returns which descriptors are ready.
fn wait<const N: usize>(
    wanted: [(BorrowedFd<'_>, PollFlags); N],
    patient: bool,
) -> Result<[bool; N], Errno> {
    let mut fds = wanted.map(|(fd, flags)| PollFd::from_borrowed_fd(fd, flags));
    let tick = Timespec::try_from(TICK).ok().filter(|_| !patient);
    rustix::io::retry_on_intr(|| poll(&mut fds, tick.as_ref()))?;
    Ok(fds.map(|fd| !fd.revents().is_empty()))
}

/// A message and its descriptors.
#[derive(Default)]
struct Parcel {
    bytes: Vec<u8>,
    fds: Vec<OwnedFd>,
}

impl Parcel {
    fn fill(&mut self, (bytes, fds): (&[u8], Vec<OwnedFd>)) {
        self.bytes.clear();
        self.bytes.extend_from_slice(bytes);
        self.fds = fds;
    }

    fn borrowed(&self) -> Vec<BorrowedFd<'_>> {
        self.fds.iter().map(AsFd::as_fd).collect()
    }
}

/// Whoever answers the VMM.
struct Backend {
    socket: UnixStream,
    inbox: Inbox,
    stand_in: Option<StandIn>,
}

impl Backend {
    /// Sends a request, and waits until it is dealt with. `answer` is left empty if there is none.
    fn ask<P: Protocol>(
        &mut self,
        (request, fds): (&[u8], &[BorrowedFd<'_>]),
        answer: &mut Parcel,
        (vmm, post): (&UnixStream, &Post),
    ) -> Result<(), Break> {
        answer.fill((&[], Vec::new()));
        let (sentinel, mut ticks) = (P::sentinel(request), 0);
        // The socket is empty and holds more than any message. If its peer has gone, reading tells.
        for (bytes, fds) in [(request, fds)].into_iter().chain(sentinel.map(|it| (it, &[][..]))) {
            match send_with(&self.socket, bytes, fds, SendFlags::empty()) {
                Ok(_) | Err(Errno::PIPE | Errno::CONNRESET) => {}
                Err(errno) => return Err(errno.into()),
            }
        }
        loop {
            while let Some(message) = self.inbox.take_sized(P::length).map_err(|_| Break::Over)? {
                if sentinel.is_some_and(|sentinel| message.0[..4] == sentinel[..4]) {
                    return Ok(());
                }
                answer.fill(message);
                if sentinel.is_none() {
                    return Ok(());
                }
            }
            self.stand_in.as_mut().map_or(Ok(()), |serve| serve())?;
            let watched = [(self.socket.as_fd(), PollFlags::IN), (vmm.as_fd(), PollFlags::RDHUP)];
            match wait(watched, P::WORKER_TICKS.is_none())? {
                [true, _] => self.receive::<P>()?,
                [_, true] => return Err(Break::Over),
                _ => ticks += 1,
            }
            if Some(ticks) == P::WORKER_TICKS {
                post.watchdog.bite();
            }
        }
    }

    fn receive<P: Protocol>(&mut self) -> Result<(), Break> {
        self.inbox.fill(&self.socket).map_err(|hangup| match hangup {
            // The farewell may have come with the last answer.
            Hangup::Closed if self.inbox.take_sized(P::length).is_err() => Break::Over,
            Hangup::Closed => Break::Lost,
            other => Break::Failed(other),
        })
    }
}

pub(super) struct Relay<'a, P> {
    vmm: &'a UnixStream,
    post: &'a Post,
    protocol: P,
    backend: Option<Backend>,
    request: Parcel,
    answer: Parcel,
}

impl<P: Protocol> Relay<'_, P> {
    pub(super) fn run(vmm: UnixStream, post: &Post, protocol: io::Result<P>) {
        guest_memory::survive_truncation();
        let (request, answer) = Default::default();
        let relay = protocol.map(|protocol| Relay {
            vmm: &vmm,
            post,
            protocol,
            backend: None,
            request,
            answer,
        });
        if let Err(Break::Failed(reason)) = relay.map_err(Break::from).and_then(|mut it| it.serve())
        {
            post.complain("the VMM is detached", &reason);
        }
        let _ = vmm.shutdown(Shutdown::Both);
    }

    fn serve(&mut self) -> Result<(), Break> {
        let (mut inbox, mut ticks) = (Inbox::default(), 0);
        loop {
            while let Some(message) = inbox.take_sized(P::length)? {
                self.request.fill(message);
                self.pass_on()?;
                ticks = 0;
            }
            // Without a worker, the third is the second again.
            let worker =
                self.backend.as_ref().map_or(self.post.news.as_fd(), |it| it.socket.as_fd());
            let watched =
                [self.vmm.as_fd(), self.post.news.as_fd(), worker].map(|fd| (fd, PollFlags::IN));
            let ready = wait(watched, inbox.is_empty())?;
            let mut outcome = match &mut self.backend {
                // Unasked, a worker says nothing but its farewell.
                Some(backend) if ready[2] => backend.receive::<P>().and(Err(Break::Over)),
                _ => Ok(()),
            };
            if ready[1] {
                self.post.news.clear();
            }
            if outcome.is_ok() {
                outcome = self.resume();
            }
            while let Err(Break::Lost) = outcome {
                self.backend = None;
                outcome = self.resume();
            }
            outcome?;
            ticks += u32::from(ready == [false; 3]);
            if ticks == VMM_TICKS {
                return Err(Hangup::Other("it left a message half sent").into());
            } else if ready[0] {
                inbox.fill(self.vmm)?;
            }
        }
    }

    /// Takes a VMM that has been served to a new worker, if it needs one and there is one.
    fn resume(&mut self) -> Result<(), Break> {
        if self.protocol.is_greeted() { self.find_worker() } else { Ok(()) }
    }

    fn find_worker(&mut self) -> Result<(), Break> {
        let has_one = self.backend.as_ref().is_some_and(|backend| backend.stand_in.is_none());
        if has_one || !self.post.has_worker() {
            return Ok(());
        }
        self.backend = None;
        let (ours, theirs) = UnixStream::pair()?;
        let fds = [vec![theirs.as_fd()], self.protocol.files()].concat();
        if !self.post.introduce(self.protocol.is_greeted(), &fds) {
            return Ok(());
        }
        drop(theirs);
        self.brief(ours, None)
    }

    fn brief(&mut self, socket: UnixStream, stand_in: Option<StandIn>) -> Result<(), Break> {
        let backend = self.backend.insert(Backend { socket, inbox: Inbox::default(), stand_in });
        let (ends, mut answer) = ((self.vmm, self.post), Parcel::default());
        self.protocol.replay(&mut |bytes, fds| backend.ask::<P>((bytes, fds), &mut answer, ends))
    }

    /// Has the request answered by a worker or a stand-in, whichever there is first.
    fn ask(&mut self) -> Result<(), Break> {
        loop {
            self.find_worker()?;
            if let Some(backend) = &mut self.backend {
                let request = (&self.request.bytes[..], &self.request.borrowed()[..]);
                return backend.ask::<P>(request, &mut self.answer, (self.vmm, self.post));
            }
            let (ours, theirs) = UnixStream::pair()?;
            if let Some(stand_in) = self.protocol.stand_in(theirs)? {
                self.brief(ours, Some(stand_in))?;
            } else if wait(
                [(self.vmm.as_fd(), PollFlags::RDHUP), (self.post.news.as_fd(), PollFlags::IN)],
                true,
            )?[0]
            {
                return Err(Break::Over);
            } else {
                self.post.news.clear();
            }
        }
    }

    fn pass_on(&mut self) -> Result<(), Break> {
        let Some(wants_answer) = P::prepare(&mut self.request.bytes) else { return Ok(()) };
        self.answer.bytes.clear();
        let mut outcome = self.ask();
        while let Err(Break::Lost) = outcome {
            self.backend = None;
            outcome = self.ask();
        }
        if outcome.is_ok() {
            let fds = std::mem::take(&mut self.request.fds);
            self.protocol.note(&self.request.bytes, fds, &self.answer.bytes)?;
            self.post.is_taken.store(self.protocol.is_greeted(), Relaxed);
        }
        // A worker may refuse a request before its farewell.
        outcome.and(if wants_answer { self.answer_vmm() } else { Ok(()) })
    }

    fn answer_vmm(&self) -> Result<(), Break> {
        let (mut rest, mut fds, mut ticks) = (&self.answer.bytes[..], self.answer.borrowed(), 0);
        while !rest.is_empty() {
            match send_with(self.vmm, rest, &fds, SendFlags::DONTWAIT) {
                Ok(sent) => (rest, fds) = (&rest[sent..], Vec::new()),
                Err(Errno::AGAIN) if ticks < VMM_TICKS => {
                    ticks +=
                        u32::from(wait([(self.vmm.as_fd(), PollFlags::OUT)], false)? == [false]);
                }
                Err(Errno::AGAIN) => return Err(Hangup::Other("it left its replies unread").into()),
                Err(errno) => return Err(errno.into()),
            }
        }
        Ok(())
    }
}
