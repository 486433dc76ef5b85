//! The guest. It issues commands that overlap freely, and checks every completion against the
//! model.

use std::fs::File;
use std::ops::Range;

use fastrand::Rng;
use vhost_nvme_frontend::vfio_user::Function;
use vhost_nvme_spec::nvm::{DSM_DEALLOCATE, DsmRange, IoDword, Opcode};
use vhost_nvme_spec::registers::Register;
use vhost_nvme_spec::{Command, SglDescriptor, SglKind, Status};
use zerocopy::IntoBytes;

use super::Counts;
use super::driver::{self, Driver, QUEUES};
use super::layout::{Layout, REGION};
use super::model::{Model, Moment, ZEROS};
use super::worker::Worker;

/// The most commands outstanding. A command's identifier is the number of its slot and buffer.
const SLOTS: usize = 12;
const BUFFER: usize = REGION as usize * 4096;
pub(super) const MEMORY: usize = driver::FREE as usize + SLOTS * BUFFER;
/// What fills a buffer that no command has.
static POISON: [u8; BUFFER] = [0xee; BUFFER];
const EVERY_BLOCK: Range<u64> = 0..u64::MAX;

struct Pending {
    opcode: Opcode,
    blocks: Range<u64>,
    issued: Moment,
    /// Whether the controller has said that it aborted it.
    aborted: bool,
}

pub(super) struct Guest {
    pub model: Model,
    pub counts: Counts,
    /// How many commands have completed.
    pub completed: u64,
    /// Whether a command has failed for lost writes since the last reboot.
    pub has_seen_loss: bool,
    /// Whether a guest with PI asks for it to be checked. Only a planted fault turns that off.
    pub checks_pi: bool,
    layout: Layout,
    random: Rng,
    driver: Driver,
    depth: usize,
    /// The namespace's size, as last identified.
    size: u64,
    slots: [Option<Pending>; SLOTS],
    scratch: Vec<u8>,
}

fn qid(slot: usize) -> usize {
    const { assert!(SLOTS.div_ceil(QUEUES - 1) < driver::ENTRIES as usize) };
    1 + slot % (QUEUES - 1)
}

fn buffer(slot: usize) -> u64 {
    driver::FREE + (slot * BUFFER) as u64
}

/// Fills a block so that every word differs from those of other blocks and of other writes. The
/// first word holds the write's name.
fn fill(block: &mut [u8], lba: u64, data: Moment) {
    for (index, word) in (0..).zip(block.as_chunks_mut().0) {
        let value = if data == ZEROS { 0 } else { data << 40 | (lba << 9 | index) };
        *word = value.to_le_bytes();
    }
}

impl Guest {
    pub fn new(layout: Layout, memory: &File, mut random: Rng) -> Self {
        let driver = Driver::new(memory);
        for slot in 0..SLOTS {
            driver.memory.write(buffer(slot), &POISON).unwrap();
        }
        Self {
            model: Model::new(layout),
            counts: Counts::default(),
            completed: 0,
            has_seen_loss: false,
            checks_pi: true,
            depth: random.usize(1..=SLOTS),
            layout,
            random,
            driver,
            size: 0,
            slots: Default::default(),
            scratch: vec![0; BUFFER],
        }
    }

    pub fn is_idle(&self) -> bool {
        self.slots.iter().all(Option::is_none)
    }

    /// Learns of growth, which the controller must announce.
    pub fn follow_growth(&mut self, worker: &mut Worker) {
        self.driver.take_notice(worker);
        self.size = self.driver.size(worker);
    }

    /// The blocks in play that the namespace has.
    pub fn regions(&self) -> Vec<Range<u64>> {
        let regions = self.layout.regions().map(|region| region.start..region.end.min(self.size));
        regions.into_iter().filter(|region| !region.is_empty()).collect()
    }

