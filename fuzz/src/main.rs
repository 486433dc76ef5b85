//! The harnesses under libFuzzer. An input's first byte picks one of its target's harnesses.
//!
//! `cargo xtask fuzz` sets `FUZZ_TARGET`, `FUZZ_CORPUS` (where the seeds go) and `FUZZ_SECONDS`.

#![no_main]

use std::alloc::{GlobalAlloc, Layout, System};
use std::path::Path;
use std::sync::LazyLock;
use std::time::Duration;
use std::{env, fs, process, thread};

use rustix::process::{Signal, getpid, kill_process};
use rustix::time::{ClockId, clock_gettime};
use vhost_nvme_fuzz_kit::{Harness, Input};

/// No input may cause one allocation of more than this.
const MAX_ALLOCATION: usize = 128 << 20;

static HARNESSES: LazyLock<Vec<Harness>> = LazyLock::new(|| {
    let target = env::var("FUZZ_TARGET").expect("FUZZ_TARGET names a target");
    let all = vhost_nvme::fuzz::HARNESSES.iter().chain(vhost_nvme_remote::fuzz::HARNESSES);
    let chosen: Vec<_> = all.filter(|(name, _)| *name == target).map(|it| it.1).collect();
    assert!(!chosen.is_empty(), "there is no target {target}");
    chosen
});

/// libFuzzer's own limit needs a sanitizer, which stable Rust lacks.
struct Bounded;

#[global_allocator]
static ALLOCATOR: Bounded = Bounded;

fn check(size: usize) {
    if size > MAX_ALLOCATION {
        eprintln!("an allocation of {size} bytes");
        process::abort();
    }
}

// SAFETY: each call either aborts, or is the system allocator's with the same arguments.
unsafe impl GlobalAlloc for Bounded {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        check(layout.size());
        // SAFETY: the caller's promises are those that `System` asks for.
        unsafe { System.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        check(layout.size());
        // SAFETY: as in `alloc`.
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        check(size);
        // SAFETY: as in `alloc`, and `pointer` came from `System`.
        unsafe { System.realloc(pointer, layout, size) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as in `realloc`.
        unsafe { System.dealloc(pointer, layout) }
    }
}

fn write_seeds(corpus: &Path) {
    for (first, harness) in (0u8..).zip(&*HARNESSES) {
        for (number, seed) in (harness.seeds)().into_iter().enumerate() {
            let path = corpus.join(format!("seed-{first}-{number}"));
            fs::write(path, [vec![first], seed.0].concat()).expect("the corpus is writable");
        }
    }
}

/// Asks libFuzzer to finish. Its own limit counts the time that other processes take.
fn stop_after(seconds: i64) {
    while clock_gettime(ClockId::ProcessCPUTime).tv_sec < seconds {
        thread::sleep(Duration::from_millis(500));
    }
    kill_process(getpid(), Signal::USR1).expect("a process may signal itself");
}

libfuzzer_sys::fuzz_target!(
    init: {
        if let Some(corpus) = env::var_os("FUZZ_CORPUS") {
            write_seeds(corpus.as_ref());
        }
        if let Ok(seconds) = env::var("FUZZ_SECONDS") {
            let seconds = seconds.parse().expect("FUZZ_SECONDS is a number");
            thread::spawn(move || stop_after(seconds));
        }
    },
    |bytes: &[u8]| {
        if let Some((&first, rest)) = bytes.split_first() {
            (HARNESSES[usize::from(first) % HARNESSES.len()].run)(Input(rest));
        }
    }
);
