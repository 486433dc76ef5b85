//! The guest's accesses to PCI configuration space and BAR0: the registers, the resets that they
//! bring about, and the doorbells (sections 3.1 and 7.3).

use std::ops::Range;
use std::os::fd::{BorrowedFd, OwnedFd};

use vhost_nvme_spec::Status;
use vhost_nvme_spec::registers::{Cap, Cc, Csts, Register, SHUTDOWN_OCCURRING, VERSION_1_4};
use zerocopy::FromZeros;

use super::{Controller, NOT_SHARED};
use crate::guest_memory::{BadAddress, GuestMemory};
use crate::nvme::bar::{BAR_SIZE, DOORBELLS, MSIX_PBA, MSIX_TABLE, mappable_doorbells};
use crate::nvme::events::Event;
use crate::nvme::features::Features;
use crate::nvme::pci::{CONFIG_SIZE, ConfigSpace};
use crate::nvme::queues::{CompletionQueue, Doorbell, Ring, SubmissionQueue};
use crate::nvme::state::{DeferredWork, Role};
use crate::nvme::{MAX_QUEUE_ENTRIES, QUEUES, logs};
use crate::vfio_user::{Function, Space};

const CAP: Cap = Cap::new()
    .with_mqes_z(MAX_QUEUE_ENTRIES as u16 - 1)
    .with_cqr(true)
    .with_timeout(20)
    .with_css_nvm(true);

impl Function for Controller {
    const VECTORS: usize = QUEUES;

    fn size(&self, space: Space) -> u64 {
        match space {
            Space::Config => CONFIG_SIZE as u64,
            Space::Bar0 => BAR_SIZE as u64,
        }
    }

    fn mappable(&self) -> Option<(BorrowedFd<'_>, Range<u64>)> {
        Some((self.doorbells.file()?, mappable_doorbells(rustix::param::page_size())?))
    }

    fn read(&mut self, space: Space, offset: usize, bytes: &mut [u8]) {
        match space {
            Space::Config => self.state.config.read(offset, bytes),
            Space::Bar0 => {
                for (at, byte) in (offset..).zip(bytes) {
                    *byte = self.read_dword(at & !3).to_le_bytes()[at & 3];
                }
            }
        }
    }

    fn write(&mut self, space: Space, offset: usize, bytes: &[u8]) {
        if space == Space::Config || offset < DOORBELLS {
            self.recall();
        }
        match space {
            Space::Config => {
                let asks_for_reset = self.state.config_mut().write(offset, bytes);
                if asks_for_reset {
                    self.reset_function();
                }
            }
            // Registers take whole, aligned dwords. Anything else has no effect.
            Space::Bar0 if offset.is_multiple_of(4) => {
                for (at, dword) in (offset..).step_by(4).zip(bytes.as_chunks().0) {
                    self.write_dword(at, u32::from_le_bytes(*dword));
                }
            }
            Space::Bar0 => {}
        }
    }

    fn memory(&mut self) -> &mut GuestMemory {
        self.recall();
        &mut self.memory
    }

    fn set_interrupt(&mut self, vector: usize, eventfd: Option<OwnedFd>) {
        self.recall();
        self.interrupts.set(vector, eventfd);
    }

    fn power_on(&mut self) {
        self.reset();
        self.state.set_powered(true);
        self.state.health_mut().power_cycles += 1;
    }

    fn resume(&mut self) {
        self.end_replay();
    }

    fn commit(&mut self) {
        self.commit_all();
    }

    fn reset(&mut self) {
        self.reset_function();
        self.state.defer(DeferredWork::FORGET_LOST_WRITES);
    }
}

impl Controller {
    fn read_dword(&self, offset: usize) -> u32 {
        let admin = &self.state.admin;
        match (offset, Register(offset as u32)) {
            (MSIX_PBA.., _) => self.interrupts.pending((offset - MSIX_PBA) / 4),
            (MSIX_TABLE.., _) => {
                *self.state.msix_table.get((offset - MSIX_TABLE) / 4).unwrap_or(&0)
            }
            (_, Register::CAP) => CAP.into_bits() as u32,
            (_, Register::CAP_HIGH) => (CAP.into_bits() >> 32) as u32,
            (_, Register::VS) => VERSION_1_4,
            (_, Register::CC) => self.state.live.cc,
            (_, Register::CSTS) => self.state.live.csts().into(),
            (_, Register::AQA) => admin.aqa,
            (_, Register::ASQ) => admin.asq as u32,
            (_, Register::ASQ_HIGH) => (admin.asq >> 32) as u32,
            (_, Register::ACQ) => admin.acq as u32,
            (_, Register::ACQ_HIGH) => (admin.acq >> 32) as u32,
            _ => 0,
        }
    }

    fn write_dword(&mut self, offset: usize, value: u32) {
        let admin = self.state.admin_mut();
        let low = |old: u64| old & !0xffff_ffff | u64::from(value & !0xfff);
        let high = |old: u64| old & 0xffff_ffff | u64::from(value) << 32;
        match (offset, Register(offset as u32)) {
            (MSIX_TABLE.., _) => {
                let table = self.state.msix_table_mut();
                if let Some(dword) = table.get_mut((offset - MSIX_TABLE) / 4) {
                    *dword = value;
                }
            }
            (DOORBELLS.., _) => self.write_doorbell(Doorbell((offset - DOORBELLS) / 4), value),
            (_, Register::CC) => self.write_cc(Cc::from(value & 0x00ff_fff1)),
            (_, Register::AQA) => admin.aqa = value & 0x0fff_0fff,
            (_, Register::ASQ) => admin.asq = low(admin.asq),
            (_, Register::ASQ_HIGH) => admin.asq = high(admin.asq),
            (_, Register::ACQ) => admin.acq = low(admin.acq),
            (_, Register::ACQ_HIGH) => admin.acq = high(admin.acq),
            _ => {}
        }
    }

