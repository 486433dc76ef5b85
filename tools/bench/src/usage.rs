//! What a daemon's two processes take, by the kernel's accounts.

use std::fs;

use vhost_nvme_tests::harness::Process;

fn both(daemon: &Process) -> [u32; 2] {
    [daemon.id(), daemon.worker().expect("the daemon has a worker")]
}

/// The seconds that their threads have run.
pub fn processor_time(daemon: &Process) -> f64 {
    let threads = both(daemon).into_iter().flat_map(|it| fs::read_dir(format!("/proc/{it}/task")));
    let accounts =
        threads.flatten().flat_map(|it| fs::read_to_string(it?.path().join("schedstat")));
    accounts.map(|it| it.split(' ').next().unwrap().parse::<f64>().unwrap() / 1e9).sum()
}

/// Their resident memory in MiB, less the guest's. Code that both have mapped counts twice.
pub fn memory(daemon: &Process) -> f64 {
    let of = |id| field(id, "RssAnon:") + field(id, "RssFile:");
    both(daemon).into_iter().map(of).sum()
}

/// One of the sizes in a process's status, in MiB.
pub fn field(process: u32, name: &str) -> f64 {
    let status = fs::read_to_string(format!("/proc/{process}/status")).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(name)).unwrap();
    line.trim_end_matches("kB").trim().parse::<f64>().unwrap() / 1024.0
}
