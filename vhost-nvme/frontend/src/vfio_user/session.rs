//! Answers one VMM's requests.
//!
//! cloud-hypervisor never looks at a reply's error flag, and waits for as many bytes as success
//! would bring. So a refusal has the full size, and a bad register access is simply answered.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;

use rustix::io::Errno;
use vhost_nvme_sys::log_limiter::LogLimiter;
use vhost_nvme_sys::poller::Interest;
use vhost_nvme_sys::shared_memory::may_block;
use zerocopy::{FromBytes, IntoBytes};

use super::channel::{Hangup, Inbox, MAX_DATA, Message, Outbox};
use super::message::{
    BAR0_REGION, CONFIG_REGION, DeviceInfo, DmaMap, DmaUnmap, ERROR_IRQ, IRQS, IrqInfo, MSIX_IRQ,
    REGIONS, RegionAccess, RegionInfo, Request, SetIrqs, SparseMmap, Version,
};
use super::{Function, Space};
use crate::guest_memory::Region;

/// QEMU reads this into the buffer of its own request, so it must stay short.
const CAPABILITIES: &[u8] =
    b"{\"capabilities\":{\"max_msg_fds\":16,\"max_data_xfer_size\":65536}}\0";

/// The server's end of one vfio-user connection.
pub struct Session {
    socket: UnixStream,
    inbox: Inbox,
    outbox: Outbox,
    /// Whether the VMM has sent its version, which must be its first message.
    greeted: bool,
    /// Whether the relay has yet to end its replay.
    resuming: bool,
    log_limiter: LogLimiter,
}

impl AsFd for Session {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Session {
    /// Serves `socket`. With `is_resumed`, the VMM has sent its version to an earlier worker.
    pub fn new(socket: UnixStream, is_resumed: bool) -> Self {
        Self {
            socket,
            inbox: Inbox::default(),
            outbox: Outbox::default(),
            greeted: is_resumed,
            resuming: is_resumed,
            log_limiter: LogLimiter::default(),
        }
    }

    /// Whether the peer has sent anything, unlike one that only looks for a listener.
    pub fn has_spoken(&self) -> bool {
        self.greeted || !self.inbox.is_empty()
    }

    /// What the socket must become ready for before [`Self::serve`] can do more.
    pub fn interest(&self) -> Interest {
        Interest { read: self.outbox.is_empty(), write: !self.outbox.is_empty() }
    }

