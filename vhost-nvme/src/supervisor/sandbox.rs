//! Dropping privileges. The whole daemon gives up root's powers, and the worker also gives up every
//! system call that it does not use.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result};
use rustix::process::{Gid, Resource, Rlimit, Uid, setrlimit};
use rustix::thread::{self, CapabilitySet, CapabilitySets};
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule, TargetArch,
};
use vhost_nvme_remote::target::reserve_rings;

/// How many targets a daemon may run itself. Each needs an io_uring, which must be made before the
/// worker enters its sandbox.
pub const OWN_TARGETS: usize = 2;

/// Leaves this process no capability, and no way to gain one. A process that runs as root also
/// switches to the user who owns `dir`, or who owns the directory in which `dir` will be made. Call
/// it before any thread starts.
pub fn drop_privileges(dir: &Path) -> Result<()> {
    forbid_core_dumps();
    let owner = std::path::absolute(dir)
        .ok()
        .and_then(|dir| dir.ancestors().find_map(|it| it.metadata().ok()));
    let drop = || {
        // In a user namespace, the process cannot switch to an owner that is not mapped. Dropping
        // the groups fails there, and the process stays the user that it is.
        if let Some(owner) = owner
            && owner.uid() != 0
            && rustix::process::geteuid().is_root()
            && thread::set_thread_groups(&[]).is_ok()
        {
            let (user, group) = (Uid::from_raw(owner.uid()), Gid::from_raw(owner.gid()));
            thread::set_thread_res_gid(group, group, group)?;
            thread::set_thread_res_uid(user, user, user)?;
        }
        let none = CapabilitySet::empty();
        thread::set_capabilities(
            None,
            CapabilitySets { effective: none, permitted: none, inheritable: none },
        )?;
        thread::set_no_new_privs(true)
    };
    drop().context(
        "cannot give up root's powers; start the daemon as the user who owns its directory",
    )
}

/// A core dump would hold keys and guests' memory, and no new worker starts until it is written.
fn forbid_core_dumps() {
    // Linux ignores a limit of 0 where dumps go to a program, but not one of 1. Each of these fails
    // only where the other is enough, or where the limit is 0 already.
    let _ = setrlimit(Resource::Core, Rlimit { current: Some(1), maximum: Some(1) });
    let _ = std::fs::write("/proc/self/coredump_filter", "0");
}

macro_rules! calls {
    ($($name:ident)*) => { &[$(libc::$name),*] };
}

/// The system calls that a worker may make with any arguments.
const ALLOWED: &[libc::c_long] = calls! {
    // Memory and threads.
    SYS_brk SYS_mmap SYS_munmap SYS_mremap SYS_mprotect SYS_madvise SYS_memfd_create SYS_futex
    SYS_set_robust_list SYS_rseq SYS_sched_yield SYS_sched_getaffinity SYS_getcpu SYS_exit
    SYS_exit_group SYS_rt_sigaction SYS_rt_sigprocmask SYS_rt_sigreturn SYS_sigaltstack
    SYS_restart_syscall
    // Identity, randomness and time.
    SYS_getpid SYS_getppid SYS_gettid SYS_getuid SYS_geteuid SYS_getgid SYS_getegid SYS_uname
    SYS_sysinfo SYS_getrandom SYS_getcwd SYS_clock_gettime SYS_clock_getres SYS_gettimeofday
    SYS_clock_nanosleep SYS_nanosleep
    // Files.
    SYS_openat SYS_close SYS_read SYS_readv SYS_pread64 SYS_preadv SYS_preadv2 SYS_write SYS_writev
    SYS_pwrite64 SYS_pwritev SYS_lseek SYS_fcntl SYS_flock SYS_dup SYS_dup3 SYS_fstat
    SYS_newfstatat SYS_statx SYS_fstatfs SYS_statfs SYS_faccessat SYS_faccessat2 SYS_readlinkat
    SYS_getdents64 SYS_mkdirat SYS_unlinkat SYS_renameat2 SYS_ftruncate SYS_fallocate SYS_fsync
    SYS_fdatasync SYS_linkat SYS_fchmod SYS_fchown
    // The only rings are those that `confine` has made, which can only read and write.
    SYS_io_uring_enter
    // Sockets and waiting.
    SYS_socketpair SYS_bind SYS_listen SYS_accept4 SYS_connect SYS_shutdown SYS_getsockname
    SYS_getpeername SYS_getsockopt SYS_setsockopt SYS_sendto SYS_sendmsg SYS_sendmmsg SYS_recvfrom
    SYS_recvmsg SYS_recvmmsg SYS_ppoll SYS_epoll_create1 SYS_epoll_ctl SYS_epoll_pwait
    SYS_epoll_pwait2 SYS_eventfd2 SYS_timerfd_create SYS_timerfd_settime SYS_pipe2
};

