//! The slots of the data area: giving them out, freeing them, and giving them back to the disk.
//!
//! A *segment* is 256 slots, and a *region* is 128 segments. A segment is *backed* if the file
//! system has set room aside for it, and *spare* if it is backed and empty. A *hole* is a free slot
//! in a segment that is partly used. To *trim* is to give free slots back to the file system or
//! device.

mod free_map;
mod policy;
mod region;
mod stored;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use self::free_map::FreeMap;
pub(crate) use self::policy::Stream;
use self::policy::{Policy, Search};
use self::region::segments;
pub(crate) use self::region::{REGION, SEGMENT, Summary};
use self::stored::read_summaries;
pub(crate) use self::stored::{SlotChanges, write_bitmaps};
use crate::Error;
use crate::changes::Changes;
use crate::disk::Area;
use crate::format::{Pointer, Superblock};
use crate::runtime::{Lock, Runtime};
use crate::tree::{Pages, Pins, Tree};

/// How much free space to give back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Trim {
    /// The empty segments beyond this many slots.
    SpareBeyond(u64),
    /// Long holes too, and all empty segments but those that the next writes will want.
    Idle,
    /// Long holes, and every empty segment.
    Everything,
}

/// The allocator of slots. It does the I/O that the free map and the policy need.
pub(crate) struct Space {
    runtime: Rc<Runtime>,
    pages: Rc<Pages>,
    pins: Rc<Pins>,
    block_size: u64,
    /// The root of the stored bitmaps.
    root: Cell<Pointer>,
    map: RefCell<FreeMap>,
    policy: RefCell<Policy>,
    /// Held while the file system sets room aside or takes it back.
    resizing: Lock,
}

impl Space {
    /// Reads the regions' summaries. Their bitmaps are loaded only as they are needed.
    pub async fn open(
        runtime: Rc<Runtime>,
        pages: Rc<Pages>,
        pins: Rc<Pins>,
        superblock: &Superblock,
    ) -> Result<Self, Error> {
        let disk = runtime.disk();
        let block_size = superblock.identity().geometry.block_size;
        let mut map = FreeMap::new(disk.data_limit() / block_size as u64, superblock.generation);
        for (region, summary) in read_summaries(&pages, superblock.roots.summaries).await? {
            if region < map.most_regions() {
                map.change(region, |region| region.set_summary(summary));
            }
        }
        let mut policy = Policy::new(block_size);
        if superblock.is_trimmed == 0 {
            let length = if disk.device_size().is_some() { 0 } else { disk.length(Area::Data) };
            let regions = map.regions().max(length.div_ceil(REGION * block_size as u64));
            let partly_free = (0..regions).filter(|&region| map.region(region).used < REGION);
            for region in partly_free {
                policy.mark_untrimmed(region);
            }
        }
        Ok(Self {
            pages,
            pins,
            block_size: block_size as u64,
            root: Cell::new(superblock.roots.slots),
            map: RefCell::new(map),
            policy: RefCell::new(policy),
            resizing: Lock::new(&runtime),
            runtime,
        })
    }

    /// Takes the slots that the records of a replayed generation have.
    pub async fn restore(&self, changes: &Changes, generation: u64) -> Result<(), Error> {
        let mut slots = SlotChanges::default();
        for slot in changes.slots() {
            slots.add(slot);
        }
        for (region, changes) in slots.0 {
            self.load(region).await?;
            self.map.borrow_mut().restore(region, &changes.added, generation);
        }
        Ok(())
    }

    /// About how many slots are in use.
    pub fn used(&self) -> u64 {
        self.map.borrow().used()
    }

    /// How many slots are in spare segments.
    pub fn spare(&self) -> u64 {
        self.map.borrow().spare_slots()
    }

    pub fn loaded_bitmaps(&self) -> usize {
        self.map.borrow().loaded_bitmaps()
    }

    /// The most pages that a checkpoint writes for the bitmaps and their summaries.
    pub fn checkpoint_pages(&self) -> u64 {
        let regions = self.map.borrow().regions();
        regions + regions / 32 + 16
    }

    /// Loads a region's bitmap. It then stays in memory at least until the caller next waits.
    async fn load(&self, region: u64) -> Result<(), Error> {
        while self.map.borrow().bitmap(region).is_none() {
            let _pin = self.pins.pin();
            let root = self.root.get();
            let leaf = Tree::of_space(root).leaf(&self.pages, region).await?;
            let bits = self.pages.read(leaf, |page| Box::new(*page)).await?;
            if root == self.root.get() {
                self.map.borrow_mut().load(region, bits);
            }
        }
        Ok(())
    }

    /// Repeats `search` until it has the bitmaps that it needs.
    async fn search(
        &self,
        mut search: impl FnMut(&mut Policy, &FreeMap) -> Search,
    ) -> Result<Option<Range<u64>>, Error> {
        loop {
            let found = search(&mut self.policy.borrow_mut(), &self.map.borrow());
            match found {
                Search::Found(slots) => return Ok(Some(slots)),
                Search::Load(region) => self.load(region).await?,
                Search::Nothing => return Ok(None),
            }
        }
    }

    fn bytes(&self, slots: &Range<u64>) -> Range<u64> {
        slots.start * self.block_size..slots.end * self.block_size
    }

