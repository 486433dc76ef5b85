//! A disk that completes operations in any order, and loses power, fills up and fails, as a seed
//! decides.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::sync::{Arc, Mutex, MutexGuard};

use fastrand::Rng;

use crate::disk::{Area, Disk, Finished, Kind, Operation};
use crate::format::{PAGE, Page};

const SECTOR: usize = 512;
const ZEROS: &Page = &[0; PAGE];

/// The parts of pages that `bytes` covers: each page's number, and the span within it.
fn pieces(bytes: Range<u64>) -> impl Iterator<Item = (u64, Range<usize>)> {
    let size = PAGE as u64;
    (bytes.start / size..bytes.end.div_ceil(size)).map(move |page| {
        let within =
            |offset: u64| (offset.clamp(page * size, page * size + size) - page * size) as usize;
        (page, within(bytes.start)..within(bytes.end))
    })
}

/// A write that no sync has covered. Any of its sectors may reach the medium.
#[derive(Clone)]
struct Unsynced {
    /// How many changes the disk had had before it.
    serial: u64,
    page: u64,
    span: Range<usize>,
    content: Arc<Page>,
}

#[derive(Clone, Default)]
struct Space {
    medium: BTreeMap<u64, Arc<Page>>,
    /// What reads see in place of the medium.
    cache: BTreeMap<u64, Arc<Page>>,
    unsynced: Vec<Unsynced>,
    /// The pages that take up room.
    allocated: BTreeSet<u64>,
    length: u64,
    /// The sectors that cannot be read until they are written.
    bad: BTreeSet<u64>,
}

impl Space {
    fn get(&self, page: u64) -> &Page {
        self.cache.get(&page).or(self.medium.get(&page)).map_or(ZEROS, |content| content)
    }

    fn put(&mut self, serial: u64, page: u64, span: Range<usize>, bytes: &[u8]) {
        let mut content = *self.get(page);
        content[span.clone()].copy_from_slice(bytes);
        let content = Arc::new(content);
        self.cache.insert(page, content.clone());
        let first = page * (PAGE / SECTOR) as u64;
        let sectors = first + (span.start / SECTOR) as u64..first + (span.end / SECTOR) as u64;
        self.bad.retain(|sector| !sectors.contains(sector));
        self.unsynced.push(Unsynced { serial, page, span, content });
    }

    fn persist(&mut self, write: &Unsynced, span: Range<usize>) {
        if span.len() == PAGE {
            self.medium.insert(write.page, write.content.clone());
        } else {
            let stored = self.medium.entry(write.page).or_insert_with(|| Arc::new(*ZEROS));
            Arc::make_mut(stored)[span.clone()].copy_from_slice(&write.content[span]);
        }
    }

    /// Writes back what came before `serial`.
    fn sync(&mut self, serial: u64) {
        let count = self.unsynced.partition_point(|write| write.serial < serial);
        for write in self.unsynced.drain(..count).collect::<Vec<_>>() {
            self.persist(&write, write.span.clone());
        }
    }

    fn write_back_some(&mut self, rng: &mut Rng) {
        let percent = [0, 50, 90, 99, 100][rng.usize(..5)];
        for write in std::mem::take(&mut self.unsynced) {
            for start in write.span.clone().step_by(SECTOR).filter(|_| rng.u8(..100) < percent) {
                self.persist(&write, start..write.span.end.min(start + SECTOR));
            }
        }
    }

    /// Makes `bytes` zeros that take no room. Only whole pages are freed.
    fn erase(&mut self, serial: u64, bytes: Range<u64>) {
        let pages = bytes.start.div_ceil(PAGE as u64)..bytes.end / PAGE as u64;
        if pages.is_empty() {
            return;
        }
        let stored = self.cache.range(pages.clone()).chain(self.medium.range(pages.clone()));
        let stored: BTreeSet<_> =
            stored.filter(|(_, it)| ***it != *ZEROS).map(|(&page, _)| page).collect();
        stored.into_iter().for_each(|page| self.put(serial, page, 0..PAGE, ZEROS));
        self.allocated.extract_if(pages, |_| true).for_each(drop);
    }
}