/// More allowed calls: those that newer architectures lack, or that `libc` does not name for them.
#[cfg(target_arch = "x86_64")]
const OLDER: &[libc::c_long] = calls! {
    SYS_open SYS_stat SYS_lstat SYS_access SYS_readlink SYS_mkdir SYS_rmdir SYS_unlink SYS_rename
    SYS_renameat SYS_poll SYS_epoll_wait SYS_time
};
/// `renameat`, in Linux's generic table.
#[cfg(not(target_arch = "x86_64"))]
const OLDER: &[libc::c_long] = &[38];

/// Compiles the worker's seccomp filter.
fn filter(arch: TargetArch) -> Result<BpfProgram> {
    let rule = |argument, test, value: u64| {
        SeccompRule::new(vec![SeccompCondition::new(
            argument,
            SeccompCmpArgLen::Dword,
            test,
            value,
        )?])
    };
    let one_of = |values: &[libc::c_int]| {
        values
            .iter()
            .map(|&value| rule(0, SeccompCmpOp::Eq, value as u64))
            .collect::<Result<Vec<_>, _>>()
    };
    let mut rules: BTreeMap<_, _> =
        ALLOWED.iter().chain(OLDER).map(|&call| (call, Vec::new())).collect();
    let thread = libc::CLONE_THREAD as u64;
    // These two ioctls would type into the user's terminal.
    let harmless = [libc::TIOCSTI, libc::TIOCLINUX].map(|request| {
        SeccompCondition::new(1, SeccompCmpArgLen::Dword, SeccompCmpOp::Ne, request)
    });
    rules.extend([
        (libc::SYS_clone, vec![rule(0, SeccompCmpOp::MaskedEq(thread), thread)?]),
        (libc::SYS_tgkill, one_of(&[std::process::id() as libc::c_int])?),
        (libc::SYS_prctl, one_of(&[libc::PR_SET_NAME])?),
        (libc::SYS_prlimit64, one_of(&[0])?),
        // The resolver asks netlink for the machine's addresses.
        (
            libc::SYS_socket,
            one_of(&[libc::AF_UNIX, libc::AF_INET, libc::AF_INET6, libc::AF_NETLINK])?,
        ),
        (libc::SYS_ioctl, vec![SeccompRule::new(harmless.into_iter().collect::<Result<_, _>>()?)?]),
    ]);
    // The C library falls back from what the kernel seems to lack, such as `clone3`.
    let otherwise = SeccompAction::Errno(libc::ENOSYS as u32);
    Ok(SeccompFilter::new(rules, otherwise, SeccompAction::Allow, arch)?.try_into()?)
}

/// From now on, this thread and those that it starts can run no program, start no process, and
/// signal or trace no other.
pub(super) fn confine() -> Result<()> {
    // The supervisor may be of a release that did not forbid them.
    forbid_core_dumps();
    reserve_rings(OWN_TARGETS);
    let Ok(arch) = TargetArch::try_from(std::env::consts::ARCH) else {
        tracing::warn!("there is no seccomp filter for this architecture");
        return Ok(());
    };
    seccompiler::apply_filter(&filter(arch)?)
        .context("cannot apply seccomp; use a kernel that has it")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_confined_thread_has_threads_and_files_but_no_programs_or_signals() {
        let confined = std::thread::spawn(|| {
            confine().unwrap();
            std::thread::spawn(|| tempfile::tempfile().unwrap()).join().unwrap();
            let signal = rustix::process::test_kill_process(rustix::process::getpid());
            (std::process::Command::new("true").status().is_err(), signal)
        });
        assert_eq!(confined.join().unwrap(), (true, Err(rustix::io::Errno::NOSYS)));
    }

    #[test]
    fn nor_can_it_make_a_ring_or_lift_the_restrictions_of_one() {
        let confined = std::thread::spawn(|| {
            confine().unwrap();
            [libc::SYS_io_uring_setup, libc::SYS_io_uring_register].map(|call| {
                // SAFETY: with these arguments, either call fails before it reads or writes.
                unsafe { libc::syscall(call, -1, 0, 0, 0) };
                std::io::Error::last_os_error().raw_os_error()
            })
        });
        assert_eq!(confined.join().unwrap(), [Some(libc::ENOSYS); 2]);
    }

    #[test]
    fn nor_can_it_type_into_a_terminal() {
        let confined = std::thread::spawn(|| {
            confine().unwrap();
            [libc::TIOCSTI, libc::TIOCLINUX, libc::FIONREAD].map(|request| {
                // SAFETY: there is no such descriptor, so the call reads and writes nothing.
                unsafe { libc::ioctl(-1, request, 0) };
                std::io::Error::last_os_error().raw_os_error()
            })
        });
        assert_eq!(confined.join().unwrap(), [libc::ENOSYS, libc::ENOSYS, libc::EBADF].map(Some));
    }
}
