//! A volume's limits, as they are stored. The API shows the same record, with these comments.

use anyhow::{Result, ensure};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// A volume's limits and faults. Zero turns each off.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Limits {
    /// Reads, writes and discards in a second.
    pub iops: u64,
    /// Bytes read and written in a second.
    pub bandwidth: u64,
    /// How many seconds of unused rate are saved up, to be spent at full speed.
    pub burst_seconds: u32,
    /// Added to every command.
    pub latency_microseconds: u32,
    /// The share of reads that fail, from 0 to 1.
    pub read_errors: f64,
    /// The share of writes that fail, and write nothing.
    pub write_errors: f64,
}

impl Limits {
    /// Checks that each limit is in its range.
    pub fn check(&self) -> Result<()> {
        ensure!(
            self.bandwidth == 0 || self.bandwidth >= 64 << 10,
            "a bandwidth of {} bytes a second would time the guest out; give at least 64K, or 0 \
             for no limit",
            self.bandwidth
        );
        ensure!(self.burst_seconds <= 86_400, "a burst is at most 86400 seconds");
        ensure!(self.latency_microseconds <= 600_000_000, "added latency is at most 600 s");
        let shares = [self.read_errors, self.write_errors];
        ensure!(
            shares.iter().all(|share| (0.0..=1.0).contains(share)),
            "a share of errors is from 0 to 1, or 0% to 100%"
        );
        Ok(())
    }
}
