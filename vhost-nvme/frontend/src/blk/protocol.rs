//! What each vhost-user message does. Any error ends the connection.

use std::fs::File;

use vhost::VhostUserMemoryRegionBase;
use vhost::vhost_user::message::{
    VhostTransferStateDirection, VhostTransferStatePhase, VhostUserConfigFlags, VhostUserInflight,
    VhostUserLog, VhostUserMemoryRegion, VhostUserShMemConfig, VhostUserSharedMsg,
    VhostUserSingleMemoryRegion, VhostUserVringAddrFlags, VhostUserVringState,
};
use vhost::vhost_user::{
    Error, GpuBackend, Result, VhostUserBackendReqHandlerMut, VhostUserProtocolFeatures,
    VhostUserVirtioFeatures,
};
use vhost_nvme_sys::shared_memory::may_block;
use vhost_nvme_volume::MAX_TARGETS;
use virtio_bindings::virtio_blk::VIRTIO_BLK_F_SEG_MAX;
use virtio_bindings::virtio_ring::{VIRTIO_RING_F_EVENT_IDX, VIRTIO_RING_F_INDIRECT_DESC};
use zerocopy::IntoBytes;

use super::config::{MAX_RINGS, MAX_SEGMENTS, WRITE_CACHE_OFFSET};
use super::device::Device;
use super::inflight::Inflight;
use super::memory::{MAX_REGIONS, map};
use super::ring::{Kick, Ring, State, signal};

const PROTOCOL_FEATURES: VhostUserProtocolFeatures = VhostUserProtocolFeatures::MQ
    .union(VhostUserProtocolFeatures::CONFIG)
    .union(VhostUserProtocolFeatures::BACKEND_REQ)
    .union(VhostUserProtocolFeatures::LOG_SHMFD)
    .union(VhostUserProtocolFeatures::INFLIGHT_SHMFD)
    .union(VhostUserProtocolFeatures::CONFIGURE_MEM_SLOTS);

const NOT_OFFERED: Error = Error::InvalidOperation("it uses a feature that was not offered");

fn eventfd(file: Option<File>) -> Result<Option<File>> {
    if file.as_ref().is_some_and(may_block) { Err(Error::IncorrectFds) } else { Ok(file) }
}

impl Device {
    fn ring(&mut self, index: impl Into<u32>) -> Result<&mut Ring> {
        let index = index.into() as usize;
        if index >= MAX_RINGS {
            return Err(Error::InvalidOperation("it names a queue past the 256th"));
        }
        self.rings.extend((self.rings.len()..=index).map(Ring::new));
        Ok(&mut self.rings[index])
    }

    fn stopped_ring(&mut self, index: u32) -> Result<&mut Ring> {
        let ring = self.ring(index)?;
        if ring.has_started() {
            return Err(Error::InvalidOperation("it changes a queue that is running"));
        }
        Ok(ring)
    }

    /// The guest learns the most segments before the VMM says how long its rings are, so a ring that
    /// is too short for such a request can only be reported.
    fn check_ring_size(&mut self, index: usize) {
        let (entries, needed) = (self.rings[index].entries, MAX_SEGMENTS + 2);
        let is_short = entries < needed && !self.has(VIRTIO_RING_F_INDIRECT_DESC);
        if is_short && self.has(VIRTIO_BLK_F_SEG_MAX) && self.log_limiter.allow() {
            tracing::warn!(
                queue = index,
                "a queue has {entries} entries and no indirect descriptors, so a long request will \
                 hang the guest; give the VMM a queue-size of {needed} or more, or indirect_desc=on"
            );
        }
    }

    fn is_stopped(&self) -> bool {
        self.rings.iter().all(|ring| ring.state == State::Stopped)
    }
}

impl VhostUserBackendReqHandlerMut for Device {
    fn set_owner(&mut self) -> Result<()> {
        Ok(())
    }

    /// The specification recommends this reading of the obsolete message.
    fn reset_owner(&mut self) -> Result<()> {
        for ring in &mut self.rings {
            ring.enabled = false;
        }
        Ok(())
    }