/// An operation that has been started.
#[derive(Clone)]
struct Pending {
    operation: Operation,
    /// How many changes the disk had had by then.
    serial: u64,
}

/// The state of a simulated disk, and the faults that are to be injected.
#[derive(Clone, Default)]
pub struct Machine {
    rng: Rng,
    areas: [Space; 5],
    pending: Vec<Pending>,
    serial: u64,
    /// After this many more operations the process is dead, and none has any effect.
    pub operations_left: Option<u32>,
    /// One operation in this many fails.
    pub failure_odds: Option<u32>,
    /// Whether pages that are not allocated yet cannot be had.
    pub is_full: bool,
    /// How many more of them can be had, if there is a limit.
    pub pages_left: Option<u64>,
    /// Whether syncs stay pending.
    pub holds_syncs: bool,
    /// Whether the next sync fails.
    pub fails_next_sync: bool,
    /// Whether a sync has failed since the superblock was last written. Only by that, or by a new
    /// boot, can a later process know of it.
    pub has_untold_loss: bool,
    /// The size of the data area, if it is a block device.
    pub device_size: Option<u64>,
    /// How many operations have been carried out.
    pub operations: u64,
    /// How many of the operations were reads of data.
    pub data_reads: u64,
    /// How many of the operations were not reads of any area.
    pub changes: u64,
}

impl Machine {
    /// Whether the process has used up its operations, and so counts as killed.
    pub fn is_dead(&self) -> bool {
        self.operations_left == Some(0)
    }

    /// Keeps or drops each sector that is not synced.
    pub fn cut_power(&mut self) {
        self.has_untold_loss = false;
        for area in &mut self.areas {
            area.write_back_some(&mut self.rng);
            area.cache.clear();
        }
    }

    fn allocate(&mut self, area: Area, page: u64) -> io::Result<()> {
        let is_device = area == Area::Data && self.device_size.is_some();
        let space = &mut self.areas[area as usize];
        // A discard that was lost left its page allocated.
        if !is_device && !space.allocated.contains(&page) && space.get(page) == ZEROS {
            if self.is_full || self.pages_left == Some(0) {
                return Err(ErrorKind::StorageFull.into());
            }
            self.pages_left = self.pages_left.map(|count| count - 1);
        }
        space.allocated.insert(page);
        space.length = space.length.max((page + 1) * PAGE as u64);
        Ok(())
    }

    fn read(&self, area: Area, range: Range<u64>, mut bytes: &mut [u8]) -> io::Result<()> {
        let space = &self.areas[area as usize];
        if space
            .bad
            .range(range.start / SECTOR as u64..range.end.div_ceil(SECTOR as u64))
            .next()
            .is_some()
        {
            bytes.fill(0xa5);
            return Err(ErrorKind::Other.into());
        }
        for (page, span) in pieces(range) {
            let room = bytes.split_off_mut(..span.len()).expect("the pieces add up");
            room.copy_from_slice(&space.get(page)[span]);
        }
        Ok(())
    }

    fn write(&mut self, area: Area, offset: u64, mut bytes: &[u8]) -> io::Result<()> {
        let end = offset + bytes.len() as u64;
        assert!(
            area != Area::Data || self.device_size.is_none_or(|size| end <= size),
            "a write is past the end"
        );
        for (page, span) in pieces(offset..end) {
            self.allocate(area, page)?;
            let part = bytes.split_off(..span.len()).expect("the pieces add up");
            self.areas[area as usize].put(self.serial, page, span, part);
        }
        Ok(())
    }

    fn fail_sync(&mut self, area: Area) {
        // As in Linux, what was not written is forgotten, and may or may not stay in the cache.
        let space = &mut self.areas[area as usize];
        space.write_back_some(&mut self.rng);
        if self.rng.bool() {
            space.cache.clear();
        }
        self.has_untold_loss = true;
    }

