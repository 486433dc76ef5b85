//! Gives operations to the store, and turns its results into NVMe statuses.
//!
//! A store in RAM finishes each operation at once. One on a disk finishes it later.

use std::os::fd::BorrowedFd;

use vhost_nvme_spec::{Command, Status};
use vhost_nvme_store::{
    Action, Blocks, CacheEpoch, Completion, Fault, Identity, Lba, MemoryStore, Store,
};
use vhost_nvme_transport::extension;
use vhost_nvme_transport::fabrics::{Binding, Outcome, Reply};

use crate::Error;
use crate::operation::Operation;
use crate::protection::{Failure, Protection};

// The store's results go to the host as they are, so it must mean by them what the extension does.
const _: () = assert!(extension::STAMPS == vhost_nvme_store::STAMPS);
const _: () = assert!(extension::IS_ROLLED_BACK == vhost_nvme_store::IS_ROLLED_BACK);
const _: () = assert!(extension::NO_CHUNKS == vhost_nvme_store::NO_CHUNKS);

/// A command, and the queue that it came from.
#[derive(Clone, Copy)]
pub(crate) struct QueueCommand {
    pub binding: Binding,
    pub command: Command,
}

/// How to check the PI of the blocks that a read returns.
#[derive(Clone, Copy)]
struct ReadChecks {
    first: Lba,
    protection: Protection,
}

/// What is needed to answer an operation, once the store has finished it.
#[derive(Clone, Copy)]
pub(crate) struct Pending {
    pub source: QueueCommand,
    /// The bytes that it holds while the store has it.
    pub length: usize,
    /// Whether it must be durable before it is answered.
    pub sync: bool,
    /// Present if it is a read.
    read: Option<ReadChecks>,
    /// The status for a failure of the disk.
    media_error: Status,
}

impl Pending {
    fn new(source: QueueCommand, operation: &Operation) -> Self {
        let (read, media_error) = match &operation.request.action {
            Action::Read(blocks) => (
                Some(ReadChecks { first: blocks.start, protection: operation.protection }),
                Status::UNRECOVERED_READ_ERROR,
            ),
            Action::Seek { .. } => (None, Status::UNRECOVERED_READ_ERROR),
            _ => (None, Status::WRITE_FAULT),
        };
        Self { source, length: operation.length, sync: operation.request.sync, read, media_error }
    }

    /// Turns the store's result into the command's. `check` checks the PI of what was read.
    fn outcome(
        &self,
        result: Result<u64, Fault>,
        check: impl FnOnce(Lba, Protection) -> Result<(), Failure>,
    ) -> Outcome {
        match (result, self.read) {
            (Ok(_), Some(ReadChecks { first, protection })) => match check(first, protection) {
                Ok(()) => Outcome::default(),
                Err(failure) => Outcome::at_block(failure.status(), failure.index),
            },
            (Ok(result), None) => Outcome::success(result),
            (Err(Fault::Unreadable(lba)), Some(ReadChecks { first, .. })) => {
                Outcome::at_block(self.media_error, lba.0 - first.0)
            }
            (Err(Fault::Denied), _) => Status::ACCESS_DENIED.into(),
            (Err(Fault::Superseded { epoch, by_another_holder }), _) => {
                let holder = if by_another_holder { extension::ANOTHER_HOLDER } else { 0 };
                Outcome { status: Status::ACCESS_DENIED, result: epoch | holder }
            }
            (Err(Fault::RolledBack), _) => extension::ROLLED_BACK.into(),
            (Err(Fault::LongestRun(result)), _) => {
                Outcome { status: Status::CAPACITY_EXCEEDED, result }
            }
            (Err(Fault::Full), None) => Status::CAPACITY_EXCEEDED.into(),
            (Err(_), _) => self.media_error.into(),
        }
    }
}

/// The two kinds of store.
enum AnyStore {
    Memory(Box<MemoryStore>),
    Disk {
        store: Box<dyn Store>,
        /// The operations that the store has, by the identifiers that it gave them.
        in_flight: Vec<Option<Pending>>,
    },
}

