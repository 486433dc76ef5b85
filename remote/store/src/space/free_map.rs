//! Which slots are free, as far as is known in memory. It does no I/O: its caller loads the bitmap
//! of each region that it needs.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::region::{REGION, Region, SEGMENT, Segments, Summary, segments};
use crate::bitmap::{find_bit, set_bit};
use crate::format::{Page, Slot};

/// This many bitmaps may stay in memory although nothing needs them there.
const KEPT_BITMAPS: usize = 64;

/// A region's bitmap: the stored one, and the slots that have been taken since.
struct Loaded {
    bits: Box<Page>,
    /// How many of its slots are taken, but in no record yet.
    in_flight: u64,
    /// The last generation whose records have any of its slots.
    generation: u64,
}

/// The summary of every region, and the bitmaps of some.
pub(super) struct FreeMap {
    /// The slots that may be given out.
    usable: Range<u64>,
    regions: Vec<Region>,
    loaded: BTreeMap<u64, Loaded>,
    /// The regions that have a spare segment.
    with_spare: BTreeSet<u64>,
    /// The sums over all regions.
    used: u64,
    holes: u64,
    spare_segments: u64,
    /// The first generation that the stored bitmaps lack.
    generation: u64,
}

/// A region's number, and where `slots` lie in it.
fn split(slots: &Range<u64>) -> (u64, Range<u64>) {
    let region = slots.start / REGION;
    let first = slots.start % REGION;
    (region, first..first + (slots.end - slots.start))
}

impl FreeMap {
    /// Makes the map of a data area with this many slots. The first segment is never used, since
    /// the label is in it.
    pub fn new(slots: u64, generation: u64) -> Self {
        Self {
            usable: SEGMENT..slots.min(Slot::LIMIT) / SEGMENT * SEGMENT,
            regions: Vec::new(),
            loaded: BTreeMap::new(),
            with_spare: BTreeSet::new(),
            used: 0,
            holes: 0,
            spare_segments: 0,
            generation,
        }
    }

    pub fn used(&self) -> u64 {
        self.used
    }

    pub fn holes(&self) -> u64 {
        self.holes
    }

    pub fn spare_slots(&self) -> u64 {
        self.spare_segments * SEGMENT
    }

    /// How many regions are known so far.
    pub fn regions(&self) -> u64 {
        self.regions.len() as u64
    }

    /// How many regions the data area can have.
    pub fn most_regions(&self) -> u64 {
        (self.usable.end + SEGMENT).div_ceil(REGION)
    }

    pub fn region(&self, number: u64) -> Region {
        self.regions.get(number as usize).copied().unwrap_or_default()
    }

    pub fn with_spare(&self) -> &BTreeSet<u64> {
        &self.with_spare
    }

    pub fn bitmap(&self, region: u64) -> Option<&Page> {
        self.loaded.get(&region).map(|loaded| &*loaded.bits)
    }

    pub fn loaded_bitmaps(&self) -> usize {
        self.loaded.len()
    }

    /// Changes a region. Every such change goes through here, which keeps the sums right.
    pub fn change(&mut self, number: u64, change: impl FnOnce(&mut Region)) {
        if self.regions() <= number {
            self.regions.resize(number as usize + 1, Region::default());
        }
        let region = &mut self.regions[number as usize];
        let old = *region;
        change(region);
        self.used = self.used - old.used + region.used;
        self.holes = self.holes - old.holes() + region.holes();
        self.spare_segments += u64::from(region.spare().count_ones());
        self.spare_segments -= u64::from(old.spare().count_ones());
        match (old.spare(), region.spare()) {
            (0, 1..) => self.with_spare.insert(number),
            (1.., 0) => self.with_spare.remove(&number),
            _ => false,
        };
    }

    /// Adds a region's bitmap, as it was read from the disk.
    pub fn load(&mut self, region: u64, bits: Box<Page>) {
        if self.loaded.len() >= KEPT_BITMAPS && self.loaded.len().is_multiple_of(KEPT_BITMAPS) {
            self.evict();
        }
        self.loaded.entry(region).or_insert(Loaded { bits, in_flight: 0, generation: 0 });
        self.summarize(region);
    }