    /// # Safety
    ///
    /// The operation's memory is lent to it.
    unsafe fn execute(&mut self, Pending { operation, serial }: &Pending) -> io::Result<()> {
        if self.is_dead() {
            return Err(ErrorKind::Other.into());
        }
        self.operations_left = self.operations_left.map(|count| count - 1);
        self.operations += 1;
        self.changes += u64::from(operation.kind != Kind::Read);
        let (area, bytes, memory) =
            (operation.area, operation.bytes.clone(), operation.memory.as_ptr());
        let fails = self.failure_odds.is_some_and(|odds| self.rng.u32(..odds) == 0)
            || operation.kind == Kind::Sync && std::mem::take(&mut self.fails_next_sync);
        match operation.kind {
            Kind::Write => {
                // One that fails, or is the last of a process, may have done any part of its work.
                let is_cut_short = fails || self.is_dead();
                let part = self.rng.usize(..=operation.length() / SECTOR) * SECTOR;
                let length = if is_cut_short { part } else { operation.length() };
                // SAFETY: the caller lends at least this much.
                self.write(area, bytes.start, unsafe {
                    std::slice::from_raw_parts(memory, length)
                })?;
                self.has_untold_loss &=
                    is_cut_short || area != Area::Head || !self.has_nil_boot(bytes.start);
                if is_cut_short {
                    return Err(ErrorKind::Other.into());
                }
            }
            Kind::Sync if fails => self.fail_sync(area),
            _ if fails => {}
            Kind::Read => {
                self.data_reads += u64::from(area == Area::Data);
                // SAFETY: the caller lends this much, to this read alone.
                self.read(area, bytes, unsafe {
                    std::slice::from_raw_parts_mut(memory, operation.length())
                })?;
            }
            Kind::Sync => self.areas[area as usize].sync(*serial),
            Kind::Reserve => pieces(bytes).try_for_each(|(page, _)| self.allocate(area, page))?,
            Kind::Discard => {
                assert!(bytes.start >= 2 * PAGE as u64, "the label is discarded");
                self.areas[area as usize].erase(self.serial, bytes);
            }
            Kind::Truncate => {
                let space = &mut self.areas[area as usize];
                space.erase(self.serial, bytes.start..u64::MAX);
                space.length = bytes.start;
            }
        }
        self.serial += 1;
        if fails { Err(ErrorKind::Other.into()) } else { Ok(()) }
    }

    /// Whether the superblock at `offset` tells of a failed sync.
    fn has_nil_boot(&self, offset: u64) -> bool {
        let page = self.areas[Area::Head as usize].get(offset / PAGE as u64);
        page[std::mem::offset_of!(crate::format::Superblock, boot)..][..16] == [0; 16]
    }
}

/// What tests do to the stored bytes.
#[cfg(any(test, feature = "fuzzing"))]
impl Machine {
    pub(crate) fn peek(&self, area: Area, offset: u64, bytes: &mut [u8]) {
        self.read(area, offset..offset + bytes.len() as u64, bytes).expect("it has no bad sector");
    }

    /// Changes bytes on the medium, and in the cache.
    pub(crate) fn poke(&mut self, area: Area, offset: u64, mut bytes: &[u8]) {
        let space = &mut self.areas[area as usize];
        for (page, span) in pieces(offset..offset + bytes.len() as u64) {
            let part = bytes.split_off(..span.len()).expect("the pieces add up");
            let stored = space.medium.entry(page).or_insert_with(|| Arc::new(*ZEROS));
            for content in [stored].into_iter().chain(space.cache.get_mut(&page)) {
                Arc::make_mut(content)[span.clone()].copy_from_slice(part);
            }
            space.allocated.insert(page);
            space.length = space.length.max((page + 1) * PAGE as u64);
        }
    }

    /// The offsets of the sectors that are not all zeros.
    pub(crate) fn sectors_in_use(&self, area: Area) -> Vec<u64> {
        let space = &self.areas[area as usize];
        let pages: BTreeSet<_> = space.medium.keys().chain(space.cache.keys()).collect();
        let sectors = pages.into_iter().flat_map(|&page| {
            (page * PAGE as u64..).step_by(SECTOR).zip(space.get(page).chunks(SECTOR))
        });
        sectors
            .filter(|(_, sector)| **sector != ZEROS[..SECTOR])
            .map(|(offset, _)| offset)
            .collect()
    }
}

