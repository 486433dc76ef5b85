//! A store in RAM, which lasts as long as the process.

mod heap;
mod streaming;

use std::collections::BTreeMap;
use std::ops::Range;

use vhost_nvme_sys::log_limiter::LogLimiter;

use self::heap::{Heap, HeapSlot};
use self::streaming::prefetch;
use crate::claims::{ChunkSearch, Claim, Claims, Update};
use crate::request::zero_metadata;
use crate::{Action, CacheEpoch, Error, Fault, Identity, Lba, Request, Settings, ZeroTags};

/// How many blocks one leaf of the index covers.
const LEAF: u64 = 1024;
/// The most blocks that are fetched ahead at once.
const PREFETCH_BLOCKS: usize = 64;

/// A store in RAM, which carries each request out at once.
pub struct MemoryStore {
    identity: Identity,
    epoch: CacheEpoch,
    leaves: BTreeMap<u64, Box<[Option<HeapSlot>]>>,
    heap: Heap,
    claims: Claims,
    log_limiter: LogLimiter,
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
    /// Makes an empty store.
    pub fn new(settings: &Settings) -> Result<Self, Error> {
        settings.check()?;
        let identity = settings.create()?;
        Ok(Self {
            heap: Heap::new(identity.geometry.stride()),
            claims: Claims::new(identity.geometry),
            identity,
            epoch: CacheEpoch::fresh(),
            leaves: BTreeMap::new(),
            log_limiter: LogLimiter::default(),
        })
    }

    /// Prefetches the blocks at `firsts`, where the coming commands start. They may be any
    /// addresses. Finding a block misses the processor's cache twice, and this way the commands'
    /// misses overlap.
    pub fn foresee(&self, firsts: impl Iterator<Item = Lba>) {
        let mut entries = [&None; PREFETCH_BLOCKS];
        for (entry, Lba(first)) in entries.iter_mut().zip(firsts) {
            if let Some(leaf) = self.leaves.get(&(first / LEAF)) {
                *entry = &leaf[(first % LEAF) as usize];
                prefetch(*entry);
            }
        }
        for &slot in entries.into_iter().flatten() {
            self.heap.prefetch(slot);
        }
    }

    /// The names and the geometry by which hosts know the store.
    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    /// The cache epoch, which never changes in the life of a store in RAM.
    pub fn epoch(&self) -> CacheEpoch {
        self.epoch
    }

    /// Carries a request out. In `buffer`, each block's metadata follows its data.
    pub fn execute(&mut self, request: &Request, buffer: &mut [u8]) -> Result<u64, Fault> {
        self.claims.permit(request)?;
        match request.action {
            Action::Nothing | Action::Drain | Action::CheckRoom => {}
            Action::Fence => return self.claims.fence(request.caller),
            Action::Read(ref blocks) => self.read(blocks.start, buffer),
            Action::Write(ref blocks) => self.write(blocks.start, buffer)?,
            Action::WriteZeroes(ref blocks, tags) => self.write_zeroes(blocks, tags)?,
            Action::Deallocate(_) | Action::DeallocateListed(_) => {
                for blocks in request.action.ranges() {
                    self.deallocate(blocks);
                }
            }
            Action::Allocate { owner, chunk_gibs, count } => {
                let mut search = ChunkSearch::new(self.identity.geometry, chunk_gibs, count);
                loop {
                    let written = self.first_written(search.candidate(&self.claims)?);
                    if let Some(first) = search.examine(written) {
                        let claim = Claim::new(owner, count * chunk_gibs);
                        self.claims.set(first * chunk_gibs, Some(claim));
                        return Ok(first);
                    }
                }
            }
            Action::Release { owner } => {
                for (start, claim) in self.claims.owned_by(owner) {
                    self.deallocate(&self.claims.blocks(start, claim));
                    self.claims.set(start, None);
                }
            }
            Action::Grant { owner, epoch, known_stamp } => {
                let update = self.claims.granted(request.caller, owner, epoch, known_stamp)?;
                return Ok(self.update_claims(update));
            }
            Action::AcceptRollback { owner, known_stamp } => {
                return Ok(self.update_claims(self.claims.accepted(owner, known_stamp)));
            }
            Action::Seek { owner, from } => {
                let found = self.first_written(self.claims.rest_of_run(owner, from)?);
                return Ok(found.map_or(u64::MAX, |lba| lba.0));
            }
        }
        Ok(0)
    }