    fn get_features(&mut self) -> Result<u64> {
        Ok(self.disk.features())
    }

    /// This comes again on running rings, to turn logging on and off.
    fn set_features(&mut self, features: u64) -> Result<()> {
        // A guest that started before the daemon became read-only still has its old features.
        let writable = super::config::Disk { read_only: false, ..self.disk };
        if features & !(self.disk.features() | writable.features()) != 0 {
            return Err(NOT_OFFERED);
        }
        self.features = features;
        self.memory.logging = features & VhostUserVirtioFeatures::LOG_ALL.bits() != 0;
        Ok(())
    }

    fn get_protocol_features(&mut self) -> Result<VhostUserProtocolFeatures> {
        Ok(PROTOCOL_FEATURES)
    }

    fn set_protocol_features(&mut self, features: u64) -> Result<()> {
        let offered = PROTOCOL_FEATURES | VhostUserProtocolFeatures::REPLY_ACK;
        if features & !offered.bits() == 0 { Ok(()) } else { Err(NOT_OFFERED) }
    }

    fn get_queue_num(&mut self) -> Result<u64> {
        Ok(MAX_RINGS as u64)
    }

    fn get_config(&mut self, offset: u32, size: u32, _: VhostUserConfigFlags) -> Result<Vec<u8>> {
        // Until January 2026, cloud-hypervisor asked for the start of it at this offset.
        let offset = if offset == 0x100 { 0 } else { offset };
        if offset == 0 {
            self.announced_blocks = Some(self.disk.blocks);
            self.remember();
        }
        let config = self.disk.config();
        let bytes = config.as_bytes().iter().copied().chain(std::iter::repeat(0));
        Ok(bytes.skip(offset as usize).take(size as usize).collect())
    }

    /// Only the write cache's byte can be changed.
    fn set_config(&mut self, offset: u32, bytes: &[u8], _: VhostUserConfigFlags) -> Result<()> {
        if let Some(&byte) =
            WRITE_CACHE_OFFSET.checked_sub(offset as usize).and_then(|at| bytes.get(at))
        {
            self.disk.write_cache = byte != 0;
            self.remember();
        }
        Ok(())
    }

    fn get_max_mem_slots(&mut self) -> Result<u64> {
        Ok(MAX_REGIONS as u64)
    }

    fn set_mem_table(
        &mut self,
        regions: &[VhostUserMemoryRegion],
        files: Vec<File>,
        _: Option<bool>,
    ) -> Result<Option<Vec<VhostUserMemoryRegionBase>>> {
        self.memory.clear();
        for (region, file) in regions.iter().zip(files) {
            self.memory.add(*region, file).map_err(Error::ReqHandlerError)?;
        }
        Ok(None)
    }

    fn add_mem_region(
        &mut self,
        region: &VhostUserSingleMemoryRegion,
        file: File,
        _: Option<bool>,
    ) -> Result<Option<VhostUserMemoryRegionBase>> {
        self.memory.add(**region, file).map(|()| None).map_err(Error::ReqHandlerError)
    }

    fn remove_mem_region(&mut self, region: &VhostUserSingleMemoryRegion) -> Result<()> {
        self.memory
            .remove(region.guest_phys_addr, region.memory_size)
            .map_err(Error::ReqHandlerError)
    }

    fn set_log_base(&mut self, log: &VhostUserLog, file: File) -> Result<()> {
        let log = map(file, log.mmap_offset, log.mmap_size).map_err(Error::ReqHandlerError)?;
        self.memory.log = Some(log);
        Ok(())
    }

    fn get_inflight_fd(&mut self, shape: &VhostUserInflight) -> Result<(VhostUserInflight, File)> {
        Inflight::create(shape).map_err(Error::ReqHandlerError)
    }