#[cfg(test)]
impl Machine {
    /// Makes a sector unreadable until it is written.
    pub(crate) fn spoil(&mut self, area: Area, offset: u64) {
        self.areas[area as usize].bad.insert(offset / SECTOR as u64);
    }

    /// Changes bytes in the cache alone, as a write does that no sync has covered.
    pub(crate) fn poke_unsynced(&mut self, area: Area, offset: u64, bytes: &[u8]) {
        self.write(area, offset, bytes).expect("the disk has room");
        self.serial += 1;
    }

    /// Deletes an area's file.
    pub(crate) fn remove(&mut self, area: Area) {
        self.areas[area as usize] = Space::default();
    }

    /// What reads see of each page that takes up room, by its number.
    pub(crate) fn pages(&self, area: Area) -> BTreeMap<u64, Arc<Page>> {
        let space = &self.areas[area as usize];
        let (zeros, stored) = (Arc::new(*ZEROS), |it| space.cache.get(it).or(space.medium.get(it)));
        space.allocated.iter().map(|it| (*it, stored(it).unwrap_or(&zeros).clone())).collect()
    }

    /// The bytes that an area takes up.
    pub(crate) fn allocated(&self, area: Area) -> usize {
        self.areas[area as usize].allocated.len() * PAGE
    }
}

/// A simulated disk. Its clones share one state.
#[derive(Clone)]
pub struct SimulatedDisk(Arc<Mutex<Machine>>);

impl SimulatedDisk {
    /// Makes a blank disk.
    pub fn new(seed: u64) -> Self {
        Self(Arc::new(Mutex::new(Machine { rng: Rng::with_seed(seed), ..Machine::default() })))
    }

    /// Locks the disk's state. Drop the guard before using the store.
    pub fn machine(&self) -> MutexGuard<'_, Machine> {
        self.0.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
    }

    /// Another disk with the same contents. No store may have this one open.
    pub fn duplicate(&self, seed: u64) -> Self {
        Self(Arc::new(Mutex::new(Machine { rng: Rng::with_seed(seed), ..self.machine().clone() })))
    }
}

impl Disk for SimulatedDisk {
    unsafe fn start(&self, operation: Operation) {
        let mut machine = self.machine();
        let serial = machine.serial;
        machine.pending.push(Pending { operation, serial });
    }

    fn submit(&self) {}

    /// Carries out some of the pending operations, at least one, in any order.
    fn reap(&self, wait: bool, finished: &mut Vec<Finished>) {
        let machine = &mut *self.machine();
        let is_held =
            |it: &mut Pending| machine.holds_syncs && !wait && it.operation.kind == Kind::Sync;
        let mut held: Vec<_> = machine.pending.extract_if(.., is_held).collect();
        let most =
            if machine.rng.bool() { machine.pending.len() } else { machine.pending.len().min(2) };
        for _ in 0..machine.rng.usize(most.min(1)..=most) {
            let pending = machine.pending.swap_remove(machine.rng.usize(..machine.pending.len()));
            // SAFETY: the caller of `start` lends the memory until the token is returned, below.
            let result = unsafe { machine.execute(&pending) };
            finished.push(Finished { token: pending.operation.token, result });
        }
        machine.pending.append(&mut held);
    }

    fn descriptors(&self) -> Vec<BorrowedFd<'_>> {
        Vec::new()
    }

    fn length(&self, area: Area) -> u64 {
        let machine = self.machine();
        machine
            .device_size
            .filter(|_| area == Area::Data)
            .unwrap_or(machine.areas[area as usize].length)
    }

    fn device_size(&self) -> Option<u64> {
        self.machine().device_size
    }

    fn spare_bytes(&self) -> u64 {
        if self.machine().is_full { 0 } else { u64::MAX }
    }

    fn locate(&self, area: Area, offset: u64) -> (String, u64) {
        (format!("{area:?}"), offset)
    }

    fn data_limit(&self) -> u64 {
        self.device_size().unwrap_or(1 << 36)
    }
}
