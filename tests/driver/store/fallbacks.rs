//! io_uring and direct I/O are used where they can be, and a target does as well without them.

use std::fs::{self, File};
use std::os::fd::{FromRawFd, OwnedFd};
use std::os::unix::fs::{OpenOptionsExt, symlink};
use std::path::Path;
use std::process;

use vhost_nvme_tests::driver::Command;
use vhost_nvme_tests::harness::{Process, Target, Transport, binary, eventually};

use crate::load::Load;
use crate::{connected, disk};

fn allows_io_uring() -> bool {
    let mut parameters = [0_u64; 15];
    // SAFETY: `parameters` is as large as the structure that the call reads and fills.
    let ring = unsafe { libc::syscall(libc::SYS_io_uring_setup, 1, parameters.as_mut_ptr()) };
    if ring >= 0 {
        // SAFETY: the call has just opened it, and nothing else has it.
        drop(unsafe { OwnedFd::from_raw_fd(ring as i32) });
    }
    ring >= 0
}

fn allows_direct_io(dir: &Path) -> bool {
    File::options().read(true).custom_flags(libc::O_DIRECT).open(dir.join("map")).is_ok()
}

/// What `/proc` says under `key` of each descriptor of `process` whose name ends with `name`.
fn descriptor_info(process: u32, name: &str, key: &str) -> Vec<String> {
    let mut values = Vec::new();
    for entry in fs::read_dir(format!("/proc/{process}/fd")).unwrap().flatten() {
        if !fs::read_link(entry.path()).is_ok_and(|it| it.to_string_lossy().ends_with(name)) {
            continue;
        }
        let (path, mut value) =
            (format!("/proc/{process}/fdinfo/{}", entry.file_name().display()), None);
        // A ring that is busy says nothing of itself.
        eventually(&format!("{key} in {path}"), || {
            let info = fs::read_to_string(&path).unwrap();
            value = info.lines().find_map(|line| Some(line.strip_prefix(key)?.trim().to_owned()));
            value.is_some()
        });
        values.extend(value);
    }
    values
}

/// How a store does its I/O.
#[derive(Clone, Copy)]
struct Way {
    io_uring: bool,
    direct: bool,
}

impl Way {
    /// The best that this thread could have for the store in `dir`.
    fn best_in(dir: &Path) -> Self {
        Self { io_uring: allows_io_uring(), direct: allows_direct_io(dir) }
    }

    /// Requires it of each of the `stores` of a process that has been doing I/O.
    fn assert_of(self, process: u32, stores: usize) {
        let completions = descriptor_info(process, "[io_uring]", "CqTail:");
        assert_eq!(completions.len(), if self.io_uring { stores } else { 0 });
        assert!(completions.iter().all(|count| count != "0"), "a ring is unused");
        for file in ["/data.000", "/map.a", "/map.b"] {
            let is_direct =
                |flags: &String| i32::from_str_radix(flags, 8).unwrap() & libc::O_DIRECT != 0;
            let direct: Vec<_> =
                descriptor_info(process, file, "flags:").iter().map(is_direct).collect();
            assert_eq!(direct, vec![self.direct; stores], "{file}");
        }
    }
}

/// Nothing is flushed until the end, and the daemon sends again only what was not acknowledged.
fn loses_nothing_to_kills(target: &mut Target, way: Way) {
    let disk = disk(&target.flag());
    let mut driver = disk.connect();
    let mut load = Load::new(&driver, 1, 32);
    for round in 0..4 {
        load.run(&mut driver, 250 + 37 * round);
        target.kill();
        target.start_again();
        load.verify(&mut driver);
    }
    way.assert_of(target.process().id(), 1);
    // This would fail if the target had ever changed its cache epoch.
    driver.io(Command::flush()).ok();
    target.stop();
    target.start_again();
    load.verify(&mut driver);
}

fn target(flags: &str) -> Target {
    Target::start(Transport::Tcp, &format!("--capacity 4G --cache 4M {flags}"))
}

#[test]
fn a_target_killed_with_many_writes_in_flight_loses_none_that_it_acknowledged() {
    let mut target = target("");
    let way = Way::best_in(target.dir());
    loses_nothing_to_kills(&mut target, way);
}

#[test]
fn kills_cost_nothing_with_io_uring_and_direct_io_turned_off() {
    let mut target = target("--no-io-uring --no-direct-io");
    loses_nothing_to_kills(&mut target, Way { io_uring: false, direct: false });
}

#[test]
fn kills_cost_nothing_on_ramfs() {
    // The mount lasts as long as this process, through whose root it is reached.
    let (point, mut unshare) = (tempfile::tempdir().unwrap(), process::Command::new("unshare"));
    if !rustix::process::geteuid().is_root() {
        unshare.arg("--map-root-user");
    }
    let script = r#"mount -t ramfs ramfs "$0" && echo "ready /proc/$$/root$0" && exec sleep 600"#;
    let mut mount = Process::spawn(unshare.args(["--mount", "sh", "-c", script]).arg(point.path()));

    let mut target = target("");
    target.stop();
    fs::remove_dir_all(target.dir()).unwrap();
    symlink(mount.ready(), target.dir()).unwrap();
    target.start_again();
    let way = Way::best_in(target.dir());
    assert!(!way.direct, "ramfs has no direct I/O");
    loses_nothing_to_kills(&mut target, way);
}

/// Runs `test` on a thread that may not make a ring, and nor may what it starts. Container runtimes
/// do the same.
fn without_io_uring(test: fn()) {
    let instruction = |code: u32, k: u32, jf| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let mut filter = [
        // The call's number comes first in what a filter is given.
        instruction(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        instruction(libc::BPF_JMP | libc::BPF_JEQ, libc::SYS_io_uring_setup as u32, 1),
        instruction(libc::BPF_RET, libc::SECCOMP_RET_ERRNO | libc::EPERM as u32, 0),
        instruction(libc::BPF_RET, libc::SECCOMP_RET_ALLOW, 0),
    ];
    // Any build is done without the filter.
    binary();
    let filtered = std::thread::spawn(move || {
        let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
        rustix::thread::set_no_new_privs(true).unwrap();
        let mode = libc::c_ulong::from(libc::SECCOMP_MODE_FILTER);
        // SAFETY: the kernel only copies the program, which outlives the call.
        assert_eq!(unsafe { libc::prctl(libc::PR_SET_SECCOMP, mode, &raw const program) }, 0);
        assert!(!allows_io_uring());
        test();
    });
    filtered.join().unwrap();
}

#[test]
fn kills_cost_nothing_where_io_uring_is_refused() {
    without_io_uring(|| {
        let mut target = target("");
        target.process().wait_for_log("io_uring is not available");
        let way = Way::best_in(target.dir());
        loses_nothing_to_kills(&mut target, way);
    });
}

#[test]
fn the_sandboxed_worker_uses_io_uring_and_direct_io_if_the_machine_allows_them() {
    let (disk, mut driver) = connected("");
    let (mut load, way) = (Load::new(&driver, 1, 32), Way::best_in(&disk.dir().join("targets/0")));
    // The first worker makes the files, and the second finds them.
    for _ in 0..2 {
        load.run(&mut driver, 300);
        load.verify(&mut driver);
        way.assert_of(disk.daemon().worker().unwrap(), 2);
        disk.daemon().kill_worker();
    }
    load.verify(&mut driver);
}

#[test]
fn the_sandboxed_worker_uses_threads_where_io_uring_is_refused() {
    without_io_uring(the_sandboxed_worker_uses_io_uring_and_direct_io_if_the_machine_allows_them);
}
