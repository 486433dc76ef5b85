//! Which of this process's addresses are mappings of a VMM's files, for the SIGBUS handler.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::ops::{Deref, Range};
use std::sync::{Arc, PoisonError, RwLock};

use memmap2::MmapRaw;
use vm_memory::{GuestRegionMmap, MmapRegion};

/// Each mapping's end, by its start.
static MAPPINGS: RwLock<BTreeMap<usize, usize>> = RwLock::new(BTreeMap::new());

thread_local! {
    /// Whether this thread is changing `MAPPINGS`, so that its signal handler must not wait for that.
    static IS_CHANGING: Cell<bool> = const { Cell::new(false) };
}

fn change(edit: impl FnOnce(&mut BTreeMap<usize, usize>)) {
    IS_CHANGING.set(true);
    edit(&mut MAPPINGS.write().unwrap_or_else(PoisonError::into_inner));
    IS_CHANGING.set(false);
}

/// Calls `act` with the registered mapping that has `address`, which stays mapped meanwhile.
///
/// The handler of a fault may call this: it allocates nothing, and waits only for other threads.
pub(super) fn with_mapping_at<T>(
    address: usize,
    act: impl FnOnce(&Range<usize>) -> T,
) -> Option<T> {
    if IS_CHANGING.get() {
        return None;
    }
    let mappings = MAPPINGS.read().unwrap_or_else(PoisonError::into_inner);
    let (&start, &end) = mappings.range(..=address).next_back()?;
    (address < end).then(|| act(&(start..end)))
}

/// A mapping of a file, whose bytes are reached only by raw pointers and atomics.
///
/// # Safety
///
/// It keeps [`Mapping::addresses`] mapped until it is dropped, and no Rust value lives there.
pub unsafe trait Mapping {
    /// The addresses that it occupies in this process.
    fn addresses(&self) -> Range<usize>;
}

// SAFETY: it unmaps when it is dropped, and gives out only raw pointers.
unsafe impl Mapping for MmapRaw {
    fn addresses(&self) -> Range<usize> {
        self.as_ptr().addr()..self.as_ptr().addr() + self.len()
    }
}

// SAFETY: it unmaps when it is dropped, and gives out only volatile slices and atomics.
unsafe impl Mapping for MmapRegion {
    fn addresses(&self) -> Range<usize> {
        self.as_ptr().addr()..self.as_ptr().addr() + self.size()
    }
}

// SAFETY: it keeps its `MmapRegion` alive.
unsafe impl Mapping for Arc<GuestRegionMmap> {
    fn addresses(&self) -> Range<usize> {
        MmapRegion::addresses(self)
    }
}

/// The unit in which the kernel maps a file.
#[derive(Clone, Copy)]
pub struct PageSize(usize);

impl PageSize {
    /// The page size of `file`, which is larger than the system's if it is on hugetlbfs.
    pub fn of(file: &File) -> io::Result<Self> {
        const HUGETLBFS: u32 = 0x9584_58f6;
        let system = rustix::fs::fstatfs(file)?;
        if system.f_type as u32 == HUGETLBFS {
            return Ok(Self(system.f_bsize as usize));
        }
        // SAFETY: the call takes no pointer, and only returns a number.
        Ok(Self(unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize))
    }
}

/// A mapping of a VMM's file that the SIGBUS handler knows of. If the VMM cuts the file short, the
/// handler may replace the pages that are gone.
pub struct Registered<M: Mapping> {
    mapping: M,
    first_page: usize,
}

impl<M: Mapping> Registered<M> {
    /// Registers `mapping`, until the result is dropped.
    pub fn new(mapping: M, PageSize(page): PageSize) -> Self {
        let Range { start, end } = mapping.addresses();
        let first_page = start / page * page;
        change(|all| _ = all.insert(first_page, end.next_multiple_of(page)));
        Self { mapping, first_page }
    }
}

impl<M: Mapping> Deref for Registered<M> {
    type Target = M;

    fn deref(&self) -> &M {
        &self.mapping
    }
}

impl<M: Mapping> Drop for Registered<M> {
    /// The mapping goes only after this, so nothing else can have its addresses yet.
    fn drop(&mut self) {
        change(|all| _ = all.remove(&self.first_page));
    }
}
