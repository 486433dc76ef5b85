//! The connection table: one link for each target.

use vhost_nvme_remote::initiator::{Link, Tag, Tcmd};

use super::MAX_ICMDS;

/// The most targets in one directory, so that a set of them fits in a word.
pub const MAX_TARGETS: usize = 64;

/// The most tCMDs that one iCMD has on one link at a time: two stripes and a flush.
pub(super) const MAX_TCMDS: u32 = 3;

/// The indices in a set that has one bit for each.
pub fn members(set: impl Into<u128>) -> impl Iterator<Item = usize> {
    let mut set = set.into();
    std::iter::from_fn(move || {
        let member = set.checked_sub(1).map(|below| (set.trailing_zeros(), set & below))?;
        set = member.1;
        Some(member.0 as usize)
    })
}

#[derive(Default)]
pub struct Targets {
    rows: Vec<(String, Link)>,
    /// The links that may have something to send, so that a pass costs the same with any number.
    stirred: u64,
    /// The links whose unflushed writes may have changed.
    touched: u64,
}

impl Targets {
    /// Adds the next target. `name` is how the log refers to it.
    pub fn push(&mut self, name: String) {
        assert!(self.rows.len() < MAX_TARGETS);
        self.rows.push((name, Link::new(MAX_ICMDS * MAX_TCMDS as Tag)));
    }

    pub fn name(&self, target: usize) -> &str {
        &self.rows[target].0
    }

    pub fn link(&mut self, target: usize) -> &mut Link {
        &mut self.rows[target].1
    }

    /// Notes that a link may have something to send.
    pub fn stir(&mut self, target: usize) {
        self.stirred |= 1 << target;
    }

    /// The links stirred since the last call.
    pub fn take_stirred(&mut self) -> u64 {
        std::mem::take(&mut self.stirred)
    }

    pub(super) fn submit(&mut self, target: usize, icmd: Tag, tcmd: Tcmd) {
        self.link(target).submit(icmd, tcmd);
        self.stir(target);
    }

    /// For a guest that starts afresh, losing unflushed writes is no different from a power cut.
    pub fn forget_writes(&mut self) {
        self.rows.iter_mut().for_each(|(_, link)| link.forget_writes());
        self.touch_all();
    }

    /// Takes over each target's unflushed writes from an earlier process.
    pub fn inherit(&mut self, unflushed: impl IntoIterator<Item = Option<u128>>) {
        for ((_, link), epoch) in self.rows.iter_mut().zip(unflushed) {
            epoch.into_iter().for_each(|epoch| link.inherit(epoch));
        }
        self.touch_all();
    }

    /// Drops every connection, and returns each target's unflushed writes.
    pub fn hand_over(&mut self) -> Vec<Option<u128>> {
        self.touch_all();
        self.rows.iter_mut().map(|(_, link)| link.hand_over()).collect()
    }

    pub(super) fn touch(&mut self, target: usize) {
        self.touched |= 1 << target;
    }

    fn touch_all(&mut self) {
        (0..self.rows.len()).for_each(|target| self.touch(target));
    }

    /// Each target whose unflushed writes may have changed since the last call, and what they are.
    pub fn unflushed_changes(&mut self) -> impl Iterator<Item = (usize, Option<u128>)> {
        members(std::mem::take(&mut self.touched))
            .map(|index| (index, self.rows[index].1.unflushed()))
    }
}
