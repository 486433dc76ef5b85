//! The changes to the map since the last checkpoint, in order and in two copies.
//!
//! A record is appended only once its blocks are written, and is in the page cache before its
//! request completes. So every record is valid after a kill. After a power cut, only those up to
//! the *mark* are, which a flush moves on once their blocks are durable. Recovery never has to read
//! a block.

mod layout;
mod replay;

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;

use zerocopy::IntoBytes;

pub(crate) use self::layout::{INITIAL_BYTES, file_offset, record_salt};
use self::layout::{MARKS, STRIPE, capacity_of, file_length, mark_salt};
pub(crate) use self::replay::{Replay, Strictness, replay};
use crate::Error;
use crate::disk::Area;
use crate::format::{Entry, Key, Mark, PAGE, Position, RecordHeader, RecordKind, Salt};
use crate::head::{Head, write_copies};
use crate::runtime::{Lock, Runtime, Signal, Transfer};

const HEADER: usize = size_of::<RecordHeader>();

/// The part of one generation's records that is in memory: from the start of the first page that is
/// still to be written, to their end.
struct Tail {
    start: Position,
    bytes: Vec<u8>,
}

impl Tail {
    fn end(&self) -> Position {
        Position { offset: self.start.offset + self.bytes.len() as u64, ..self.start }
    }

    /// Forgets the whole pages before `offset`.
    fn forget_before(&mut self, offset: u64) {
        let count = (offset - self.start.offset) as usize / PAGE * PAGE;
        self.bytes.drain(..count);
        self.start.offset += count as u64;
    }
}

/// The buffers of one round of writes, which are kept for the next.
#[derive(Default)]
struct Scratch {
    pages: Vec<u8>,
    transfers: Vec<Transfer>,
}

/// Appends records in memory, and has two tasks that write them and sync them.
pub(crate) struct Journal {
    runtime: Rc<Runtime>,
    head: Rc<Head>,
    salt: Salt,
    /// The superblock's count of openings, which each new record carries.
    opening: Cell<u32>,
    /// The tail of each generation that is not fully written. The last is the current generation's.
    tails: RefCell<VecDeque<Tail>>,
    /// The bytes that each generation has room for.
    capacity: Cell<u64>,
    growing: Lock,
    /// How far the records have been written, how far they are durable, and how far a flush waits
    /// for them to be.
    written: Cell<Position>,
    durable: Cell<Position>,
    wanted: Cell<Position>,
    appended: Signal,
    write_ended: Signal,
    flush_wanted: Signal,
    flush_ended: Signal,
}

impl Journal {
    /// Makes a journal that continues where a replay ended. It takes records only after
    /// [`Self::resume`].
    pub fn new(runtime: Rc<Runtime>, head: Rc<Head>, replay: &mut Replay) -> Self {
        Self {
            salt: head.superblock().salt(),
            opening: Cell::new(0),
            tails: RefCell::new(std::mem::take(&mut replay.tails)),
            capacity: Cell::new(capacity_of(runtime.disk().length(Area::Journal))),
            growing: Lock::new(&runtime),
            written: Cell::new(replay.end),
            durable: Cell::new(replay.durable),
            wanted: Cell::default(),
            appended: runtime.signal(),
            write_ended: runtime.signal(),
            flush_wanted: runtime.signal(),
            flush_ended: runtime.signal(),
            runtime,
            head,
        }
    }

    /// Where the next record goes.
    pub fn end(&self) -> Position {
        self.tails.borrow().back().expect("there is a current generation").end()
    }

    /// Makes all that was replayed durable, in both copies. After a failed sync the page cache may
    /// hold bytes that the medium will never get, so they are written again.
    pub async fn resume(&self, opening: u32) -> Result<(), Error> {
        if self.capacity.get() == 0 {
            self.runtime.io.reserve(&[Area::Journal], 0..INITIAL_BYTES).await?;
            self.capacity.set(capacity_of(INITIAL_BYTES));
        }
        let end = self.end();
        let mut scratch = Scratch::default();
        self.head.sync(&[Area::Data]).await?;
        while self.write_tail(&mut scratch).await? < end {}
        self.write_mark(end).await?;
        self.head.sync(&[Area::Journal]).await?;
        self.durable.set(end);
        self.opening.set(opening);
        Ok(())
    }

    /// Whether a record with this many entries fits, and still leaves room for the record that ends
    /// the generation.
    pub fn has_room(&self, entries: usize) -> bool {
        self.end().offset + (2 * HEADER + entries * size_of::<Entry>()) as u64
            <= self.capacity.get()
    }

    /// Makes room for more records, unless another task has just done so.
    pub async fn grow(&self) -> Result<(), Error> {
        let capacity = self.capacity.get();
        let _growing = self.growing.acquire().await;
        if self.capacity.get() == capacity {
            let bytes = file_length(capacity)..file_length(capacity + STRIPE);
            self.runtime.io.reserve(&[Area::Journal], bytes).await?;
            self.capacity.set(capacity + STRIPE);
        }
        Ok(())
    }

