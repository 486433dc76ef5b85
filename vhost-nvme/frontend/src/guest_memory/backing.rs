//! Maps each of the files that hold a guest's memory once, however many regions lie in it.
//!
//! A region cannot have a mapping of its own. QEMU starts some within a huge page, where no mapping
//! can start, and makes one for every 2 MiB of virtio-mem, which is more than a process may have.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::sync::{Arc, Weak};

use memmap2::{MmapOptions, MmapRaw};
use rustix::io::Errno;

use super::{PageSize, Registered};

/// The most mappings for one guest.
const MAX_MAPPINGS: usize = 1024;

/// Where a region starts in this process.
#[derive(Clone)]
pub(super) struct Backing {
    mapping: Arc<Registered<MmapRaw>>,
    offset: usize,
}

impl Backing {
    pub(super) fn start(&self) -> *mut u8 {
        self.mapping.as_mut_ptr().wrapping_add(self.offset)
    }
}

/// The file, the range and the access that one mapping covers.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Source {
    device: u64,
    inode: u64,
    writable: bool,
    start: u64,
    end: u64,
}

/// One guest's mappings. Each lasts as long as a [`Backing`] uses it.
#[derive(Clone, Default)]
pub(super) struct Backings(BTreeMap<Source, Weak<Registered<MmapRaw>>>);

impl Backings {
    /// Finds or makes a mapping that has these bytes of `file`.
    pub(super) fn of(
        &mut self,
        file: &File,
        bytes: Range<u64>,
        writable: bool,
    ) -> io::Result<Backing> {
        // The VMM can shorten the file at any time, so one length serves the check and the mapping.
        let metadata = file.metadata()?;
        // A device, such as one of persistent memory, does not say how long it is.
        let Range { start, end } =
            if metadata.is_file() { 0..metadata.len() } else { bytes.clone() };
        if bytes.end > end {
            return Err(Errno::INVAL.into());
        }
        let source = Source { device: metadata.dev(), inode: metadata.ino(), writable, start, end };
        let mapping = match self.0.get(&source).and_then(Weak::upgrade) {
            Some(mapping) => mapping,
            None => self.map(file, source)?,
        };
        Ok(Backing { mapping, offset: (bytes.start - start) as usize })
    }

    fn map(&mut self, file: &File, source: Source) -> io::Result<Arc<Registered<MmapRaw>>> {
        self.0.retain(|_, mapping| mapping.strong_count() > 0);
        if self.0.len() == MAX_MAPPINGS {
            return Err(Errno::NOSPC.into());
        }
        let mut options = MmapOptions::new();
        // Otherwise huge pages would be set aside for the parts that the guest does not have.
        options.offset(source.start).len((source.end - source.start) as usize).no_reserve_swap();
        let mapping =
            if source.writable { options.map_raw(file) } else { options.map_raw_read_only(file) };
        let mapping = Arc::new(Registered::new(mapping?, PageSize::of(file)?));
        self.0.insert(source, Arc::downgrade(&mapping));
        Ok(mapping)
    }
}
