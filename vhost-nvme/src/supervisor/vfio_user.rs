//! What a relay records of a vfio-user connection: the guest's memory, the interrupts, and the
//! files that hold the controller's state.
//!
//! QEMU waits only 5 s for a reply. A register access changes nothing but the state in those files,
//! so while there is no worker, a controller inside the relay answers it.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::rc::{Rc, Weak};

use uuid::Uuid;
use vhost_nvme_frontend::Health;
use vhost_nvme_frontend::nvme::Controller;
use vhost_nvme_frontend::vfio_user::message::{
    DmaMap, DmaUnmap, Header, MSIX_IRQ, Request, SetIrqs,
};
use vhost_nvme_frontend::vfio_user::{Hangup, Session, message_length};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::messages::SocketSpec;
use super::protocol::{FallbackServer, Protocol, RelayError, ReplaySink};

/// The most files that a guest's memory can be in.
const MAX_FILES: usize = 1024;

/// A range of guest memory that the VMM has mapped.
struct Mapping {
    map: DmaMap,
    backing: Option<Rc<OwnedFd>>,
}

/// Identifies a file, and the way in which it was opened.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct BackingKey {
    device: u64,
    inode: u64,
    open_flags: u32,
}

/// The state of one vfio-user connection.
pub(crate) struct VfioUser {
    /// The files of the controller's state, and perhaps of its doorbells.
    files: Vec<File>,
    is_established: bool,
    /// The guest's memory, by guest address.
    maps: BTreeMap<u64, Mapping>,
    /// One descriptor for each file and way of opening it, however many maps use that.
    backings: BTreeMap<BackingKey, Weak<OwnedFd>>,
    /// The eventfd of each MSI-X vector.
    interrupts: BTreeMap<u32, OwnedFd>,
}

fn message(request: Request, body: &(impl IntoBytes + Immutable)) -> Vec<u8> {
    let size = (size_of::<Header>() + size_of_val(body)) as u32;
    [Header { request, size, ..Header::default() }.as_bytes(), body.as_bytes()].concat()
}

fn parse<T: FromBytes>(bytes: &[u8]) -> Option<T> {
    T::read_from_prefix(bytes).ok().map(|(value, _)| value)
}

impl VfioUser {
    pub(crate) fn new(spec: &SocketSpec) -> io::Result<Self> {
        Ok(Self {
            files: Controller::files(spec.poll)?,
            is_established: false,
            maps: BTreeMap::new(),
            backings: BTreeMap::new(),
            interrupts: BTreeMap::new(),
        })
    }

    /// Returns the descriptor that is kept for `fd`'s file. It is `fd` itself if there was none.
    fn backing(&mut self, fd: OwnedFd) -> Result<Rc<OwnedFd>, RelayError> {
        let (stat, flags) = (rustix::fs::fstat(&fd)?, rustix::fs::fcntl_getfl(&fd)?);
        let key = BackingKey { device: stat.st_dev, inode: stat.st_ino, open_flags: flags.bits() };
        if let Some(known) = self.backings.get(&key).and_then(Weak::upgrade) {
            return Ok(known);
        }
        self.backings.retain(|_, backing| backing.strong_count() > 0);
        if self.backings.len() == MAX_FILES {
            return Err(Hangup::Other("its guest's memory is in over 1,024 files").into());
        }
        let new = Rc::new(fd);
        self.backings.insert(key, Rc::downgrade(&new));
        Ok(new)
    }
}

impl Protocol for VfioUser {
    /// This is 3.5 s, which leaves time to answer in the worker's place before QEMU gives up.
    const WORKER_TICKS: Option<u32> = Some(14);

    fn length(bytes: &[u8]) -> Result<Option<usize>, Hangup> {
        message_length(bytes)
    }

    fn prepare(request: &mut [u8]) -> Option<bool> {
        // A reply is dropped, since this server asks nothing.
        let header = parse::<Header>(request).filter(|header| header.flags & Header::TYPE == 0)?;
        Header { flags: header.flags & !Header::NO_REPLY, ..header }
            .write_to_prefix(request)
            .ok()?;
        Some(header.flags & Header::NO_REPLY == 0)
    }

    fn record(
        &mut self,
        request: &[u8],
        fds: Vec<OwnedFd>,
        answer: &[u8],
    ) -> Result<(), RelayError> {
        let body = &request[size_of::<Header>()..];
        let mut fds = fds.into_iter();
        let answer = parse::<Header>(answer).ok_or(RelayError::Closed)?;
        // The worker unmaps the memory even if it refuses something else that the request asks for.
        if answer.request == Request::DMA_UNMAP
            && let Some(unmap) = parse::<DmaUnmap>(body)
        {
            let gone = unmap.range();
            self.maps.retain(|_, Mapping { map, .. }| {
                map.address + map.size <= gone.start || gone.end <= map.address
            });
        }
        match (answer.request, parse::<DmaMap>(body), parse::<SetIrqs>(body)) {
            _ if answer.flags & Header::ERROR != 0 => {}
            (Request::VERSION, ..) => self.is_established = true,
            (Request::DMA_MAP, Some(map), _) => {
                let backing = fds.next().map(|fd| self.backing(fd)).transpose()?;
                self.maps.insert(map.address, Mapping { map, backing });
            }
            (Request::DEVICE_SET_IRQS, _, Some(set)) if set.index == MSIX_IRQ => {
                let is_all = set.flags == SetIrqs::TRIGGER_NONE;
                let vectors = set.start..set.start.saturating_add(set.count);
                self.interrupts.retain(|vector, _| !is_all && !vectors.contains(vector));
                self.interrupts.extend(vectors.zip(fds));
            }
            _ => {}
        }
        Ok(())
    }

    fn is_established(&self) -> bool {
        self.is_established
    }

    fn files(&self) -> Vec<BorrowedFd<'_>> {
        self.files.iter().map(AsFd::as_fd).collect()
    }

    fn replay(&self, sink: &mut ReplaySink<'_>) -> Result<(), RelayError> {
        if !self.is_established {
            return Ok(());
        }
        for Mapping { map, backing } in self.maps.values() {
            sink(&message(Request::DMA_MAP, map), backing.as_ref().map(AsFd::as_fd).as_slice())?;
        }
        for (&start, eventfd) in &self.interrupts {
            let (argsz, flags) = (size_of::<SetIrqs>() as u32, SetIrqs::TRIGGER_EVENTFD);
            let set = SetIrqs { argsz, flags, index: MSIX_IRQ, start, count: 1 };
            sink(&message(Request::DEVICE_SET_IRQS, &set), &[eventfd.as_fd()])?;
        }
        sink(&message(Request::RESUME, &()), &[])
    }

    fn fallback_server(&self, socket: UnixStream) -> io::Result<Option<FallbackServer>> {
        let mut controller = Controller::new(Uuid::nil(), Health::default());
        let files = self.files.iter().map(File::try_clone).collect::<Result<_, _>>()?;
        controller.attach(files, self.is_established)?;
        let mut session = Session::new(socket, self.is_established);
        Ok(Some(Box::new(move || session.serve(&mut controller))))
    }
}
