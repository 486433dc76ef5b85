//! The connection table, which has one link for each target (NVMe over Falcon section 6.6.2).
//!
//! A link queues tCMDs whether or not it has a connection. It also remembers whether its target has
//! acknowledged writes that no flush has covered, and in which *cache epoch*. A target starts a new
//! cache epoch when it loses its cache, so unflushed writes of an earlier epoch are lost.

use std::sync::Arc;

use vhost_nvme_initiator::Link;
use vhost_nvme_transport::{Tag, Tcmd};

use crate::icmd::{MAX_ICMDS, MAX_TCMDS};
use crate::metrics::TargetMetrics;
use crate::{MAX_TARGETS, TargetSet};

const LINK_CAPACITY: Tag = MAX_ICMDS * MAX_TCMDS as Tag;

/// The record that a drain has moved a volume off a target.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Move {
    /// The target that the volume has left.
    pub target: usize,
    /// That target's cache epoch when the copy ended. Unflushed writes of any other epoch are not
    /// in the copy.
    pub cache_epoch: u128,
}

struct Row {
    /// How the log refers to the target.
    name: String,
    link: Link,
    metrics: Arc<TargetMetrics>,
}

/// The links to a device's targets. A target's index here is its number in the catalog.
pub struct ConnectionTable {
    /// The rows are boxed, since most are empty.
    rows: [Option<Box<Row>>; MAX_TARGETS],
    /// The targets that have a row.
    in_use: TargetSet,
    /// The targets that are gone for good. No command waits for them.
    lost: TargetSet,
    /// The targets whose links may have something to send. The event loop visits only these, so
    /// that a pass costs the same however many targets there are.
    to_transmit: TargetSet,
    /// The targets whose unflushed writes may have changed since the front end last saved them.
    changed: TargetSet,
    moves: Vec<Move>,
}

impl Default for ConnectionTable {
    fn default() -> Self {
        Self {
            rows: [const { None }; _],
            in_use: TargetSet::EMPTY,
            lost: TargetSet::EMPTY,
            to_transmit: TargetSet::EMPTY,
            changed: TargetSet::EMPTY,
            moves: Vec::new(),
        }
    }
}

impl ConnectionTable {
    /// Gives a target a row. If it has one already, it keeps its link.
    pub fn add(&mut self, target: usize, name: String, metrics: Arc<TargetMetrics>) {
        let link = match self.rows[target].take() {
            Some(row) => row.link,
            None => Link::new(LINK_CAPACITY),
        };
        self.rows[target] = Some(Box::new(Row { name, link, metrics }));
        self.in_use.insert(target);
        self.lost.remove(target);
    }

    /// Removes the row of a target that no volume and no command uses.
    pub fn remove(&mut self, target: usize) {
        self.in_use.remove(target);
        self.mark_changed(target);
        if let Some(row) = self.rows[target].take()
            && row.link.lost_writes()
            && let Some(cache_epoch) = row.link.unflushed()
        {
            self.inherit_from_removed(target, cache_epoch);
        }
    }

    /// The same rows for another thread, with links [beside](Link::beside) these.
    pub(crate) fn copy_for_member(&self) -> Self {
        let copy = |Row { name, link, metrics }: &Row| {
            let link = link.beside(LINK_CAPACITY);
            Box::new(Row { name: name.clone(), link, metrics: metrics.clone() })
        };
        let rows = self.rows.each_ref().map(|row| row.as_deref().map(copy));
        Self { rows, in_use: self.in_use, ..Self::default() }
    }

    /// The targets that have a row.
    pub fn in_use(&self) -> TargetSet {
        self.in_use
    }

    fn row(&self, target: usize) -> &Row {
        self.rows[target].as_ref().expect("a target's row is filled while it is in use")
    }

    fn links(&self) -> impl Iterator<Item = &Link> {
        self.rows.iter().flatten().map(|row| &row.link)
    }

    /// How the log refers to a target.
    pub fn name(&self, target: usize) -> &str {
        &self.row(target).name
    }

    pub(crate) fn metrics(&self, target: usize) -> &TargetMetrics {
        &self.row(target).metrics
    }

    /// The link to a target that has a row.
    pub fn link(&mut self, target: usize) -> &mut Link {
        &mut self.rows[target].as_mut().expect("a target's row is filled while it is in use").link
    }

    /// Whether a target's link has a connection.
    pub fn is_connected(&self, target: usize) -> bool {
        self.row(target).link.descriptor().is_some()
    }

    /// Whether a target's link holds tCMDs that have not ended.
    pub fn has_commands(&self, target: usize) -> bool {
        self.row(target).link.outstanding() > 0
    }

    /// Whether a target has lost writes that it had acknowledged.
    pub fn has_lost_writes(&self, target: usize) -> bool {
        self.row(target).link.lost_writes()
    }

    /// Whether every target is connected, and none has lost writes.
    pub fn are_all_usable(&self) -> bool {
        self.links().all(|link| link.descriptor().is_some() && !link.lost_writes())
    }

