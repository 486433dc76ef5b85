//! Self-fencing for other makers' targets.
//!
//! A vhost-nvme target refuses a writer that has been replaced. Another maker's target cannot, so
//! the host itself must keep away from it whenever its lease in the catalog may have ended.

use vhost_nvme_volume::TargetSet;

/// The targets of other makers, and whether they may be used now.
#[derive(Default)]
pub(super) struct ForeignTargets {
    targets: TargetSet,
    /// Whether the host's lease may have ended.
    lease_lapsed: bool,
}

/// A change in the host's lease.
pub(super) enum LeaseChange {
    Lapsed,
    Renewed,
}

impl ForeignTargets {
    pub(super) fn insert(&mut self, target: usize) {
        self.targets.insert(target);
    }

    pub(super) fn remove(&mut self, target: usize) {
        self.targets.remove(target);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.targets.is_empty()
    }

    /// The targets to which there must be no connection now.
    pub(super) fn forbidden(&self) -> TargetSet {
        if self.lease_lapsed { self.targets } else { TargetSet::EMPTY }
    }

    /// Asks `holds_lease`, and returns how its answer has changed. It is not asked if there is no
    /// foreign target, because it reads a clock.
    pub(super) fn check_lease(&mut self, holds_lease: impl Fn() -> bool) -> Option<LeaseChange> {
        if self.targets.is_empty() {
            return None;
        }
        let lapsed = !holds_lease();
        if lapsed == self.lease_lapsed {
            return None;
        }
        self.lease_lapsed = lapsed;
        Some(if lapsed { LeaseChange::Lapsed } else { LeaseChange::Renewed })
    }
}
