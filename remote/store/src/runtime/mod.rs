//! Runs a store's tasks on its caller's thread.
//!
//! A task is an `async` function that waits for the disk or for a [`Signal`], and for nothing else.
//! It reads no clock and runs until it waits, so one seed replays a simulation, and state that is
//! shared between tasks needs no lock: it changes under a task only across an `await`.

mod io;
mod signal;

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Waker};

pub(crate) use self::io::{Io, Transfer};
pub(crate) use self::signal::{Lock, LockGuard, Signal};
use crate::buffer::BufferPool;
use crate::disk::Disk;

type Task = Pin<Box<dyn Future<Output = ()>>>;

/// Which tasks are to run.
#[derive(Default)]
struct Scheduler {
    current: Cell<usize>,
    ready: RefCell<VecDeque<usize>>,
    /// For each task, whether it is in `ready`.
    is_ready: RefCell<Vec<bool>>,
    spawned: RefCell<Vec<Task>>,
}

impl Scheduler {
    /// Queues a task to run. Waking one needlessly is harmless, since each checks again what it
    /// waits for.
    fn wake(&self, task: usize) {
        if !std::mem::replace(&mut self.is_ready.borrow_mut()[task], true) {
            self.ready.borrow_mut().push_back(task);
        }
    }
}

/// What tasks use to spawn other tasks, to wait, and to do I/O.
pub(crate) struct Runtime {
    scheduler: Rc<Scheduler>,
    pub io: Io,
    pub buffers: BufferPool,
}

impl Runtime {
    pub fn spawn(&self, task: impl Future<Output = ()> + 'static) {
        self.scheduler.spawned.borrow_mut().push(Box::pin(task));
    }

    pub fn signal(&self) -> Signal {
        Signal::new(self.scheduler.clone())
    }

    pub fn disk(&self) -> &dyn Disk {
        self.io.disk()
    }

    /// Wakes every task, so that each checks again what it waits for.
    pub fn wake_all(&self) {
        let count = self.scheduler.is_ready.borrow().len();
        for task in 0..count {
            self.scheduler.wake(task);
        }
    }
}

/// Owns the tasks, and polls those that are ready.
pub(crate) struct Executor {
    runtime: Rc<Runtime>,
    tasks: Vec<Option<Task>>,
}

impl Executor {
    pub fn new(disk: Box<dyn Disk>) -> Self {
        let scheduler = Rc::<Scheduler>::default();
        let io = Io::new(disk, scheduler.clone());
        let runtime = Rc::new(Runtime { scheduler, io, buffers: BufferPool::default() });
        Self { runtime, tasks: Vec::new() }
    }

    pub fn runtime(&self) -> &Rc<Runtime> {
        &self.runtime
    }

    /// Whether [`Self::advance`] has work, or will have.
    pub fn is_busy(&self) -> bool {
        let Scheduler { ready, spawned, .. } = &*self.runtime.scheduler;
        self.runtime.io.is_busy() || !ready.borrow().is_empty() || !spawned.borrow().is_empty()
    }

    /// Takes in what the disk has finished, runs tasks until all wait, and starts their I/O.
    pub fn advance(&mut self) {
        self.runtime.io.reap(false);
        self.run_ready();
    }

    /// Runs tasks until all wait, and starts their I/O.
    pub fn run_ready(&mut self) {
        let scheduler = self.runtime.scheduler.clone();
        loop {
            for task in scheduler.spawned.take() {
                let number = self.tasks.iter().position(Option::is_none).unwrap_or_else(|| {
                    self.tasks.push(None);
                    scheduler.is_ready.borrow_mut().push(false);
                    self.tasks.len() - 1
                });
                self.tasks[number] = Some(task);
                scheduler.wake(number);
            }
            let Some(number) = scheduler.ready.borrow_mut().pop_front() else { break };
            scheduler.is_ready.borrow_mut()[number] = false;
            scheduler.current.set(number);
            let Some(task) = &mut self.tasks[number] else { continue };
            if task.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_ready() {
                self.tasks[number] = None;
            }
        }
        self.runtime.disk().submit();
    }

    /// Runs every task until `task` has ended, sleeping while they wait for the disk.
    pub fn block_on<T: 'static>(&mut self, task: impl Future<Output = T> + 'static) -> T {
        let result = Rc::new(Cell::new(None));
        let slot = result.clone();
        self.runtime.spawn(async move { slot.set(Some(task.await)) });
        loop {
            self.run_ready();
            if let Some(result) = result.take() {
                return result;
            }
            assert!(self.runtime.io.is_busy(), "the store's tasks wait for each other");
            self.runtime.io.reap(true);
        }
    }
}

impl Drop for Executor {
    /// Waits for the operations in flight, since they use the tasks' memory.
    fn drop(&mut self) {
        while self.runtime.io.is_busy() {
            self.runtime.disk().submit();
            self.runtime.io.reap(true);
        }
        self.runtime.scheduler.spawned.take();
    }
}
