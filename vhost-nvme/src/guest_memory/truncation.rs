//! Surviving a VMM that cuts a shared file short. A touch of what is gone raises SIGBUS, which
//! would end the process, and with it every other guest's I/O.

use std::cell::{Cell, OnceCell};
use std::sync::atomic::{AtomicBool, Ordering, fence};
use std::sync::{Arc, Once};

/// Whether any of the threads that share one VMM's mappings has touched what is gone.
#[derive(Clone, Default)]
pub struct Guard(Arc<AtomicBool>);

thread_local! {
    /// Says that `GUARD` has had its first use, which a signal handler could not make.
    static IS_GUARDED: Cell<bool> = const { Cell::new(false) };
    static GUARD: OnceCell<Guard> = const { OnceCell::new() };
}

impl Guard {
    pub fn of_this_thread() -> Self {
        GUARD.with(|guard| guard.get_or_init(Self::default).clone())
    }

    /// Does what [`survive_truncation`] did for another thread, whose mappings this one is to use.
    pub fn cover_this_thread(self) {
        IS_GUARDED.set(GUARD.with(|guard| guard.set(self)).is_ok());
    }
}

/// This thread's answer to `ask`, if it is guarded.
fn with_flag<T>(ask: impl FnOnce(&AtomicBool) -> T) -> Option<T> {
    IS_GUARDED.get().then(|| GUARD.try_with(|guard| guard.get().map(|it| ask(&it.0))))?.ok()?
}

/// Puts a blank page where the missing one was, so that the access can end. A mapping of huge
/// pages can only be cut at their size.
extern "C" fn on_bus_error(_: libc::c_int, info: *mut libc::siginfo_t, _: *mut libc::c_void) {
    // SAFETY: the kernel gives a handler with `SA_SIGINFO` a valid `info`.
    let address = unsafe { (*info).si_addr() };
    let cover = |size: usize| {
        let flags = libc::MAP_FIXED | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        let start = address.map_addr(|address| address & !(size - 1));
        // SAFETY: the page is of a file's mapping and has no content, so no value lives there. The
        // only files that a guarded thread maps are a VMM's, which it reaches by raw pointers.
        unsafe {
            libc::mmap(start, size, libc::PROT_READ | libc::PROT_WRITE, flags, -1, 0) == start
        }
    };
    // The flag comes first, since another thread may read the blank page at once.
    if with_flag(|flag| flag.store(true, Ordering::SeqCst)).is_none()
        || ![4 << 10, 16 << 10, 64 << 10, 2 << 20, 1 << 30].into_iter().any(cover)
    {
        // SAFETY: this only restores the default, under which the access ends the process.
        unsafe { libc::signal(libc::SIGBUS, libc::SIG_DFL) };
    }
}

/// From now on, such a touch by this thread only makes [`has_shrunk`] true. Calling it again makes
/// that false.
pub fn survive_truncation() {
    static INSTALL: Once = Once::new();
    // SAFETY: zeros are a valid `sigaction`, and the handler makes only calls that a handler may.
    INSTALL.call_once(|| unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = on_bus_error as *const () as usize;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK;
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
