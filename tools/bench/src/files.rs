//! A target in files, and the whole path to two of them, beside fio on the same file system.
//!
//! All sides start each turn with no data cached, and a turn of writes ends with its flush. Each
//! keeps what says where its blocks are: the file system's extents, and the store's map.

use std::fs::{self, File};
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use rustix::fs::{Advice, fadvise};
use serde_json::Value;
use vhost_nvme_tests::driver::{self, Doorbells};
use vhost_nvme_tests::harness::{Disk, PATIENCE, Process, Target, Transport};

use crate::path::{Plan, Rig};
use crate::table::Contest;
use crate::target::Client;
use crate::workload::{BYTES, PERIOD, WORKLOADS, Workload};

fn evict(path: &Path) {
    if path.is_dir() {
        fs::read_dir(path).unwrap().for_each(|entry| evict(&entry.unwrap().path()));
    } else if !path.ends_with("map") {
        let file = File::open(path).unwrap();
        file.sync_data().unwrap();
        fadvise(&file, 0, None, Advice::DontNeed).unwrap();
    }
}

fn fio(dir: &Path, flags: &str) -> Value {
    let common = format!("--name=fio --size={BYTES} --end_fsync=1 --output-format=json {flags}");
    let output = Process::spawn(Command::new("fio").current_dir(dir).args(common.split(' ')));
    serde_json::from_str(&output.success()).unwrap()
}

pub fn run(plan: &Plan) {
    // A longer turn would read what it has read already.
    let (length, dir) = (plan.length / 5, tempfile::tempdir().unwrap());
    let mut rig = Rig::start(Disk::new(Transport::Tcp), "", Doorbells::Shadow, &plan.cores);
    fio(dir.path(), "--rw=write --bs=1m");
    let target = plan.cores.serving(|| Target::start(Transport::Tcp, "--capacity 1G"));
    let fill = WORKLOADS.iter().find(|load| load.bytes == PERIOD && !load.is_read()).unwrap();
    Client::connect(&target.urls()[0]).iops(fill, BYTES / PERIOD, PATIENCE);
    let contest = Contest::hold(plan, &["One target", "The whole path", "fio"], |side, load| {
        if side == 0 {
            evict(target.dir());
            return Client::connect(&target.urls()[0]).iops(load, usize::MAX, length);
        } else if side == 1 {
            evict(&rig.disk.dir().join("targets"));
            let (start, mut count) = (Instant::now(), 0u32);
            rig.measure(load, length, None, |_| count += 1);
            rig.driver.io(driver::Command::flush()).ok();
            return f64::from(count) / start.elapsed().as_secs_f64();
        }
        evict(dir.path());
        let Workload { bytes, depth, .. } = load;
        let flags = format!(
            "--ioengine=io_uring --rw={} --bs={bytes} --iodepth={depth} --norandommap \
             --time_based --runtime={}ms",
            load.pattern(),
            length.as_millis()
        );
        let report = plan.cores.serving(|| fio(dir.path(), &flags));
        report["jobs"][0][if load.is_read() { "read" } else { "write" }]["iops"].as_f64().unwrap()
    });
    rig.verify();
    contest.print("Targets in files");
}
