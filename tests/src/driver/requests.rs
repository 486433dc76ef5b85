//! Commands with data, one at a time, through a buffer that the driver keeps.

use super::spec::{PAGE, Status, cns, log, namespace, nvm};
use super::{Command, Completion, Driver, MAX_TRANSFER, Memory};

/// Has room for a transfer that is too large.
const SCRATCH: usize = 2 * MAX_TRANSFER;

/// Fills a buffer before a read, so that stale bytes cannot pass for the right ones.
const POISON: u8 = 0xa5;

pub(super) fn scratch(memory: &Memory) -> (u64, u64) {
    let buffer = memory.allocate(SCRATCH);
    (buffer, memory.prp_list(buffer, SCRATCH))
}

impl Driver {
    /// Runs a command that takes `data` from the host.
    #[track_caller]
    pub fn send(&mut self, sq: u16, command: Command, data: &[u8]) -> Completion {
        assert!(data.len() <= SCRATCH);
        let (buffer, list) = self.scratch;
        self.memory().write(buffer, data);
        let second = match data.len().div_ceil(PAGE) {
            0 | 1 => 0,
            2 => buffer + PAGE as u64,
            _ => list,
        };
        self.run(sq, command.prp(buffer, second))
    }

    /// Runs a command that gives `length` bytes to the host.
    #[track_caller]
    pub fn receive(&mut self, sq: u16, command: Command, length: usize) -> Result<Vec<u8>, Status> {
        let after = self.scratch.0 + length as u64;
        let guard = vec![POISON; PAGE.min(SCRATCH - length)];
        self.memory().write(after, &guard);
        let status = self.send(sq, command, &vec![POISON; length]).status;
        assert!(self.memory().read(after, guard.len()) == guard, "written past the buffer");
        if status == Status::SUCCESS {
            Ok(self.memory().read(self.scratch.0, length))
        } else {
            Err(status)
        }
    }

    /// An Identify structure.
    #[track_caller]
    pub fn identify(&mut self, cns: u32, nsid: u32) -> Vec<u8> {
        self.receive(0, Command::identify(cns, nsid), PAGE).unwrap()
    }

    /// The start of a log page.
    #[track_caller]
    pub fn log(&mut self, page: u32, length: usize) -> Vec<u8> {
        self.receive(0, Command::get_log(page, length), length).unwrap()
    }

    /// The SMART / Health log.
    #[track_caller]
    pub fn smart(&mut self) -> Vec<u8> {
        self.log(log::SMART, 512)
    }

    /// The block size of namespace 1.
    #[must_use]
    pub fn block_size(&self) -> usize {
        self.block_size
    }

    pub(super) fn block_size_of(&mut self, nsid: u32) -> usize {
        1 << namespace::LBAF0_LBADS.of(&self.identify(cns::NAMESPACE, nsid))
    }

    /// Writes any amount to namespace 1.
    #[track_caller]
    pub fn write(&mut self, lba: u64, data: &[u8]) {
        let size = self.block_size;
        for (lba, data) in (lba..).step_by(MAX_TRANSFER / size).zip(data.chunks(MAX_TRANSFER)) {
            self.send(1, Command::blocks(nvm::WRITE, lba, data.len() / size), data).ok();
        }
    }

    /// Writes to namespace 1 and flushes it.
    #[track_caller]
    pub fn write_durably(&mut self, lba: u64, data: &[u8]) {
        self.write(lba, data);
        self.io(Command::flush()).ok();
    }

    /// Reads any amount from namespace 1.
    #[track_caller]
    pub fn read(&mut self, lba: u64, blocks: usize) -> Vec<u8> {
        let most = MAX_TRANSFER / self.block_size;
        let mut data = Vec::new();
        for done in (0..blocks).step_by(most) {
            data.extend(self.try_read(lba + done as u64, most.min(blocks - done)).unwrap());
        }
        data
    }

    /// Reads from namespace 1 with one command.
    #[track_caller]
    pub fn try_read(&mut self, lba: u64, blocks: usize) -> Result<Vec<u8>, Status> {
        self.receive(1, Command::blocks(nvm::READ, lba, blocks), blocks * self.block_size)
    }

    /// Runs Dataset Management on ranges of namespace 1, each a first block and a count.
    #[track_caller]
    pub fn manage(&mut self, attributes: u32, ranges: &[(u64, u32)]) -> Completion {
        let encode =
            |&(lba, blocks)| (u128::from(lba) << 64 | u128::from(blocks) << 32).to_le_bytes();
        let list: Vec<_> = ranges.iter().flat_map(encode).collect();
        let command = Command::new(nvm::DATASET_MANAGEMENT).nsid(1);
        self.send(1, command.or(10, ranges.len() as u32 - 1).or(11, attributes), &list)
    }

    /// Deallocates ranges of namespace 1.
    #[track_caller]
    pub fn deallocate(&mut self, ranges: &[(u64, u32)]) -> Completion {
        self.manage(1 << 2, ranges)
    }
}
