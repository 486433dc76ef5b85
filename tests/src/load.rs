//! A seeded stream of reads and writes, each read checked against a model of the disk.

use crate::driver::spec::nvm;
use crate::driver::{Command, Driver};
use crate::{assert_same, pattern};

/// Each lane has this part of the disk to itself, so commands in flight never overlap.
const LANE_BYTES: usize = 384 << 10;
const MOST_BYTES: usize = 128 << 10;

struct Lane {
    queue: u16,
    first_lba: u64,
    buffer: u64,
    /// A PRP list of all the pages of the buffer but the first.
    list: u64,
    model: Vec<u8>,
    in_flight: Option<InFlight>,
}

struct InFlight {
    cid: u16,
    /// The part of the model that a read must return.
    expected: Option<std::ops::Range<usize>>,
}

/// Keeps several commands in flight at the start of namespace 1, and knows what that must hold.
pub struct Load {
    lanes: Vec<Lane>,
    rng: fastrand::Rng,
    turn: usize,
}

impl Load {
    /// Prepares `depth` lanes, spread over I/O queues 1 to `queues`, on a disk that is unwritten.
    pub fn new(driver: &Driver, queues: u16, depth: u16) -> Self {
        let lane = |index: u16| {
            let buffer = driver.memory().allocate(MOST_BYTES);
            Lane {
                queue: 1 + index % queues,
                first_lba: (usize::from(index) * LANE_BYTES / driver.block_size()) as u64,
                buffer,
                list: driver.memory().prp_list(buffer, MOST_BYTES),
                model: vec![0; LANE_BYTES],
                in_flight: None,
            }
        };
        Self { lanes: (0..depth).map(lane).collect(), rng: fastrand::Rng::with_seed(7), turn: 0 }
    }

    /// Issues `commands` commands, and returns with the last of each lane still in flight.
    pub fn run(&mut self, driver: &mut Driver, commands: usize) {
        for _ in 0..commands {
            self.turn = (self.turn + 1) % self.lanes.len();
            let lane = &mut self.lanes[self.turn];
            lane.finish(driver);
            lane.issue(driver, &mut self.rng);
        }
    }

    /// Waits for everything in flight.
    pub fn drain(&mut self, driver: &mut Driver) {
        self.lanes.iter_mut().for_each(|lane| lane.finish(driver));
    }

    /// Drains, then compares the whole model with the disk.
    pub fn verify(&mut self, driver: &mut Driver) {
        self.drain(driver);
        for lane in &self.lanes {
            assert_same(
                &driver.read(lane.first_lba, LANE_BYTES / driver.block_size()),
                &lane.model,
            );
        }
    }
}

impl Lane {
    fn issue(&mut self, driver: &mut Driver, rng: &mut fastrand::Rng) {
        let size = driver.block_size();
        let most = if rng.bool() { 2 } else { MOST_BYTES / size };
        let blocks = rng.usize(1..=most);
        let first = rng.usize(..=LANE_BYTES / size - blocks);
        let range = first * size..(first + blocks) * size;
        let opcode = match rng.u8(..10) {
            0 => nvm::WRITE_ZEROES,
            1..5 => nvm::WRITE,
            _ => nvm::READ,
        };
        let noise = pattern(rng.u64(..), range.len());
        driver.memory().write(self.buffer, &noise);
        match opcode {
            nvm::WRITE => self.model[range.clone()].copy_from_slice(&noise),
            nvm::WRITE_ZEROES => self.model[range.clone()].fill(0),
            _ => {}
        }
        let second = if range.len() > 8192 { self.list } else { self.buffer + 4096 };
        let command = Command::blocks(opcode, self.first_lba + first as u64, blocks);
        let cid = driver.submit(self.queue, command.prp(self.buffer, second));
        self.in_flight = Some(InFlight { cid, expected: (opcode == nvm::READ).then_some(range) });
    }

    fn finish(&mut self, driver: &mut Driver) {
        let Some(InFlight { cid, expected }) = self.in_flight.take() else { return };
        driver.wait(self.queue, cid).ok();
        if let Some(range) = expected {
            assert_same(&driver.memory().read(self.buffer, range.len()), &self.model[range]);
        }
    }
}
