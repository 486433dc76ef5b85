//! Which owner has which chunks, and which host may touch them, so that daemons can share a store.

use std::collections::BTreeMap;
use std::ops::Range;

use uuid::Uuid;

use super::{Fault, Lba, Store};

/// One owner's run of chunks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Claim {
    pub owner: Uuid,
    /// Its length.
    pub gibs: u64,
    /// Who may touch its blocks.
    pub grant: Option<Grant>,
}

/// The one host that may touch a claim's blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Grant {
    pub holder: Uuid,
    /// Below [`Grant::EPOCHS`].
    pub epoch: u64,
}

impl Grant {
    /// An entry has 48 bits for an epoch, and all ones means that it is vacant.
    pub const EPOCHS: u64 = (1 << 48) - 1;
}

/// Whose I/O it is.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Caller {
    pub holder: Uuid,
    /// Whether it is kept out of blocks that have no owner, too.
    pub confined: bool,
}

/// Claims by the GiB at which they start.
pub(crate) type Claims = BTreeMap<u64, Claim>;

/// Why chunks were not allocated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    /// No run of free chunks is long enough. The longest has this many.
    LongestRun(u64),
    Fault(Fault),
}

impl From<Fault> for Refusal {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

/// Durably gives `owner` the first run of `count` aligned chunks, each of `chunk_gibs`, that have
/// no owner and no written block. Returns the number of its first chunk.
pub(crate) fn allocate(
    store: &mut dyn Store,
    owner: Uuid,
    chunk_gibs: u64,
    count: u64,
) -> Result<u64, Refusal> {
    let geometry = store.identity().geometry;
    let chunk_blocks = chunk_gibs * geometry.blocks_per_gib();
    let chunks = geometry.blocks / chunk_blocks;
    let (mut first, mut longest) = (0, 0);
    while first < chunks {
        let gib = first * chunk_gibs;
        let claims = store.claims();
        let covering = claims.range(..gib).next_back().filter(|(at, claim)| *at + claim.gibs > gib);
        let (claimed, after_claim) = covering.or_else(|| claims.range(gib..).next()).map_or(
            (chunks, chunks),
            |(at, claim)| {
                ((at / chunk_gibs).clamp(first, chunks), (at + claim.gibs).div_ceil(chunk_gibs))
            },
        );
        let limit = claimed.min(first + count);
        let (end, next) =
            match store.first_written(Lba(first * chunk_blocks)..Lba(limit * chunk_blocks))? {
                Some(Lba(written)) => (written / chunk_blocks, written / chunk_blocks + 1),
                None => (limit, after_claim),
            };
        if end - first == count {
            store.set_claim(gib, Some(Claim { owner, gibs: count * chunk_gibs, grant: None }))?;
            store.sync()?;
            return Ok(first);
        }
        longest = longest.max(end - first);
        first = next;
    }
    Err(Refusal::LongestRun(longest))
}

/// Durably deallocates the chunks of `owner`, and only then frees them.
pub(crate) fn release(store: &mut dyn Store, owner: Uuid) -> Result<(), Fault> {
    let per_gib = store.identity().geometry.blocks_per_gib();
    let owned = store.claims().iter().filter(|(_, claim)| claim.owner == owner);
    let owned: Vec<_> = owned.map(|(&start, claim)| start..start + claim.gibs).collect();
    for gibs in &owned {
        store.deallocate(Lba(gibs.start * per_gib)..Lba(gibs.end * per_gib))?;
    }
    store.sync()?;
    for gibs in owned {
        store.set_grant(gibs.start, None)?;
        store.set_claim(gibs.start, None)?;
    }
    store.sync()
}

/// Durably gives the chunks of `owner` to a holder. Returns false, and changes nothing, if their
/// epoch is later, or is the same and another holder's.
pub(crate) fn grant(store: &mut dyn Store, owner: Uuid, grant: Grant) -> Result<bool, Fault> {
    let owned = store.claims().iter().filter(|(_, claim)| claim.owner == owner && !owner.is_nil());
    let changing: Vec<_> = owned
        .filter(|(_, claim)| claim.grant != Some(grant))
        .map(|(&start, claim)| (start, claim.grant))
        .collect();
    if changing.iter().any(|(_, old)| old.is_some_and(|old| old.epoch >= grant.epoch)) {
        return Ok(false);
    }
    for &(start, _) in &changing {
        store.set_grant(start, Some(grant))?;
    }
    store.sync().map(|()| true)
}

/// Whether `caller` may touch every one of `blocks`.
pub(crate) fn permits(store: &dyn Store, caller: Caller, blocks: Range<Lba>) -> bool {
    if blocks.is_empty() {
        return true;
    }
    let shift = store.identity().geometry.blocks_per_gib().ilog2();
    let (first, mut end) = (blocks.start.0 >> shift, ((blocks.end.0 - 1) >> shift) + 1);
    for (&start, claim) in store.claims().range(..end).rev() {
        let after = start + claim.gibs;
        if after <= first {
            break;
        }
        // Damage to the record of an owner must not lock that owner out.
        let is_held =
            claim.owner.is_nil() || claim.grant.is_some_and(|grant| grant.holder == caller.holder);
        if !is_held || caller.confined && after < end {
            return false;
        }
        end = start;
    }
    end <= first || !caller.confined
}

/// The first block from `from` on that may be written, in the run of `owner` that holds `from`.
/// The outer `None` says that `owner` has no such run.
pub(crate) fn seek(
    store: &mut dyn Store,
    owner: Uuid,
    from: Lba,
) -> Result<Option<Option<Lba>>, Fault> {
    let per_gib = store.identity().geometry.blocks_per_gib();
    let run = store.claims().range(..=from.0 / per_gib).next_back();
    let end = run
        .filter(|(_, claim)| claim.owner == owner || claim.owner.is_nil())
        .map(|(start, claim)| Lba((start + claim.gibs) * per_gib))
        .filter(|&end| from < end);
    end.map(|end| store.first_written(from..end)).transpose()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::{Extent, MemoryStore, Settings};

    const GIBS: u64 = 40;

    /// Compares with a look at every GiB of the range.
    #[test]
    fn a_caller_touches_only_what_it_holds_and_unless_confined_what_nobody_owns() {
        let mut rng = fastrand::Rng::with_seed(2);
        for _ in 0..300 {
            let settings = Settings { capacity: Some(GIBS << 30), ..Settings::default() };
            let mut store = MemoryStore::new(&settings).unwrap();
            let mut cells = [None; GIBS as usize];
            for owner in (1..8).map(Uuid::from_u128) {
                let (size, holder) = (1 << rng.usize(..3), Uuid::from_u128(rng.u128(..3)));
                let Ok(first) = allocate(&mut store, owner, size as u64, 1) else { continue };
                cells[first as usize * size..][..size].fill(Some(holder));
                if !holder.is_nil() {
                    assert_eq!(grant(&mut store, owner, Grant { holder, epoch: 1 }), Ok(true));
                }
            }
            for _ in 0..100 {
                let caller = Caller { holder: Uuid::from_u128(1), confined: rng.bool() };
                let first = rng.u64(..30 << 18) & !0 << rng.u32(..20);
                let end = first + (rng.u64(1..=4 << 18) & !0 << rng.u32(..20)).max(1);
                let expected = (cells[first as usize >> 18..=(end as usize - 1) >> 18].iter())
                    .all(|cell| cell.map_or(!caller.confined, |holder| holder == caller.holder));
                assert_eq!(permits(&store, caller, Lba(first)..Lba(end)), expected);
            }
        }
    }

    /// Compares with a search of every chunk, in a table with one cell per GiB.
    #[test]
    fn allocation_finds_the_first_free_run_or_reports_the_longest() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let settings = Settings { capacity: Some((GIBS << 30) + 8192), ..Settings::default() };
            let mut store = MemoryStore::new(&settings).unwrap();
            let mut cells = [(None, false); GIBS as usize];
            for _ in 0..30 {
                let owner = Uuid::from_u128(rng.u128(1..4));
                match rng.u8(..5) {
                    0 => {
                        let first = Lba(rng.u64(..GIBS << 18));
                        store.write(&[1; 4112], &[Extent { first, bytes: 0..4112 }]).unwrap();
                        cells[(first.0 >> 18) as usize].1 = true;
                    }
                    1 => {
                        release(&mut store, owner).unwrap();
                        let owned = cells.iter_mut().filter(|cell| cell.0 == Some(owner));
                        owned.for_each(|cell| *cell = (None, false));
                    }
                    _ => {
                        let (size, count) = (1 << rng.usize(..3), rng.usize(1..8));
                        let free: Vec<_> = (cells.chunks_exact(size))
                            .map(|chunk| chunk.iter().all(|cell| *cell == (None, false)))
                            .collect();
                        let first = free.windows(count).position(|run| !run.contains(&false));
                        let longest = free.split(|free| !free).map(<[_]>::len).max().unwrap();
                        assert_eq!(
                            allocate(&mut store, owner, size as u64, count as u64),
                            first.map(|at| at as u64).ok_or(Refusal::LongestRun(longest as u64))
                        );
                        if let Some(first) = first {
                            cells[first * size..][..count * size].fill((Some(owner), false));
                        }
                    }
                }
            }
        }
    }
}
