//! BAR0, and the resets and state changes that registers bring about (sections 3.1 and 7.3).

use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use vhost_nvme_spec::registers::{Cap, Cc, Csts, Register, SHUTDOWN_OCCURRING, VERSION_1_4};
use zerocopy::FromZeros;

use super::features::Features;
use super::pci::{CONFIG_SIZE, ConfigSpace};
use super::queues::{CompletionQueue, Ring, SubmissionQueue};
use super::state::{Chores, Role};
use super::{Controller, MAX_QUEUE_ENTRIES, QUEUES};
use crate::guest_memory::{BadAddress, GuestMemory};
use crate::vfio_user::{Function, Space};

pub(super) const DOORBELLS: usize = 0x1000;
pub(super) const MSIX_TABLE: usize = 0x2000;
pub(super) const MSIX_PBA: usize = 0x3000;
pub(super) const BAR_SIZE: usize = 0x4000;

pub(super) const NOT_SHARED: &str = "guest memory is not shared with this process; give QEMU \
    `-object memory-backend-memfd,id=ram,size=SIZE,share=on -machine memory-backend=ram`, or \
    cloud-hypervisor `--memory size=SIZE,shared=on`";

const CAP: Cap = Cap::new()
    .with_mqes_z(MAX_QUEUE_ENTRIES as u16 - 1)
    .with_cqr(true)
    .with_timeout(20)
    .with_css_nvm(true);

/// The doorbells' part of the BAR, if a host with such pages can map that and no register with it.
/// If not, the guest's writes there are trapped.
fn mappable_doorbells(page_size: usize) -> Option<Range<u64>> {
    let is_whole_pages =
        DOORBELLS.is_multiple_of(page_size) && MSIX_TABLE.is_multiple_of(page_size);
    is_whole_pages.then_some(DOORBELLS as u64..MSIX_TABLE as u64)
}

impl Function for Controller {
    const VECTORS: usize = QUEUES;

    fn size(&self, space: Space) -> u64 {
        match space {
            Space::Config => CONFIG_SIZE as u64,
            Space::Bar0 => BAR_SIZE as u64,
        }
    }

    fn mappable(&self) -> Option<(BorrowedFd<'_>, Range<u64>)> {
        let bar = self.mapped_bar.as_ref()?;
        Some((bar.as_fd(), mappable_doorbells(rustix::param::page_size())?))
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
                if self.state.config.write(offset, bytes) {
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
        self.state.powered = 1;
        self.state.health.power_cycles += 1;
    }

    fn resume(&mut self) {
        self.end_briefing();
    }

    fn commit(&mut self) {
        Self::commit(self);
    }

    fn reset(&mut self) {
        self.reset_function();
        self.state.chores.add(Chores::FORGET_LOST_WRITES);
    }
}

impl Controller {
    fn read_dword(&self, offset: usize) -> u32 {
        let (admin, live) = (&self.state.admin, &self.state.live);
        match (offset, Register(offset as u32)) {
            (MSIX_PBA.., _) => self.interrupts.pending((offset - MSIX_PBA) / 4),
            (MSIX_TABLE.., _) => {
                *self.state.msix_table.get((offset - MSIX_TABLE) / 4).unwrap_or(&0)
            }
            (_, Register::CAP) => CAP.into_bits() as u32,
            (_, Register::CAP_HIGH) => (CAP.into_bits() >> 32) as u32,
            (_, Register::VS) => VERSION_1_4,
            (_, Register::CC) => live.cc,
            (_, Register::CSTS) => live.csts,
            (_, Register::AQA) => admin.aqa,
            (_, Register::ASQ) => admin.asq as u32,
            (_, Register::ASQ_HIGH) => (admin.asq >> 32) as u32,
            (_, Register::ACQ) => admin.acq as u32,
            (_, Register::ACQ_HIGH) => (admin.acq >> 32) as u32,
            _ => 0,
        }
    }