    pub fn some_blocks(&mut self) -> Range<u64> {
        let region = self.random.choice(self.regions()).unwrap();
        let (start, most) =
            (self.random.u64(region.clone()), 1 << self.random.u8(..=REGION.ilog2() as u8));
        start..region.end.min(start + self.random.u64(1..=most))
    }

    /// Resets the controller, or the whole machine, with no regard for what is outstanding.
    pub fn reset(&mut self, worker: &mut Worker, reboot: bool) {
        self.reap(worker);
        if reboot {
            worker.request(Function::reset);
        } else {
            worker.write_register(Register::CC.0 as usize, 0);
        }
        for slot in 0..SLOTS {
            if let Some(pending) = self.release(slot) {
                self.model.end_change(pending.issued, false);
                self.counts.add("commands reset away", 1);
            }
        }
        if reboot {
            self.model.reboot();
            self.has_seen_loss = false;
        }
        self.driver.enable(worker);
        self.size = self.driver.size(worker);
    }

    pub fn abort_one(&mut self, worker: &mut Worker) {
        let busy: Vec<_> = (0..SLOTS).filter(|&slot| self.slots[slot].is_some()).collect();
        let Some(slot) = self.random.choice(busy) else { return };
        let aborted = self.driver.abort(worker, qid(slot), slot as u16);
        self.slots[slot].as_mut().unwrap().aborted = aborted;
        self.reap(worker);
        assert!(!aborted || self.slots[slot].is_none(), "an aborted command has no completion");
    }

    /// Fills the queues with commands of every kind.
    pub fn load(&mut self, worker: &mut Worker) {
        while self.slots.iter().flatten().count() < self.depth {
            let opcode = match self.random.u8(..16) {
                0..6 => Opcode::READ,
                6..11 => Opcode::WRITE,
                11 => Opcode::WRITE_ZEROES,
                12 => Opcode::DATASET_MANAGEMENT,
                _ => Opcode::FLUSH,
            };
            let blocks = self.some_blocks();
            self.issue(worker, opcode, blocks);
        }
    }

    pub fn issue(&mut self, worker: &mut Worker, opcode: Opcode, blocks: Range<u64>) {
        let slot = self.slots.iter().position(Option::is_none).unwrap();
        self.check_untouched(slot);
        let (issued, count) = (self.model.next_moment(), blocks.end - blocks.start);
        let fua =
            matches!(opcode, Opcode::WRITE | Opcode::WRITE_ZEROES) && self.random.u8(..4) == 0;
        let checks = self.layout.guest_pi && self.checks_pi;
        let dword = IoDword::new()
            .with_blocks_z(count as u16 - 1)
            .with_fua(fua)
            .with_pract(self.layout.guest_pi)
            .with_check_guard(checks)
            .with_check_ref_tag(checks);
        let mut command =
            Command { opcode: opcode.0, cid: slot as u16, nsid: 1, ..Command::default() };
        command.set_slba(blocks.start);
        (command.cdw12, command.cdw14) = (dword.into(), blocks.start as u32);
        let bytes = &mut self.scratch[..count as usize * self.layout.block_size()];
        command.set_sgl(SglKind::DATA_BLOCK, bytes.len() as u32);
        match opcode {
            Opcode::WRITE => {
                let places = bytes.chunks_mut(self.layout.block_size()).zip(blocks.clone());
                for (block, lba) in places {
                    fill(block, lba, issued);
                }
                self.driver.memory.write(buffer(slot), bytes).unwrap();
            }
            Opcode::DATASET_MANAGEMENT => {
                let range = DsmRange { attributes: 0, blocks: count as u32, lba: blocks.start };
                self.driver.memory.write(buffer(slot), range.as_bytes()).unwrap();
                command.set_sgl(SglKind::DATA_BLOCK, size_of_val(&range) as u32);
                (command.cdw10, command.cdw11) = (0, DSM_DEALLOCATE);
            }
            _ => {}
        }
        command.dptr =
            zerocopy::transmute!(SglDescriptor { address: buffer(slot), ..command.sgl() });
        if !matches!(opcode, Opcode::READ | Opcode::FLUSH) {
            let data = if opcode == Opcode::WRITE { issued } else { ZEROS };
            self.model.begin_change(blocks.clone(), data, fua, issued);
        }
        self.slots[slot] = Some(Pending { opcode, blocks, issued, aborted: false });
        self.driver.submit(worker, qid(slot), &command);
    }

