//! Everything that the controller remembers, as plain data with no pointers.
//!
//! The journal keeps it in shared memory, so that a worker with the same [`VERSION`] can carry on.

use vhost_nvme_spec::log::ErrorEntry;
use vhost_nvme_spec::registers::Csts;
use vhost_nvme_spec::{Command, open_enum, wire_struct};
use vhost_nvme_volume::{MAX_ICMDS, MAX_NAMESPACES, MAX_TARGETS};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::QUEUES;
use super::events::Events;
use super::features::Features;
use super::pci::ConfigSpace;
use super::queues::{CompletionQueue, Doorbell, Ring, SubmissionQueue};
use crate::Health;

/// The version of the controller's state in shared memory. It goes up with any change to that
/// state's layout or meaning.
pub const VERSION: u32 = 3;
const _: () = assert!(size_of::<State>() == 84_976, "the layout changed: raise VERSION");

pub(super) const ERROR_LOG_ENTRIES: usize = 64;

/// The controller's whole state.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct State {
    pub(super) version: u32,
    /// Whether a VMM is attached.
    pub(super) powered: u16,
    pub(super) deferred: DeferredWork,
    pub(super) config: ConfigSpace,
    /// The VMMs keep an MSI-X table of their own, so this one only reads back what was written.
    pub(super) msix_table: [u32; 4 * QUEUES],
    pub(super) admin: AdminRegisters,
    pub(super) health: Health,
    /// The error log, newest entry first.
    pub(crate) errors: [ErrorEntry; ERROR_LOG_ENTRIES],
    pub(crate) live: Live,
    /// Indexed by target.
    pub(super) unflushed: [Unflushed; MAX_TARGETS],
    /// The commands in flight. They come last, since a register access may change anything before
    /// them, and its commit compares all of that.
    pub(crate) in_flight: [InFlight; MAX_ICMDS as usize],
}

wire_struct! {
    /// The admin queue's registers, which a controller reset leaves alone.
    pub(super) AdminRegisters [24] {
        pub(super) asq: u64,
        pub(super) acq: u64,
        pub(super) aqa: u32,
        reserved: u32,
    }
}

/// The part of the state that a controller reset clears.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Live {
    /// The Controller Configuration register.
    pub(super) cc: u32,
    /// The Controller Status register.
    csts: u32,
    /// The addresses of the guest's shadow doorbell page and event index page, or zeros.
    pub(crate) shadow: [u64; 2],
    pub(crate) sqs: [SubmissionQueue; QUEUES],
    pub(crate) cqs: [CompletionQueue; QUEUES],
    pub(super) features: Features,
    pub(super) events: Events,
    /// For each namespace, whether it has changed since the guest last read the log of changes.
    pub(super) changed_namespaces: [u8; MAX_NAMESPACES],
    /// The Format NVM command that is running, if its opcode is not zero.
    pub(super) format: Command,
    /// The Namespace Management or Attachment command that is running, if its opcode is not zero.
    pub(super) management: Command,
    /// One more than the highest queue identifier that has been created.
    queues_used: u32,
    /// The submission queue that was served first in the last round.
    next_sq: u32,
    /// A digest of the namespaces and their sizes at the guest's last Identify, or zero.
    pub(super) inventory: u64,
}

impl Live {
    pub(crate) fn csts(&self) -> Csts {
        self.csts.into()
    }

    pub(super) fn set_csts(&mut self, csts: Csts) {
        self.csts = csts.into();
    }

    /// Whether the controller is ready, has not failed, and is not shutting down.
    pub(super) fn takes_commands(&self) -> bool {
        let csts = self.csts();
        csts.rdy() && !csts.cfs() && csts.shst() == 0
    }

    /// One more than the highest queue identifier that has been created.
    pub(crate) fn queues_used(&self) -> usize {
        self.queues_used as usize
    }

    /// The completion queues whose identifiers are below [`Self::queues_used`].
    pub(super) fn used_cqs_mut(&mut self) -> &mut [CompletionQueue] {
        &mut self.cqs[..self.queues_used as usize]
    }

    /// Chooses the submission queue to serve first in a new round. A round ends where it began, so
    /// each starts one queue further on.
    pub(super) fn begin_round(&mut self) -> usize {
        self.next_sq = (self.next_sq + 1) % self.queues_used;
        self.next_sq as usize
    }

