//! The connection table: one link for each target.

use std::sync::Arc;

use vhost_nvme_initiator::Link;
use vhost_nvme_sys::bits::set_bits;
use vhost_nvme_transport::{Tag, Tcmd};

use super::{MAX_ICMDS, MAX_TARGETS};
use crate::metrics::TargetMetrics;

/// The most tCMDs that one iCMD has on one link at a time: two stripes and a flush.
pub(super) const MAX_TCMDS: u32 = 3;

const LINK_CAPACITY: Tag = MAX_ICMDS * MAX_TCMDS as Tag;

/// A drain has moved a volume off a target.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Move {
    pub target: usize,
    /// The target's, when the copy ended. The unflushed writes of any other are not in the copy.
    pub cache_epoch: u128,
}

struct Row {
    /// How the log refers to the target.
    name: String,
    link: Link,
    metrics: Arc<TargetMetrics>,
}

pub struct ConnectionTable {
    /// Boxed, since most are empty.
    rows: [Option<Box<Row>>; MAX_TARGETS],
    /// The rows that are not.
    in_use: u64,
    /// Those of targets that are gone for good. No command waits for them.
    lost: u64,
    /// The links that may have something to send, so that a pass costs the same with any number.
    stirred: u64,
    /// The links whose unflushed writes may have changed.
    touched: u64,
    moves: Vec<Move>,
}

impl Default for ConnectionTable {
    fn default() -> Self {
        Self {
            rows: [const { None }; _],
            in_use: 0,
            lost: 0,
            stirred: 0,
            touched: 0,
            moves: Vec::new(),
        }
    }
}

impl ConnectionTable {
    /// Fills a row, or renames it.
    pub fn add(&mut self, target: usize, name: String, metrics: Arc<TargetMetrics>) {
        let link = self.rows[target].take().map(|row| row.link);
        let link = link.unwrap_or_else(|| Link::new(LINK_CAPACITY));
        self.rows[target] = Some(Box::new(Row { name, link, metrics }));
        self.in_use |= 1 << target;
        self.lost &= !(1 << target);
    }

    pub fn mark_lost(&mut self, target: usize) {
        self.lost |= 1 << target;
        self.stir(target);
    }

    pub fn is_lost(&self, target: usize) -> bool {
        self.lost >> target & 1 != 0
    }

    /// Whether a flush must go to a target. A lost one fails it only if it took writes with it.
    pub(super) fn needs_flush(&mut self, target: usize) -> bool {
        match self.is_lost(target) {
            true => self.link(target).unflushed().is_some(),
            false => self.link(target).needs_flush(),
        }
    }

    /// Empties a row that no volume and no command uses.
    pub fn remove(&mut self, target: usize) {
        let lost = self.rows[target].take().filter(|row| row.link.lost_writes());
        self.in_use &= !(1 << target);
        self.touch(target);
        if let Some(cache_epoch) = lost.and_then(|row| row.link.unflushed()) {
            self.answer_for_move(target, cache_epoch);
        }
    }

    pub fn set_moves(&mut self, moves: Vec<Move>) {
        self.moves = moves;
    }

    /// Takes over unflushed writes on a target that has no row. If a drain copied its blocks
    /// without them, the other links fail reads and flushes in its place.
    fn answer_for_move(&mut self, target: usize, cache_epoch: u128) {
        let was_moved = self.moves.iter().any(|it| it.target == target);
        if was_moved && !self.moves.contains(&Move { target, cache_epoch }) {
            tracing::error!(
                "target {target} lost writes that it had acknowledged but not flushed before it \
                 was drained, so reads and flushes fail until the guest reboots"
            );
            for row in self.rows.iter_mut().flatten() {
                row.link.inherit(cache_epoch);
            }
            self.touch_all();
        }
    }

    /// Whether nothing is left to flush or to report of the writes to a target.
    pub fn is_settled(&self, target: usize) -> bool {
        match &self.rows[target] {
            Some(row) => row.link.unflushed().is_none(),
            None => self.rows.iter().flatten().all(|row| row.link.unflushed().is_none()),
        }
    }

    /// The same rows, with links [beside](Link::beside) these.
    pub(super) fn beside(&self) -> Self {
        let copy = |Row { name, link, metrics }: &Row| {
            let link = link.beside(LINK_CAPACITY);
            Box::new(Row { name: name.clone(), link, metrics: metrics.clone() })
        };
        let rows = self.rows.each_ref().map(|row| row.as_deref().map(copy));
        Self { rows, in_use: self.in_use, ..Self::default() }
    }

    /// Whether every target is connected, and has lost nothing.
    pub fn are_sound(&self) -> bool {
        let mut links = self.rows.iter().flatten().map(|row| &row.link);
        links.all(|link| link.descriptor().is_some() && !link.lost_writes())
    }

    pub fn in_use(&self) -> u64 {
        self.in_use
    }

    fn row(&self, target: usize) -> &Row {
        self.rows[target].as_ref().expect("a target's row is filled while it is in use")
    }

    pub fn name(&self, target: usize) -> &str {
        &self.row(target).name
    }

    pub fn metrics(&self, target: usize) -> &TargetMetrics {
        &self.row(target).metrics
    }

    pub fn link(&mut self, target: usize) -> &mut Link {
        &mut self.rows[target].as_mut().expect("a target's row is filled while it is in use").link
    }

    /// Notes that a link may have something to send.
    pub fn stir(&mut self, target: usize) {
        self.stirred |= 1 << target;
    }

    /// The links stirred since the last call.
    pub fn take_stirred(&mut self) -> u64 {
        std::mem::take(&mut self.stirred) & self.in_use
    }

    pub(super) fn submit(&mut self, target: usize, icmd: Tag, tcmd: Tcmd) {
        self.link(target).submit(icmd, tcmd);
        self.stir(target);
    }

    /// For a guest that starts afresh, losing unflushed writes is no different from a power cut.
    pub fn forget_writes(&mut self) {
        self.rows.iter_mut().flatten().for_each(|row| row.link.forget_writes());
        self.touch_all();
    }

    /// Takes over each target's unflushed writes from an earlier process.
    pub fn inherit_unflushed(&mut self, unflushed: impl IntoIterator<Item = Option<u128>>) {
        for (target, epoch) in (0..MAX_TARGETS).zip(unflushed) {
            match (&mut self.rows[target], epoch) {
                (Some(row), Some(epoch)) => row.link.inherit(epoch),
                (None, Some(epoch)) => self.answer_for_move(target, epoch),
                (_, None) => {}
            }
        }
        self.touch_all();
    }

    /// Drops every connection, and returns each target's unflushed writes.
    pub fn hand_over(&mut self) -> Vec<Option<u128>> {
        self.touch_all();
        self.rows.iter_mut().map(|row| row.as_mut()?.link.hand_over()).collect()
    }

    pub(super) fn touch(&mut self, target: usize) {
        self.touched |= 1 << target;
    }

    /// Has every target count as changed, for another worker may have written to it or flushed it.
    pub fn touch_all(&mut self) {
        self.touched = u64::MAX;
    }

    pub fn has_unflushed_changes(&self) -> bool {
        self.touched != 0
    }

    /// Each target whose unflushed writes may have changed since the last call, and what they are.
    pub fn unflushed_changes(&mut self) -> impl Iterator<Item = (usize, Option<u128>)> {
        set_bits(std::mem::take(&mut self.touched))
            .map(|index| (index, self.rows[index].as_ref().and_then(|row| row.link.unflushed())))
    }
}