    fn buffer_length(&self) -> usize {
        REGION as usize * self.layout.block_size()
    }

    fn check_untouched(&mut self, slot: usize) {
        let length = self.buffer_length();
        self.driver.memory.read(buffer(slot), &mut self.scratch[..length]).unwrap();
        assert!(
            self.scratch[..length] == POISON[..length],
            "a buffer was written after its command"
        );
    }

    pub fn check_every_buffer(&mut self) {
        for slot in 0..SLOTS {
            self.check_untouched(slot);
        }
    }

    fn release(&mut self, slot: usize) -> Option<Pending> {
        let pending = self.slots[slot].take()?;
        self.driver.memory.write(buffer(slot), &POISON[..self.buffer_length()]).unwrap();
        Some(pending)
    }

    /// Takes every completion.
    pub fn reap(&mut self, worker: &mut Worker) {
        for queue in 1..QUEUES {
            while let Some(entry) = self.driver.next_completion(worker, queue) {
                let (slot, length) = (usize::from(entry.cid), self.buffer_length());
                assert_eq!(qid(slot), queue);
                self.driver.memory.read(buffer(slot), &mut self.scratch[..length]).unwrap();
                let pending = self.release(slot).expect("a command completes once");
                self.judge(pending, entry.status());
            }
        }
    }

    fn judge(&mut self, Pending { opcode, blocks, issued, aborted }: Pending, status: Status) {
        self.completed += 1;
        self.model.end_change(issued, status == Status::SUCCESS);
        assert_eq!(aborted, status == Status::ABORT_REQUESTED, "{opcode:?} ended with {status:?}");
        let is_lost = match (opcode, status) {
            (Opcode::FLUSH, Status::WRITE_FAULT) => self.model.may_have_lost(EVERY_BLOCK),
            (Opcode::READ, Status::UNRECOVERED_READ_ERROR) => {
                self.model.may_have_lost(blocks.clone())
            }
            _ => false,
        };
        self.has_seen_loss |= is_lost;
        let outcome = match (opcode, status) {
            _ if aborted => "commands aborted",
            _ if is_lost => "errors for lost writes",
            (Opcode::FLUSH, Status::SUCCESS) => {
                self.model.flushed(issued);
                "flushes"
            }
            (Opcode::READ, Status::SUCCESS) => {
                self.check_blocks(blocks, issued);
                self.model.confirm_earlier_landed(issued);
                "reads"
            }
            (_, Status::SUCCESS) => {
                self.model.confirm_earlier_landed(issued);
                "writes, zeroings and deallocations"
            }
            (Opcode::READ, _)
                if status.is_integrity_error()
                    && self.model.was_damaged(blocks.clone(), issued) =>
            {
                "errors for damaged blocks"
            }
            _ => panic!("{opcode:?} of {blocks:?} failed without cause: {status:?}"),
        };
        self.counts.add(outcome, 1);
    }

    fn check_blocks(&self, blocks: Range<u64>, issued: Moment) {
        let expected = &mut [0; 4096][..self.layout.block_size()];
        for (block, lba) in self.scratch.chunks(expected.len()).zip(blocks) {
            let data = u64::from_le_bytes(*block.first_chunk().unwrap()) >> 40;
            fill(expected, lba, data);
            assert!(block == expected, "LBA {lba} has other data");
            self.model.check(lba, data, issued);
        }
    }
}
