//! Everything that the controller remembers, as plain data with no pointers.
//!
//! The journal keeps it in shared memory, so that a process with the same [`VERSION`] can carry on.

use vhost_nvme_spec::log::ErrorEntry;
use vhost_nvme_spec::{Command, open_enum, wire_struct};
use vhost_nvme_volume::{MAX_ICMDS, MAX_NAMESPACES, MAX_TARGETS};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::QUEUES;
use super::events::Events;
use super::features::Features;
use super::pci::ConfigSpace;
use super::queues::{CompletionQueue, SubmissionQueue};
use crate::Health;

/// Goes up with any change to the layout or the meaning of [`State`].
pub const VERSION: u32 = 3;
const _: () = assert!(size_of::<State>() == 84_976, "the layout changed: raise VERSION");

pub(super) const ERROR_LOG_ENTRIES: usize = 64;

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct State {
    pub(super) version: u32,
    /// Whether a VMM is attached.
    pub(super) powered: u16,
    pub(super) chores: Chores,
    pub(super) config: ConfigSpace,
    /// The VMMs keep their own table, so this only reads back what was written.
    pub(super) msix_table: [u32; 4 * QUEUES],
    pub(super) admin: AdminRegisters,
    pub(super) health: Health,
    /// Newest first.
    pub(super) errors: [ErrorEntry; ERROR_LOG_ENTRIES],
    pub(super) live: Live,
    /// By target.
    pub(super) unflushed: [Unflushed; MAX_TARGETS],
    /// Last, since a register access may change anything before it.
    pub(super) in_flight: [InFlight; MAX_ICMDS as usize],
}

wire_struct! {
    /// The registers that a controller reset leaves alone.
    pub(super) AdminRegisters [24] {
        pub(super) asq: u64,
        pub(super) acq: u64,
        pub(super) aqa: u32,
        reserved: u32,
    }
}

/// What a controller reset clears.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct Live {
    pub(super) cc: u32,
    pub(super) csts: u32,
    /// The guest's shadow doorbell and event index pages, or zeros.
    pub(super) shadow: [u64; 2],
    pub(super) sqs: [SubmissionQueue; QUEUES],
    pub(super) cqs: [CompletionQueue; QUEUES],
    pub(super) features: Features,
    pub(super) events: Events,
    /// For each namespace, whether it has changed since the guest last read that log.
    pub(super) changed_namespaces: [u8; MAX_NAMESPACES],
    /// The Format NVM that is running, if its opcode is not zero.
    pub(super) format: Command,
    /// Likewise, the Namespace Management or Attachment.
    pub(super) management: Command,
    /// One more than the highest queue identifier created.
    pub(super) queues_used: u32,
    /// The queue that is served first in the next round.
    pub(super) next_sq: u32,
    /// A digest of the namespaces and their sizes at the guest's last Identify, or zero.
    pub(super) inventory: u64,
}

open_enum! {
    /// What an entry is for. One that is waiting is a command of an earlier process's, with no iCMD.
    pub(super) Role: u16 {
        FREE = 0,
        COMMAND = 1,
        SHUTDOWN = 2,
        ORPHAN = 3,
        WAITING = 4,
    }
}

wire_struct! {
    pub(super) InFlight [72] {
        pub(super) command: Command,
        pub(super) sqid: u16,
        pub(super) role: Role,
        pub(super) tag: u16,
        pub(super) reserved: u16,
    }
}

wire_struct! {
    /// Whether a target has acknowledged writes that no flush has covered, and in which cache epoch.
    pub(super) Unflushed [24] {
        has_any: u64,
        cache_epoch: [u8; 16],
    }
}

impl Unflushed {
    pub(super) fn new(cache_epoch: Option<u128>) -> Self {
        cache_epoch.map_or(Self::default(), |it| Self { has_any: 1, cache_epoch: it.to_le_bytes() })
    }

    pub(super) fn cache_epoch(self) -> Option<u128> {
        (self.has_any != 0).then_some(u128::from_le_bytes(self.cache_epoch))
    }
}

/// A set of things that a register access has left for later.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(transparent)]
pub(super) struct Chores(u16);

impl Chores {
    pub(super) const DROP_ORPHANS: Self = Self(1 << 0);
    pub(super) const FORGET_LOST_WRITES: Self = Self(1 << 1);
    pub(super) const SAVE_HEALTH: Self = Self(1 << 2);

    pub(super) fn add(&mut self, chore: Self) {
        self.0 |= chore.0;
    }

    pub(super) fn take(&mut self, chore: Self) -> bool {
        let due = self.0 & chore.0 != 0;
        self.0 &= !chore.0;
        due
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::assert_layout;

    #[test]
    fn the_layout_is_the_one_that_earlier_workers_left() {
        assert_layout!(State, 84_976, {
            version: 0, powered: 4, chores: 6, config: 8, msix_table: 272, admin: 1312,
            health: 1336, errors: 1424, live: 5520, unflushed: 9712, in_flight: 11_248,
        });
        assert_layout!(AdminRegisters, 24, { asq: 0, acq: 8, aqa: 16 });
        assert_layout!(Live, 4192, {
            cc: 0, csts: 4, shadow: 8, sqs: 24, cqs: 1584, features: 3144, events: 3768,
            changed_namespaces: 3792, format: 4048, management: 4112, queues_used: 4176,
            next_sq: 4180, inventory: 4184,
        });
        assert_layout!(InFlight, 72, { command: 0, sqid: 64, role: 66, tag: 68 });
        assert_layout!(Unflushed, 24, { has_any: 0, cache_epoch: 8 });
        assert_layout!(Health, 88, {
            sectors_read: 0, sectors_written: 8, reads: 16, writes: 24, busy_nanoseconds: 32,
            powered_nanoseconds: 40, power_cycles: 48, unsafe_shutdowns: 56, media_errors: 64,
            errors: 72, needs_shutdown: 80,
        });
        assert_eq!(VERSION, 3);
    }
}
