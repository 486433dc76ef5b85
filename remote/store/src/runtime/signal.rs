//! How tasks wait for each other.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::rc::Rc;
use std::task::Poll;

use super::{Runtime, Scheduler};

/// A condition variable for tasks.
pub(crate) struct Signal {
    scheduler: Rc<Scheduler>,
    waiting: RefCell<Vec<usize>>,
}

impl Signal {
    pub(super) fn new(scheduler: Rc<Scheduler>) -> Self {
        Self { scheduler, waiting: RefCell::default() }
    }

    /// Waits until `condition` holds. Whatever makes it hold must call [`Self::notify`].
    pub async fn until(&self, mut condition: impl FnMut() -> bool) {
        poll_fn(|_| {
            if condition() {
                return Poll::Ready(());
            }
            self.waiting.borrow_mut().push(self.scheduler.current.get());
            Poll::Pending
        })
        .await;
    }

    pub fn notify(&self) {
        for task in self.waiting.borrow_mut().drain(..) {
            self.scheduler.wake(task);
        }
    }
}

/// A mutex for tasks, which can be held across an `await`.
pub(crate) struct Lock {
    is_held: Cell<bool>,
    released: Signal,
}

impl Lock {
    pub fn new(runtime: &Runtime) -> Self {
        Self { is_held: Cell::new(false), released: runtime.signal() }
    }

    pub async fn acquire(&self) -> LockGuard<'_> {
        self.released.until(|| !self.is_held.get()).await;
        self.is_held.set(true);
        LockGuard(self)
    }
}

pub(crate) struct LockGuard<'a>(&'a Lock);

impl Drop for LockGuard<'_> {
    fn drop(&mut self) {
        self.0.is_held.set(false);
        self.0.released.notify();
    }
}
