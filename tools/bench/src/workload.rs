//! The workloads, and the user-space driver's way of running them.

use std::fmt;
use std::time::{Duration, Instant};

use vhost_nvme_tests::driver::spec::nvm;
use vhost_nvme_tests::driver::{Command, Driver};
use vhost_nvme_tests::harness::PATIENCE;
use vhost_nvme_tests::{assert_same, pattern};

pub const BLOCK: usize = 4096;
/// How much of a volume is used. All of it is written first, so that every read decrypts and checks.
pub const BYTES: usize = 512 << 20;
/// It holds one pattern of this length over and over, and writes keep it so.
pub const PERIOD: usize = 128 << 10;

/// A volume's default.
const STRIPE: u64 = 256 << 10;

pub struct Workload {
    pub name: &'static str,
    pub opcode: u8,
    pub bytes: usize,
    pub depth: usize,
}

pub const RANDOM_READ: Workload =
    Workload { name: "4 KiB random read", opcode: nvm::READ, bytes: BLOCK, depth: 32 };
pub const RANDOM_WRITE: Workload =
    Workload { name: "4 KiB random write", opcode: nvm::WRITE, bytes: BLOCK, depth: 32 };
pub const LONG_READ: Workload =
    Workload { name: "128 KiB read", opcode: nvm::READ, bytes: PERIOD, depth: 8 };
pub const LONG_WRITE: Workload =
    Workload { name: "128 KiB write", opcode: nvm::WRITE, bytes: PERIOD, depth: 8 };

pub const WORKLOADS: [Workload; 5] =
    [RANDOM_READ, RANDOM_WRITE, LONG_READ, LONG_WRITE, Workload { depth: 1, ..RANDOM_READ }];

/// When a run of a workload ends.
#[derive(Clone, Copy)]
pub enum Limit {
    Time(Duration),
    Commands(u64),
}

/// What a volume holds: the periods of [`BYTES`], spread evenly over it.
pub struct Contents {
    data: Vec<u8>,
    /// The blocks from one period's start to the next's.
    spacing: u64,
}

/// It is an odd number of stripes if it is more than one, or all periods would be on one target.
fn spacing(size: u64) -> u64 {
    let most = size / (BYTES / PERIOD) as u64;
    let bytes = if most > STRIPE { ((most / STRIPE - 1) | 1) * STRIPE } else { most };
    bytes / BLOCK as u64
}

impl Contents {
    /// Writes them to a volume's first `size` bytes.
    pub fn write(driver: &mut Driver, size: u64) -> Self {
        let contents = Self { data: pattern(1, PERIOD), spacing: spacing(size) };
        contents.periods().for_each(|lba| driver.write(lba, &contents.data));
        driver.io(Command::flush()).ok();
        contents
    }

    pub fn verify(&self, driver: &mut Driver) {
        self.periods().for_each(|lba| assert_same(&driver.read(lba, PERIOD / BLOCK), &self.data));
    }

    fn periods(&self) -> impl Iterator<Item = u64> {
        (0..BYTES).step_by(PERIOD).map(|offset| self.lba(offset))
    }

    fn lba(&self, offset: usize) -> u64 {
        (offset / PERIOD) as u64 * self.spacing + (offset % PERIOD / BLOCK) as u64
    }
}

impl fmt::Display for Workload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, depth {}", self.name, self.depth)
    }
}

impl Workload {
    pub fn is_read(&self) -> bool {
        self.opcode == nvm::READ
    }

    /// Small commands go to random places, and large ones in sequence.
    pub fn is_random(&self) -> bool {
        self.bytes == BLOCK
    }

