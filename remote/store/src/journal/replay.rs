//! Reading the journal back.

use std::collections::VecDeque;

use uuid::Uuid;
use zerocopy::FromBytes;

use super::layout::{MARKS, STRIPE, capacity_of, file_offset, mark_salt, record_salt};
use super::{HEADER, Tail};
use crate::Error;
use crate::changes::Changes;
use crate::disk::Area;
use crate::format::{
    Entry, Key, LEAF_ENTRIES, Mark, PAGE, Position, RecordHeader, RecordKind, State, Superblock,
};
use crate::head::read_copies;
use crate::runtime::Runtime;

const LONGEST_RECORD: usize = HEADER + LEAF_ENTRIES * size_of::<Entry>();

/// What to do about something that is damaged in every copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Strictness {
    /// Fail with an error, as a starting target does.
    Refuse,
    /// Go on without it, as a check or a repair does.
    Salvage,
}

/// What the journal holds beyond the last checkpoint.
#[derive(Default)]
pub(crate) struct Replay {
    /// One generation, or two if a checkpoint was under way.
    pub generations: Vec<Changes>,
    /// The position after the last valid record.
    pub end: Position,
    /// The records before this were durable already.
    pub durable: Position,
    /// The locations at which one copy is damaged, for messages.
    pub damaged: Vec<String>,
    /// Whether salvage has passed over records that no copy has.
    pub has_gap: bool,
    /// The records from the first that may not be durable in both copies. The journal writes them
    /// again.
    pub(super) tails: VecDeque<Tail>,
}

/// What one copy has at a position.
enum Found<'a> {
    Record(RecordHeader, &'a [u8]),
    Nothing,
    Unreadable,
}

/// As much of one copy of one generation as has been read.
#[derive(Default)]
struct JournalCopy {
    bytes: Vec<u8>,
    /// The numbers of the pages that could not be read.
    unreadable: Vec<usize>,
}

impl JournalCopy {
    async fn read_stripe(&mut self, runtime: &Runtime, offset: u64) {
        let start = self.bytes.len();
        self.bytes.resize(start + STRIPE as usize, 0);
        if runtime.io.read(Area::Journal, offset, &mut self.bytes[start..]).await.is_ok() {
            return;
        }
        for (index, page) in self.bytes[start..].chunks_exact_mut(PAGE).enumerate() {
            if runtime.io.read(Area::Journal, offset + (index * PAGE) as u64, page).await.is_err() {
                self.unreadable.push(start / PAGE + index);
            }
        }
    }

    fn is_readable(&self, start: usize, length: usize) -> bool {
        let pages = start / PAGE..(start + length).div_ceil(PAGE);
        !self.unreadable.iter().any(|page| pages.contains(page))
    }

    /// The record at `position`, if this copy has a valid one there.
    fn find(&self, superblock: &Superblock, position: Position) -> Found<'_> {
        let start = position.offset as usize;
        let rest = self.bytes.get(start..).unwrap_or_default();
        let Ok((header, _)) = RecordHeader::read_from_prefix(rest) else { return Found::Nothing };
        if !self.is_readable(start, HEADER) {
            return Found::Unreadable;
        }
        let key = Key(header.key);
        let count = header.count as usize;
        let is_in_leaf = count > 0 && count <= LEAF_ENTRIES - key.index() && key < Key::CLAIMS.end;
        let length = match header.kind {
            RecordKind::SET if is_in_leaf => HEADER + count * size_of::<Entry>(),
            RecordKind::CLEAR if is_in_leaf => HEADER,
            RecordKind::END_OF_GENERATION => HEADER,
            _ => return Found::Nothing,
        };
        if !self.is_readable(start, length) {
            return Found::Unreadable;
        }
        let is_current = position < superblock.opened_at || header.opening == superblock.opening;
        let salt = record_salt(superblock.salt(), position);
        match rest.get(..length) {
            Some(bytes) if is_current && salt.check(&bytes[4..]) == header.check => {
                Found::Record(header, bytes)
            }
            _ => Found::Nothing,
        }
    }
}

/// The state of a replay.
struct Replayer<'a> {
    runtime: &'a Runtime,
    superblock: &'a Superblock,
    strictness: Strictness,
    /// No record at or after this position is valid.
    limit: Position,
    /// The number of slots in the data area. A record that names a later one is damaged.
    slots: u64,
    replay: Replay,
}

