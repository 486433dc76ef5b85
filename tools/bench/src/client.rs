//! A host that sends ready-made blocks straight to one target, with no guest and no cipher.

use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use uuid::Uuid;
use vhost_nvme_crypto::pi::{Pi, crc16};
use vhost_nvme_remote::initiator::{
    Connection, Control, Host, Op, Origin, Route, Span, Tag, TargetLba, Tcmd,
};
use vhost_nvme_spec::Status;
use vhost_nvme_tests::{assert_same, pattern};

use crate::workload::{BLOCK, Limit, PERIOD, Workload};

/// A block with its metadata, which ends in outer PI.
pub const STRIDE: usize = BLOCK + 16;
const COVERED: usize = STRIDE - Pi::SIZE;
/// The most commands in flight. Each has a buffer to write from, and one to read into.
const TAGS: Tag = 32;
const BUFFER: usize = PERIOD / BLOCK * STRIDE;
/// Where the buffers for reads start.
const READS: usize = TAGS as usize * BUFFER;

/// A target drops a host that has sent nothing for 8 s.
const KEEP_ALIVE: Duration = Duration::from_secs(3);
/// A stall is a result, so this only ends a run that has hung.
const HUNG: Duration = Duration::from_secs(1800);

pub struct Client {
    connection: Box<dyn Connection>,
    association: Box<dyn Control>,
    /// Every block that it writes has the same data, and so the same guard.
    memory: Vec<u8>,
    guard: u16,
    /// The tags of no command in flight.
    free: Vec<Tag>,
    last_sent: Instant,
    spins: bool,
}

impl Client {
    /// Connects as `host`. It sleeps while it waits, so that several can share a core.
    pub fn connect(url: &str, host: Uuid) -> Self {
        let route = Route {
            url: url.parse().unwrap(),
            host: Host { name: host, id: host },
            namespace: Uuid::nil(),
            falcon: None,
            tcp: Default::default(),
            discovered: None,
        };
        let (mut association, block) = (route.connect().unwrap(), pattern(1, STRIDE));
        let mut memory = vec![0; 2 * READS];
        for buffer in memory[..READS].chunks_exact_mut(STRIDE) {
            buffer.copy_from_slice(&block);
        }
        Self {
            connection: association.open().unwrap(),
            association,
            memory,
            guard: crc16(&block[..COVERED]),
            free: Vec::from_iter(0..TAGS),
            last_sent: Instant::now(),
            spins: false,
        }
    }

    /// Makes it poll for completions, as SPDK's host does.
    pub fn spinning(self) -> Self {
        Self { spins: true, ..self }
    }

    /// For the commands that give out and free chunks.
    pub fn admin(&mut self) -> &mut dyn Control {
        &mut *self.association
    }

    /// Runs `load` on the target's first `blocks`, and returns its commands a second.
    pub fn iops(&mut self, load: &Workload, blocks: u64, limit: Limit) -> f64 {
        let (start, mut count) = (Instant::now(), 0);
        let lbas = load.lbas(blocks).take_while(|_| {
            count += 1;
            match limit {
                Limit::Time(length) => start.elapsed() < length,
                Limit::Commands(most) => count <= most,
            }
        });
        self.run(load, lbas);
        (count - 1) as f64 / start.elapsed().as_secs_f64()
    }

    /// Runs one command of `load` at each of `lbas`.
    pub fn run(&mut self, load: &Workload, lbas: impl IntoIterator<Item = u64>) {
        self.send(load, lbas);
        self.wait_until_fewer_than(1);
    }

    /// The same, but returns while the last commands are in flight.
    pub fn send(&mut self, load: &Workload, lbas: impl IntoIterator<Item = u64>) {
        let blocks = (load.bytes / BLOCK) as u32;
        for lba in lbas {
            self.wait_until_fewer_than(load.depth);
            let tag = self.free.pop().unwrap();
            let op = if load.is_read() {
                Op::Read { data: buffer(READS, tag, blocks), protected: true }
            } else {
                let data = buffer(0, tag, blocks);
                self.protect(data, lba);
                Op::Write { data, protected: true, fua: false }
            };
            self.submit(tag, op, lba, blocks);
        }
        self.connection.transmit(&self.memory).unwrap();
    }

    /// Reads a block that a client has written, and checks its data.
    pub fn read_written(&mut self, lba: u64) {
        let data = buffer(READS, 0, 1);
        self.run_alone(Op::Read { data, protected: true }, lba, 1);
        assert_same(&self.memory[data.range()][..BLOCK], &self.memory[..BLOCK]);
    }

    pub fn discard(&mut self, lba: u64, blocks: u64) {
        self.run_alone(Op::Deallocate, lba, blocks.try_into().expect("the range is under 16 TiB"));
    }

    pub fn flush(&mut self) {
        self.run_alone(Op::Flush, 0, 0);
    }

    /// Sends a Keep Alive if one is due. A client with nothing to do must call this every second.
    pub fn keep_alive(&mut self) {
        if self.last_sent.elapsed() > KEEP_ALIVE {
            self.association.keep_alive().unwrap();
            self.last_sent = Instant::now();
        }
    }

    /// Gives the blocks in `data` the PI for their place, from `lba` on.
    fn protect(&mut self, data: Span, lba: u64) {
        for (lba, block) in (lba..).zip(self.memory[data.range()].chunks_exact_mut(STRIDE)) {
            let pi = Pi { guard: self.guard, app_tag: lba as u16, ref_tag: lba as u32 };
            block[COVERED..].copy_from_slice(&pi.to_bytes());
        }
    }

    fn run_alone(&mut self, op: Op, lba: u64, blocks: u32) {
        self.wait_until_fewer_than(1);
        let tag = self.free.pop().unwrap();
        self.submit(tag, op, lba, blocks);
        self.wait_until_fewer_than(1);
    }

    fn submit(&mut self, tag: Tag, op: Op, lba: u64, blocks: u32) {
        let tcmd = Tcmd { op, lba: TargetLba(lba), blocks, origin: Origin::NONE };
        self.connection.submit(tag, &tcmd);
        self.last_sent = Instant::now();
    }

    /// Sends and receives until fewer than `commands` are in flight.
    fn wait_until_fewer_than(&mut self, commands: usize) {
        let start = Instant::now();
        while usize::from(TAGS) - self.free.len() >= commands {
            assert!(start.elapsed() < HUNG, "commands never completed");
            let has_more_to_send = self.connection.transmit(&self.memory).unwrap();
            if !self.spins {
                let mut events = PollFlags::IN;
                events.set(PollFlags::OUT, has_more_to_send);
                let second = Timespec { tv_sec: 1, tv_nsec: 0 };
                // An interrupted wait only costs another turn of the loop.
                let _ = poll(&mut [PollFd::new(&self.connection, events)], Some(&second));
            }
            let received = self.connection.receive(&mut self.memory, &mut |tag, outcome| {
                assert_eq!(outcome.status, Status::SUCCESS);
                self.free.push(tag);
            });
            received.unwrap();
            self.keep_alive();
        }
    }
}

/// The first `blocks` of a tag's buffer, among those that start at `base`.
fn buffer(base: usize, tag: Tag, blocks: u32) -> Span {
    Span { offset: (base + usize::from(tag) * BUFFER) as u32, length: blocks * STRIDE as u32 }
}
