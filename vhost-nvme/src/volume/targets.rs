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

    /// Lets reads and flushes work again after a target lost writes. For a guest that starts
    /// afresh, that loss is no different from a power cut.
    pub fn forget_lost_writes(&mut self) {
        self.rows.iter_mut().for_each(|(_, link)| link.forget_lost_writes());
    }
}