    /// The targets whose links hold a tCMD of an iCMD that `is_chosen` picks.
    pub(crate) fn holding_any(&self, is_chosen: impl Fn(Tag) -> bool) -> TargetSet {
        self.in_use.iter().filter(|&target| self.row(target).link.holds_any(&is_chosen)).collect()
    }

    /// Notes that a target is gone for good, so that the event loop fails its commands.
    pub fn mark_lost(&mut self, target: usize) {
        self.lost.insert(target);
        self.request_transmit(target);
    }

    /// Whether a target is gone for good.
    pub fn is_lost(&self, target: usize) -> bool {
        self.lost.contains(target)
    }

    /// Queues a tCMD of the iCMD with tag `icmd` on a target's link.
    pub(crate) fn submit(&mut self, target: usize, icmd: Tag, tcmd: Tcmd) {
        self.link(target).submit(icmd, tcmd);
        self.request_transmit(target);
    }

    /// Notes that a target's link may have something to send.
    pub fn request_transmit(&mut self, target: usize) {
        self.to_transmit.insert(target);
    }

    /// The targets for which a transmission has been requested since the last call.
    pub fn take_transmit_requests(&mut self) -> TargetSet {
        std::mem::take(&mut self.to_transmit) & self.in_use
    }

    // Unflushed writes.

    /// Whether a flush must go to a target. One that is gone for good gets a flush, which then
    /// fails, only if it took unflushed writes with it.
    pub(crate) fn needs_flush(&self, target: usize) -> bool {
        let link = &self.row(target).link;
        if self.is_lost(target) { link.unflushed().is_some() } else { link.needs_flush() }
    }

    /// Whether none of the writes to a target is left to flush, or to report as lost. The other
    /// links answer for a target that has no row.
    pub fn is_flushed(&self, target: usize) -> bool {
        match &self.rows[target] {
            Some(row) => row.link.unflushed().is_none(),
            None => self.links().all(|link| link.unflushed().is_none()),
        }
    }

    /// Sets which targets the volumes have been moved from.
    pub fn set_moves(&mut self, moves: Vec<Move>) {
        self.moves = moves;
    }

    /// Takes over unflushed writes on a target that has no row. If a drain copied that target's
    /// blocks without them, they are lost, and the other links fail reads and flushes in its place.
    fn inherit_from_removed(&mut self, target: usize, cache_epoch: u128) {
        let was_moved = self.moves.iter().any(|it| it.target == target);
        if was_moved && !self.moves.contains(&Move { target, cache_epoch }) {
            tracing::error!(
                "target {target} lost writes that it had acknowledged but not flushed before it \
                 was drained, so reads and flushes fail until the guest reboots"
            );
            for row in self.rows.iter_mut().flatten() {
                row.link.inherit(cache_epoch);
            }
            self.mark_all_changed();
        }
    }

    /// Stops answering for unflushed writes. To a guest that starts afresh, losing them is no
    /// different from a power cut.
    pub fn forget_writes(&mut self) {
        for row in self.rows.iter_mut().flatten() {
            row.link.forget_writes();
        }
        self.mark_all_changed();
    }

    /// Takes over the unflushed writes of an earlier process. `unflushed` gives their cache epoch,
    /// if there are any, for each target in turn.
    pub fn inherit_unflushed(&mut self, unflushed: impl IntoIterator<Item = Option<u128>>) {
        for (target, cache_epoch) in (0..MAX_TARGETS).zip(unflushed) {
            let Some(cache_epoch) = cache_epoch else { continue };
            match &mut self.rows[target] {
                Some(row) => row.link.inherit(cache_epoch),
                None => self.inherit_from_removed(target, cache_epoch),
            }
        }
        self.mark_all_changed();
    }

    /// Drops every connection, and returns the cache epoch of each target's unflushed writes.
    pub fn hand_over(&mut self) -> Vec<Option<u128>> {
        self.mark_all_changed();
        self.rows.iter_mut().map(|row| row.as_mut()?.link.hand_over()).collect()
    }

    /// Notes that a target's unflushed writes may have changed.
    pub(crate) fn mark_changed(&mut self, target: usize) {
        self.changed.insert(target);
    }

    /// Notes that any target's unflushed writes may have changed, as when another thread of a crew
    /// may have written to it or flushed it.
    pub fn mark_all_changed(&mut self) {
        self.changed = TargetSet::ALL;
    }

    /// Whether [`ConnectionTable::unflushed_changes`] would return anything.
    pub fn has_unflushed_changes(&self) -> bool {
        !self.changed.is_empty()
    }

    /// Each target whose unflushed writes may have changed since the last call, with their cache
    /// epoch if it has any. A front end saves these where they outlive the process.
    pub fn unflushed_changes(&mut self) -> impl Iterator<Item = (usize, Option<u128>)> {
        std::mem::take(&mut self.changed)
            .iter()
            .map(|target| (target, self.rows[target].as_ref().and_then(|row| row.link.unflushed())))
    }
}
