//! Neither device allocates for each command. glibc's `libmemusage` does the counting.

use std::fs::File;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};
use std::{io, thread};

use rustix::fs::{CWD, Mode, mkfifoat};
use vhost_nvme_tests::harness::{Process, binary};

use crate::vmm::Vmm;

/// The bytes that the library traces for each call of `malloc`, `free` and their kin.
const RECORD: u64 = 24;

/// Connects to a socket, and returns what does one round of commands there.
type Connect = fn(&Path) -> Box<dyn FnMut(u64)>;

struct Measured {
    /// How often the daemon's two processes called the allocator.
    calls: u64,
    length: Duration,
}

/// Gives a new daemon `rounds` of commands, spread over `least` if they would take less.
fn measure(flags: &str, rounds: u32, least: Duration, connect: Connect) -> Measured {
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
    let (start, mut work) = (Instant::now(), connect(&socket));
    for round in 1..=rounds {
        work(round.into());
        thread::sleep((least * round / rounds).saturating_sub(start.elapsed()));
    }
    let length = start.elapsed();
    // It is killed, since the library aborts if a thread frees anything during its report at exit.
    drop(daemon);
    Measured { calls: traced.join().unwrap().unwrap() / RECORD, length }
}

fn nvme(socket: &Path) -> Box<dyn FnMut(u64)> {
    let mut driver = vhost_nvme_tests::driver::Driver::connect(socket);
    Box::new(move |round| {
        driver.write(round % 200, &[1; 8192]);
        driver.read(round % 200, 2);
    })
}

fn blk(socket: &Path) -> Box<dyn FnMut(u64)> {
    let mut vmm = Vmm::connect(socket);
    Box::new(move |round| {
        vmm.write(round % 200 * 8, &[1; 8192]);
        vmm.read(round % 200 * 8, 8192);
    })
}

#[test]
fn two_thousand_more_commands_allocate_almost_nothing_more() {
    for (device, connect) in [("nvme", nvme as Connect), ("blk", blk)] {
        for flags in ["--transport falcon", "--transport tcp", "--memory"] {
            let flags = format!("--device {device} {flags}");
            // Timers allocate too, so the shorter run takes as long, however busy the machine is.
            let Measured { calls: many, length } = measure(&flags, 1200, Duration::ZERO, connect);
            let few = measure(&flags, 200, length, connect).calls;
            assert!(few > 5000, "{flags}: starting the worker takes more than {few} calls");
            // An allocation is two calls, so one for each command would add 4,000.
            assert!(many < few + 800, "{flags}: {few} calls, then {many}");
        }
    }
}
