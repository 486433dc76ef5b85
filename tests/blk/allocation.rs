//! Neither device allocates for each command. glibc's `libmemusage` does the counting.

use std::fs::File;
use std::path::Path;
use std::process::Command;
use std::{io, thread};

use rustix::fs::{CWD, Mode, mkfifoat};
use vhost_nvme_tests::harness::{Process, binary};

use crate::vmm::Vmm;

/// The bytes that the library traces for each call of `malloc`, `free` and their kin.
const RECORD: u64 = 24;

/// How often a daemon's two processes call the allocator, if it is given `rounds` of `work`.
fn allocations(flags: &str, rounds: u64, work: fn(&Path, u64)) -> u64 {
    let dir = tempfile::tempdir().unwrap();
    let [home, socket, trace] = ["home", "socket", "trace"].map(|name| dir.path().join(name));
    mkfifoat(CWD, &trace, Mode::RWXU).unwrap();
    let mut command = Command::new(binary());
    command.env("LD_PRELOAD", "libmemusage.so").env("MEMUSAGE_OUTPUT", &trace);
    command.env("MEMUSAGE_BUFFER_SIZE", "16").env("MEMUSAGE_NO_TIMER", "1");
    command.args(["up", "--size", "64M"]).args(flags.split_whitespace());
    command.arg("--dir").arg(home).arg("--socket").arg(&socket);
    let traced = thread::spawn(|| io::copy(&mut File::open(trace)?, &mut io::sink()));
    let mut daemon = Process::spawn(&mut command);
    daemon.ready();
    assert!(!daemon.log().contains("LD_PRELOAD"), "{}", daemon.log());
    work(&socket, rounds);
    // It is killed, since the library aborts if a thread frees anything during its report at exit.
    drop(daemon);
    traced.join().unwrap().unwrap() / RECORD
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
            assert!(few > 5000, "{flags}: starting the worker takes more than {few} calls");
            // Timers, such as the keep-alives, account for some. An allocation is two calls.
            assert!(many < few + 800, "{flags}: {few} calls, then {many}");
        }
    }
}
