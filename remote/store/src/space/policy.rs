//! Which slots to give out next, and which to give back to the file system.
//!
//! Writes fill empty segments from end to end, so that the disk sees long runs. That leaves holes
//! where the old versions were, and once there are too many of those, writes fill them instead.

use std::collections::BTreeMap;
use std::ops::Range;

use super::free_map::FreeMap;
use super::region::{REGION, SEGMENT, Segments, segments};
use crate::format::PAGE;

/// Holes may always take this many bytes. Beyond that, short writes start to fill them once they
/// come to a quarter of the data. Long writes, which suffer more from being scattered, do so at
/// half.
const HOLE_BYTES: u64 = 8 << 20;

/// The data area grows by a sixteenth, within these sizes.
const LEAST_GROWTH_BYTES: u64 = 1 << 20;
const MOST_GROWTH_BYTES: u64 = 64 << 20;

/// A file system holds up the file's reads while it punches a hole, for about 1 ms a MiB if it
/// passes the discard on. So no more than this is discarded at once.
const MOST_TRIM_BYTES: u64 = 8 << 20;
/// Shorter holes are kept for reuse.
const LEAST_TRIM_BYTES: u64 = 64 << 10;

/// A kind of write. Each fills a segment of its own, so that short writes do not break up long
/// ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stream {
    Short,
    Long,
    /// The writes of compaction, which take only empty segments.
    Compaction,
}

/// The outcome of a search of the free map.
pub(super) enum Search {
    Found(Range<u64>),
    /// The search needs this region's bitmap, and is to be repeated once that is loaded.
    Load(u64),
    Nothing,
}

/// The state of the searches for slots to give out and slots to trim.
pub(super) struct Policy {
    block_size: u64,
    /// For each stream, the slots that it has yet to look through.
    cursors: [Range<u64>; 3],
    /// The region after the last whose holes were filled.
    next_holes: u64,
    /// The regions that may have free slots to give back, each with the first not yet looked at.
    untrimmed: BTreeMap<u64, u64>,
}

/// The slots of a region's segments.
fn slots_of(region: u64, segments: Range<u32>) -> Range<u64> {
    let slot = |segment: u32| region * REGION + u64::from(segment) * SEGMENT;
    slot(segments.start)..slot(segments.end)
}

impl Policy {
    pub fn new(block_size: usize) -> Self {
        let (cursors, untrimmed) = Default::default();
        Self { block_size: block_size as u64, cursors, next_holes: 0, untrimmed }
    }

    /// Makes every stream start on a new segment.
    pub fn reset_cursors(&mut self) {
        self.cursors = Default::default();
    }

    /// Finds up to `count` adjacent slots. With `is_full`, any hole will do.
    pub fn find_slots(
        &mut self,
        map: &FreeMap,
        stream: Stream,
        count: u64,
        is_full: bool,
    ) -> Search {
        loop {
            let cursor = self.cursors[stream as usize].clone();
            let region = cursor.start / REGION;
            if !cursor.is_empty() {
                if map.bitmap(region).is_none() {
                    return Search::Load(region);
                } else if let Some(run) = map.free_run(cursor, map.region(region).backed, count) {
                    self.cursors[stream as usize].start = run.end;
                    return Search::Found(run);
                }
            }
            let next = Self::spare_segment(map, region);
            let next = next.or_else(|| self.region_with_holes(map, stream, is_full));
            self.cursors[stream as usize] = next.clone().unwrap_or_default();
            if next.is_none() {
                return Search::Nothing;
            }
        }
    }

    fn spare_segment(map: &FreeMap, near: u64) -> Option<Range<u64>> {
        let region = *map.with_spare().range(near..).next().or(map.with_spare().first())?;
        let segment = map.region(region).spare().trailing_zeros();
        Some(slots_of(region, segment..segment + 1))
    }

