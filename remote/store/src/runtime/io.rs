//! How tasks use the disk.
//!
//! A task starts a batch of operations and waits for all of them, so it has none in flight while it
//! runs. Nothing cancels a task, and the executor waits for the disk before it drops any. That is
//! what keeps a batch's memory alive.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io;
use std::ops::Range;
use std::ptr::NonNull;
use std::rc::Rc;
use std::task::Poll;

use super::Scheduler;
use crate::Error;
use crate::disk::{Area, Disk, Finished, Kind, Operation};

/// One read or write of a batch.
#[derive(Debug)]
pub(crate) struct Transfer {
    pub area: Area,
    pub offset: u64,
    /// Its part of the batch's buffer.
    pub bytes: Range<usize>,
    /// Set if it failed.
    pub error: Option<Error>,
}

impl Transfer {
    pub fn new(area: Area, offset: u64, bytes: Range<usize>) -> Self {
        Self { area, offset, bytes, error: None }
    }

    /// Takes the first failure of a batch, if any.
    pub fn outcome(transfers: &mut [Self]) -> Result<(), Error> {
        transfers.iter_mut().find_map(|transfer| transfer.error.take()).map_or(Ok(()), Err)
    }
}

/// The operations that one task waits for.
#[derive(Default)]
struct Batch {
    unfinished: usize,
    /// The failures, each with its operation's index.
    errors: Vec<(usize, io::Error)>,
}

/// The disk, as `async` operations for tasks.
pub(crate) struct Io {
    disk: Box<dyn Disk>,
    scheduler: Rc<Scheduler>,
    /// Each task's batch, by the task's number.
    batches: RefCell<Vec<Batch>>,
    in_flight: Cell<usize>,
    finished: RefCell<Vec<Finished>>,
}

impl Io {
    pub(super) fn new(disk: Box<dyn Disk>, scheduler: Rc<Scheduler>) -> Self {
        let (batches, finished) = Default::default();
        Self { disk, scheduler, batches, in_flight: Cell::new(0), finished }
    }

    pub(super) fn disk(&self) -> &dyn Disk {
        &*self.disk
    }

    pub fn is_busy(&self) -> bool {
        self.in_flight.get() > 0
    }

    /// Wakes the tasks whose batches have ended.
    pub(super) fn reap(&self, wait: bool) {
        let mut finished = self.finished.borrow_mut();
        let mut batches = self.batches.borrow_mut();
        self.disk.reap(wait, &mut finished);
        self.in_flight.set(self.in_flight.get() - finished.len());
        for Finished { token, result } in finished.drain(..) {
            let task = (token >> 32) as usize;
            let index = token as u32 as usize;
            let batch = &mut batches[task];
            if let Err(error) = result {
                batch.errors.push((index, error));
            }
            batch.unfinished -= 1;
            if batch.unfinished == 0 {
                self.scheduler.wake(task);
            }
        }
    }

    /// Adds an operation to the current task's batch.
    ///
    /// # Safety
    ///
    /// `memory` stays valid and reserved for the operation, and the next thing that the task awaits
    /// is [`Self::finish`].
    unsafe fn start(&self, kind: Kind, area: Area, bytes: Range<u64>, memory: NonNull<u8>) {
        let task = self.scheduler.current.get();
        let mut batches = self.batches.borrow_mut();
        if batches.len() <= task {
            batches.resize_with(task + 1, Batch::default);
        }
        let token = (task << 32 | batches[task].unfinished) as u64;
        batches[task].unfinished += 1;
        self.in_flight.set(self.in_flight.get() + 1);
        // SAFETY: the task does not go on until this is reaped, and is not dropped before that.
        unsafe { self.disk.start(Operation { token, kind, area, bytes, memory }) }
    }

    /// Waits for the current task's batch, and returns its failures.
    async fn finish(&self) -> Vec<(usize, io::Error)> {
        let task = self.scheduler.current.get();
        poll_fn(|_| match self.batches.borrow_mut().get_mut(task) {
            Some(batch) if batch.unfinished > 0 => Poll::Pending,
            Some(batch) => Poll::Ready(std::mem::take(&mut batch.errors)),
            None => Poll::Ready(Vec::new()),
        })
        .await
    }