    /// Takes a write to Controller Configuration, which enables, resets or shuts down.
    fn write_cc(&mut self, cc: Cc) {
        let before = Cc::from(self.state.live.cc);
        if before.en() != cc.en() {
            self.reset_controller();
        }
        self.state.live_mut().cc = cc.into();
        if cc.en() && !before.en() {
            self.enable(cc);
        }
        let csts = self.state.live.csts();
        if cc.shn() != 0 && before.shn() == 0 && csts.shst() == 0 {
            self.state.live_mut().set_csts(csts.with_shst(SHUTDOWN_OCCURRING));
        } else if cc.shn() == 0 && !cc.en() {
            // A controller that is already disabled gets no reset, so its shutdown ends here.
            self.orphan(|entry| entry.role == Role::SHUTDOWN);
            self.state.live_mut().set_csts(Csts::new());
        }
    }

    /// Creates the admin queues and becomes ready, or fails if the guest's settings are unusable.
    fn enable(&mut self, cc: Cc) {
        let admin = self.state.admin;
        let sq = SubmissionQueue::new(Ring::new(admin.asq, admin.aqa as u16 + 1), 0);
        let cq = CompletionQueue::new(Ring::new(admin.acq, (admin.aqa >> 16) as u16 + 1), Some(0));
        if cc.css() != 0 || cc.mps() != 0 || cc.ams() != 0 {
            return self
                .fail("the guest chose a command set, page size or arbitration not offered");
        }
        if sq.ring.entries() < 2 || cq.ring.entries() < 2 {
            return self.fail("the guest's admin queues have fewer than two entries");
        }
        match sq.check(&self.memory).and(cq.check(&self.memory)) {
            Err(BadAddress::Unshared) => self.fail(NOT_SHARED),
            Err(BadAddress::Unmapped) => self.fail("the admin queues lie outside guest memory"),
            Ok(()) => {
                let live = self.state.live_mut();
                for doorbell in [live.add_cq(0, cq), live.add_sq(0, sq)] {
                    self.doorbells.initialize(doorbell, live, &self.memory);
                }
                live.set_csts(Csts::new().with_rdy(true));
                self.state.health_mut().needs_shutdown = 1;
                self.state.defer(DeferredWork::SAVE_HEALTH);
            }
        }
    }

    /// Deletes every queue. No command that was in flight touches guest memory after this.
    fn reset_controller(&mut self) {
        self.orphan(|_| true);
        let live = self.state.live_mut();
        live.zero();
        live.features = Features::new();
        self.interrupts.clear_pending();
    }

    /// A PCI function-level reset, which also resets the registers that a controller reset keeps.
    pub(super) fn reset_function(&mut self) {
        const MASKED_VECTOR: [u32; 4] = [0, 0, 0, 1];
        self.reset_controller();
        self.state.admin_mut().zero();
        *self.state.config_mut() = ConfigSpace::new();
        self.state.msix_table_mut().as_chunks_mut().0.fill(MASKED_VECTOR);
    }

    /// Takes a trapped write to a doorbell.
    fn write_doorbell(&mut self, doorbell: Doorbell, value: u32) {
        if self.state.live.holder(doorbell) != 0 && self.forward_doorbell(doorbell, value) {
            return;
        }
        if self.state.live.ring(doorbell).is_none() {
            if self.state.live.csts().rdy() {
                self.report_bad_doorbell(doorbell, Event::INVALID_DOORBELL, "for no queue");
            }
        } else if self.doorbells.is_only_trapped(doorbell, &self.state.live) {
            self.apply_doorbell(doorbell, value);
        } else {
            // The next poll reads the value, from the shadow or from the mapped page.
            self.doorbells.store_mapped(doorbell, value);
        }
    }

    /// Reads the doorbells that the guest rings without a trap.
    pub(super) fn read_doorbells(&mut self) {
        for doorbell in Doorbell::of_queues(0..self.state.live.queues_used()) {
            if self.state.live.ring(doorbell).is_none_or(Ring::is_lent) {
                continue;
            }
            let value = self.doorbells.read(doorbell, &self.state.live, &self.memory);
            let forwarded = || self.membership.as_ref()?.forwarded_doorbell(doorbell);
            if let Some(value) = value.or_else(forwarded) {
                self.apply_doorbell(doorbell, value);
            }
        }
    }

    /// Moves a queue's tail or head to `value`, or halts the queue if that is impossible.
    pub(super) fn apply_doorbell(&mut self, doorbell: Doorbell, value: u32) {
        let Some(ring) = self.state.live_mut().ring_mut(doorbell) else { return };
        if ring.is_halted() {
            return;
        }
        let is_valid = ring.apply_doorbell(doorbell, value);
        if !is_valid {
            let event = Event::INVALID_DOORBELL_VALUE;
            self.report_bad_doorbell(doorbell, event, "with an impossible value");
        }
    }

    fn report_bad_doorbell(&mut self, doorbell: Doorbell, event: Event, how: &str) {
        if self.log_limiter.allow() {
            tracing::warn!(queue = doorbell.qid(), "the guest rang a doorbell {how}");
        }
        self.log_error(logs::controller_error(Status::INVALID_FIELD), false);
        self.state.live_mut().events.raise(event);
    }
}
