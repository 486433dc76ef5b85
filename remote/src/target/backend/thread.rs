//! The thread that owns a durable store, and the event loop's end of it.

use std::io;
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, TryRecvError, sync_channel};
use std::thread::JoinHandle;
use std::time::Duration;

use super::{Batch, Ticket};
use crate::poller::Waker;
use crate::store::Store;
use crate::target::Error;
use crate::target::operation::Operation;

/// The most batches that the thread has at once. One more is being filled.
const BATCHES: usize = 3;

/// After this long without work, the store does its housekeeping.
const IDLE: Duration = Duration::from_secs(2);

pub(super) struct StoreThread {
    filling: Batch,
    empty: Vec<Batch>,
    used_lately: bool,
    /// Dropping it ends the thread.
    work: Option<SyncSender<Batch>>,
    done: Receiver<Batch>,
    waker: Waker,
    thread: Option<JoinHandle<Box<dyn Store>>>,
}

/// The thread's way back to the event loop.
struct Return {
    done: Option<SyncSender<Batch>>,
    waker: Waker,
}

impl Return {
    fn send(&self, mut batch: Batch, store: &dyn Store) {
        batch.epoch = Some(store.epoch());
        if self.done.as_ref().is_some_and(|done| done.send(batch).is_ok()) {
            self.waker.wake();
        }
    }
}

impl Drop for Return {
    /// Lets the event loop notice a panic.
    fn drop(&mut self) {
        self.done = None;
        self.waker.wake();
    }
}

fn serve(store: &mut dyn Store, work: &Receiver<Batch>, back: &Return) {
    let mut unsynced = Vec::with_capacity(BATCHES);
    let mut patience = IDLE;
    loop {
        let first = match work.recv_timeout(patience) {
            Ok(batch) => batch,
            Err(RecvTimeoutError::Disconnected) => return,
            Err(RecvTimeoutError::Timeout) => {
                patience = if store.rest() { Duration::ZERO } else { Duration::MAX };
                continue;
            }
        };
        patience = IDLE;
        // The batches that are waiting already share one sync.
        for mut batch in [first].into_iter().chain(work.try_iter()).take(BATCHES) {
            batch.execute(store);
            if batch.needs_sync() { unsynced.push(batch) } else { back.send(batch, store) }
        }
        let failed = !unsynced.is_empty() && store.sync().is_err();
        for mut batch in unsynced.drain(..) {
            if failed {
                batch.fail_syncs();
            }
            back.send(batch, store);
        }
    }
}

impl StoreThread {
    pub fn spawn(mut store: Box<dyn Store>) -> io::Result<Self> {
        let (work, inbox) = sync_channel(BATCHES);
        let (outbox, done) = sync_channel(BATCHES);
        let waker = Waker::new()?;
        let back = Return { done: Some(outbox), waker: waker.clone() };
        let thread = std::thread::Builder::new().name("store".into()).spawn(move || {
            serve(&mut *store, &inbox, &back);
            store
        })?;
        Ok(Self {
            filling: Batch::default(),
            empty: (0..BATCHES).map(|_| Batch::default()).collect(),
            used_lately: false,
            work: Some(work),
            done,
            waker,
            thread: Some(thread),
        })
    }

    pub fn waker(&self) -> &Waker {
        &self.waker
    }

    pub fn has_room(&self) -> bool {
        !self.filling.is_full()
    }

    pub fn push(&mut self, ticket: Ticket, operation: Operation, data: &[u8]) {
        self.filling.push(ticket, operation, data);
        if self.filling.is_full() {
            self.dispatch();
        }
    }

    pub fn dispatch(&mut self) {
        if !self.filling.is_empty()
            && let Some(work) = &self.work
            && let Some(empty) = self.empty.pop()
        {
            self.used_lately = true;
            // If the thread is gone, `finished` says so.
            let _ = work.send(std::mem::replace(&mut self.filling, empty));
        }
    }

    pub fn finished(&mut self) -> Result<Option<Batch>, Error> {
        match self.done.try_recv() {
            Ok(batch) => Ok(Some(batch)),
            Err(TryRecvError::Empty) => Ok(None),
            Err(TryRecvError::Disconnected) => Err(Error::StoreStopped),
        }
    }

    pub fn recycle(&mut self, mut batch: Batch) {
        batch.clear();
        self.empty.push(batch);
        if self.filling.is_full() {
            self.dispatch();
        }
    }

    pub fn shrink_if_idle(&mut self) {
        if !std::mem::take(&mut self.used_lately) && self.filling.is_empty() {
            self.filling = Batch::default();
            self.empty.fill_with(Batch::default);
        }
    }

    fn stop(&mut self) -> Option<Box<dyn Store>> {
        self.work = None;
        self.thread.take()?.join().ok()
    }

    pub fn close(mut self) -> Result<(), Error> {
        Ok(self.stop().ok_or(Error::StoreStopped)?.close()?)
    }
}

impl Drop for StoreThread {
    /// Waits for the thread, so that the store can be opened again at once.
    fn drop(&mut self) {
        self.stop();
    }
}
