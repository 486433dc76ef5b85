//! Where operations run: at once for a store in RAM, and otherwise in batches on a thread.

mod batch;
mod thread;

use std::io;

pub(super) use self::batch::{Batch, Ticket};
use self::thread::StoreThread;
use super::Error;
use super::execute::execute;
use super::operation::{Operation, Outcome};
use super::subsystem::Reply;
use crate::poller::Waker;
use crate::store::{CacheEpoch, Identity, Lba, MemoryStore, Store};

enum Place {
    Inline(MemoryStore),
    Thread(StoreThread),
    /// The thread's batches without the thread: each runs when a simulation asks for it.
    #[cfg(any(test, feature = "simulation"))]
    Stepped(Box<dyn Store>, Batch),
}

/// Runs operations in the order that they are submitted.
pub(super) struct Backend {
    pub identity: Identity,
    /// The epoch that hosts are told. The store's own may be ahead, until a batch comes back.
    pub epoch: CacheEpoch,
    place: Place,
}

impl Backend {
    pub fn inline(store: MemoryStore) -> Self {
        Self {
            identity: store.identity().clone(),
            epoch: store.epoch(),
            place: Place::Inline(store),
        }
    }

    pub fn threaded(store: Box<dyn Store>) -> io::Result<Self> {
        let (identity, epoch) = (store.identity().clone(), store.epoch());
        Ok(Self { identity, epoch, place: Place::Thread(StoreThread::spawn(store)?) })
    }

    #[cfg(any(test, feature = "simulation"))]
    pub fn stepped(store: Box<dyn Store>) -> Self {
        let (identity, epoch) = (store.identity().clone(), store.epoch());
        Self { identity, epoch, place: Place::Stepped(store, Batch::default()) }
    }

    #[cfg(any(test, feature = "simulation"))]
    pub fn is_busy(&self) -> bool {
        matches!(&self.place, Place::Stepped(_, batch) if !batch.is_empty())
    }

    /// Readable when [`Self::finished`] has a batch. The caller clears it.
    pub fn waker(&self) -> Option<Waker> {
        match &self.place {
            Place::Thread(thread) => Some(thread.waker().clone()),
            _ => None,
        }
    }

    /// Whether another I/O command may be submitted. One without data always may.
    pub fn has_room(&self) -> bool {
        match &self.place {
            Place::Inline(_) => true,
            Place::Thread(thread) => thread.has_room(),
            #[cfg(any(test, feature = "simulation"))]
            Place::Stepped(_, batch) => !batch.is_full(),
        }
    }

    /// Takes a hint of where the next operations start. A batch needs none.
    pub fn foresee(&self, firsts: impl Iterator<Item = Lba>) {
        if let Place::Inline(store) = &self.place {
            store.foresee(firsts);
        }
    }

    /// Returns the outcome if it is known at once, with a read's data in `reply`'s buffer.
    pub fn submit(
        &mut self,
        ticket: Ticket,
        operation: Operation,
        data: &mut [u8],
        reply: &mut impl Reply,
    ) -> Option<Outcome> {
        match &mut self.place {
            Place::Inline(store) => {
                let buffer = match operation.is_read() {
                    true => reply.buffer(operation.length),
                    false => &mut data[..operation.length],
                };
                Some(execute(store, &operation, buffer))
            }
            Place::Thread(thread) => {
                thread.push(ticket, operation, data);
                None
            }
            #[cfg(any(test, feature = "simulation"))]
            Place::Stepped(_, batch) => {
                batch.push(ticket, operation, data);
                None
            }
        }
    }

    /// Starts what has been submitted.
    pub fn dispatch(&mut self) {
        if let Place::Thread(thread) = &mut self.place {
            thread.dispatch();
        }
    }

    /// A batch that is done. Give it back with [`Self::recycle`].
    pub fn finished(&mut self) -> Result<Option<Batch>, Error> {
        match &mut self.place {
            Place::Inline(_) => Ok(None),
            Place::Thread(thread) => thread.finished(),
            #[cfg(any(test, feature = "simulation"))]
            Place::Stepped(store, batch) => {
                batch.execute(&mut **store);
                if batch.needs_sync() && store.sync().is_err() {
                    batch.fail_syncs();
                }
                Ok((!batch.is_empty()).then(|| std::mem::take(batch)))
            }
        }
    }

    pub fn recycle(&mut self, batch: Batch) {
        if let Place::Thread(thread) = &mut self.place {
            thread.recycle(batch);
        }
    }

    /// Frees the buffers if they have not been used since the last call.
    pub fn shrink_if_idle(&mut self) {
        if let Place::Thread(thread) = &mut self.place {
            thread.shrink_if_idle();
        }
    }

    pub fn close(self) -> Result<(), Error> {
        match self.place {
            Place::Thread(thread) => thread.close(),
            _ => Ok(()),
        }
    }
}