    /// The next region with at least its share of the holes, if `stream` is to fill any.
    fn region_with_holes(
        &mut self,
        map: &FreeMap,
        stream: Stream,
        is_full: bool,
    ) -> Option<Range<u64>> {
        let allowed = match stream {
            Stream::Compaction => return None,
            _ if is_full => 0,
            Stream::Short => (map.used() / 4).max(HOLE_BYTES / self.block_size),
            Stream::Long => (map.used() / 2).max(HOLE_BYTES / self.block_size),
        };
        if map.holes() <= allowed {
            return None;
        }
        let share = map.holes().div_ceil(map.regions());
        let mut regions = (self.next_holes..map.regions()).chain(0..self.next_holes);
        let region = regions.find(|&region| map.region(region).holes() >= share)?;
        self.next_holes = region + 1;
        Some(slots_of(region, 0..Segments::BITS))
    }

    /// How many slots the data area grows by at once. That many also stay spare when the store is
    /// idle.
    pub fn growth_step(&self, map: &FreeMap) -> u64 {
        let bytes =
            (map.used() * self.block_size / 16).clamp(LEAST_GROWTH_BYTES, MOST_GROWTH_BYTES);
        (bytes / self.block_size).next_multiple_of(SEGMENT)
    }

    /// Finds the first empty segments that the file system has set no room aside for.
    pub fn growth(&self, map: &FreeMap) -> Search {
        let mut regions = 0..map.most_regions();
        let Some(region) = regions.find(|&it| map.region(it).backed != Segments::MAX) else {
            return Search::Nothing;
        };
        if map.bitmap(region).is_none() {
            return Search::Load(region);
        }
        let slots = slots_of(region, 0..Segments::BITS);
        let unbacked = !map.region(region).backed;
        map.free_run(slots, unbacked, self.growth_step(map)).map_or(Search::Nothing, Search::Found)
    }

    pub fn mark_untrimmed(&mut self, region: u64) {
        self.untrimmed.insert(region, region * REGION);
    }

    /// Finds the last spare segments, unless no more than `keep` slots are spare.
    pub fn spare_to_trim(&self, map: &FreeMap, keep: u64) -> Search {
        let excess = map.spare_slots().saturating_sub(keep).min(MOST_TRIM_BYTES / self.block_size);
        if excess < SEGMENT {
            return Search::Nothing;
        }
        let Some(&region) = map.with_spare().last() else {
            return Search::Nothing;
        };
        if map.bitmap(region).is_none() {
            return Search::Load(region);
        }
        let spare = map.region(region).spare();
        let count = (spare << spare.leading_zeros()).leading_ones().min((excess / SEGMENT) as u32);
        let end = spare.ilog2() + 1;
        Search::Found(slots_of(region, end - count..end))
    }

    /// Finds the next long hole, or free slots that a crash may have left with room set aside.
    pub fn hole_to_trim(&mut self, map: &FreeMap) -> Search {
        while let Some(mut entry) = self.untrimmed.first_entry() {
            let region = *entry.key();
            let end = (entry.key() + 1) * REGION;
            if map.region(region).used < REGION && map.bitmap(region).is_none() {
                return Search::Load(region);
            }
            let mut chosen = !map.region(region).spare();
            for cursor in
                self.cursors.iter().filter(|it| !it.is_empty() && it.start / REGION == region)
            {
                chosen &= !segments(&(cursor.start % REGION..cursor.start % REGION + 1));
            }
            let most = MOST_TRIM_BYTES / self.block_size;
            let per_page = PAGE as u64 / self.block_size;
            while let Some(run) = map.free_run(*entry.get()..end, chosen, most)
                && *entry.get() < end
            {
                *entry.get_mut() = run.end;
                let run = run.start.next_multiple_of(per_page)..run.end / per_page * per_page;
                if run.end.saturating_sub(run.start) * self.block_size >= LEAST_TRIM_BYTES {
                    return Search::Found(run);
                }
            }
            entry.remove();
        }
        Search::Nothing
    }
}
