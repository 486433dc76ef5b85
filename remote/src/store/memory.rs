//! A store in RAM, which lasts as long as the process.

use std::collections::BTreeMap;
use std::ops::Range;

use super::heap::{Heap, Place};
use super::streaming::prefetch;
use super::{
    CacheEpoch, Claim, Claims, Error, Extent, Fault, Grant, Identity, Lba, Settings, Store,
};
use crate::throttle::Throttle;

/// The blocks of one page of the index.
const LEAF: u64 = 1024;
/// The most blocks that are fetched ahead at once.
const FORESIGHT: usize = 64;

pub(crate) struct MemoryStore {
    identity: Identity,
    epoch: CacheEpoch,
    leaves: BTreeMap<u64, Box<[Option<Place>]>>,
    heap: Heap,
    claims: Claims,
    throttle: Throttle,
}

/// The entries of the leaf numbered `number` that lie in `blocks`, which must touch it.
fn part(number: u64, blocks: &Range<u64>) -> Range<usize> {
    let start = number * LEAF;
    blocks.start.saturating_sub(start) as usize..(blocks.end - start).min(LEAF) as usize
}

/// The leaves that `blocks` touches.
fn leaves(blocks: &Range<u64>) -> Range<u64> {
    let first = blocks.start / LEAF;
    first..if blocks.is_empty() { first } else { blocks.end.div_ceil(LEAF) }
}

impl MemoryStore {
    pub fn new(settings: &Settings) -> Result<Self, Error> {
        settings.check()?;
        let identity = settings.create()?;
        Ok(Self {
            heap: Heap::new(identity.geometry.stride()),
            identity,
            epoch: CacheEpoch::fresh(),
            leaves: BTreeMap::new(),
            claims: Claims::new(),
            throttle: Throttle::default(),
        })
    }

    /// Prepares for commands that start at `firsts`, which may be any addresses. Finding a block
    /// misses the cache twice, and this way the commands' misses overlap.
    pub fn foresee(&self, firsts: impl Iterator<Item = Lba>) {
        let mut entries = [&None; FORESIGHT];
        for (entry, Lba(first)) in entries.iter_mut().zip(firsts) {
            if let Some(leaf) = self.leaves.get(&(first / LEAF)) {
                *entry = &leaf[(first % LEAF) as usize];
                prefetch(*entry);
            }
        }
        entries.into_iter().flatten().for_each(|&place| self.heap.prefetch(place));
    }

    fn write_one(&mut self, first: Lba, bytes: &[u8]) -> Option<()> {
        let mut given = bytes.chunks_exact(self.identity.geometry.stride());
        let blocks = first.0..first.0 + given.len() as u64;
        for number in leaves(&blocks) {
            let leaf =
                self.leaves.entry(number).or_insert_with(|| vec![None; LEAF as usize].into());
            self.heap.write(leaf[part(number, &blocks)].iter_mut().zip(&mut given))?;
        }
        Some(())
    }
}

impl Store for MemoryStore {
    fn identity(&self) -> &Identity {
        &self.identity
    }

    fn epoch(&self) -> CacheEpoch {
        self.epoch
    }

    fn read(&mut self, first: Lba, bytes: &mut [u8]) -> Result<(), Fault> {
        let mut wanted = bytes.chunks_exact_mut(self.identity.geometry.stride());
        let blocks = first.0..first.0 + wanted.len() as u64;
        for number in leaves(&blocks) {
            let leaf = self.leaves.get(&number);
            for (index, block) in part(number, &blocks).zip(&mut wanted) {
                match leaf.and_then(|leaf| leaf[index]) {
                    Some(place) => self.heap.read(place, block),
                    None => self.identity.geometry.fill_unwritten(block),
                }
            }
        }
        Ok(())
    }

    fn write(&mut self, buffer: &[u8], writes: &[Extent]) -> Result<(), Fault> {
        let written =
            writes.iter().try_for_each(|it| self.write_one(it.first, &buffer[it.bytes.clone()]));
        if written.is_none() && self.throttle.allow() {
            tracing::error!("the target's memory is full; deallocate blocks");
        }
        written.ok_or(Fault::Full)
    }

    fn deallocate(&mut self, blocks: Range<Lba>) -> Result<(), Fault> {
        let blocks = blocks.start.0..blocks.end.0;
        let emptied = self.leaves.extract_if(leaves(&blocks), |&number, leaf| {
            let places = leaf[part(number, &blocks)].iter_mut().filter_map(Option::take);
            places.for_each(|place| self.heap.give_back(place));
            leaf.iter().all(Option::is_none)
        });
        emptied.for_each(drop);
        Ok(())
    }

    fn sync(&mut self) -> Result<(), Fault> {
        Ok(())
    }

    fn first_written(&mut self, blocks: Range<Lba>) -> Result<Option<Lba>, Fault> {
        let blocks = blocks.start.0..blocks.end.0;
        Ok(self.leaves.range(leaves(&blocks)).find_map(|(&number, leaf)| {
            let index = part(number, &blocks).find(|&index| leaf[index].is_some())?;
            Some(Lba(number * LEAF + index as u64))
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
        const BLOCKS: usize = 9000;
        let capacity = Some(BLOCKS as u64 * 512);
        let settings = Settings { capacity, block_size: Some(512), ..Settings::default() };
        let mut store = MemoryStore::new(&settings).unwrap();
        let unwritten = [[0; 512].as_slice(), &[0xff; 16]].concat();
        let mut model = unwritten.repeat(BLOCKS);
        let mut rng = fastrand::Rng::with_seed(2);
        for _ in 0..100 {
            let start = rng.usize(..BLOCKS);
            let end = rng.usize(start..=BLOCKS.min(start + 1500));
            let (first, bytes) = (Lba(start as u64), start * 528..end * 528);
            if rng.bool() {
                rng.fill(&mut model[bytes.clone()]);
                store.write(&model, &[Extent { first, bytes }]).unwrap();
            } else {
                model[bytes].copy_from_slice(&unwritten.repeat(end - start));
                store.deallocate(first..Lba(end as u64)).unwrap();
            }
            store.foresee((0..100).map(|_| Lba(rng.u64(..) >> rng.u32(..64))));
            let from = rng.usize(..BLOCKS);
            let written = (from..BLOCKS).find(|at| model[at * 528..][..528] != unwritten);
            let found = store.first_written(Lba(from as u64)..Lba(BLOCKS as u64));
            assert_eq!(found, Ok(written.map(|at| Lba(at as u64))));
            let mut read = vec![7; (BLOCKS - from) * 528];
            store.read(Lba(from as u64), &mut read).unwrap();
            assert!(read == model[from * 528..]);
        }
        store.deallocate(Lba(0)..Lba(BLOCKS as u64)).unwrap();
        assert!(store.leaves.is_empty() && store.heap.is_empty());
    }
}
