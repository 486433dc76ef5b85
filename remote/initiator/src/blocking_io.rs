//! Blocking I/O to a target, one tCMD at a time. It is for setting a target up, not for a guest's
//! data.

use std::time::{Duration, Instant};

use vhost_nvme_spec::Status;
use vhost_nvme_sys::poller::{Interest, Poller};
use vhost_nvme_transport::{
    Connection, Control, Error, Op, Span, TargetInfo, TargetLba, TargetResponse, Tcmd,
};

use crate::dialer::KEEP_ALIVE_INTERVAL;
use crate::retry::pause_before_retry;

/// How long one tCMD may take. Zeroing 32 MiB is the longest.
const TIMEOUT: Duration = Duration::from_secs(120);
/// How often a wait is interrupted to check whether the caller has cancelled it.
const TICK: Duration = Duration::from_millis(50);
/// The most bytes that one tCMD of [`BlockingIo::clear`] covers.
const CLEAR_STEP_BYTES: u64 = 32 << 20;

/// An association with a target and its connection, whose methods wait for the target's answer.
pub struct BlockingIo {
    control: Box<dyn Control>,
    connection: Box<dyn Connection>,
    poller: Poller,
    last_keep_alive: Instant,
}

impl BlockingIo {
    /// Opens the association's connection.
    pub fn new(mut control: Box<dyn Control>) -> Result<Self, Error> {
        let connection = control.open()?;
        let poller = Poller::new()?;
        poller.add(&*connection, 0, Interest::READ)?;
        Ok(Self { control, connection, poller, last_keep_alive: Instant::now() })
    }

    /// The target's description of itself and its namespace.
    pub fn info(&self) -> TargetInfo {
        self.control.info()
    }

    /// The bytes in one block, including its metadata.
    fn stride(&self) -> usize {
        (self.info().block_size + self.info().metadata) as usize
    }

    /// Reads up to 256 KiB of blocks, and returns their data without their metadata. Protection
    /// information is not checked.
    pub fn read(&mut self, lba: TargetLba, blocks: u32) -> Result<Vec<u8>, Error> {
        let mut memory = vec![0; blocks as usize * self.stride()];
        let op =
            Op::Read { data: Span { offset: 0, length: memory.len() as u32 }, protected: false };
        self.run("Read", Tcmd { op, lba, blocks, ..Tcmd::FLUSH }, &mut memory)?;
        let data = memory
            .chunks(self.stride())
            .flat_map(|block| &block[..self.info().block_size as usize]);
        Ok(data.copied().collect())
    }

    /// Durably writes one block that starts with `data`, with no PI.
    pub fn write(&mut self, lba: TargetLba, data: &[u8]) -> Result<(), Error> {
        let mut block = data.to_vec();
        block.resize(self.info().block_size as usize, 0);
        block.resize(self.stride(), 0xff);
        let op = Op::Write {
            data: Span { offset: 0, length: block.len() as u32 },
            protected: false,
            fua: true,
        };
        self.run("Write", Tcmd { op, lba, blocks: 1, ..Tcmd::FLUSH }, &mut block)
    }

    /// Deallocates blocks and flushes, so that they durably read as unwritten.
    pub fn clear(&mut self, lba: TargetLba, blocks: u64) -> Result<(), Error> {
        let step = CLEAR_STEP_BYTES / u64::from(self.info().block_size);
        for done in (0..blocks).step_by(step as usize) {
            let (lba, blocks) = (lba.plus(done), step.min(blocks - done) as u32);
            self.run("zeroing", Tcmd { op: Op::Deallocate, lba, blocks, ..Tcmd::FLUSH }, &mut [])?;
        }
        self.flush()
    }

    /// Makes every write durable that the target has acknowledged, to any host.
    pub fn flush(&mut self) -> Result<(), Error> {
        self.run("Flush", Tcmd::FLUSH, &mut [])
    }

    /// Runs a command, with the retries that the target allows.
    fn run(&mut self, command: &'static str, tcmd: Tcmd, memory: &mut [u8]) -> Result<(), Error> {
        let mut retries = 0;
        loop {
            let response = self.run_once(tcmd, memory)?;
            let Some(pause) = pause_before_retry(response, retries) else {
                return match response.outcome.status {
                    Status::SUCCESS => Ok(()),
                    status => Err(Error::Refused { command, status }),
                };
            };
            let resume = Instant::now() + pause;
            while let Some(left) = resume.checked_duration_since(Instant::now()) {
                self.control.check_wanted()?;
                std::thread::sleep(left.min(TICK));
            }
            retries += 1;
        }
    }

    /// Sends a command and waits for its response, keeping the association alive meanwhile.
    fn run_once(&mut self, tcmd: Tcmd, memory: &mut [u8]) -> Result<TargetResponse, Error> {
        self.connection.submit(0, &tcmd);
        let start = Instant::now();
        loop {
            self.control.check_wanted()?;
            let write = self.connection.transmit(memory)?;
            self.poller.modify(&*self.connection, 0, Interest { read: true, write })?;
            self.poller.wait(TICK)?;
            let mut answer = None;
            self.connection
                .receive_responses(memory, &mut |_, response| answer = Some(response))?;
            if self.last_keep_alive.elapsed() >= KEEP_ALIVE_INTERVAL {
                self.control.keep_alive()?;
                self.last_keep_alive = Instant::now();
            }
            if let Some(response) = answer {
                return Ok(response);
            }
            if start.elapsed() >= TIMEOUT {
                return Err(Error::Silent(TIMEOUT.as_secs()));
            }
        }
    }
}