    fn error(&self, kind: Kind, area: Area, offset: u64, source: io::Error) -> Error {
        let action = match kind {
            Kind::Read => "read",
            Kind::Write => "write",
            Kind::Sync => "sync",
            Kind::Reserve => "extend",
            Kind::Discard => "discard part of",
            Kind::Truncate => "truncate",
        };
        Error::from_io(action, self.disk.locate(area, offset).0, source)
    }

    /// # Safety
    ///
    /// Every transfer lies within `memory`, which is borrowed as `kind` needs until this ends.
    async unsafe fn transfer(&self, kind: Kind, memory: NonNull<u8>, transfers: &mut [Transfer]) {
        for Transfer { area, offset, bytes, .. } in &*transfers {
            let range = *offset..offset + bytes.len() as u64;
            // SAFETY: the caller vouches for the memory, and `finish` comes next.
            unsafe { self.start(kind, *area, range, memory.add(bytes.start)) }
        }
        for (index, source) in self.finish().await {
            let transfer = &mut transfers[index];
            transfer.error = Some(self.error(kind, transfer.area, transfer.offset, source));
        }
    }

    /// Does the reads concurrently, and leaves any error in its transfer. Their parts of `buffer`
    /// must be in order, and not overlap.
    pub async fn read_all(&self, buffer: &mut [u8], transfers: &mut [Transfer]) {
        let bounds = transfers.iter().flat_map(|it| [it.bytes.start, it.bytes.end]);
        assert!(bounds.chain([buffer.len()]).is_sorted());
        // SAFETY: each has a part of the buffer to itself, as was just checked.
        unsafe { self.transfer(Kind::Read, NonNull::from(buffer).cast(), transfers) }.await;
    }

    /// Does the writes concurrently, and leaves any error in its transfer.
    pub async fn write_all(&self, buffer: &[u8], transfers: &mut [Transfer]) {
        assert!(transfers.iter().all(|transfer| buffer.get(transfer.bytes.clone()).is_some()));
        // SAFETY: each lies within the buffer, which a write only reads.
        unsafe { self.transfer(Kind::Write, NonNull::from(buffer).cast(), transfers) }.await;
    }

    pub async fn read(&self, area: Area, offset: u64, buffer: &mut [u8]) -> Result<(), Error> {
        let mut transfers = [Transfer::new(area, offset, 0..buffer.len())];
        self.read_all(buffer, &mut transfers).await;
        Transfer::outcome(&mut transfers)
    }

    pub async fn write(&self, area: Area, offset: u64, buffer: &[u8]) -> Result<(), Error> {
        let mut transfers = [Transfer::new(area, offset, 0..buffer.len())];
        self.write_all(buffer, &mut transfers).await;
        Transfer::outcome(&mut transfers)
    }

    /// Does an operation that transfers no data on each of `areas`, concurrently.
    async fn control(&self, kind: Kind, areas: &[Area], bytes: Range<u64>) -> Result<(), Error> {
        for &area in areas {
            // SAFETY: no kind that comes here uses memory, and `finish` comes next.
            unsafe { self.start(kind, area, bytes.clone(), NonNull::dangling()) }
        }
        match self.finish().await.pop() {
            Some((index, source)) => Err(self.error(kind, areas[index], bytes.start, source)),
            None => Ok(()),
        }
    }

    pub async fn sync(&self, areas: &[Area]) -> Result<(), Error> {
        self.control(Kind::Sync, areas, 0..0).await
    }

    pub async fn reserve(&self, areas: &[Area], bytes: Range<u64>) -> Result<(), Error> {
        self.control(Kind::Reserve, areas, bytes).await
    }

    pub async fn discard(&self, bytes: Range<u64>) -> Result<(), Error> {
        self.control(Kind::Discard, &[Area::Data], bytes).await
    }

    pub async fn truncate(&self, areas: &[Area], length: u64) -> Result<(), Error> {
        self.control(Kind::Truncate, areas, length..length).await
    }
}
