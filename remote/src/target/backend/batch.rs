//! Operations that go to the store's thread and come back together.

use std::ops::Range;

use vhost_nvme_spec::{Command, Status};

use crate::store::{CacheEpoch, Extent, Store};
use crate::target::execute::execute;
use crate::target::operation::{Action, Operation, Outcome};
use crate::target::subsystem::Binding;

/// A batch takes no more once it has this many bytes or operations.
const BYTES: usize = 512 << 10;
const OPERATIONS: usize = 256;

/// Says whose operation it is.
#[derive(Clone, Copy)]
pub(in crate::target) struct Ticket {
    pub binding: Binding,
    pub command: Command,
}

pub(in crate::target) struct Request {
    pub ticket: Ticket,
    pub operation: Operation,
    pub outcome: Outcome,
    bytes: Range<usize>,
}

#[derive(Default)]
pub(in crate::target) struct Batch {
    requests: Vec<Request>,
    /// Only ever grows, so that reads need not clear their part of it.
    buffer: Vec<u8>,
    extents: Vec<Extent>,
    /// The store's epoch when the batch was done.
    pub epoch: Option<CacheEpoch>,
}

/// Has the disk fetch all the entries at once, and then all the blocks that are to be read.
fn prefetch(requests: &[Request], store: &mut dyn Store) {
    let geometry = store.identity().geometry;
    let operations =
        requests.iter().map(|request| &request.operation).filter(|_| requests.len() > 1);
    operations
        .clone()
        .filter_map(|it| it.blocks(geometry))
        .for_each(|it| store.prefetch_entries(it));
    let reads = operations.filter(|operation| operation.is_read());
    reads.filter_map(|it| it.blocks(geometry)).for_each(|it| store.prefetch(it));
}

impl Batch {
    fn used(&self) -> usize {
        self.requests.last().map_or(0, |request| request.bytes.end)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    pub(super) fn is_full(&self) -> bool {
        self.used() >= BYTES || self.requests.len() >= OPERATIONS
    }

    pub(super) fn clear(&mut self) {
        self.requests.clear();
    }

    pub(super) fn push(&mut self, ticket: Ticket, operation: Operation, data: &[u8]) {
        let bytes = self.used()..self.used() + operation.length;
        if self.buffer.len() < bytes.end {
            self.buffer.resize(bytes.end, 0);
        }
        if !operation.is_read() {
            self.buffer[bytes.clone()].copy_from_slice(&data[..operation.length]);
        }
        self.requests.push(Request { ticket, operation, outcome: Outcome::default(), bytes });
    }

    /// Does everything but the sync. Neighbouring writes share their system calls, and once
    /// a read has waited for the disk, the others wait together.
    pub(super) fn execute(&mut self, store: &mut dyn Store) {
        let is_write = |request: &Request| matches!(request.operation.action, Action::Write(..));
        let (mut rest, mut has_prefetched) = (&mut self.requests[..], false);
        while let Some(length) =
            rest.chunk_by(|a, b| is_write(a) && is_write(b)).next().map(<[_]>::len)
        {
            if !has_prefetched && store.take_cold() {
                has_prefetched = true;
                prefetch(rest, store);
            }
            let group = rest.split_off_mut(..length).expect("the group is at the front");
            self.extents.clear();
            self.extents.extend(group.iter().filter_map(
                |request| match request.operation.action {
                    Action::Write(first, _) => Some(Extent { first, bytes: request.bytes.clone() }),
                    _ => None,
                },
            ));
            // If the group fails, each of its writes gets its own chance and its own status.
            let is_joint = group.len() > 1
                && group.iter().all(|request| request.operation.is_permitted(store, &[]));
            if !is_joint || store.write(&self.buffer, &self.extents).is_err() {
                for request in group {
                    let buffer = &mut self.buffer[request.bytes.clone()];
                    request.outcome = execute(store, &request.operation, buffer);
                }
            }
        }
    }

    pub(super) fn needs_sync(&self) -> bool {
        self.requests.iter().any(|request| request.operation.sync)
    }

    pub(super) fn fail_syncs(&mut self) {
        let waiting = self.requests.iter_mut().filter(|request| request.operation.sync);
        waiting.for_each(|request| request.outcome = Status::WRITE_FAULT.into());
    }

    /// Each request, with the data that it returns.
    pub fn results(&self) -> impl Iterator<Item = (&Request, &[u8])> {
        self.requests.iter().map(|request| {
            let returns = request.operation.is_read() && request.outcome.is_success();
            (request, if returns { &self.buffer[request.bytes.clone()] } else { &[][..] })
        })
    }
}
