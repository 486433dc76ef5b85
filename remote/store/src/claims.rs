//! Which owner has which chunks, and which host may touch them, so that daemons can share a store.

use std::collections::BTreeMap;
use std::ops::Range;

use uuid::Uuid;

use crate::{Fault, Geometry, Lba};

/// A grant's epoch is below this.
pub const EPOCHS: u64 = (1 << 48) - 1;

/// One owner's run of chunks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Claim {
    /// Nil if the record of the owner was lost to damage.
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
    pub epoch: u64,
}

/// Whose I/O it is.
#[derive(Clone, Copy, Debug)]
pub struct Caller {
    /// Names the host.
    pub holder: Uuid,
    /// Whether it is kept out of blocks that have no owner, too.
    pub confined: bool,
}

/// A store's claims.
#[derive(Clone, Debug)]
pub(crate) struct Claims {
    geometry: Geometry,
    /// By the GiB at which they start.
    runs: BTreeMap<u64, Claim>,
}

impl Claims {
    pub fn new(geometry: Geometry) -> Self {
        Self { geometry, runs: BTreeMap::new() }
    }

    /// Each claim, with the GiB at which it starts.
    pub fn iter(&self) -> impl Iterator<Item = (u64, Claim)> {
        self.runs.iter().map(|(&start, &claim)| (start, claim))
    }

    pub fn owned_by(&self, owner: Uuid) -> Vec<(u64, Claim)> {
        self.iter().filter(|(_, claim)| claim.owner == owner && !owner.is_nil()).collect()
    }

    /// Records, or with `None` removes, the claim that starts at the GiB numbered `start`.
    pub fn set(&mut self, start: u64, claim: Option<Claim>) {
        match claim {
            Some(claim) => self.runs.insert(start, claim),
            None => self.runs.remove(&start),
        };
    }

    /// The blocks of a claim.
    pub fn blocks(&self, start: u64, claim: Claim) -> Range<Lba> {
        let per_gib = self.geometry.blocks_per_gib();
        Lba(start * per_gib)..Lba((start + claim.gibs) * per_gib)
    }

    /// The claim that holds `lba`, and the GiB at which it starts.
    pub fn holding(&self, lba: Lba) -> Option<(u64, Claim)> {
        let gib = lba.0 >> self.geometry.blocks_per_gib().ilog2();
        let (&start, &claim) = self.runs.range(..=gib).next_back()?;
        (gib < start + claim.gibs).then_some((start, claim))
    }

    /// The first block of the first claim that starts after `lba`.
    pub fn next_start(&self, lba: Lba) -> Option<Lba> {
        let per_gib = self.geometry.blocks_per_gib();
        self.runs.range(lba.0 / per_gib + 1..).next().map(|(start, _)| Lba(start * per_gib))
    }

    /// The claims that change when those of `owner` are given to a holder, as they then are.
    pub fn granted(&self, owner: Uuid, grant: Grant) -> Result<Vec<(u64, Claim)>, Fault> {
        let mut changing = self.owned_by(owner);
        changing.retain(|(_, claim)| claim.grant != Some(grant));
        for (_, claim) in &mut changing {
            if claim.grant.replace(grant).is_some_and(|old| old.epoch >= grant.epoch) {
                return Err(Fault::Denied);
            }
        }
        Ok(changing)
    }

    /// Whether `caller` may touch every block of `ranges`.
    pub fn permit(&self, caller: Caller, ranges: &[Range<Lba>]) -> Result<(), Fault> {
        let permitted =
            ranges.iter().all(|blocks| blocks.is_empty() || self.permits(caller, blocks));
        if permitted { Ok(()) } else { Err(Fault::Denied) }
    }

    fn permits(&self, caller: Caller, blocks: &Range<Lba>) -> bool {
        let shift = self.geometry.blocks_per_gib().ilog2();
        let (first, mut end) = (blocks.start.0 >> shift, ((blocks.end.0 - 1) >> shift) + 1);
        for (&start, claim) in self.runs.range(..end).rev() {
            let after = start + claim.gibs;
            if after <= first {
                break;
            }
            // Damage to the record of an owner must not lock that owner out.
            let is_held = claim.owner.is_nil()
                || claim.grant.is_some_and(|grant| grant.holder == caller.holder);
            if !is_held || caller.confined && after < end {
                return false;
            }
            end = start;
        }
        end <= first || !caller.confined
    }

    /// The blocks from `from` to the end of the run of `owner` that holds it.
    pub fn rest_of_run(&self, owner: Uuid, from: Lba) -> Result<Range<Lba>, Fault> {
        match self.holding(from) {
            Some((start, claim)) if claim.owner == owner || claim.owner.is_nil() => {
                Ok(from..self.blocks(start, claim).end)
            }
            _ => Err(Fault::Denied),
        }
    }
}

/// The search for the first run of aligned chunks that have no owner and no written block. The
/// store looks at each [`Self::candidate`], and tells [`Self::examine`] what it found.
pub(crate) struct ChunkSearch {
    chunk_gibs: u64,
    chunk_blocks: u64,
    /// How many chunks are wanted, and how many the store has.
    wanted: u64,
    chunks: u64,
    /// The candidate's chunks, and the chunk after the claim that may have cut it short.
    candidate: Range<u64>,
    after_claim: u64,
    longest: u64,
}

impl ChunkSearch {
    pub fn new(geometry: Geometry, chunk_gibs: u64, wanted: u64) -> Self {
        let chunk_blocks = chunk_gibs * geometry.blocks_per_gib();
        let chunks = geometry.blocks / chunk_blocks;
        Self {
            chunk_gibs,
            chunk_blocks,
            wanted,
            chunks,
            candidate: 0..0,
            after_claim: 0,
            longest: 0,
        }
    }

    /// The next blocks without an owner that might do.
    pub fn candidate(&mut self, claims: &Claims) -> Result<Range<Lba>, Fault> {
        let first = self.candidate.start;
        if first >= self.chunks {
            return Err(Fault::LongestRun(self.longest));
        }
        let lba = Lba(first * self.chunk_blocks);
        let next = claims.holding(lba).or_else(|| claims.holding(claims.next_start(lba)?));
        let claimed = next.map_or(self.chunks..self.chunks, |(start, claim)| {
            start / self.chunk_gibs..(start + claim.gibs).div_ceil(self.chunk_gibs)
        });
        self.candidate.end = claimed.start.clamp(first, self.chunks).min(first + self.wanted);
        self.after_claim = claimed.end;
        Ok(lba..Lba(self.candidate.end * self.chunk_blocks))
    }

    /// Takes the candidate's first written block. Returns its first chunk if it will do.
    pub fn examine(&mut self, written: Option<Lba>) -> Option<u64> {
        let (end, next) = match written {
            Some(Lba(written)) => (written / self.chunk_blocks, written / self.chunk_blocks + 1),
            None => (self.candidate.end, self.after_claim),
        };
        let first = std::mem::replace(&mut self.candidate.start, next);
        self.longest = self.longest.max(end - first);
        (end - first == self.wanted).then_some(first)
    }
}
