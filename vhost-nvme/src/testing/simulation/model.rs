//! A model of what a correct disk may return. It knows only what the guest saw, and which faults
//! were injected.
//!
//! A read may return any change to a block that is not *superseded*: followed by another that was
//! issued after it ended, and acknowledged before the read was issued. A command that is aborted or
//! reset away ends there and then. Only a change that was neither flushed nor FUA, and has met both
//! a power cut and a reboot of the guest, supersedes nothing.

use std::collections::BTreeMap;
use std::ops::Range;

use super::layout::Layout;

/// Orders what the guest does and sees. A write's data is named by the moment of its issue.
pub(super) type Moment = u64;
/// The name that the data of a block of zeros has.
pub(super) const ZEROS: Moment = 0;
const NEVER: Moment = Moment::MAX;

/// One write, zeroing or deallocation of one block.
#[derive(Clone, Copy, Debug)]
struct Change {
    data: Moment,
    fua: bool,
    issued: Moment,
    ended: Moment,
    acknowledged: bool,
    /// Since when the daemon must have had the target's answer, if it will ever have one.
    landed: Moment,
    durable: bool,
    /// Whether its target lost power before it was durable.
    met_power_cut: bool,
    /// Whether the guest rebooted before it was durable.
    met_reboot: bool,
    /// Whether the guest rebooted after it had landed. Its loss is then no cause for an error.
    excused: bool,
}

impl Change {
    fn new(data: Moment, fua: bool, issued: Moment) -> Self {
        Self {
            data,
            fua,
            issued,
            ended: NEVER,
            acknowledged: false,
            landed: NEVER,
            durable: false,
            met_power_cut: false,
            met_reboot: false,
            excused: false,
        }
    }

    fn may_vanish(&self) -> bool {
        self.met_power_cut && self.met_reboot
    }
}

struct Block {
    target: usize,
    changes: Vec<Change>,
    /// When reading it may fail.
    damaged: Range<Moment>,
}

pub(super) struct Model {
    now: Moment,
    blocks: BTreeMap<u64, Block>,
}

impl Model {
    pub fn new(layout: Layout) -> Self {
        let blank = Change { ended: 0, landed: 0, durable: true, ..Change::new(ZEROS, true, 0) };
        let block =
            |lba| Block { target: layout.locate(lba).0, changes: vec![blank], damaged: 0..0 };
        let blocks = layout.regions().into_iter().flatten().map(|lba| (lba, block(lba))).collect();
        Self { now: 0, blocks }
    }

    pub fn next_moment(&mut self) -> Moment {
        self.now += 1;
        self.now
    }

    fn changes(&mut self) -> impl Iterator<Item = &mut Change> {
        self.blocks.values_mut().flat_map(|block| &mut block.changes)
    }

    pub fn begin_change(&mut self, blocks: Range<u64>, data: Moment, fua: bool, issued: Moment) {
        let change = Change::new(data, fua, issued);
        for (_, block) in self.blocks.range_mut(blocks) {
            block.changes.push(change);
        }
    }

    pub fn end_change(&mut self, issued: Moment, acknowledged: bool) {
        let now = self.next_moment();
        for block in self.blocks.values_mut() {
            for change in block.changes.iter_mut().filter(|change| change.issued == issued) {
                (change.ended, change.acknowledged) = (now, acknowledged);
                if acknowledged {
                    (change.landed, change.durable) = (now, change.fua);
                    if block.damaged.start < issued {
                        block.damaged.end = block.damaged.end.min(now);
                    }
                }
            }
        }
    }

    /// Notes that a read or a change has succeeded. The engine started it only once every earlier
    /// change that the guest had given up on had landed.
    pub fn confirm_earlier_landed(&mut self, issued: Moment) {
        let now = self.now;
        let earlier = self.changes().filter(|change| change.ended < issued);
        for change in earlier {
            change.landed = change.landed.min(now);
        }
    }

    pub fn flushed(&mut self, issued: Moment) {
        let covered = self.changes().filter(|change| change.landed < issued);
        for change in covered {
            change.durable |= !change.may_vanish();
        }
    }

    pub fn cut_power(&mut self, target: usize) {
        let blocks = self.blocks.values_mut().filter(|block| block.target == target);
        for it in blocks.flat_map(|block| &mut block.changes) {
            it.met_power_cut |= !it.durable;
        }
    }

    pub fn reboot(&mut self) {
        for change in self.changes() {
            change.met_reboot |= !change.durable;
            change.excused |= change.landed != NEVER;
        }
    }

    pub fn damage(&mut self, lba: u64) {
        let now = self.next_moment();
        self.blocks.get_mut(&lba).unwrap().damaged = now..NEVER;
    }

    pub fn repair(&mut self) {
        let now = self.next_moment();
        for it in self.blocks.values_mut() {
            it.damaged.end = it.damaged.end.min(now);
        }
    }

    /// Whether a target of `blocks` may have lost a change that the guest still counts on.
    pub fn may_have_lost(&self, blocks: Range<u64>) -> bool {
        let is_lost = |change: &Change| change.met_power_cut && !change.fua && !change.excused;
        self.blocks.range(blocks).any(|(_, Block { target, .. })| {
            self.blocks.values().any(|it| it.target == *target && it.changes.iter().any(is_lost))
        })
    }

    /// Whether one of `blocks` has been damaged at some time since `issued`.
    pub fn was_damaged(&self, blocks: Range<u64>, issued: Moment) -> bool {
        self.blocks.range(blocks).any(|(_, block)| block.damaged.end > issued)
    }

    /// Checks that a read that was `issued` then may return `data` for a block.
    pub fn check(&self, lba: u64, data: Moment, issued: Moment) {
        let changes = &self.blocks[&lba].changes;
        let binding = changes.iter().filter(|it| it.acknowledged && it.ended < issued);
        let latest = binding.filter(|it| !it.may_vanish()).max_by_key(|it| it.issued);
        let is_current =
            |it: &Change| it.data == data && latest.is_none_or(|l| it.ended > l.issued);
        let found = changes.iter().rfind(|it| it.data == data);
        assert!(
            changes.iter().any(is_current),
            "LBA {lba} is stale at moment {issued}: it has {found:?}, after {latest:?}"
        );
    }
}