    fn update_claims(&mut self, update: Update) -> u64 {
        for (start, claim) in update.changing {
            self.claims.set(start, Some(claim));
        }
        update.result
    }

    fn read(&self, first: Lba, bytes: &mut [u8]) {
        let mut wanted = bytes.chunks_exact_mut(self.identity.geometry.stride());
        let blocks = first.0..first.0 + wanted.len() as u64;
        for number in leaves(&blocks) {
            let leaf = self.leaves.get(&number);
            for (index, block) in part(number, &blocks).zip(&mut wanted) {
                match leaf.and_then(|leaf| leaf[index]) {
                    Some(slot) => self.heap.read(slot, block),
                    None => self.identity.geometry.fill_unwritten(block),
                }
            }
        }
    }

    fn write(&mut self, first: Lba, bytes: &[u8]) -> Result<(), Fault> {
        let mut given = bytes.chunks_exact(self.identity.geometry.stride());
        let blocks = first.0..first.0 + given.len() as u64;
        for number in leaves(&blocks) {
            let leaf =
                self.leaves.entry(number).or_insert_with(|| vec![None; LEAF as usize].into());
            if self.heap.write(leaf[part(number, &blocks)].iter_mut().zip(&mut given)).is_none() {
                if self.log_limiter.allow() {
                    tracing::error!("the target's memory is full; deallocate blocks");
                }
                return Err(Fault::Full);
            }
        }
        Ok(())
    }

    fn write_zeroes(&mut self, blocks: &Range<Lba>, tags: Option<ZeroTags>) -> Result<(), Fault> {
        let geometry = self.identity.geometry;
        let mut block = vec![0; geometry.stride()];
        for (index, lba) in (0..).zip(blocks.start.0..blocks.end.0) {
            let metadata = zero_metadata(tags, index);
            block[geometry.block_size..].copy_from_slice(&metadata[..geometry.metadata]);
            self.write(Lba(lba), &block)?;
        }
        Ok(())
    }

    fn deallocate(&mut self, blocks: &Range<Lba>) {
        let blocks = blocks.start.0..blocks.end.0;
        let emptied = self.leaves.extract_if(leaves(&blocks), |&number, leaf| {
            let slots = leaf[part(number, &blocks)].iter_mut().filter_map(Option::take);
            for slot in slots {
                self.heap.give_back(slot);
            }
            leaf.iter().all(Option::is_none)
        });
        emptied.for_each(drop);
    }

    fn first_written(&self, blocks: Range<Lba>) -> Option<Lba> {
        let blocks = blocks.start.0..blocks.end.0;
        self.leaves.range(leaves(&blocks)).find_map(|(&number, leaf)| {
            let index = part(number, &blocks).find(|&index| leaf[index].is_some())?;
            Some(Lba(number * LEAF + index as u64))
        })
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
                store.write(first, &model[bytes]).unwrap();
            } else {
                model[bytes].copy_from_slice(&unwritten.repeat(end - start));
                store.deallocate(&(first..Lba(end as u64)));
            }
            store.foresee((0..100).map(|_| Lba(rng.u64(..) >> rng.u32(..64))));
            let from = rng.usize(..BLOCKS);
            let written = (from..BLOCKS).find(|at| model[at * 528..][..528] != unwritten);
            let found = store.first_written(Lba(from as u64)..Lba(BLOCKS as u64));
            assert_eq!(found, written.map(|at| Lba(at as u64)));
            let mut read = vec![7; (BLOCKS - from) * 528];
            store.read(Lba(from as u64), &mut read);
            assert!(read == model[from * 528..]);
        }
        store.deallocate(&(Lba(0)..Lba(BLOCKS as u64)));
        assert!(store.leaves.is_empty() && store.heap.is_empty());
    }
}