    /// Adds a submission queue, and returns its doorbell.
    pub(super) fn add_sq(&mut self, qid: usize, sq: SubmissionQueue) -> Doorbell {
        self.sqs[qid] = sq;
        self.queues_used = self.queues_used.max(qid as u32 + 1);
        Doorbell::of_sq(qid)
    }

    /// Adds a completion queue, and returns its doorbell.
    pub(super) fn add_cq(&mut self, qid: usize, cq: CompletionQueue) -> Doorbell {
        self.cqs[qid] = cq;
        self.queues_used = self.queues_used.max(qid as u32 + 1);
        Doorbell::of_cq(qid)
    }

    /// The queue behind a doorbell, if it exists.
    pub(super) fn ring(&self, doorbell: Doorbell) -> Option<&Ring> {
        let ring = if doorbell.is_submission() {
            &self.sqs.get(doorbell.qid())?.ring
        } else {
            &self.cqs.get(doorbell.qid())?.ring
        };
        ring.exists().then_some(ring)
    }

    pub(super) fn ring_mut(&mut self, doorbell: Doorbell) -> Option<&mut Ring> {
        let ring = if doorbell.is_submission() {
            &mut self.sqs.get_mut(doorbell.qid())?.ring
        } else {
            &mut self.cqs.get_mut(doorbell.qid())?.ring
        };
        ring.exists().then_some(ring)
    }

    /// The value that a doorbell was last seen to have, if its queue exists.
    pub(super) fn doorbell_value(&self, doorbell: Doorbell) -> Option<u32> {
        Some(self.ring(doorbell)?.doorbell_value(doorbell))
    }

    /// The member of the crew to which a doorbell's queue is lent, or zero.
    pub(super) fn holder(&self, doorbell: Doorbell) -> usize {
        self.ring(doorbell).map_or(0, Ring::holder)
    }
}

open_enum! {
    /// What an entry of the in-flight table holds.
    ///
    /// - `COMMAND` is a guest's command, whose iCMD is running.
    /// - `SHUTDOWN` is the flush that completes a shutdown.
    /// - `ORPHAN` is an iCMD whose command was aborted, and which has yet to be abandoned.
    /// - `WAITING` is a command that an earlier worker or a crew took. It has no iCMD yet.
    pub(crate) Role: u16 {
        FREE = 0,
        COMMAND = 1,
        SHUTDOWN = 2,
        ORPHAN = 3,
        WAITING = 4,
    }
}

wire_struct! {
    /// An entry of the in-flight table.
    pub(crate) InFlight [72] {
        pub(super) command: Command,
        pub(super) sqid: u16,
        pub(crate) role: Role,
        /// The tag of its iCMD, which means something only to the worker that started it.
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
        match cache_epoch {
            Some(epoch) => Self { has_any: 1, cache_epoch: epoch.to_le_bytes() },
            None => Self::default(),
        }
    }

    pub(super) fn cache_epoch(self) -> Option<u128> {
        (self.has_any != 0).then_some(u128::from_le_bytes(self.cache_epoch))
    }
}

/// A set of tasks that a register access has left for later, because it has no volume engine.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(transparent)]
pub(super) struct DeferredWork(u16);

impl DeferredWork {
    /// Abandon the iCMDs of the entries that are [`Role::ORPHAN`].
    pub(super) const DROP_ORPHANS: Self = Self(1 << 0);
    /// Stop tracking unflushed writes. To a guest that starts afresh, losing them is a power cut.
    pub(super) const FORGET_LOST_WRITES: Self = Self(1 << 1);
    /// Have the health counters stored.
    pub(super) const SAVE_HEALTH: Self = Self(1 << 2);

    pub(super) fn add(&mut self, task: Self) {
        self.0 |= task.0;
    }

    /// Removes a task, and returns whether it was due.
    pub(super) fn take(&mut self, task: Self) -> bool {
        let is_due = self.0 & task.0 != 0;
        self.0 &= !task.0;
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::assert_layout;

    #[test]
    fn the_layout_is_the_one_that_earlier_workers_left() {
        assert_layout!(State, 84_976, {
            version: 0, powered: 4, deferred: 6, config: 8, msix_table: 272, admin: 1312,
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