    /// Receives requests, applies them to `function` and sends the replies, as far as the socket
    /// allows.
    pub fn serve(&mut self, function: &mut impl Function) -> Result<(), Hangup> {
        if self.outbox.is_empty() {
            self.inbox.fill(&self.socket)?;
        }
        self.outbox.flush(&self.socket)?;
        while self.outbox.is_empty()
            && let Some(message) = self.inbox.take()?
        {
            let header = message.header;
            self.outbox.begin();
            let result = match (header.request, self.greeted) {
                (Request::VERSION, false) => {
                    let result = greet(message.body, &mut self.outbox);
                    if result.is_ok() {
                        self.greeted = true;
                        function.power_on();
                        tracing::info!("a VMM is attached");
                    }
                    result
                }
                (Request::VERSION, true) | (_, false) => Err(Errno::INVAL),
                (Request::RESUME, _) if self.resuming => {
                    self.resuming = false;
                    function.resume();
                    Ok(())
                }
                _ => answer(message, function, &mut self.outbox),
            };
            if let Err(errno) = result
                && self.log_limiter.allow()
            {
                tracing::warn!("refused the VMM's request {:?}: {errno}", header.request);
            }
            function.commit();
            self.outbox.finish(header, result);
            self.outbox.flush(&self.socket)?;
        }
        Ok(())
    }
}

fn parse<T: FromBytes>(body: &[u8]) -> Result<T, Errno> {
    T::read_from_prefix(body).map(|(value, _)| value).map_err(|_| Errno::INVAL)
}

fn greet(body: &[u8], reply: &mut Outbox) -> Result<(), Errno> {
    if parse::<Version>(body)?.major != 0 {
        return Err(Errno::NOTSUP);
    }
    // QEMU refuses a minor version above 0, and cloud-hypervisor takes any. The client's
    // capabilities bound only messages that this server never sends.
    reply.push(Version { major: 0, minor: 0 }.as_bytes());
    reply.push(CAPABILITIES);
    Ok(())
}

fn answer<F: Function>(
    message: Message<'_>,
    function: &mut F,
    reply: &mut Outbox,
) -> Result<(), Errno> {
    let Message { header, body, fds } = message;
    match header.request {
        Request::DMA_MAP => dma_map(parse(body)?, fds, function),
        Request::DMA_UNMAP => {
            let unmap: DmaUnmap = parse(body)?;
            reply.push(unmap.as_bytes());
            let gone = unmap.range();
            function.memory().unmap(gone.start, gone.end - gone.start);
            if unmap.flags & DmaUnmap::DIRTY_BITMAP == 0 { Ok(()) } else { Err(Errno::NOTSUP) }
        }
        Request::DEVICE_GET_INFO => {
            let argsz = size_of::<DeviceInfo>() as u32;
            let flags = DeviceInfo::RESET | DeviceInfo::PCI;
            reply.push(DeviceInfo { argsz, flags, regions: REGIONS, irqs: IRQS }.as_bytes());
            Ok(())
        }
        Request::DEVICE_GET_REGION_INFO => region_info(parse(body)?, function, reply),
        Request::DEVICE_GET_IRQ_INFO => {
            let index = parse::<IrqInfo>(body)?.index;
            let (flags, count) = match index {
                MSIX_IRQ => (IrqInfo::EVENTFD, F::VECTORS as u32),
                ERROR_IRQ => (IrqInfo::EVENTFD, 1),
                _ => (0, 0),
            };
            let argsz = size_of::<IrqInfo>() as u32;
            reply.push(IrqInfo { argsz, flags, index, count }.as_bytes());
            if index < IRQS { Ok(()) } else { Err(Errno::INVAL) }
        }
        Request::DEVICE_SET_IRQS => set_irqs(parse(body)?, fds, function),
        Request::REGION_READ => {
            let access: RegionAccess = parse(body)?;
            if access.count as usize > MAX_DATA {
                return Err(Errno::INVAL);
            }
            reply.push(access.as_bytes());
            let bytes = reply.push_ones(access.count as usize);
            if let Some(space) = space_holding(access, function) {
                function.read(space, access.offset as usize, bytes);
            }
            Ok(())
        }
        Request::REGION_WRITE => {
            let access: RegionAccess = parse(body)?;
            reply.push(access.as_bytes());
            let bytes = &body[size_of::<RegionAccess>()..];
            let bytes = bytes.get(..access.count as usize).ok_or(Errno::INVAL)?;
            if let Some(space) = space_holding(access, function) {
                function.write(space, access.offset as usize, bytes);
            }
            Ok(())
        }
        Request::DEVICE_RESET => {
            function.reset();
            Ok(())
        }
        _ => Err(Errno::NOTSUP),
    }
}

fn space_of(region: u32) -> Option<Space> {
    match region {
        BAR0_REGION => Some(Space::Bar0),
        CONFIG_REGION => Some(Space::Config),
        _ => None,
    }
}

fn space_holding(access: RegionAccess, function: &impl Function) -> Option<Space> {
    let end = access.offset.checked_add(access.count.into())?;
    space_of(access.region).filter(|&space| end <= function.size(space))
}

fn errno_of(error: &std::io::Error) -> Errno {
    Errno::from_io_error(error).unwrap_or(Errno::INVAL)
}

fn dma_map(map: DmaMap, fds: Vec<OwnedFd>, function: &mut impl Function) -> Result<(), Errno> {
    let region = Region {
        address: map.address,
        size: map.size,
        writable: map.flags & DmaMap::WRITE != 0,
        backing: fds.into_iter().next().map(|fd| (fd, map.offset)),
    };
    function.memory().map(region).map_err(|error| errno_of(&error))
}

fn region_info(
    request: RegionInfo,
    function: &impl Function,
    reply: &mut Outbox,
) -> Result<(), Errno> {
    const PLAIN: u32 = size_of::<RegionInfo>() as u32;
    let mut info = RegionInfo { argsz: PLAIN, index: request.index, ..RegionInfo::default() };
    let space = space_of(request.index);
    if let Some(space) = space {
        info.flags = RegionInfo::READ_WRITE;
        info.size = function.size(space);
    }
    let mappable = if space == Some(Space::Bar0) { function.mappable() } else { None };
    let Some((file, area)) = mappable else {
        reply.push(info.as_bytes());
        return if request.index < REGIONS { Ok(()) } else { Err(Errno::INVAL) };
    };
    // A request without room for the capability learns how much to ask for. It gets the file
    // too, since cloud-hypervisor panics on a mappable region that has none.
    reply.attach(file.try_clone_to_owned().map_err(|error| errno_of(&error))?);
    info.argsz += size_of::<SparseMmap>() as u32;
    info.flags |= RegionInfo::MMAP | RegionInfo::CAPABILITIES;
    // QEMU checks this offset even in the reply that has no room for the capability.
    info.capability_offset = PLAIN;
    reply.push(info.as_bytes());
    if request.argsz >= info.argsz {
        let (offset, size) = (area.start, area.end - area.start);
        let sparse = SparseMmap { id: 1, version: 1, next: 0, areas: 1, reserved: 0, offset, size };
        reply.push(sparse.as_bytes());
    }
    Ok(())
}

fn set_irqs<F: Function>(set: SetIrqs, fds: Vec<OwnedFd>, function: &mut F) -> Result<(), Errno> {
    let (start, count) = (set.start as usize, set.count as usize);
    let vectors = match (set.index, set.flags) {
        (MSIX_IRQ, SetIrqs::TRIGGER_NONE) if count == 0 => 0..F::VECTORS,
        (MSIX_IRQ, SetIrqs::TRIGGER_EVENTFD) if start + count <= F::VECTORS => start..start + count,
        (ERROR_IRQ, _) if start + count <= 1 => 0..0,
        (0..IRQS, _) if count == 0 => 0..0,
        _ => return Err(Errno::INVAL),
    };
    if !fds.is_empty() && (fds.len() != count || fds.iter().any(may_block)) {
        return Err(Errno::INVAL);
    }
    let mut fds = fds.into_iter();
    for vector in vectors {
        function.set_interrupt(vector, fds.next());
    }
    Ok(())
}
