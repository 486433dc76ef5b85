//! A directory that loses power, fills up and fails, as a seed decides. Each thread has its own.

use std::cell::RefCell;
use std::collections::BTreeMap;

use fastrand::Rng;

const SECTOR: usize = 512;

thread_local!(static DISK: RefCell<Disk> = RefCell::default());

pub fn with<T>(act: impl FnOnce(&mut Disk) -> T) -> T {
    DISK.with_borrow_mut(act)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Io,
    Full,
}

enum Change {
    /// Part of one sector, and where it starts.
    Write(usize, Vec<u8>),
    Truncate(usize),
}

impl Change {
    /// A file that grows past a gap shows `stale` there.
    fn apply(&self, bytes: &mut Vec<u8>, stale: u8) {
        match self {
            Self::Truncate(length) => bytes.resize(*length, 0),
            Self::Write(at, part) => {
                bytes.resize(bytes.len().max(at + part.len()), stale);
                bytes[*at..][..part.len()].copy_from_slice(part);
            }
        }
    }
}

#[derive(Default)]
struct File {
    medium: Vec<u8>,
    /// What reads see.
    cache: Vec<u8>,
    unsynced: Vec<Change>,
}

impl File {
    fn change(&mut self, change: Change) {
        change.apply(&mut self.cache, 0);
        self.unsynced.push(change);
    }

    /// Any of the unsynced sectors reach the medium, so writes are dropped, torn and reordered.
    fn write_back_some(&mut self, rng: &mut Rng) {
        let (percent, stale) = ([0, 50, 90, 100][rng.usize(..4)], rng.u8(..2) * rng.u8(..));
        let kept = self.unsynced.drain(..).filter(|_| rng.u8(..100) < percent);
        kept.for_each(|change| change.apply(&mut self.medium, stale));
    }
}

#[derive(Default)]
pub struct Disk {
    rng: Rng,
    files: Vec<File>,
    /// Each name's file, as it is seen and as the medium has it.
    names: BTreeMap<String, usize>,
    stored_names: BTreeMap<String, usize>,
    /// The changes between those.
    unsynced_names: Vec<(String, Option<usize>)>,
    /// After this many more calls the process is dead, and no call has any effect.
    pub calls_left: Option<u32>,
    /// One call in this many fails.
    pub failure_odds: Option<u32>,
    /// How many more bytes the files can grow by, if that is limited.
    pub room: Option<usize>,
    /// The faults since this was last cleared.
    pub faults: Vec<Fault>,
}

impl Disk {
    pub fn new(seed: u64) -> Self {
        Self { rng: Rng::with_seed(seed), ..Self::default() }
    }

    pub fn is_dead(&self) -> bool {
        self.calls_left == Some(0)
    }

    pub fn cut_power(&mut self) {
        for (name, file) in self.unsynced_names.drain(..).filter(|_| self.rng.bool()) {
            self.stored_names.remove(&name);
            self.stored_names.extend(file.map(|file| (name, file)));
        }
        self.names = self.stored_names.clone();
        for &index in self.names.values() {
            let file = &mut self.files[index];
            file.write_back_some(&mut self.rng);
            file.cache = file.medium.clone();
        }
    }

    fn fail<T>(&mut self, fault: Fault) -> Result<T, Fault> {
        self.faults.push(fault);
        Err(fault)
    }

    /// Counts a call, and says whether it fails part of the way through.
    fn fails(&mut self) -> Result<bool, Fault> {
        if self.is_dead() {
            return self.fail(Fault::Io);
        }
        self.calls_left = self.calls_left.map(|calls| calls - 1);
        Ok(self.failure_odds.is_some_and(|odds| self.rng.u32(..odds) == 0))
    }

    fn call(&mut self) -> Result<(), Fault> {
        if self.fails()? { self.fail(Fault::Io) } else { Ok(()) }
    }

    pub fn find(&self, name: &str) -> Option<usize> {
        self.names.get(name).copied()
    }

    pub fn create(&mut self, name: &str) -> Result<usize, Fault> {
        self.call()?;
        let index = self.files.len();
        self.files.push(File::default());
        self.names.insert(name.into(), index);
        self.unsynced_names.push((name.into(), Some(index)));
        Ok(index)
    }

    pub fn delete(&mut self, name: &str) -> Result<(), Fault> {
        self.call()?;
        let freed = self.names.remove(name).map_or(0, |file| self.length(file));
        self.room = self.room.map(|room| room + freed);
        self.unsynced_names.push((name.into(), None));
        Ok(())
    }

    pub fn sync_folder(&mut self) -> Result<(), Fault> {
        self.call().map(|()| self.store_names())
    }

    pub fn store_names(&mut self) {
        (self.stored_names, self.unsynced_names) = (self.names.clone(), Vec::new());
    }

    pub fn length(&self, file: usize) -> usize {
        self.files[file].cache.len()
    }

    /// Returns how many bytes there were.
    pub fn read(&mut self, file: usize, at: usize, bytes: &mut [u8]) -> Result<usize, Fault> {
        self.call()?;
        let rest = self.files[file].cache.get(at..).unwrap_or_default();
        let count = rest.len().min(bytes.len());
        bytes[..count].copy_from_slice(&rest[..count]);
        Ok(count)
    }

    pub fn write(&mut self, file: usize, mut at: usize, mut bytes: &[u8]) -> Result<(), Fault> {
        let fails = self.fails()?;
        if fails {
            bytes = &bytes[..self.rng.usize(..=bytes.len())];
        }
        while !bytes.is_empty() {
            let part;
            (part, bytes) = bytes.split_at(bytes.len().min(SECTOR - at % SECTOR));
            let growth = (at + part.len()).saturating_sub(self.length(file));
            if self.room.is_some_and(|room| room < growth) {
                return self.fail(Fault::Full);
            }
            self.room = self.room.map(|room| room - growth);
            self.files[file].change(Change::Write(at, part.into()));
            at += part.len();
        }
        if fails { self.fail(Fault::Io) } else { Ok(()) }
    }

    pub fn truncate(&mut self, file: usize, length: usize) -> Result<(), Fault> {
        self.call().map(|()| self.files[file].change(Change::Truncate(length)))
    }

    pub fn sync(&mut self, file: usize) -> Result<(), Fault> {
        let (fails, file) = (self.fails()?, &mut self.files[file]);
        if !fails {
            file.unsynced.drain(..).for_each(|change| change.apply(&mut file.medium, 0));
            return Ok(());
        }
        // As in Linux, what was not written is forgotten, and may or may not stay in the cache.
        file.write_back_some(&mut self.rng);
        file.medium.resize(file.cache.len(), 0);
        if self.rng.bool() {
            file.cache = file.medium.clone();
        }
        self.fail(Fault::Io)
    }
}