    /// Drops the bitmaps that are the same as the stored ones.
    fn evict(&mut self) {
        self.loaded.retain(|_, it| it.in_flight > 0 || it.generation >= self.generation);
    }

    /// Brings a region up to date with its bitmap, in which unusable slots count as taken.
    fn summarize(&mut self, region: u64) {
        let Some(Loaded { bits, .. }) = self.loaded.get_mut(&region) else { return };
        let byte = |slot: u64| (slot.saturating_sub(region * REGION).min(REGION) / 8) as usize;
        bits[..byte(self.usable.start)].fill(0xff);
        bits[byte(self.usable.end)..].fill(0xff);
        let summary = Summary::of(bits);
        self.change(region, |region| region.set_summary(summary));
    }

    /// The first free run among `slots`, which lie in a loaded region, that is in the `chosen`
    /// segments. It has at most `most` slots.
    pub fn free_run(&self, slots: Range<u64>, chosen: Segments, most: u64) -> Option<Range<u64>> {
        let (region, Range { start: mut from, end }) = split(&slots);
        let bits = self.bitmap(region)?;
        while from < end {
            let ahead = chosen >> (from / SEGMENT);
            if ahead == 0 {
                return None;
            }
            let first = from / SEGMENT + u64::from(ahead.trailing_zeros());
            let stretch_end = (first + u64::from((chosen >> first).trailing_ones())) * SEGMENT;
            let stretch_end = stretch_end.min(end);
            from = find_bit(bits, from.max(first * SEGMENT), stretch_end, false);
            if from < stretch_end {
                let run_end = find_bit(bits, from, stretch_end.min(from + most), true);
                return Some(region * REGION + from..region * REGION + run_end);
            }
        }
        None
    }

    /// Takes slots of a loaded region. The caller must later call [`Self::record`] or
    /// [`Self::put_back`].
    pub fn take(&mut self, slots: &Range<u64>) {
        let (number, bits) = split(slots);
        let loaded = self.loaded.get_mut(&number).expect("the region is loaded");
        for bit in bits.clone() {
            set_bit(&mut *loaded.bits, bit, true);
        }
        loaded.in_flight += bits.end - bits.start;
        self.change(number, |region| {
            region.occupied |= segments(&bits);
            region.backed |= region.occupied;
            region.used += bits.end - bits.start;
        });
    }

    /// Notes that records of `generation` now have these taken slots.
    pub fn record(&mut self, slots: &Range<u64>, generation: u64) {
        let loaded = self.loaded.get_mut(&(slots.start / REGION)).expect("the region is loaded");
        loaded.in_flight -= slots.end - slots.start;
        loaded.generation = loaded.generation.max(generation);
    }

    /// Frees taken slots that no record has.
    pub fn put_back(&mut self, slots: &Range<u64>) {
        let (number, bits) = split(slots);
        let loaded = self.loaded.get_mut(&number).expect("the region is loaded");
        loaded.in_flight -= bits.end - bits.start;
        for bit in bits {
            set_bit(&mut *loaded.bits, bit, false);
        }
        self.summarize(number);
    }

    /// Marks slots of a loaded region that a replay found in records of `generation`.
    pub fn restore(&mut self, region: u64, bits: &[u16], generation: u64) {
        let loaded = self.loaded.get_mut(&region).expect("the region is loaded");
        for &bit in bits {
            set_bit(&mut *loaded.bits, bit.into(), true);
        }
        loaded.generation = loaded.generation.max(generation);
        self.summarize(region);
    }

    /// Frees the slots that a checkpoint has found unused. `stored` is the region's new summary on
    /// the disk.
    pub fn release(&mut self, region: u64, bits: &[u16], stored: Summary) {
        match self.loaded.get_mut(&region) {
            Some(loaded) => {
                for &bit in bits {
                    set_bit(&mut *loaded.bits, bit.into(), false);
                }
                self.summarize(region);
            }
            None => self.change(region, |region| region.set_summary(stored)),
        }
    }

    /// Notes that the stored bitmaps now lack only `generation` and later ones.
    pub fn checkpointed(&mut self, generation: u64) {
        self.generation = generation;
        if self.loaded.len() > KEPT_BITMAPS {
            self.evict();
        }
    }
}
