//! The writes whose fate is still open, which one writer hands to the next.

use uuid::Uuid;
use vhost_nvme_catalog::WriterHandoff;
use vhost_nvme_volume::{ConnectionTable, MAX_TARGETS, TargetSet};

/// Tracks by target the writes that may yet land, and those that an earlier writer left unflushed.
#[derive(Default)]
pub(super) struct OpenWrites {
    /// The targets without a connection whose last one left writes unanswered. Those may yet land,
    /// so the next connection must make sure that they cannot overtake its own.
    unanswered: TargetSet,
    /// The targets for which the catalog still lists an earlier writer's unflushed writes.
    inherited: TargetSet,
}

impl OpenWrites {
    /// Takes over from the last writer, and gives its unflushed writes to the links.
    pub(super) fn take_over(&mut self, handoff: &WriterHandoff, connections: &mut ConnectionTable) {
        let cache_epoch = |target| handoff.unflushed.get(&target).map(Uuid::as_u128);
        connections.inherit_unflushed((0..MAX_TARGETS).map(cache_epoch));
        self.inherited = handoff.unflushed.keys().copied().collect();
        self.unanswered =
            if handoff.has_unanswered_writes { connections.in_use() } else { TargetSet::EMPTY };
    }

    /// Makes the handoff for the next writer, once every link has been disconnected.
    pub(super) fn hand_over(&mut self, connections: &mut ConnectionTable) -> WriterHandoff {
        self.inherited = TargetSet::EMPTY;
        let by_target = connections.hand_over().into_iter().enumerate();
        let unflushed =
            by_target.filter_map(|(target, epoch)| Some((target, Uuid::from_u128(epoch?))));
        WriterHandoff {
            unflushed: unflushed.collect(),
            has_unanswered_writes: !self.unanswered.is_empty(),
        }
    }

    /// The targets whose inherited writes have been flushed or forgotten since the last call.
    pub(super) fn take_flushed(&mut self, connections: &ConnectionTable) -> TargetSet {
        let flushed =
            self.inherited.iter().filter(|&target| connections.is_flushed(target)).collect();
        self.inherited -= flushed;
        flushed
    }

    pub(super) fn unanswered(&self) -> TargetSet {
        self.unanswered
    }

    pub(super) fn mark_unanswered(&mut self, target: usize) {
        self.unanswered.insert(target);
    }

    pub(super) fn clear_unanswered(&mut self, target: usize) {
        self.unanswered.remove(target);
    }
}
