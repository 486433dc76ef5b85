//! Threads for the operations that block: all of them where there is no io_uring.

use std::collections::VecDeque;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;

use vhost_nvme_sys::poller::Waker;

use super::files::Files;
use super::{Finished, Operation};

/// Threads are started as they are needed, up to this many.
const MAX_THREADS: usize = 32;

#[derive(Default)]
struct State {
    queued: VecDeque<Operation>,
    finished: Vec<Finished>,
    /// The operations that are queued or running.
    unfinished: usize,
    threads: Vec<JoinHandle<()>>,
    is_stopping: bool,
}

struct Shared {
    files: Arc<Files>,
    state: Mutex<State>,
    has_work: Condvar,
    /// Whether `finished` has anything, so that looking needs no lock.
    has_finished: AtomicBool,
    /// Readable for as long as `has_finished` is set.
    waker: Waker,
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn work(&self) {
        let mut state = self.lock();
        while !state.is_stopping {
            let Some(operation) = state.queued.pop_front() else {
                state = self.has_work.wait(state).unwrap_or_else(PoisonError::into_inner);
                continue;
            };
            drop(state);
            // SAFETY: `Threads::start` had the same promise from its caller.
            let result = unsafe { self.files.execute(&operation) };
            state = self.lock();
            state.unfinished -= 1;
            state.finished.push(Finished { token: operation.token, result });
            if !self.has_finished.swap(true, Ordering::AcqRel) {
                self.waker.wake();
            }
        }
    }
}

/// A pool of threads that carry operations out with blocking system calls.
pub(super) struct Threads(Arc<Shared>);

impl Threads {
    pub fn new(files: Arc<Files>) -> io::Result<Self> {
        let threads = Self(Arc::new(Shared {
            files,
            state: Mutex::default(),
            has_work: Condvar::new(),
            has_finished: AtomicBool::new(false),
            waker: Waker::new()?,
        }));
        threads.spawn(&mut threads.0.lock())?;
        Ok(threads)
    }

    fn spawn(&self, state: &mut State) -> io::Result<()> {
        let shared = self.0.clone();
        let thread = std::thread::Builder::new().name("store".into()).stack_size(256 << 10);
        state.threads.push(thread.spawn(move || shared.work())?);
        Ok(())
    }

    /// # Safety
    ///
    /// As for [`super::Disk::start`].
    pub unsafe fn start(&self, operation: Operation) {
        let mut state = self.0.lock();
        state.queued.push_back(operation);
        state.unfinished += 1;
        if state.threads.len() < state.unfinished.min(MAX_THREADS) {
            // If no thread can be started, the operation waits for an existing one.
            let _ = self.spawn(&mut state);
        }
        drop(state);
        self.0.has_work.notify_one();
    }

    pub fn reap(&self, finished: &mut Vec<Finished>) {
        if self.0.has_finished.load(Ordering::Acquire) {
            let mut state = self.0.lock();
            finished.append(&mut state.finished);
            self.0.has_finished.store(false, Ordering::Release);
            self.0.waker.clear();
        }
    }

    pub fn waker(&self) -> &Waker {
        &self.0.waker
    }
}

impl Drop for Threads {
    /// Waits for the threads, so that the files are closed and the store can be opened again.
    fn drop(&mut self) {
        let mut state = self.0.lock();
        state.is_stopping = true;
        let threads = std::mem::take(&mut state.threads);
        drop(state);
        self.0.has_work.notify_all();
        for thread in threads {
            // A thread that panicked has said so.
            let _ = thread.join();
        }
    }
}
