//! Neither device allocates for each command. glibc's `libmemusage` does the counting.

use std::path::Path;
use std::process::Command;

use vhost_nvme_tests::harness::{Process, binary};

use crate::vmm::Vmm;

/// How often a daemon calls the allocator in all, if it is given `rounds` of `work`.
fn allocations(flags: &str, rounds: u64, work: fn(&Path, u64)) -> u64 {
    let dir = tempfile::tempdir().unwrap();
    let socket = dir.path().join("socket");
    let mut command = Command::new(binary());
    command.env("LD_PRELOAD", "libmemusage.so").args(["up", "--size", "64M"]);
    command
        .args(flags.split_whitespace())
        .arg("--dir")
        .arg(dir.path())
        .arg("--socket")
        .arg(&socket);
    let mut daemon = Process::spawn(&mut command);
    daemon.ready();
    work(&socket, rounds);
    // Each row of the report is a coloured name, a bar, and the number of calls.
    let report = daemon.stop();
    let rows = report.lines().filter_map(|line| line.split_once("alloc|\x1b[0m"));
    let calls: Vec<u64> =
        rows.map(|(_, row)| row.split_whitespace().next().unwrap().parse().unwrap()).collect();
    assert_eq!(calls.len(), 6, "malloc, realloc and calloc of both processes in {report}");
    calls.iter().sum()
}

fn nvme(socket: &Path, rounds: u64) {
    let mut driver = vhost_nvme_tests::driver::Driver::connect(socket);
    for round in 0..rounds {
        driver.write(round % 200, &[1; 8192]);
        driver.read(round % 200, 2);
    }
}

fn blk(socket: &Path, rounds: u64) {
    let mut vmm = Vmm::connect(socket);
    for round in 0..rounds {
        vmm.write(round % 200 * 8, &[1; 8192]);
        vmm.read(round % 200 * 8, 8192);
    }
}

#[test]
fn two_thousand_more_commands_allocate_almost_nothing_more() {
    for (device, work) in [("nvme", nvme as fn(&Path, u64)), ("blk", blk)] {
        for flags in ["--transport falcon", "--transport tcp", "--memory"] {
            let flags = format!("--device {device} {flags}");
            let [few, many] = [200, 1200].map(|rounds| allocations(&flags, rounds, work));
            // Timers, such as the keep-alives, account for some.
            assert!(many < few + 400, "{flags}: {few} allocations, then {many}");
        }
    }
}
