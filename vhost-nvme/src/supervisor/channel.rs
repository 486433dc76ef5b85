//! The messages between a supervisor and its worker: JSON, with descriptors. A worker may be of a
//! later release than its supervisor, so a change here goes with one to `upgrade::compatibility`.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::cmsg_space;
use rustix::io::{Errno, retry_on_intr};
use rustix::net::{
    AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, SocketFlags, SocketType, recv, recvmsg, sendmsg, socketpair,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use uuid::Uuid;
use vhost_nvme_catalog::DeviceKind;
use vhost_nvme_frontend::vfio_user::MAX_FDS;

/// What a new worker is told.
#[derive(Serialize, Deserialize)]
pub(crate) enum Briefing {
    /// With a descriptor.
    Keepsake(String),
    /// The last message: how many workers there have been since the first.
    Start(u32),
}

/// A device's socket.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Wish {
    pub(crate) device: Uuid,
    pub(crate) path: String,
    pub(crate) kind: DeviceKind,
    /// Whether the VMM may map the doorbells.
    pub(crate) poll: bool,
}

/// What a worker says.
#[derive(Serialize, Deserialize)]
pub(crate) enum Report {
    /// With a descriptor for every later worker.
    Keep(String),
    /// With a channel, on which come the outcome and then each [`Arrival`].
    Listen(Wish),
    /// Closes the sockets of all other devices.
    Retain(Vec<Uuid>),
    Ready {
        greeting: String,
        restartable: bool,
    },
}

/// A VMM. With it come its relay's socket and, for NVMe, the files of the controller's state and
/// perhaps of its doorbells.
#[derive(Serialize, Deserialize)]
pub(crate) struct Arrival {
    /// Whether an earlier worker has served it.
    pub(crate) is_resumed: bool,
}

/// Sends bytes with descriptors, and returns how many were taken.
pub(crate) fn send_with(
    socket: impl AsFd,
    bytes: &[u8],
    fds: &[BorrowedFd<'_>],
    flags: SendFlags,
) -> Result<usize, Errno> {
    let mut space = [MaybeUninit::uninit(); cmsg_space!(ScmRights(MAX_FDS))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    if !fds.is_empty() {
        control.push(SendAncillaryMessage::ScmRights(fds));
    }
    retry_on_intr(|| {
        sendmsg(&socket, &[IoSlice::new(bytes)], &mut control, flags | SendFlags::NOSIGNAL)
    })
}

/// A socket that keeps messages apart.
pub(crate) struct Channel(OwnedFd);

impl From<OwnedFd> for Channel {
    fn from(socket: OwnedFd) -> Self {
        Self(socket)
    }
}

impl AsFd for Channel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Channel {
    pub(crate) fn pair() -> io::Result<(Self, Self)> {
        let (one, other) =
            socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None)?;
        Ok((Self(one), Self(other)))
    }

    pub(crate) fn send(&self, message: &impl Serialize, fds: &[BorrowedFd<'_>]) -> io::Result<()> {
        send_with(self, &serde_json::to_vec(message)?, fds, SendFlags::empty())?;
        Ok(())
    }

    /// The next message, unless there is none and it is not to `wait`. The peer's end is an error.
    pub(crate) fn receive<T: DeserializeOwned>(
        &self,
        wait: bool,
    ) -> io::Result<Option<(T, Vec<OwnedFd>)>> {
        let flags = if wait { RecvFlags::empty() } else { RecvFlags::DONTWAIT };
        let measure = flags | RecvFlags::PEEK | RecvFlags::TRUNC;
        let mut bytes = match retry_on_intr(|| recv(self, &mut [0; 0], measure)) {
            Err(Errno::AGAIN) => return Ok(None),
            other => vec![0; other?.1],
        };
        let mut space = [MaybeUninit::uninit(); cmsg_space!(ScmRights(3))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        recvmsg(
            self,
            &mut [IoSliceMut::new(&mut bytes)],
            &mut control,
            flags | RecvFlags::CMSG_CLOEXEC,
        )?;
        let fds = control.drain().filter_map(|message| match message {
            RecvAncillaryMessage::ScmRights(fds) => Some(fds),
            _ => None,
        });
        let fds = fds.flatten().collect();
        Ok(Some((serde_json::from_slice(&bytes)?, fds)))
    }
}