    /// Its name to fio and to SPDK.
    pub fn pattern(&self) -> &'static str {
        ["write", "read", "randwrite", "randread"]
            [2 * usize::from(self.is_random()) + usize::from(self.is_read())]
    }

    /// How its rate is given, and what turns commands a second into that.
    pub fn unit(&self) -> (f64, &'static str) {
        match self.bytes {
            BLOCK => (1.0, "IOPS"),
            bytes => (bytes as f64 / f64::from(1 << 20), "MiB/s"),
        }
    }

    /// Gives the place of each command in turn, within [`BYTES`].
    pub fn offsets(&self) -> impl FnMut() -> usize {
        let (mut rng, mut slot, slots) = (fastrand::Rng::with_seed(1), 0, BYTES / self.bytes);
        move || {
            slot = if self.is_random() { rng.usize(..slots) } else { (slot + 1) % slots };
            slot * self.bytes
        }
    }

    /// Each command's first block, among a target's first `blocks`, without end. Random places
    /// differ from call to call.
    pub fn lbas(&self, blocks: u64) -> impl Iterator<Item = u64> {
        let step = (self.bytes / BLOCK) as u64;
        (0..).map(
            move |nth| if self.is_random() { fastrand::u64(..blocks) } else { nth * step % blocks },
        )
    }

    /// Keeps up to `depth` commands in flight for `length`, polling for their completions.
    pub fn iops(
        &self,
        driver: &mut Driver,
        contents: &Contents,
        length: Duration,
        gap: Option<Duration>,
        mut latency: impl FnMut(Duration),
    ) -> f64 {
        let blocks = self.bytes / BLOCK;
        let source = driver.memory().place(&contents.data);
        let buffers: Vec<_> =
            (0..self.depth).map(|_| driver.memory().allocate(self.bytes)).collect();
        let list = |buffer: u64| driver.memory().prp_list(buffer, self.bytes);
        let reads: Vec<_> = buffers.iter().map(|buffer| (*buffer, list(*buffer))).collect();
        let source_list = list(source);

        let (mut offset, mut issued) = (self.offsets(), 0);
        let mut issue = |driver: &mut Driver| {
            let offset = offset();
            let (first, second) = match self.opcode {
                nvm::READ => reads[issued % self.depth],
                _ => (source + (offset % PERIOD) as u64, source_list),
            };
            let command = Command::blocks(self.opcode, contents.lba(offset), blocks);
            issued += 1;
            driver.push(1, command.prp(first, second))
        };

        let mut due_at = vec![Duration::ZERO; 1 << 16];
        let (start, mut completed, mut in_flight) = (Instant::now(), 0u32, 0);
        loop {
            let elapsed = start.elapsed();
            assert!(elapsed < length + PATIENCE, "{in_flight} commands never completed");
            let due = |count: u32| gap.map_or(elapsed, |gap| gap * count);
            let mut next = completed + in_flight;
            if due(next) >= length && in_flight == 0 {
                return f64::from(completed) / elapsed.as_secs_f64();
            }
            while next - completed < self.depth as u32 && due(next) <= elapsed && due(next) < length
            {
                due_at[usize::from(issue(driver))] = due(next);
                next += 1;
            }
            if next > completed + in_flight {
                in_flight = next - completed;
                driver.ring(1);
            }
            let before = in_flight;
            while let Some(completion) = driver.pop(1) {
                completion.ok();
                latency(start.elapsed() - due_at[usize::from(completion.cid)]);
                (completed, in_flight) = (completed + 1, in_flight - 1);
            }
            if in_flight < before {
                driver.release(1);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn the_contents_fit_a_volume_and_use_every_target_of_a_group() {
        for size in [BYTES as u64, 1 << 30, 64 << 30, 64 << 40] {
            let contents = Contents { data: Vec::new(), spacing: spacing(size) };
            let starts = Vec::from_iter(contents.periods().map(|lba| lba * BLOCK as u64));
            assert!(starts.is_sorted_by(|a, b| a + PERIOD as u64 <= *b));
            assert!((size / 10 * 9..=size - PERIOD as u64).contains(starts.last().unwrap()));
            assert_eq!(BTreeSet::from_iter(starts.iter().map(|at| at / STRIPE % 64)).len(), 64);
        }
    }
}
