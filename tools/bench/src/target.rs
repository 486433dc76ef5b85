//! A host that sends ready-made blocks straight to one target, with no guest and no cipher.

use std::time::{Duration, Instant};

use uuid::Uuid;
use vhost_nvme_crypto::pi::{Pi, crc16};
use vhost_nvme_remote::initiator::{
    Connection, Control, Host, Op, Origin, Route, Span, Tag, TargetLba, Tcmd,
};
use vhost_nvme_spec::Status;
use vhost_nvme_tests::harness::PATIENCE;
use vhost_nvme_tests::pattern;

use crate::workload::{BLOCK, PERIOD, Workload};

/// A block with its metadata, which ends in outer PI.
const STRIDE: usize = BLOCK + 16;
const COVERED: usize = STRIDE - Pi::SIZE;
/// One for each command in flight.
const BUFFERS: usize = 32;
const BUFFER: usize = PERIOD / BLOCK * STRIDE;

pub struct Client {
    connection: Box<dyn Connection>,
    _association: Box<dyn Control>,
    /// Every block in it, and on the target, has the same data.
    memory: Vec<u8>,
    guard: u16,
}

impl Client {
    /// It sends no Keep Alive, so it must not stand idle.
    pub fn connect(url: &str) -> Self {
        let route = Route {
            url: url.parse().unwrap(),
            host: Host { name: Uuid::max(), id: Uuid::max() },
            namespace: Uuid::nil(),
            falcon: None,
            tcp: Default::default(),
            discovered: None,
        };
        let (mut association, block) = (route.connect().unwrap(), pattern(1, STRIDE));
        Self {
            connection: association.open().unwrap(),
            _association: association,
            memory: block.repeat(BUFFERS * BUFFER / STRIDE),
            guard: crc16(&block[..COVERED]),
        }
    }

    fn submit(&mut self, tag: Tag, load: &Workload, offset: usize) {
        let (lba, blocks) = ((offset / BLOCK) as u64, (load.bytes / BLOCK) as u32);
        let data = Span { offset: u32::from(tag) * BUFFER as u32, length: blocks * STRIDE as u32 };
        let mut op = Op::Read { data, protected: true };
        if !load.is_read() {
            op = Op::Write { data, protected: true, fua: false };
            for (lba, block) in (lba..).zip(self.memory[data.range()].chunks_exact_mut(STRIDE)) {
                let pi = Pi { guard: self.guard, app_tag: lba as u16, ref_tag: lba as u32 };
                block[COVERED..].copy_from_slice(&pi.to_bytes());
            }
        }
        let tcmd = Tcmd { op, lba: TargetLba(lba), blocks, origin: Origin::NONE };
        self.connection.submit(tag, &tcmd);
    }

    /// Sends and receives once, and adds the commands that have ended to `free`.
    fn exchange(&mut self, free: &mut Vec<Tag>) {
        self.connection.transmit(&self.memory).unwrap();
        let received = self.connection.receive(&mut self.memory, &mut |tag, outcome| {
            assert_eq!(outcome.status, Status::SUCCESS);
            free.push(tag);
        });
        received.unwrap();
    }

    /// Runs up to `most` commands for up to `length`, then flushes. Returns how many a second.
    pub fn iops(&mut self, load: &Workload, most: usize, length: Duration) -> f64 {
        let (mut free, mut offset) = (Vec::from_iter(0..load.depth as Tag), load.offsets());
        let (start, mut count, mut has_flushed) = (Instant::now(), 0, false);
        while !has_flushed || free.len() < load.depth {
            assert!(start.elapsed() < length + PATIENCE, "commands never completed");
            if count < most && start.elapsed() < length {
                for tag in std::mem::take(&mut free) {
                    self.submit(tag, load, offset());
                    count += 1;
                }
            } else if free.len() == load.depth {
                self.connection.submit(free.pop().unwrap(), &Tcmd::FLUSH);
                has_flushed = true;
            }
            self.exchange(&mut free);
        }
        count as f64 / start.elapsed().as_secs_f64()
    }
}