    fn set_inflight_fd(&mut self, shape: &VhostUserInflight, file: File) -> Result<()> {
        if !self.is_stopped() {
            return Err(Error::InvalidOperation(
                "it replaces the in-flight state of running queues",
            ));
        }
        let inflight = Inflight::open(shape, file).map_err(Error::ReqHandlerError)?;
        inflight.bind(self.disk.id).map_err(Error::ReqHandlerError)?;
        if self.inflight.is_none() {
            self.announced_blocks = self.announced_blocks.or(inflight.blocks());
            self.disk.write_cache &= !inflight.write_through();
        }
        self.inherited = Some((0..MAX_TARGETS).map(|target| inflight.unflushed(target)).collect());
        self.inflight = Some(inflight);
        self.remember();
        Ok(())
    }

    fn set_vring_num(&mut self, index: u32, entries: u32) -> Result<()> {
        self.stopped_ring(index)?.entries = entries;
        Ok(())
    }

    fn set_vring_base(&mut self, index: u32, base: u32) -> Result<()> {
        self.stopped_ring(index)?.base = base as u16;
        Ok(())
    }

    /// This too comes again for logging, with the same addresses. They count from the next start.
    fn set_vring_addr(
        &mut self,
        index: u32,
        _: VhostUserVringAddrFlags,
        table: u64,
        used: u64,
        available: u64,
        _: u64,
    ) -> Result<()> {
        self.ring(index)?.addresses = [table, available, used];
        Ok(())
    }

    fn set_vring_kick(&mut self, index: u8, file: Option<File>) -> Result<()> {
        let file = eventfd(file)?.ok_or(Error::InvalidOperation("it wants a queue polled"))?;
        self.just_started |= self.is_stopped();
        let event_index = self.has(VIRTIO_RING_F_EVENT_IDX);
        let always_enabled = self.features & VhostUserVirtioFeatures::PROTOCOL_FEATURES.bits() == 0;
        self.ring(index)?.kick = None;
        self.check_ring_size(index.into());
        let index = usize::from(index);
        let poller_handle = &self.poller_handle;
        let ring = &mut self.rings[index];
        ring.kick = Some(Kick::watch(file, index, poller_handle).map_err(Error::ReqHandlerError)?);
        ring.enabled |= always_enabled;
        if ring.state == State::Stopped
            && let Err(reason) = ring.start(&self.memory, self.inflight.as_mut(), event_index)
        {
            self.break_ring(index, reason);
        }
        Ok(())
    }

    fn set_vring_call(&mut self, index: u8, file: Option<File>) -> Result<()> {
        let ring = self.ring(index)?;
        ring.call = eventfd(file)?;
        if ring.state != State::Stopped {
            // The last interrupt may have gone to the old one.
            signal(ring.call.as_ref());
        }
        Ok(())
    }

    fn set_vring_err(&mut self, index: u8, file: Option<File>) -> Result<()> {
        self.ring(index)?.error = eventfd(file)?;
        Ok(())
    }

    /// The session holds back a message that disables a ring, until that is idle.
    fn set_vring_enable(&mut self, index: u32, enable: bool) -> Result<()> {
        let ring = self.ring(index)?;
        ring.enabled = enable;
        ring.is_pausing = false;
        Ok(())
    }

    /// The session holds this message back until the ring is idle.
    fn get_vring_base(&mut self, index: u32) -> Result<VhostUserVringState> {
        let ring = self.ring(index)?;
        if ring.is_busy() {
            return Err(Error::InvalidOperation("it stops a queue with a split message"));
        }
        Ok(VhostUserVringState::new(index, ring.stop().into()))
    }

    fn reset_device(&mut self) -> Result<()> {
        Err(NOT_OFFERED)
    }

    fn set_gpu_socket(&mut self, _: GpuBackend) -> Result<()> {
        Err(NOT_OFFERED)
    }

    fn get_shared_object(&mut self, _: VhostUserSharedMsg) -> Result<File> {
        Err(NOT_OFFERED)
    }

    fn set_device_state_fd(
        &mut self,
        _: VhostTransferStateDirection,
        _: VhostTransferStatePhase,
        _: File,
    ) -> Result<Option<File>> {
        Err(NOT_OFFERED)
    }

    fn check_device_state(&mut self) -> Result<()> {
        Err(NOT_OFFERED)
    }

    fn get_shmem_config(&mut self) -> Result<VhostUserShMemConfig> {
        Err(NOT_OFFERED)
    }
}
