//! fio on one file, with `io_uring` and O_DIRECT: what the file system gives with no target at all.

use std::path::Path;
use std::process::Command;

use serde_json::Value;

use crate::workload::{Limit, Workload};

/// Runs `load` on all of `file`, and returns its commands a second.
pub fn iops(file: &Path, load: &Workload, limit: Limit) -> f64 {
    let Workload { bytes, depth, .. } = *load;
    let limit = match limit {
        Limit::Time(length) => format!("--time_based --runtime={}ms", length.as_millis()),
        Limit::Commands(count) => format!("--io_size={}", count * bytes as u64),
    };
    // Like the other load generators, it picks each random block afresh, and anew in each run.
    let flags = format!(
        "--name=fio --output-format=json --ioengine=io_uring --direct=1 --norandommap \
         --randrepeat=0 --rw={} --bs={bytes} --iodepth={depth} {limit}",
        load.pattern()
    );
    let mut fio = Command::new("fio");
    fio.args(flags.split(' ')).arg("--filename").arg(file);
    let output = fio.output().expect("cannot run fio");
    assert!(output.status.success(), "fio failed: {}", String::from_utf8_lossy(&output.stderr));
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    report["jobs"][0][if load.is_read() { "read" } else { "write" }]["iops"].as_f64().unwrap()
}
