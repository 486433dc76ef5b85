//! A seeded stream of virtio-blk requests, each read checked against a model of the disk.

use std::collections::HashSet;
use std::ops::Range;

use vhost_nvme_tests::blk::ring::{FLUSH, IN, OK, OUT, UNANSWERED, WRITE, chain, header};
use vhost_nvme_tests::blk::vmm::Vmm;
use vhost_nvme_tests::{assert_same, pattern};

use crate::BLOCK;

/// Each lane has this part of the disk to itself, so requests in flight never overlap.
const LANE_BYTES: usize = 384 << 10;
const MOST_BYTES: usize = 128 << 10;
const SECTOR: usize = 512;
const HEADER_BYTES: u32 = 16;

struct Lane {
    first_byte: usize,
    /// The guest addresses of its request's three parts.
    header: u64,
    buffer: u64,
    status: u64,
    model: Vec<u8>,
    in_flight: Option<InFlight>,
}

struct InFlight {
    head: u16,
    /// The part of the model that a read must return.
    expected: Option<Range<usize>>,
}

pub struct BlkLoad {
    lanes: Vec<Lane>,
    /// The heads that completed while another was waited for.
    completed: HashSet<u16>,
    rng: fastrand::Rng,
    turn: usize,
}

impl BlkLoad {
    /// Prepares `depth` lanes on the first ring, for a disk that is unwritten.
    pub fn new(vmm: &Vmm, depth: usize) -> Self {
        let lane = |index| Lane {
            first_byte: index * LANE_BYTES,
            header: vmm.memory.allocate(HEADER_BYTES as usize),
            buffer: vmm.memory.allocate(MOST_BYTES),
            status: vmm.memory.allocate(1),
            model: vec![0; LANE_BYTES],
            in_flight: None,
        };
        let (lanes, rng) = ((0..depth).map(lane).collect(), fastrand::Rng::with_seed(7));
        Self { lanes, completed: HashSet::new(), rng, turn: 0 }
    }

    /// Issues `requests` requests, and returns with the last of each lane still in flight.
    pub fn run(&mut self, vmm: &mut Vmm, requests: usize) {
        for _ in 0..requests {
            self.turn = (self.turn + 1) % self.lanes.len();
            let lane = &mut self.lanes[self.turn];
            lane.finish(vmm, &mut self.completed);
            lane.issue(vmm, &mut self.rng);
        }
    }

    /// Waits for everything in flight, then compares the whole model with the disk.
    pub fn verify(&mut self, vmm: &mut Vmm) {
        self.lanes.iter_mut().for_each(|lane| lane.finish(vmm, &mut self.completed));
        for lane in &self.lanes {
            assert_same(&vmm.read((lane.first_byte / SECTOR) as u64, LANE_BYTES), &lane.model);
        }
    }
}

impl Lane {
    fn issue(&mut self, vmm: &mut Vmm, rng: &mut fastrand::Rng) {
        let most = if rng.bool() { 2 } else { MOST_BYTES / BLOCK };
        let blocks = rng.usize(1..=most);
        let first = rng.usize(..=LANE_BYTES / BLOCK - blocks);
        let range = first * BLOCK..(first + blocks) * BLOCK;
        let kind = match rng.u8(..40) {
            0 => FLUSH,
            1..20 => OUT,
            _ => IN,
        };
        let noise = pattern(rng.u64(..), range.len());
        let sector = if kind == FLUSH { 0 } else { (self.first_byte + range.start) / SECTOR };
        vmm.memory.write(self.header, &header(kind, sector as u64));
        vmm.memory.write(self.buffer, &noise);
        vmm.memory.write(self.status, &[UNANSWERED]);
        let mut parts = vec![(self.header, HEADER_BYTES, 0)];
        if kind == OUT {
            self.model[range.clone()].copy_from_slice(&noise);
            parts.push((self.buffer, range.len() as u32, 0));
        } else if kind == IN {
            parts.push((self.buffer, range.len() as u32, WRITE));
        }
        parts.push((self.status, 1, WRITE));
        let head = vmm.offer(0, |first| chain(first, &parts));
        self.in_flight = Some(InFlight { head, expected: (kind == IN).then_some(range) });
    }

    fn finish(&mut self, vmm: &mut Vmm, completed: &mut HashSet<u16>) {
        let Some(InFlight { head, expected }) = self.in_flight.take() else { return };
        while !completed.remove(&head) {
            assert!(completed.insert(vmm.next_completion(0).0), "a request completed twice");
        }
        assert_eq!(vmm.memory.read(self.status, 1), [OK]);
        if let Some(range) = expected {
            assert_same(&vmm.memory.read(self.buffer, range.len()), &self.model[range]);
        }
    }
}