impl Replayer<'_> {
    fn damage(&self, position: Position) -> Error {
        let place = self.runtime.disk().location(Area::Journal, file_offset(position, 0));
        Error::Damaged { what: "journal", place }
    }

    /// Adds a record to `changes`. Returns `None` if its entries are impossible.
    fn apply(&self, changes: &mut Changes, header: RecordHeader, bytes: &[u8]) -> Option<()> {
        let key = Key(header.key);
        if header.kind == RecordKind::SET {
            let entries = <[Entry]>::ref_from_bytes(&bytes[HEADER..]).ok()?;
            let mut slots = entries.iter().filter_map(Entry::slot);
            if key.is_block() && slots.any(|slot| slot.0 >= self.slots) {
                return None;
            }
            changes.set(key, entries);
        } else if header.kind == RecordKind::CLEAR {
            changes.clear(key, header.count as usize);
        }
        Some(())
    }

    /// Replays one generation. Returns whether the next one follows it.
    async fn generation(&mut self, generation: u64) -> Result<bool, Error> {
        let capacity = capacity_of(self.runtime.disk().length(Area::Journal)) as usize;
        let (mut copies, mut changes) = (<[JournalCopy; 2]>::default(), Changes::default());
        let mut tail = Tail { start: Position::start_of(generation), bytes: Vec::new() };
        let mut rewrite_from = None;
        let mut last_damaged = None;
        let mut has_ended = false;
        while !has_ended && tail.end() < self.limit {
            let position = tail.end();
            let loaded = copies[0].bytes.len();
            if loaded < capacity.min(tail.bytes.len() + LONGEST_RECORD) {
                for (number, copy) in (0..).zip(&mut copies) {
                    let stripe = Position { generation, offset: loaded as u64 };
                    copy.read_stripe(self.runtime, file_offset(stripe, number)).await;
                }
            }
            let is_durable = position < self.replay.durable;
            let found = copies.each_ref().map(|copy| copy.find(self.superblock, position));
            let bad_copy = found.iter().position(|it| !matches!(it, Found::Record(..)));
            let record = match found {
                [Found::Record(header, bytes), _] | [_, Found::Record(header, bytes)] => {
                    self.apply(&mut changes, header, bytes).map(|()| (header, bytes))
                }
                [Found::Unreadable, Found::Unreadable] => None,
                _ if is_durable => None,
                _ => break,
            };
            let Some((header, bytes)) = record else {
                if self.strictness == Strictness::Refuse {
                    return Err(self.damage(position));
                }
                self.replay.has_gap = true;
                has_ended = tail.bytes.len() >= capacity;
                // Every record's length is a multiple of this.
                tail.bytes.extend([0; 8]);
                continue;
            };
            if bad_copy.is_some() || !is_durable {
                rewrite_from.get_or_insert(position.offset);
            }
            if is_durable && let Some(copy) = bad_copy {
                let offset = file_offset(position, copy as u64);
                if last_damaged.replace(offset / STRIPE) != Some(offset / STRIPE) {
                    self.replay.damaged.push(self.runtime.disk().location(Area::Journal, offset));
                }
            }
            tail.bytes.extend_from_slice(bytes);
            has_ended = header.kind == RecordKind::END_OF_GENERATION;
        }
        self.replay.end = tail.end();
        tail.forget_before(rewrite_from.unwrap_or(tail.end().offset));
        tail.bytes.shrink_to_fit();
        self.replay.tails.push_back(tail);
        self.replay.generations.push(changes);
        Ok(has_ended)
    }
}

/// Reads the valid records, for a process that runs in `boot`. It changes nothing on the disk.
pub(crate) async fn replay(
    runtime: &Runtime,
    superblock: &Superblock,
    boot: Uuid,
    strictness: Strictness,
) -> Result<Replay, Error> {
    let known = superblock.opened_at.max(Position::start_of(superblock.generation));
    let marks: [Result<Mark, _>; 2] = read_copies(runtime, MARKS).await;
    let marks = marks.map(|it| it.ok().filter(|mark| mark_salt(superblock.salt()).verify(mark)));
    let latest =
        |part: fn(&Mark) -> Position| marks.iter().flatten().map(part).fold(known, Ord::max);
    let mut replayer = Replayer {
        runtime,
        superblock,
        strictness,
        limit: Position::start_of(u64::MAX),
        slots: runtime.disk().data_limit() / superblock.identity().geometry.block_size as u64,
        replay: Replay { durable: latest(|mark| mark.durable), ..Replay::default() },
    };
    // Until a store has first been opened, it has no mark and no record.
    let is_new = superblock.opened_at == Position::default();
    let bad_marks = MARKS.into_iter().zip(marks).filter(|(_, mark)| mark.is_none() && !is_new);
    replayer.replay.damaged =
        bad_marks.map(|((area, at), _)| runtime.disk().location(area, at)).collect();
    if is_new {
        replayer.limit = known;
        replayer.replay.durable = known;
    } else if marks == [None; 2] {
        if superblock.state != State::CLOSED && strictness == Strictness::Refuse {
            let place = runtime.disk().name(Area::Journal);
            return Err(Error::Damaged { what: "journal's mark", place });
        }
    } else if superblock.may_have_lost_writes(boot) {
        replayer.limit = latest(|mark| mark.data_synced);
    }
    let generation = superblock.generation;
    // A third generation would have overwritten the first.
    let has_third =
        replayer.generation(generation).await? && replayer.generation(generation + 1).await?;
    if has_third && strictness == Strictness::Refuse {
        return Err(replayer.damage(replayer.replay.end));
    }
    Ok(replayer.replay)
}