    fn write_dword(&mut self, offset: usize, value: u32) {
        let admin = &mut self.state.admin;
        let low = |old: u64| old & !0xffff_ffff | u64::from(value & !0xfff);
        let high = |old: u64| old & 0xffff_ffff | u64::from(value) << 32;
        match (offset, Register(offset as u32)) {
            (MSIX_TABLE.., _) => {
                if let Some(dword) = self.state.msix_table.get_mut((offset - MSIX_TABLE) / 4) {
                    *dword = value;
                }
            }
            (DOORBELLS.., _) => self.doorbell_written((offset - DOORBELLS) / 4, value),
            (_, Register::CC) => self.configure(Cc::from(value & 0x00ff_fff1)),
            (_, Register::AQA) => admin.aqa = value & 0x0fff_0fff,
            (_, Register::ASQ) => admin.asq = low(admin.asq),
            (_, Register::ASQ_HIGH) => admin.asq = high(admin.asq),
            (_, Register::ACQ) => admin.acq = low(admin.acq),
            (_, Register::ACQ_HIGH) => admin.acq = high(admin.acq),
            _ => {}
        }
    }

    fn configure(&mut self, cc: Cc) {
        let before = Cc::from(self.state.live.cc);
        if before.en() != cc.en() {
            self.reset_controller();
        }
        self.state.live.cc = cc.into();
        if cc.en() && !before.en() {
            self.enable(cc);
        }
        let csts = Csts::from(self.state.live.csts);
        if cc.shn() != 0 && before.shn() == 0 && csts.shst() == 0 {
            self.state.live.csts = csts.with_shst(SHUTDOWN_OCCURRING).into();
        } else if cc.shn() == 0 && !cc.en() {
            // A disabled controller has no reset to leave its shutdown by.
            self.orphan(|entry| entry.role == Role::SHUTDOWN);
            self.state.live.csts = 0;
        }
    }

    fn enable(&mut self, cc: Cc) {
        let admin = self.state.admin;
        let sq = Ring::new(admin.asq, admin.aqa as u16 + 1);
        let cq = Ring::new(admin.acq, (admin.aqa >> 16) as u16 + 1);
        let (sq, cq) = (SubmissionQueue::new(sq, 0), CompletionQueue::new(cq, Some(0)));
        if cc.css() != 0 || cc.mps() != 0 || cc.ams() != 0 {
            return self
                .fail("the guest chose a command set, page size or arbitration not offered");
        }
        if sq.ring.entries < 2 || cq.ring.entries < 2 {
            return self.fail("the guest's admin queues have fewer than two entries");
        }
        match sq.check(&self.memory).and(cq.check(&self.memory)) {
            Err(BadAddress::Unshared) => self.fail(NOT_SHARED),
            Err(BadAddress::Unmapped) => self.fail("the admin queues lie outside guest memory"),
            Ok(()) => {
                self.add_cq(0, cq);
                self.add_sq(0, sq);
                self.state.live.csts = Csts::new().with_rdy(true).into();
                self.state.health.needs_shutdown = 1;
                self.state.chores.add(Chores::SAVE_HEALTH);
            }
        }
    }

    /// Deletes every queue. No command that was in flight touches guest memory after this.
    fn reset_controller(&mut self) {
        self.orphan(|_| true);
        self.state.live.zero();
        self.state.live.features = Features::new();
        self.interrupts.clear_pending();
    }

    pub(super) fn reset_function(&mut self) {
        const MASKED: [u32; 4] = [0, 0, 0, 1];
        self.reset_controller();
        self.state.admin.zero();
        self.state.config = ConfigSpace::new();
        self.state.msix_table.as_chunks_mut().0.fill(MASKED);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_host_with_small_pages_is_offered_the_doorbells() {
        let offers = [4 << 10, 16 << 10, 64 << 10].map(mappable_doorbells);
        assert_eq!(offers, [Some(0x1000..0x2000), None, None]);
    }
}
