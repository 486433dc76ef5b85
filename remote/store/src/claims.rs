//! Which owner has which chunks, and which host may touch them, so that daemons can share a store.
//!
//! An *owner* is the UUID under which a daemon holds some of the blocks. A *claim* is one run of an
//! owner's chunks, and its *grant* names the *holder*, the one host that may touch them.

use std::collections::BTreeMap;
use std::ops::Range;

use uuid::Uuid;

use crate::{Action, Caller, Fault, Geometry, Lba, Request};

/// The limit on epochs: every grant's epoch is below it.
pub const EPOCHS: u64 = (1 << 48) - 1;

/// The limit on stamps: every stamp is below it.
pub const STAMPS: u64 = 1 << 40;

/// Set beside the stamp in the result of a grant, if the chunks are marked as rolled back.
pub const IS_ROLLED_BACK: u64 = 1 << 63;

/// The result of a stamped grant for an owner that has no chunks.
pub const NO_CHUNKS: u64 = 1 << 62;

/// One owner's run of chunks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Claim {
    /// The owner's UUID, which is nil if its record was lost to damage.
    pub owner: Uuid,
    /// The length of the run, in GiB.
    pub gibs: u64,
    /// Who may touch its blocks.
    pub grant: Option<Grant>,
    /// The number of stamped grants so far. Hosts remember it, and so can recognize an older copy
    /// of the store.
    pub stamp: u64,
    /// Whether a host has known a later stamp. Nobody may touch the blocks until that is accepted.
    pub is_rolled_back: bool,
}

impl Claim {
    /// A claim that has never had a holder.
    pub fn new(owner: Uuid, gibs: u64) -> Self {
        Self { owner, gibs, grant: None, stamp: 0, is_rolled_back: false }
    }

    fn is_held_by(&self, caller: Caller) -> bool {
        self.grant.is_some_and(|grant| grant.admits(caller))
    }
}

/// The one host that may touch a claim's blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Grant {
    pub holder: Uuid,
    /// The epoch that the holder gave in its request. A grant with a later epoch supersedes this
    /// one.
    pub epoch: u64,
    /// The epoch with which the holder had fenced, or zero.
    pub writer_epoch: u64,
}

impl Grant {
    /// Whether the grant lets `caller` touch the blocks. A writer from before the grant has been
    /// superseded. A writer from after it has not asked for this owner, so its requests are meant
    /// for whichever owner had the chunks before.
    fn admits(self, caller: Caller) -> bool {
        let epochs = self.writer_epoch..=self.epoch;
        self.holder == caller.holder && caller.writer_epoch.is_none_or(|it| epochs.contains(&it))
    }
}

/// The changes that a request makes to one owner's claims.
pub(crate) struct Update {
    /// The new values of the claims that change, each with the GiB at which it starts.
    pub changing: Vec<(u64, Claim)>,
    /// The request's result.
    pub result: u64,
}

/// A store's claims.
#[derive(Clone, Debug)]
pub(crate) struct Claims {
    geometry: Geometry,
    /// The claims, by the GiB at which they start.
    runs: BTreeMap<u64, Claim>,
    /// How many of them are marked as rolled back, so that a flush need not look at each.
    rolled_back: usize,
}

impl Claims {
    pub fn new(geometry: Geometry) -> Self {
        Self { geometry, runs: BTreeMap::new(), rolled_back: 0 }
    }

    /// Each claim, with the GiB at which it starts.
    pub fn iter(&self) -> impl Iterator<Item = (u64, Claim)> {
        self.runs.iter().map(|(&start, &claim)| (start, claim))
    }

    /// The claims of `owner`, each with the GiB at which it starts. The nil UUID owns nothing.
    pub fn owned_by(&self, owner: Uuid) -> Vec<(u64, Claim)> {
        self.iter().filter(|(_, claim)| claim.owner == owner && !owner.is_nil()).collect()
    }