/// The store, and the operations that it has not finished.
pub(crate) struct Backend {
    pub identity: Identity,
    /// The cache epoch that hosts are told. The store's own changes first when it loses unflushed
    /// writes, and the subsystem updates this as it ends every association.
    pub epoch: CacheEpoch,
    store: AnyStore,
}

impl Backend {
    pub fn in_memory(store: MemoryStore) -> Self {
        let (identity, epoch) = (store.identity().clone(), store.epoch());
        Self { identity, epoch, store: AnyStore::Memory(Box::new(store)) }
    }

    pub fn on_disk(store: Box<dyn Store>) -> Self {
        let (identity, epoch) = (store.identity().clone(), store.epoch());
        Self { identity, epoch, store: AnyStore::Disk { store, in_flight: Vec::new() } }
    }

    fn disk(&self) -> Option<&dyn Store> {
        match &self.store {
            AnyStore::Memory(_) => None,
            AnyStore::Disk { store, .. } => Some(&**store),
        }
    }

    /// Whether the disk has work that [`Self::advance`] has yet to take in.
    #[cfg(any(test, feature = "simulation"))]
    pub fn is_busy(&self) -> bool {
        self.disk().is_some_and(Store::is_busy)
    }

    /// Call [`Self::advance`] whenever one of these is readable.
    pub fn descriptors(&self) -> Vec<BorrowedFd<'_>> {
        self.disk().map(Store::descriptors).unwrap_or_default()
    }

    /// Whether another I/O command may be submitted. One without data always may.
    pub fn has_room(&self) -> bool {
        self.disk().is_none_or(Store::has_room)
    }

    /// Takes a hint of where the next operations start. Only RAM is fast enough to need one.
    pub fn prefetch(&self, firsts: impl Iterator<Item = Lba>) {
        if let AnyStore::Memory(store) = &self.store {
            store.foresee(firsts);
        }
    }

    /// Starts an operation. If it ends at once, this returns its outcome, and a read's data is in
    /// `reply`'s buffer. The caller has already checked a write's PI.
    pub fn submit(
        &mut self,
        source: QueueCommand,
        operation: Operation,
        data: &mut [u8],
        reply: &mut dyn Reply,
    ) -> Option<Outcome> {
        let (pending, geometry) = (Pending::new(source, &operation), self.identity.geometry);
        match &mut self.store {
            AnyStore::Memory(store) => {
                let buffer =
                    if operation.is_read() { reply.buffer(operation.length) } else { data };
                let result = store.execute(&operation.request, buffer);
                Some(pending.outcome(result, |first, it| it.check(geometry, first, buffer)))
            }
            AnyStore::Disk { store, in_flight } => {
                let id = store.submit(operation.request, data).0;
                in_flight.resize(in_flight.len().max(id + 1), None);
                in_flight[id] = Some(pending);
                None
            }
        }
    }

    /// Starts what has been submitted. Says whether any operation has ended already.
    pub fn dispatch(&mut self) -> bool {
        let AnyStore::Disk { store, .. } = &mut self.store else { return false };
        store.dispatch()
    }

    /// Lets the store work. Returns its epoch, if that is no longer the one that hosts are told.
    pub fn advance(&mut self) -> Option<CacheEpoch> {
        let AnyStore::Disk { store, .. } = &mut self.store else { return None };
        store.advance();
        Some(store.epoch()).filter(|&epoch| epoch != self.epoch)
    }

    /// Hands over the operations that have ended, each with the blocks that it returns.
    pub fn collect(&mut self, mut deliver: impl FnMut(Pending, Outcome, Blocks<'_>)) {
        let AnyStore::Disk { store, in_flight } = &mut self.store else { return };
        store.collect(&mut |Completion { id, result, blocks }| {
            let pending = in_flight[id.0].take().expect("each request ends once");
            let outcome = pending.outcome(result, |first, it| it.check_separate(first, blocks));
            deliver(pending, outcome, if outcome.is_success() { blocks } else { Blocks::NONE });
        });
    }

    pub fn tick(&mut self) {
        if let AnyStore::Disk { store, .. } = &mut self.store {
            store.tick();
        }
    }

    pub fn close(self) -> Result<(), Error> {
        match self.store {
            AnyStore::Memory(_) => Ok(()),
            AnyStore::Disk { store, .. } => Ok(store.close()?),
        }
    }
}
