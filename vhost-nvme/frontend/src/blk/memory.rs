//! The guest's memory as vhost-user shares it, and the log of pages written during a migration.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};
use std::time::{Duration, Instant};

use vhost::vhost_user::message::VhostUserMemoryRegion;
use vhost_nvme_sys::shared_memory::mappable_length;
use vm_memory::{
    Bytes, FileOffset, GuestAddress, GuestMemoryMmap, GuestRegionMmap, MmapRegion, VolatileMemory,
};

use crate::guest_memory::{PageSize, Registered, has_shrunk};

/// The most regions, which is as many as QEMU can have.
pub(super) const MAX_REGIONS: usize = 512;
/// One bit of the log stands for this many bytes.
const LOG_PAGE: u64 = 4096;
/// How long after a region is removed its addresses may still come back.
const REMAP_PATIENCE: Duration = Duration::from_secs(2);

fn map_unregistered(file: File, offset: u64, size: u64) -> io::Result<MmapRegion> {
    let size = mappable_length(&file, offset, size)?;
    MmapRegion::from_file(FileOffset::new(file, offset), size).map_err(io::Error::other)
}

/// Maps part of a file that the VMM sent.
pub(super) fn map(file: File, offset: u64, size: u64) -> io::Result<Registered<MmapRegion>> {
    let page_size = PageSize::of(&file)?;
    Ok(Registered::new(map_unregistered(file, offset, size)?, page_size))
}

/// One region of the guest's memory.
#[derive(Clone)]
struct Region {
    description: VhostUserMemoryRegion,
    _mapping: Arc<Registered<Arc<GuestRegionMmap>>>,
}

/// An address that is not in the guest's memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Outside;

/// The guest's memory, and the log of the pages that the device has written.
#[derive(Default)]
pub(crate) struct Memory {
    pub(super) guest: GuestMemoryMmap,
    regions: Vec<Region>,
    /// When a region was last removed, if that was lately.
    removed: Option<Instant>,
    /// One bit for each page, which the VMM reads during a migration.
    pub(super) log: Option<Registered<MmapRegion>>,
    /// Whether the VMM has asked for writes to be logged.
    pub(super) logging: bool,
}

impl Memory {
    /// The same mappings, for another worker.
    pub(super) fn share(&self) -> Self {
        Self { guest: self.guest.clone(), regions: self.regions.clone(), ..Self::default() }
    }

    pub(super) fn clear(&mut self) {
        self.guest = GuestMemoryMmap::new();
        self.regions.clear();
    }

    pub(crate) fn add(&mut self, region: VhostUserMemoryRegion, file: File) -> io::Result<()> {
        if self.regions.len() == MAX_REGIONS {
            return Err(io::Error::other("too many memory regions"));
        }
        let page_size = PageSize::of(&file)?;
        let mapping = map_unregistered(file, region.mmap_offset, region.memory_size)?;
        let mapped = GuestRegionMmap::new(mapping, GuestAddress(region.guest_phys_addr));
        let mapped = Arc::new(mapped.ok_or(io::ErrorKind::InvalidInput)?);
        self.guest = self.guest.insert_region(mapped.clone()).map_err(io::Error::other)?;
        let mapping = Arc::new(Registered::new(mapped, page_size));
        self.regions.push(Region { description: region, _mapping: mapping });
        Ok(())
    }

    pub(super) fn remove(&mut self, address: u64, size: u64) -> io::Result<()> {
        self.guest =
            self.guest.remove_region(GuestAddress(address), size).map_err(io::Error::other)?.0;
        self.regions.retain(|region| region.description.guest_phys_addr != address);
        self.removed = Some(Instant::now());
        Ok(())
    }

    /// Whether an address that is outside may be about to return. QEMU changes a region's bounds
    /// by removing it and adding it again, under running rings, and does not say when it is done.
    pub(super) fn is_remapping(&self) -> bool {
        self.removed.is_some()
    }

    /// Stops waiting for a removed region once [`REMAP_PATIENCE`] has passed.
    pub(super) fn pass_time(&mut self, now: Instant) {
        self.removed.take_if(|removed| now >= *removed + REMAP_PATIENCE);
    }

    /// The guest's address for one in the VMM's own process, which is how rings are named.
    pub(super) fn translate(&self, in_vmm: u64) -> Option<GuestAddress> {
        self.regions.iter().find_map(|Region { description: region, .. }| {
            let offset = in_vmm.checked_sub(region.user_addr).filter(|&at| at < region.memory_size);
            offset.map(|offset| GuestAddress(region.guest_phys_addr + offset))
        })
    }

    pub(crate) fn read(&self, address: u64, bytes: &mut [u8]) -> Result<(), Outside> {
        let read = self.guest.read_slice(bytes, GuestAddress(address));
        if read.is_ok() && !has_shrunk() { Ok(()) } else { Err(Outside) }
    }

    pub(crate) fn write(&self, address: u64, bytes: &[u8]) -> Result<(), Outside> {
        let written = self.guest.write_slice(bytes, GuestAddress(address));
        self.mark(address, bytes.len() as u64);
        if written.is_ok() && !has_shrunk() { Ok(()) } else { Err(Outside) }
    }

    /// Logs that a range has been written. The VMM copies a page once it sees its bit, so this
    /// must come after the write.
    pub(super) fn mark(&self, address: u64, length: u64) {
        if !self.logging {
            return;
        }
        let Some(log) = &self.log else { return };
        for page in address / LOG_PAGE..address.saturating_add(length).div_ceil(LOG_PAGE) {
            // The VMM sizes the log for all of the guest's memory, so no other page was written.
            if let Ok(byte) = log.get_atomic_ref::<AtomicU8>((page / 8) as usize) {
                byte.fetch_or(1 << (page % 8), Ordering::Release);
            }
        }
    }
}
