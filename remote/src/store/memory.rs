//! A store in RAM, which lasts as long as the process.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Range;

use zerocopy::FromZeros;

use super::{
    CacheEpoch, Claim, Claims, Error, Extent, Fault, Grant, Identity, Lba, Settings, Store,
};
use crate::throttle::Throttle;

const SEGMENT_BLOCKS: u64 = u64::BITS as u64;

/// Consecutive blocks, laid out as callers' buffers are.
struct Segment {
    /// One bit for each block.
    written: u64,
    bytes: Box<[u8]>,
}

/// Memory is taken and given back 64 blocks at a time.
pub(crate) struct MemoryStore {
    identity: Identity,
    epoch: CacheEpoch,
    segments: BTreeMap<u64, Segment>,
    claims: Claims,
    throttle: Throttle,
}

/// The bits of the segment numbered `number` that lie in `blocks`, which must touch it.
fn mask(number: u64, blocks: &Range<u64>) -> u64 {
    let start = number * SEGMENT_BLOCKS;
    let (low, high) =
        (blocks.start.saturating_sub(start), (blocks.end - start).min(SEGMENT_BLOCKS));
    u64::MAX >> (SEGMENT_BLOCKS - (high - low)) << low
}

/// The segments that `blocks` touches.
fn segments(blocks: &Range<u64>) -> Range<u64> {
    let first = blocks.start / SEGMENT_BLOCKS;
    first..if blocks.is_empty() { first } else { blocks.end.div_ceil(SEGMENT_BLOCKS) }
}

impl MemoryStore {
    pub fn new(settings: &Settings) -> Result<Self, Error> {
        settings.check()?;
        Ok(Self {
            identity: settings.create()?,
            epoch: CacheEpoch::fresh(),
            segments: BTreeMap::new(),
            claims: Claims::new(),
            throttle: Throttle::default(),
        })
    }

    fn write_one(&mut self, first: Lba, mut rest: &[u8]) -> Result<(), Fault> {
        let stride = self.identity.geometry.stride();
        let blocks = first.0..first.0 + (rest.len() / stride) as u64;
        for number in segments(&blocks) {
            let segment = match self.segments.entry(number) {
                Entry::Occupied(entry) => entry.into_mut(),
                Entry::Vacant(entry) => {
                    let size = SEGMENT_BLOCKS as usize * stride;
                    let Ok(bytes) = <[u8]>::new_box_zeroed_with_elems(size) else {
                        if self.throttle.allow() {
                            tracing::error!("the target's memory is full; deallocate blocks");
                        }
                        return Err(Fault::Full);
                    };
                    entry.insert(Segment { written: 0, bytes })
                }
            };
            let mask = mask(number, &blocks);
            let (part, after) = rest.split_at(mask.count_ones() as usize * stride);
            let at = mask.trailing_zeros() as usize * stride;
            segment.bytes[at..at + part.len()].copy_from_slice(part);
            segment.written |= mask;
            rest = after;
        }
        Ok(())
    }
}

impl Store for MemoryStore {
    fn identity(&self) -> &Identity {
        &self.identity
    }

    fn epoch(&self) -> CacheEpoch {
        self.epoch
    }

    fn read(&mut self, first: Lba, mut rest: &mut [u8]) -> Result<(), Fault> {
        let geometry = self.identity.geometry;
        let stride = geometry.stride();
        let blocks = first.0..first.0 + (rest.len() / stride) as u64;
        for number in segments(&blocks) {
            let (mask, segment) = (mask(number, &blocks), self.segments.get(&number));
            let (part, after) = rest.split_at_mut(mask.count_ones() as usize * stride);
            for (index, block) in (mask.trailing_zeros() as usize..).zip(part.chunks_mut(stride)) {
                match segment.filter(|segment| segment.written >> index & 1 != 0) {
                    Some(segment) => {
                        block.copy_from_slice(&segment.bytes[index * stride..][..stride]);
                    }
                    None => geometry.fill_unwritten(block),
                }
            }
            rest = after;
        }
        Ok(())
    }

    fn write(&mut self, buffer: &[u8], writes: &[Extent]) -> Result<(), Fault> {
        writes
            .iter()
            .try_for_each(|write| self.write_one(write.first, &buffer[write.bytes.clone()]))
    }

    fn deallocate(&mut self, blocks: Range<Lba>) -> Result<(), Fault> {
        let blocks = blocks.start.0..blocks.end.0;
        let emptied = self.segments.extract_if(segments(&blocks), |&number, segment| {
            segment.written &= !mask(number, &blocks);
            segment.written == 0
        });
        emptied.for_each(drop);
        Ok(())
    }

    fn sync(&mut self) -> Result<(), Fault> {
        Ok(())
    }

    fn first_written(&mut self, blocks: Range<Lba>) -> Result<Option<Lba>, Fault> {
        let blocks = blocks.start.0..blocks.end.0;
        Ok(self.segments.range(segments(&blocks)).find_map(|(&number, segment)| {
            let written = segment.written & mask(number, &blocks);
            (written != 0)
                .then(|| Lba(number * SEGMENT_BLOCKS + u64::from(written.trailing_zeros())))
        }))
    }

    fn claims(&self) -> &Claims {
        &self.claims
    }

    fn set_grant(&mut self, start: u64, grant: Option<Grant>) -> Result<(), Fault> {
        self.claims.entry(start).and_modify(|claim| claim.grant = grant);
        Ok(())
    }

    fn set_claim(&mut self, start: u64, claim: Option<Claim>) -> Result<(), Fault> {
        match claim {
            Some(claim) => self.claims.insert(start, claim),
            None => self.claims.remove(&start),
        };
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_matches_a_flat_array_and_frees_what_is_deallocated() {
        const BLOCKS: usize = 300;
        let capacity = Some(BLOCKS as u64 * 512);
        let settings = Settings { capacity, block_size: Some(512), ..Settings::default() };
        let mut store = MemoryStore::new(&settings).unwrap();
        let unwritten = [[0; 512].as_slice(), &[0xff; 16]].concat();
        let mut model = unwritten.repeat(BLOCKS);
        let mut rng = fastrand::Rng::with_seed(2);
        for _ in 0..500 {
            let start = rng.usize(..BLOCKS);
            let end = rng.usize(start..=BLOCKS.min(start + 150));
            let (first, bytes) = (Lba(start as u64), start * 528..end * 528);
            if rng.bool() {
                rng.fill(&mut model[bytes.clone()]);
                store.write(&model, &[Extent { first, bytes }]).unwrap();
            } else {
                model[bytes].copy_from_slice(&unwritten.repeat(end - start));
                store.deallocate(first..Lba(end as u64)).unwrap();
            }
            let from = rng.usize(..BLOCKS);
            let mut read = vec![7; (BLOCKS - from) * 528];
            store.read(Lba(from as u64), &mut read).unwrap();
            assert!(read == model[from * 528..]);
        }
        store.deallocate(Lba(0)..Lba(BLOCKS as u64)).unwrap();
        assert!(store.segments.is_empty());
    }
}