    fn append(&self, kind: RecordKind, key: Key, count: usize, entries: &[Entry]) {
        let position = self.end();
        let mut tails = self.tails.borrow_mut();
        let bytes = &mut tails.back_mut().expect("there is a current generation").bytes;
        let start = bytes.len();
        let opening = self.opening.get();
        let header = RecordHeader { check: 0, opening, key: key.0, count: count as u32, kind };
        bytes.extend_from_slice(header.as_bytes());
        bytes.extend_from_slice(entries.as_bytes());
        let (check, covered) = bytes[start..].split_at_mut(4);
        check.copy_from_slice(&record_salt(self.salt, position).check(covered).to_le_bytes());
        self.appended.notify();
    }

    /// Appends a record that sets entries which lie in one leaf.
    pub fn set(&self, first: Key, entries: &[Entry]) {
        self.append(RecordKind::SET, first, entries.len(), entries);
    }

    /// Appends a record that makes entries vacant which lie in one leaf.
    pub fn clear(&self, first: Key, count: usize) {
        self.append(RecordKind::CLEAR, first, count, &[]);
    }

    /// Ends the current generation and starts the next. That overwrites the generation before the
    /// current one, whose checkpoint must therefore have ended.
    pub fn end_generation(&self) {
        self.append(RecordKind::END_OF_GENERATION, Key(0), 0, &[]);
        let start = Position::start_of(self.end().generation + 1);
        self.tails.borrow_mut().push_back(Tail { start, bytes: Vec::new() });
    }

    /// Waits until every record so far is in the page cache, and so survives a kill.
    pub async fn wait_written(&self) -> Result<(), Error> {
        let end = self.end();
        self.write_ended.until(|| self.written.get() >= end || self.head.is_stopped()).await;
        self.head.ensure_running()
    }

    /// Waits until every record so far, and its blocks, would survive a power cut.
    pub async fn flush(&self) -> Result<(), Error> {
        let end = self.end();
        self.wait_written().await?;
        self.wanted.set(self.wanted.get().max(end));
        self.flush_wanted.notify();
        self.flush_ended.until(|| self.durable.get() >= end || self.head.is_stopped()).await;
        self.head.ensure_running()
    }

    /// Writes the oldest tail to both copies, and returns how far that reaches.
    async fn write_tail(&self, scratch: &mut Scratch) -> Result<Position, Error> {
        let Scratch { pages, transfers } = scratch;
        pages.clear();
        transfers.clear();
        let (start, end, is_final) = {
            let tails = self.tails.borrow();
            pages.extend_from_slice(&tails[0].bytes);
            (tails[0].start, tails[0].end(), tails.len() > 1)
        };
        // Write whole pages. To write part of a page that is not cached, the kernel would first
        // read the rest.
        pages.resize(pages.len().next_multiple_of(PAGE), 0);
        let mut done = 0;
        while done < pages.len() {
            let position = Position { offset: start.offset + done as u64, ..start };
            let part = done..pages.len().min(done + (STRIPE - position.offset % STRIPE) as usize);
            done = part.end;
            let to_copy =
                |copy| Transfer::new(Area::Journal, file_offset(position, copy), part.clone());
            transfers.extend([0, 1].map(to_copy));
        }
        self.runtime.io.write_all(pages, transfers).await;
        Transfer::outcome(transfers)?;
        let mut tails = self.tails.borrow_mut();
        if is_final {
            tails.pop_front();
            return Ok(Position::start_of(end.generation + 1));
        }
        tails[0].forget_before(end.offset);
        Ok(end)
    }

    /// The task that writes records. Those that arrive during one write share the next.
    pub async fn write_records(&self) -> Result<(), Error> {
        let mut scratch = Scratch::default();
        loop {
            self.appended.until(|| self.end() > self.written.get() || self.head.is_stopped()).await;
            self.head.ensure_running()?;
            self.written.set(self.write_tail(&mut scratch).await?);
            self.write_ended.notify();
        }
    }

    /// Writes both copies of the mark, without a sync.
    async fn write_mark(&self, data_synced: Position) -> Result<(), Error> {
        let mark = Mark { data_synced, durable: self.durable.get(), ..Mark::default() };
        write_copies(&self.runtime, MARKS, mark_salt(self.salt).seal(mark).as_bytes()).await
    }

    /// The task that syncs. Flushes that arrive during one round share the next.
    pub async fn sync_records(&self) -> Result<(), Error> {
        loop {
            let is_due = || self.wanted.get() > self.durable.get() || self.head.is_stopped();
            self.flush_wanted.until(is_due).await;
            self.head.ensure_running()?;
            let written = self.written.get();
            self.head.sync(&[Area::Data]).await?;
            self.write_mark(written).await?;
            self.head.sync(&[Area::Journal]).await?;
            self.durable.set(written);
            self.flush_ended.notify();
            // Unless another round follows, mark these records as durable. A replay then takes a
            // gap in them for damage, and not for a write that a crash cut short.
            if self.wanted.get() <= written {
                self.write_mark(written).await?;
            }
        }
    }
}
