//! A disk that loses power, fills up and fails, as a seed decides.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};

use crate::store::Error;
use crate::store::disk::{Area, Disk};
use crate::store::layout::PAGE;

type Sector = [u8; 512];

#[derive(Default)]
struct Space {
    medium: BTreeMap<u64, Sector>,
    /// What reads see in place of the medium.
    cache: BTreeMap<u64, Sector>,
    /// Every version of a sector since the last sync. Any one of them may reach the medium.
    unsynced: Vec<(u64, Sector)>,
    /// The 4 KiB pages that take up room.
    allocated: BTreeSet<u64>,
}

impl Space {
    fn put(&mut self, sector: u64, bytes: Sector) {
        self.cache.insert(sector, bytes);
        self.unsynced.push((sector, bytes));
    }

    fn get(&self, sector: u64) -> Sector {
        *self.cache.get(&sector).or(self.medium.get(&sector)).unwrap_or(&[0; 512])
    }

    fn write_back_some(&mut self, rng: &mut fastrand::Rng) {
        let percent = [0, 50, 90, 99, 100][rng.usize(..5)];
        self.medium.extend(self.unsynced.drain(..).filter(|_| rng.u8(..100) < percent));
    }
}

#[derive(Default)]
pub(in crate::store) struct Machine {
    rng: fastrand::Rng,
    areas: [Space; 2],
    /// After this many more calls the process is dead, and no call has any effect.
    pub calls_left: Option<u32>,
    /// One call in this many fails.
    pub failure_odds: Option<u32>,
    /// The next write to this offset of the data area takes effect, and reports a failure.
    pub false_alarm: Option<u64>,
    /// Whether pages that are not allocated yet cannot be had.
    pub full: bool,
    pub failed_syncs: u32,
    /// Whether a sync has failed since the superblock was last written. Only by that, or by a new
    /// boot, can a later process know of it.
    pub has_untold_loss: bool,
}

impl Machine {
    pub fn is_dead(&self) -> bool {
        self.calls_left == Some(0)
    }

    pub fn cut_power(&mut self) {
        self.has_untold_loss = false;
        for area in &mut self.areas {
            area.write_back_some(&mut self.rng);
            area.cache.clear();
        }
    }

    /// The bytes that the data area takes up.
    #[cfg(test)]
    pub fn data_bytes(&self) -> usize {
        self.areas[Area::Data as usize].allocated.len() * 4096
    }

    /// Counts a call, and says whether it fails part of the way through.
    fn fails(&mut self) -> Result<bool, Error> {
        if self.is_dead() {
            return Err(error(io::ErrorKind::Other));
        }
        self.calls_left = self.calls_left.map(|calls| calls - 1);
        Ok(self.failure_odds.is_some_and(|odds| self.rng.u32(..odds) == 0))
    }

    fn allocate(&mut self, area: Area, page: u64) -> Result<(), Error> {
        let space = &mut self.areas[area as usize];
        // A discard that was lost left its page allocated.
        let is_hole = || (page * 8..page * 8 + 8).all(|sector| space.get(sector) == [0; 512]);
        if self.full && !space.allocated.contains(&page) && is_hole() {
            return Err(error(io::ErrorKind::StorageFull));
        }
        space.allocated.insert(page);
        Ok(())
    }
}

fn error(kind: io::ErrorKind) -> Error {
    Error::from_io("use", "the simulated disk".into(), kind.into())
}

fn outcome(failed: bool) -> Result<(), Error> {
    if failed { Err(error(io::ErrorKind::Other)) } else { Ok(()) }
}

/// Cuts `length` bytes at `offset` into sector numbers, spans within them, and spans of the bytes.
fn pieces(offset: u64, length: usize) -> impl Iterator<Item = (u64, Range<usize>, Range<usize>)> {
    let (start, end) = (offset as usize, offset as usize + length);
    (start / 512..end.div_ceil(512)).filter(move |_| length > 0).map(move |sector| {
        let (from, to) = (start.max(sector * 512), end.min(sector * 512 + 512));
        (sector as u64, from - sector * 512..to - sector * 512, from - start..to - start)
    })
}

#[derive(Clone)]
pub(in crate::store) struct SimulatedDisk(Arc<Mutex<Machine>>);

impl SimulatedDisk {
    pub fn new(seed: u64) -> Self {
        let rng = fastrand::Rng::with_seed(seed);
        Self(Arc::new(Mutex::new(Machine { rng, ..Machine::default() })))
    }

    pub fn machine(&self) -> MutexGuard<'_, Machine> {
        self.0.lock().unwrap()
    }
}

impl Disk for SimulatedDisk {
    fn read(&mut self, area: Area, offset: u64, bytes: &mut [u8]) -> Result<(), Error> {
        let mut machine = self.machine();
        outcome(machine.fails()?)?;
        for (sector, within, part) in pieces(offset, bytes.len()) {
            bytes[part].copy_from_slice(&machine.areas[area as usize].get(sector)[within]);
        }
        Ok(())
    }

    fn write(&mut self, area: Area, offset: u64, bytes: &[u8]) -> Result<(), Error> {
        let mut machine = self.machine();
        let fails = machine.fails()?;
        let sectors = if fails { machine.rng.usize(..=bytes.len() / 512 + 1) } else { usize::MAX };
        for (sector, within, part) in pieces(offset, bytes.len()).take(sectors) {
            machine.allocate(area, sector / 8)?;
            let space = &mut machine.areas[area as usize];
            let mut content = space.get(sector);
            content[within].copy_from_slice(&bytes[part]);
            space.put(sector, content);
        }
        machine.has_untold_loss &= fails || (area, offset) != (Area::Map, PAGE);
        let alarm = machine.false_alarm.take_if(|at| (area, offset) == (Area::Data, *at));
        outcome(fails || alarm.is_some())
    }

    fn reserve(&mut self, area: Area, bytes: Range<u64>) -> Result<(), Error> {
        let mut machine = self.machine();
        outcome(machine.fails()?)?;
        (bytes.start / 4096..bytes.end.div_ceil(4096))
            .try_for_each(|page| machine.allocate(area, page))
    }

    fn discard(&mut self, bytes: Range<u64>) {
        let mut machine = self.machine();
        if matches!(machine.fails(), Ok(false)) {
            let space = &mut machine.areas[Area::Data as usize];
            for sector in bytes.start / 512..bytes.end / 512 {
                if space.allocated.contains(&(sector / 8)) {
                    space.put(sector, [0; 512]);
                }
            }
            space.allocated.retain(|page| !bytes.contains(&(page * 4096)));
        }
    }

    fn sync(&mut self, area: Area) -> Result<(), Error> {
        let machine = &mut *self.machine();
        let fails = machine.fails()?;
        let space = &mut machine.areas[area as usize];
        if !fails {
            space.medium.extend(space.unsynced.drain(..));
            return Ok(());
        }
        // As in Linux, what was not written is forgotten, and may or may not stay in the cache.
        space.write_back_some(&mut machine.rng);
        if machine.rng.bool() {
            space.cache.clear();
        }
        machine.failed_syncs += 1;
        machine.has_untold_loss = true;
        outcome(true)
    }

    fn is_blank(&mut self, area: Area) -> Result<bool, Error> {
        let space = &self.machine().areas[area as usize];
        Ok(space.medium.keys().chain(space.cache.keys()).all(|&at| space.get(at) == [0; 512]))
    }

    fn data_limit(&self) -> u64 {
        1 << 40
    }

    fn locate(&self, area: Area, offset: u64) -> (String, u64) {
        (format!("{area:?}"), offset)
    }
}
