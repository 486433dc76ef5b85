//! Surviving a VMM that cuts a shared file short. A touch of what is gone raises SIGBUS, which
//! would end the process, and with it every other guest's I/O.
//!
//! That holds only for mappings that are [`Registered`](super::Registered). A bus error anywhere
//! else, as from a failing memory chip under the heap, still ends the process.

use std::cell::{Cell, OnceCell};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering, fence};
use std::sync::{Arc, Once};

use super::registry;

/// The sizes of page that a mapping may have. One of huge pages can only be cut at their size.
const PAGE_SIZES: [usize; 5] = [4 << 10, 16 << 10, 64 << 10, 2 << 20, 1 << 30];

/// A flag that the threads which use one VMM's mappings share. It is set once any of them has
/// touched a page that the VMM has taken away.
#[derive(Clone, Default)]
pub struct Guard(Arc<AtomicBool>);

thread_local! {
    /// Says that `GUARD` has had its first use, which a signal handler could not make.
    static IS_GUARDED: Cell<bool> = const { Cell::new(false) };
    static GUARD: OnceCell<Guard> = const { OnceCell::new() };
}

impl Guard {
    /// This thread's guard, to pass to other threads that will use its mappings.
    pub fn of_this_thread() -> Self {
        GUARD.with(|guard| guard.get_or_init(Self::default).clone())
    }

    /// Does what [`survive_truncation`] did for another thread, whose mappings this one is to use.
    pub fn cover_this_thread(self) {
        IS_GUARDED.set(GUARD.with(|guard| guard.set(self)).is_ok());
    }
}

/// Calls `ask` with this thread's flag, if the thread is guarded.
fn with_flag<T>(ask: impl FnOnce(&AtomicBool) -> T) -> Option<T> {
    IS_GUARDED.get().then(|| GUARD.try_with(|guard| guard.get().map(|it| ask(&it.0))))?.ok()?
}

/// Puts a blank page where the one at `address` was, so that the access can end. Says whether it did.
fn blank_page(address: usize, mapping: &Range<usize>) -> bool {
    // The flag comes first, since another thread may read the blank page at once.
    if with_flag(|flag| flag.store(true, Ordering::SeqCst)).is_none() {
        return false;
    }
    PAGE_SIZES.into_iter().any(|size| {
        let start = address & !(size - 1);
        if start < mapping.start || mapping.end - start < size {
            return false;
        }
        let flags = libc::MAP_FIXED | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        let start = std::ptr::without_provenance_mut(start);
        // SAFETY: the page lies within a registered mapping, which stays for the length of this
        // call. Its users already allow for the VMM changing any of its bytes at any time.
        unsafe {
            libc::mmap(start, size, libc::PROT_READ | libc::PROT_WRITE, flags, -1, 0) == start
        }
    })
}

extern "C" fn on_bus_error(_: libc::c_int, info: *mut libc::siginfo_t, _: *mut libc::c_void) {
    // SAFETY: the kernel gives a handler with `SA_SIGINFO` a valid `info`.
    let (code, address) = unsafe { ((*info).si_code, (*info).si_addr().addr()) };
    // With any other code, the signal is not about what this thread has just touched.
    let is_touch = matches!(code, libc::BUS_ADRERR | libc::BUS_OBJERR | libc::BUS_MCEERR_AR);
    if is_touch && registry::with_mapping_at(address, |it| blank_page(address, it)) == Some(true) {
        return;
    }
    // SAFETY: a handler may make both calls. They end the process once it returns.
    unsafe {
        libc::signal(libc::SIGBUS, libc::SIG_DFL);
        libc::raise(libc::SIGBUS);
    }
}

/// Makes this thread survive a touch of a page that the VMM has taken away. Such a touch then only
/// makes [`has_shrunk`] true. Calling this again makes it false.
pub fn survive_truncation() {
    static INSTALL: Once = Once::new();
    // SAFETY: zeros are a valid `sigaction`, and the handler makes only calls that a handler may.
    INSTALL.call_once(|| unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = on_bus_error as *const () as usize;
        action.sa_flags = libc::SA_SIGINFO;
        libc::sigaction(libc::SIGBUS, &action, std::ptr::null_mut());
    });
    Guard::of_this_thread().0.store(false, Ordering::SeqCst);
    IS_GUARDED.set(true);
}

/// Whether what this thread has read from a VMM's memory may be blank instead of the guest's.
pub fn has_shrunk() -> bool {
    std::sync::atomic::compiler_fence(Ordering::SeqCst);
    fence(Ordering::Acquire);
    with_flag(|flag| flag.load(Ordering::Relaxed)) == Some(true)
}

#[cfg(test)]
mod tests {
    use std::os::unix::process::ExitStatusExt;
    use std::process::Command;

    use memmap2::MmapRaw;
    use rustix::process::{Resource, Rlimit, setrlimit};

    use super::*;
    use crate::guest_memory::{BadAddress, GuestMemory, Region};

    /// Makes the test below the process that it watches.
    const IS_CHILD: &str = "VHOST_NVME_TEST_CHILD";

    fn touch_guest_memory_and_then_other_memory() {
        setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) }).unwrap();
        survive_truncation();
        let (file, mut memory) = (tempfile::tempfile().unwrap(), GuestMemory::default());
        file.set_len(4096).unwrap();
        let backing = Some((file.try_clone().unwrap().into(), 0));
        memory.map(Region { address: 0, size: 4096, writable: true, backing }).unwrap();
        file.set_len(0).unwrap();
        assert_eq!(memory.read_value::<u8>(0), Err(BadAddress::Unmapped));
        println!("survived");

        // The next mapping is likely to get the same address.
        drop(memory);
        file.set_len(4096).unwrap();
        let other = MmapRaw::map_raw(&file).unwrap();
        file.set_len(0).unwrap();
        // SAFETY: the byte is mapped, so reading it returns a value or raises a signal.
        unsafe { other.as_ptr().read_volatile() };
    }

    #[test]
    fn a_bus_error_outside_guest_memory_ends_the_process() {
        if std::env::var_os(IS_CHILD).is_some() {
            return touch_guest_memory_and_then_other_memory();
        }
        let mut child = Command::new(std::env::current_exe().unwrap());
        child.args(["a_bus_error_outside_guest_memory", "--nocapture"]).env(IS_CHILD, "1");
        let output = child.output().unwrap();
        assert!(String::from_utf8_lossy(&output.stdout).contains("survived"), "{output:?}");
        assert_eq!(output.status.signal(), Some(libc::SIGBUS), "{output:?}");
    }
}
