//! Tracks the changes that a target has acknowledged but may not yet have made durable.
//!
//! A change is a command that needs a flush, such as a write without FUA. A target holds changes in
//! a volatile cache, and reports a new *cache epoch* when it may have lost that cache. If the epoch
//! changes while some changes are unflushed, those count as lost.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use vhost_nvme_spec::Status;
use vhost_nvme_transport::{Op, TargetResponse};

/// The counters that all clones of a ledger share.
#[derive(Debug, Default)]
struct Counts {
    /// How many changes have completed.
    changes: AtomicU64,
    /// How many of those, counting from the first, a flush has covered.
    flushed: AtomicU64,
}

/// A ledger's counts when a command was submitted. A flush covers nothing that came later.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FlushPoint {
    /// How many changes had completed.
    changes: u64,
    /// How often [`Ledger::require_flush`] had been called.
    demands: u64,
}

/// Tells what a flush must cover, and what a restarted target may have lost.
///
/// Clones share the counts of changes, so a flush on one covers the changes of all.
#[derive(Clone, Debug, Default)]
pub(crate) struct Ledger {
    counts: Arc<Counts>,
    /// Whether a flush has covered whatever an earlier process left in the target's cache.
    flushed_once: bool,
    /// How often [`Ledger::require_flush`] has cleared `flushed_once`.
    demands: u64,
    /// The target's cache epoch, as last known.
    cache_epoch: Option<u128>,
    /// The cache epoch that ended with changes unflushed, if one has.
    lost: Option<u128>,
}

impl Ledger {
    /// Whether `cache_epoch` is the one that the target was last known to be in.
    pub(crate) fn is_in_epoch(&self, cache_epoch: u128) -> bool {
        self.cache_epoch == Some(cache_epoch)
    }

    /// Records a new connection's cache epoch. If it differs, the unflushed changes are lost.
    pub(crate) fn enter_epoch(&mut self, cache_epoch: u128) {
        if !self.is_in_epoch(cache_epoch) {
            self.lost = self.unflushed();
            self.clear_unflushed();
            self.cache_epoch = Some(cache_epoch);
        }
    }

    /// Whether a flush would have anything to do, or a loss to report.
    pub(crate) fn needs_flush(&self) -> bool {
        !self.flushed_once || self.unflushed().is_some()
    }

    /// The cache epoch in which the target acknowledged changes that no flush has covered.
    pub(crate) fn unflushed(&self) -> Option<u128> {
        if self.lost.is_some() {
            return self.lost;
        }
        let cache_epoch = self.cache_epoch?;
        let Counts { changes, flushed } = &*self.counts;
        (changes.load(SeqCst) > flushed.load(SeqCst)).then_some(cache_epoch)
    }

    /// Takes on the changes that another writer left unflushed in the cache epoch `unflushed`.
    pub(crate) fn inherit(&mut self, unflushed: u128) {
        if *self.cache_epoch.get_or_insert(unflushed) == unflushed {
            self.counts.changes.fetch_add(1, SeqCst);
        } else {
            self.lost = Some(unflushed);
        }
    }

    /// Whether a cache epoch has ended with changes unflushed.
    pub(crate) fn lost_writes(&self) -> bool {
        self.lost.is_some()
    }

    /// Forgets both the unflushed changes and any loss, and requires a new flush.
    pub(crate) fn forget_writes(&mut self) {
        self.clear_unflushed();
        self.lost = None;
        self.require_flush();
    }

    /// Makes [`Ledger::needs_flush`] true until a flush that is submitted after this has succeeded.
    pub(crate) fn require_flush(&mut self) {
        self.flushed_once = false;
        self.demands += 1;
    }

    /// What a flush would cover if it were submitted now.
    pub(crate) fn flush_point(&self) -> FlushPoint {
        FlushPoint { changes: self.counts.changes.load(SeqCst), demands: self.demands }
    }

    /// Records a command's final response, and returns what its submitter is to be told. After a
    /// loss, a read or a flush fails even though the target reports success.
    pub(crate) fn record_completion(
        &mut self,
        op: Op,
        submitted_at: FlushPoint,
        response: TargetResponse,
    ) -> TargetResponse {
        if response.outcome.status != Status::SUCCESS {
            return response;
        }
        match op {
            Op::Flush if self.lost.is_some() => return Status::WRITE_FAULT.into(),
            Op::Read { .. } if self.lost.is_some() => return Status::UNRECOVERED_READ_ERROR.into(),
            Op::Flush => {
                self.counts.flushed.fetch_max(submitted_at.changes, SeqCst);
                self.flushed_once |= submitted_at.demands == self.demands;
            }
            op if op.needs_flush() => {
                self.counts.changes.fetch_add(1, SeqCst);
            }
            _ => {}
        }
        response
    }

    /// Counts every change so far as covered, which leaves nothing for a flush to do.
    fn clear_unflushed(&self) {
        self.counts.flushed.store(self.counts.changes.load(SeqCst), SeqCst);
    }
}