    /// Records, or with `None` removes, the claim that starts at the GiB numbered `start`.
    pub fn set(&mut self, start: u64, claim: Option<Claim>) {
        let old = match claim {
            Some(claim) => self.runs.insert(start, claim),
            None => self.runs.remove(&start),
        };
        self.rolled_back += usize::from(claim.is_some_and(|it| it.is_rolled_back));
        self.rolled_back -= usize::from(old.is_some_and(|it| it.is_rolled_back));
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

    /// Carries out the check of [`Action::Fence`].
    pub fn fence(&self, caller: Caller) -> Result<u64, Fault> {
        let grants = self.runs.values().filter_map(|claim| claim.grant);
        let mut own = grants.filter(|grant| grant.holder == caller.holder);
        let epoch = own.clone().map(|grant| grant.epoch).max().unwrap_or(0);
        if own.any(|grant| grant.writer_epoch > caller.writer_epoch.unwrap_or(0)) {
            return Err(Fault::Superseded { epoch, by_another_holder: false });
        }
        Ok(epoch)
    }

    /// Works out what [`Action::Grant`] changes, without changing it.
    pub fn granted(
        &self,
        caller: Caller,
        owner: Uuid,
        epoch: u64,
        known_stamp: Option<u64>,
    ) -> Result<Update, Fault> {
        let owned = self.owned_by(owner);
        let holder = caller.holder;
        let mut writer_epoch = caller.writer_epoch.unwrap_or(0).min(epoch);
        for old in owned.iter().filter_map(|(_, claim)| claim.grant) {
            let by_another_holder = old.holder != holder;
            if old.epoch > epoch || old.epoch == epoch && by_another_holder {
                return Err(Fault::Superseded { epoch: old.epoch, by_another_holder });
            }
            if !by_another_holder {
                writer_epoch = writer_epoch.max(old.writer_epoch);
            }
        }
        let grant = Some(Grant { holder, epoch, writer_epoch });
        let Some(known) = known_stamp else {
            return Ok(update(owned, 0, |claim| Claim { grant, ..claim }));
        };
        // A crash may have left some of the claims one stamp ahead. No host was told of that stamp,
        // so the lowest one counts.
        let Some(stored) = owned.iter().map(|(_, claim)| claim.stamp).min() else {
            // A claim whose record was lost may be this owner's.
            let is_certain = self.runs.values().all(|claim| !claim.owner.is_nil());
            return Ok(Update { changing: owned, result: if is_certain { NO_CHUNKS } else { 0 } });
        };
        let is_rolled_back = stored < known || owned.iter().any(|(_, it)| it.is_rolled_back);
        // An older copy must not get ahead of the store, which may yet be put back.
        let stamp = if is_rolled_back { stored.max(known) } else { (stored + 1).min(STAMPS - 1) };
        let result = if is_rolled_back { stamp | IS_ROLLED_BACK } else { stamp };
        Ok(update(owned, result, |claim| Claim { grant, stamp, is_rolled_back, ..claim }))
    }

    /// Works out what [`Action::AcceptRollback`] changes, without changing it.
    pub fn accepted(&self, owner: Uuid, known_stamp: u64) -> Update {
        let owned = self.owned_by(owner);
        let is_behind = |claim: &Claim| claim.is_rolled_back || claim.stamp < known_stamp;
        let result = match owned.iter().map(|(_, claim)| claim.stamp).min() {
            None => NO_CHUNKS,
            Some(stored) if owned.iter().any(|(_, claim)| is_behind(claim)) => {
                stored.max(known_stamp) | IS_ROLLED_BACK
            }
            Some(stored) => stored,
        };
        update(owned, result, |claim| Claim {
            stamp: claim.stamp.max(known_stamp),
            is_rolled_back: false,
            ..claim
        })
    }

    /// Checks that a request's caller may touch every block that it names.
    pub fn permit(&self, Request { action, caller, sync }: &Request) -> Result<(), Fault> {
        // A flush promises that earlier writes are durable, but the rollback may have lost them.
        if self.rolled_back > 0
            && *sync
            && matches!(action, Action::Nothing)
            && self.runs.values().any(|claim| claim.is_rolled_back && claim.is_held_by(*caller))
        {
            return Err(Fault::RolledBack);
        }
        let mut ranges = action.ranges().iter().filter(|blocks| !blocks.is_empty());
        ranges.try_for_each(|blocks| self.permit_blocks(*caller, blocks))
    }

    fn permit_blocks(&self, caller: Caller, blocks: &Range<Lba>) -> Result<(), Fault> {
        let shift = self.geometry.blocks_per_gib().ilog2();
        let first = blocks.start.0 >> shift;
        let mut end = ((blocks.end.0 - 1) >> shift) + 1;
        for (&start, claim) in self.runs.range(..end).rev() {
            let after = start + claim.gibs;
            if after <= first {
                break;
            }
            // Damage to the record of an owner must not lock that owner out.
            let is_held = claim.owner.is_nil() || claim.is_held_by(caller);
            if !is_held || caller.confined && after < end {
                return Err(Fault::Denied);
            }
            if claim.is_rolled_back {
                return Err(Fault::RolledBack);
            }
            end = start;
        }
        if end <= first || !caller.confined { Ok(()) } else { Err(Fault::Denied) }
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

/// Applies `change` to each of the `owned` claims, and keeps those that then differ.
fn update(owned: Vec<(u64, Claim)>, result: u64, change: impl Fn(Claim) -> Claim) -> Update {
    let changing = owned.into_iter().filter(|&(_, claim)| change(claim) != claim);
    Update { changing: changing.map(|(start, claim)| (start, change(claim))).collect(), result }
}

/// The search for the first run of aligned chunks that have no owner and no written block. The
/// store looks at each [`Self::candidate`], and tells [`Self::examine`] what it found.
pub(crate) struct ChunkSearch {
    chunk_gibs: u64,
    chunk_blocks: u64,
    /// How many chunks are wanted, and how many the store has.
    wanted: u64,
    chunks: u64,
    /// The chunks being examined, and the first chunk after the claim that may have cut them short.
    candidate: Range<u64>,
    after_claim: u64,
    /// The most free chunks in a row that have been found so far.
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

    /// The next run of blocks without an owner. The caller looks for a written block in it.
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

    /// Takes note of the candidate's first written block, if it has one. Returns the number of its
    /// first chunk if it is empty and long enough.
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