    /// Takes up to `count` adjacent slots of one region. The caller must later call
    /// [`Self::record`] or [`Self::put_back`].
    pub async fn take(&self, stream: Stream, count: u64) -> Result<Range<u64>, Error> {
        let mut full = None;
        loop {
            let is_full = full.is_some();
            if let Some(slots) =
                self.search(|it, map| it.find_slots(map, stream, count, is_full)).await?
            {
                self.map.borrow_mut().take(&slots);
                return Ok(slots);
            } else if let Some(error) = full {
                return Err(error);
            }
            if stream == Stream::Compaction && !self.may_grow_to_compact() {
                return Err(Error::Full(self.runtime.disk().name(Area::Data)));
            }
            match self.grow().await {
                Err(error @ Error::Full(_)) => full = Some(error),
                result => result?,
            }
        }
    }

    /// Checks that new blocks would find room: an empty segment, or holes that come to one.
    pub async fn check_room(&self) -> Result<(), Error> {
        if self.map.borrow().holes() >= SEGMENT { Ok(()) } else { self.grow().await }
    }

    /// Whether the data area may grow for compaction's sake. Compacting data that is scattered
    /// throughout empties no segment until near its end, and leaves holes meanwhile. So once it has
    /// made more holes than writes would be allowed to, it goes on only if there is room to finish.
    fn may_grow_to_compact(&self) -> bool {
        let map = self.map.borrow();
        let to_finish =
            if map.holes() > map.used() / 2 { map.used().saturating_sub(map.holes()) } else { 0 };
        let wanted = to_finish + self.policy.borrow().growth_step(&map);
        self.runtime.disk().spare_bytes() >= wanted * self.block_size
    }

    /// Makes some segments spare, unless another task has just done so.
    async fn grow(&self) -> Result<(), Error> {
        let _resizing = self.resizing.acquire().await;
        if self.spare() > 0 {
            return Ok(());
        }
        let full = || Error::Full(self.runtime.disk().name(Area::Data));
        let mut slots = self.search(|policy, map| policy.growth(map)).await?.ok_or_else(full)?;
        loop {
            match self.runtime.io.reserve(&[Area::Data], self.bytes(&slots)).await {
                Err(Error::Full(_)) if slots.end > slots.start + SEGMENT => {
                    // Part of it may have been set aside.
                    self.policy.borrow_mut().mark_untrimmed(slots.start / REGION);
                    slots.end = slots.start + SEGMENT;
                }
                result => break result?,
            }
        }
        let within = slots.start % REGION..(slots.end - 1) % REGION + 1;
        self.map.borrow_mut().change(slots.start / REGION, |it| it.backed |= segments(&within));
        Ok(())
    }

    /// Notes that records of `generation` now have these taken slots.
    pub fn record(&self, slots: &Range<u64>, generation: u64) {
        self.map.borrow_mut().record(slots, generation);
    }

    /// Frees taken slots that no record has.
    pub fn put_back(&self, slots: &Range<u64>) {
        self.map.borrow_mut().put_back(slots);
        let mut policy = self.policy.borrow_mut();
        policy.reset_cursors();
        policy.mark_untrimmed(slots.start / REGION);
    }

    /// Frees what a checkpoint has released, once `superblock` is durable and no read is left that
    /// could want those slots.
    pub fn release(
        &self,
        changes: &SlotChanges,
        stored: &BTreeMap<u64, Summary>,
        superblock: &Superblock,
    ) {
        let mut map = self.map.borrow_mut();
        let mut policy = self.policy.borrow_mut();
        for (&region, changes) in changes.0.range(..map.most_regions()) {
            if !changes.released.is_empty() {
                map.release(region, &changes.released, stored[&region]);
                policy.mark_untrimmed(region);
            }
        }
        map.checkpointed(superblock.generation);
        self.root.set(superblock.roots.slots);
    }

    /// Gives one run of free slots back to the file system or device. Returns whether there was
    /// one.
    pub async fn trim_step(&self, trim: Trim) -> Result<bool, Error> {
        let _resizing = self.resizing.acquire().await;
        let found = self.search(|policy, map| {
            let keep = match trim {
                Trim::SpareBeyond(slots) => return policy.spare_to_trim(map, slots),
                Trim::Idle => policy.growth_step(map),
                Trim::Everything => {
                    policy.reset_cursors();
                    0
                }
            };
            match policy.spare_to_trim(map, keep) {
                Search::Nothing => policy.hole_to_trim(map),
                found => found,
            }
        });
        let Some(slots) = found.await? else { return Ok(false) };
        // Take the slots during the discard. Otherwise a write could get them, and be discarded
        // too.
        self.map.borrow_mut().take(&slots);
        if let Err(error) = self.runtime.io.discard(self.bytes(&slots)).await {
            // The store reuses the space either way.
            tracing::trace!("{}", error.with_cause());
        }
        let mut map = self.map.borrow_mut();
        map.put_back(&slots);
        let first = (slots.start % REGION).next_multiple_of(SEGMENT);
        let whole = first..((slots.end - 1) % REGION + 1) / SEGMENT * SEGMENT;
        if !whole.is_empty() {
            map.change(slots.start / REGION, |region| region.backed &= !segments(&whole));
        }
        Ok(true)
    }
}
