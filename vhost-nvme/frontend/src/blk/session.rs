//! Reads one VMM's vhost-user messages, and holds back those that must wait for a ring to be idle.
//!
//! The `vhost` crate reads, handles and answers a message in one blocking call. That never waits,
//! since the relay sends whole messages and reads each answer.

use std::io::{self, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex};

use rustix::cmsg_space;
use rustix::io::Errno;
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendFlags, recvmsg, send};
use vhost::vhost_user::BackendReqHandler;
use vhost::vhost_user::message::{BackendReq, FrontendReq};
use vhost_nvme_spec::wire_struct;
use vhost_nvme_sys::poller::Interest;
use vhost_nvme_sys::socket::is_abandoned;
use vhost_nvme_sys::sync::lock;
use zerocopy::IntoBytes;

use super::config::Disk;
use super::device::Device;
use super::ring::{Ring, State};
use crate::PollerHandle;

const VERSION: u32 = 1;
const HEADER: usize = 12;

wire_struct! {
    /// A message's header, and the start of its payload, if that is about a ring.
    Start [20] {
        request: u32,
        flags: u32,
        size: u32,
        ring: u32,
        value: u32,
    }
}

/// The connection to one VMM, and the device that it has set up.
pub(super) struct Session {
    socket: UnixStream,
    handler: BackendReqHandler<Mutex<Device>>,
    /// Where the `vhost` crate finds the device. The real one is swapped in for each message, so
    /// that I/O takes no lock.
    handler_device: Arc<Mutex<Device>>,
    pub(super) device: Device,
    /// The VMM's socket for requests from this side. The crate keeps its own copy private.
    to_vmm: Option<OwnedFd>,
    /// The ring that a held-back message waits for.
    draining: Option<usize>,
    /// The size that the VMM has been asked to read, so that it is asked once.
    announcing: Option<u64>,
    spoken: bool,
}

/// Stops a busy ring from taking requests, if the message must wait until it is idle. Returns
/// whether it must.
fn begin_to_drain(message: &Start, ring: &mut Ring) -> bool {
    if message.request == FrontendReq::GET_VRING_BASE as u32 {
        // The reply tells the VMM that every request before the base is complete.
        if ring.state == State::Running {
            ring.state = State::Draining;
        }
        return true;
    }
    // cloud-hypervisor pauses a guest with this alone, and copies its memory once it is answered.
    if message.request == FrontendReq::SET_VRING_ENABLE as u32 && message.value == 0 {
        ring.is_pausing |= std::mem::take(&mut ring.enabled);
        return ring.is_pausing;
    }
    false
}

impl Session {
    pub(super) fn new(
        socket: UnixStream,
        poller_handle: PollerHandle,
        disk: Disk,
    ) -> io::Result<Self> {
        let handler_device = Arc::new(Mutex::new(Device::new(disk, poller_handle.clone())));
        let handler = BackendReqHandler::from_stream(socket.try_clone()?, handler_device.clone());
        poller_handle.poller.add(&socket, poller_handle.first_token, Interest::READ)?;
        Ok(Self {
            socket,
            handler,
            handler_device,
            device: Device::new(disk, poller_handle),
            to_vmm: None,
            draining: None,
            announcing: None,
            spoken: false,
        })
    }

    pub(super) fn has_spoken(&self) -> bool {
        self.spoken
    }

    /// Handles the next message, if it can be handled now.
    pub(super) fn serve(&mut self) -> Result<(), String> {
        let (start, fd) = match self.peek() {
            Ok(Some(message)) => message,
            _ if is_abandoned(&self.socket) => return Err("it closed the connection".into()),
            Ok(None) => return Ok(()),
            Err(error) => return Err(error.to_string()),
        };
        if let Some(ring) = self.device.rings.get_mut(start.ring as usize)
            && ring.is_busy()
            && begin_to_drain(&start, ring)
        {
            self.draining = Some(ring.index);
            if is_abandoned(&self.socket) {
                return Err("it closed the connection".into());
            }
            return self.listen(false).map_err(|error| error.to_string());
        }

        self.swap_device();
        let handled = self.handler.handle_request();
        self.swap_device();
        handled.map_err(|error| match FrontendReq::try_from(start.request) {
            Ok(request) => format!("its message {request:?} is refused: {error}"),
            Err(_) => format!("its message {} is unknown", start.request),
        })?;
        if start.request == FrontendReq::SET_BACKEND_REQ_FD as u32 {
            self.to_vmm = fd;
        }
        self.announce_size();
        Ok(())
    }

    fn swap_device(&mut self) {
        std::mem::swap(&mut *lock(&self.handler_device), &mut self.device);
    }

    /// The start of the next message and a copy of its first descriptor, if one has come.
    fn peek(&mut self) -> io::Result<Option<(Start, Option<OwnedFd>)>> {
        let mut start = Start::default();
        let mut space = [MaybeUninit::uninit(); cmsg_space!(ScmRights(1))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let mut slices = [IoSliceMut::new(start.as_mut_bytes())];
        let flags = RecvFlags::PEEK | RecvFlags::DONTWAIT | RecvFlags::CMSG_CLOEXEC;
        let peeked = match recvmsg(&self.socket, &mut slices, &mut control, flags) {
            Err(Errno::AGAIN | Errno::INTR) => return Ok(None),
            other => other?.bytes,
        };
        if peeked < HEADER {
            return Ok(None);
        }
        if !self.spoken {
            self.spoken = true;
            tracing::info!("a VMM is attached");
        }
        let fd = control.drain().find_map(|message| match message {
            RecvAncillaryMessage::ScmRights(mut fds) => fds.next(),
            _ => None,
        });
        Ok(Some((start, fd)))
    }

    fn listen(&self, read: bool) -> io::Result<()> {
        let PollerHandle { poller, first_token } = &self.device.poller_handle;
        poller.modify(&self.socket, *first_token, Interest { read, write: false })
    }

    /// Goes back to a message that was held back, once its ring is idle.
    pub(super) fn resume(&mut self) {
        let Some(ring) = self.draining else { return };
        if self.device.rings[ring].is_busy() {
            return;
        }
        // If this fails, the next poll tries again.
        if self.listen(true).is_ok() {
            self.draining = None;
        }
    }

    /// Asks the VMM to read the configuration again, if it has an old size. QEMU ignores that
    /// while the rings are stopped.
    pub(super) fn announce_size(&mut self) {
        let blocks = Some(self.device.disk.blocks);
        if !self.device.is_active() {
            self.announcing = None;
        } else if let Some(socket) = &self.to_vmm
            && self.device.announced_blocks != blocks
            && self.announcing != blocks
        {
            let request = BackendReq::CONFIG_CHANGE_MSG as u32;
            let message = Start { request, flags: VERSION, ..Start::default() };
            match send(
                socket,
                &message.as_bytes()[..HEADER],
                SendFlags::DONTWAIT | SendFlags::NOSIGNAL,
            ) {
                Ok(_) => self.announcing = blocks,
                Err(error) if self.device.log_limiter.allow() => {
                    tracing::warn!("cannot tell the VMM of the disk's new size: {error}");
                }
                Err(_) => {}
            }
        }
    }
}
