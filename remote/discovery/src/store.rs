//! The files in a central controller's directory: its identity, its zones and its registrations.
//!
//! `registrations` is a journal. Its first line has the version, and each later one a CRC and a
//! [`Change`]. A crash can tear only the last line, and nobody was told that that change had
//! succeeded.

use std::fs::{File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use uuid::Uuid;
use vhost_nvme_store::create_dir;

use crate::registry::{Change, Holder, Registry};
use crate::zoning::Database;
use crate::{Error, files};

pub(crate) const IDENTITY: &str = "controller.json";
const JOURNAL: &str = "registrations";
const ZONES: &str = "zones.json";
const LOCK: &str = "discovery.lock";
/// The journal is rewritten once it names more than twice the live entries plus this many.
const SLACK: usize = 1024;

#[derive(Serialize, Deserialize)]
struct Identity {
    uuid: u128,
    /// How often it has started, which keeps its generation counters from going back.
    runs: u32,
}

/// A central controller's directory, which is locked for as long as this exists.
pub(crate) struct Store {
    dir: PathBuf,
    identity: Identity,
    /// The open journal. It is `None` at first and after a failed write, so that the next change
    /// rewrites the file instead of appending to a line that may be torn.
    journal: Option<File>,
    /// How many entries the journal names.
    written: usize,
    _lock: File,
}

/// A directory that has just been opened, and what it held.
pub(crate) struct Stored {
    pub store: Store,
    pub registry: Registry,
    pub zones: Database,
}

/// The start of a journal line: the CRC of `json`, and a space.
pub(crate) fn checksum(json: &[u8]) -> String {
    format!("{:08x} ", crc_fast::crc32_iscsi(json))
}

fn line(change: &Change) -> io::Result<Vec<u8>> {
    let json = serde_json::to_vec(change)?;
    Ok([checksum(&json).as_bytes(), &json, b"\n"].concat())
}

/// Rebuilds the registry from a journal. A bad last line is ignored, and any other is an error.
pub(crate) fn replay(path: &Path) -> Result<Registry, Error> {
    let mut registry = Registry::default();
    let Some(bytes) = files::read(path)? else { return Ok(registry) };
    let mut lines = bytes.split_inclusive(|&byte| byte == b'\n').zip(1..).peekable();
    files::decode::<()>(path, lines.next().map_or(&[], |(line, _)| line))?;
    while let Some((line, number)) = lines.next() {
        let parts = line.strip_suffix(b"\n").and_then(|line| line.split_at_checked(9));
        let sound = parts.filter(|(sum, json)| *sum == checksum(json).as_bytes());
        match sound.and_then(|(_, json)| serde_json::from_slice(json).ok()) {
            Some(change) => drop(registry.apply(change)),
            None if lines.peek().is_none() => {}
            None => return Err(files::damaged(path, format_args!("at line {number}"))),
        }
    }
    Ok(registry)
}

impl Store {
    /// Locks a directory and reads it. The directory and the controller's identity are created if
    /// need be.
    pub fn open(dir: &Path) -> Result<Stored, Error> {
        create_dir(dir).map_err(files::failed(dir))?;
        let lock = File::options().create(true).append(true).open(dir.join(LOCK));
        let lock = lock.map_err(files::failed(dir))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Error::Busy(dir.into()),
            TryLockError::Error(cause) => files::failed(dir)(cause),
        })?;
        let stored = files::load(&dir.join(IDENTITY))?;
        let zones = files::load(&dir.join(ZONES))?.unwrap_or_default();
        let registry = replay(&dir.join(JOURNAL))?;
        let is_new = stored.is_none();
        let identity =
            stored.unwrap_or_else(|| Identity { uuid: Uuid::new_v4().as_u128(), runs: 0 });
        if is_new {
            files::save(&dir.join(IDENTITY), &identity)?;
        }
        let store = Self { dir: dir.into(), identity, journal: None, written: 0, _lock: lock };
        Ok(Stored { store, registry, zones })
    }

    pub fn uuid(&self) -> Uuid {
        Uuid::from_u128(self.identity.uuid)
    }

    /// Records that the controller has started, and returns a generation counter that is higher
    /// than any of earlier runs.
    pub fn begin_run(&mut self) -> Result<u64, Error> {
        let generation = u64::from(self.identity.runs) << 32;
        self.identity.runs = self.identity.runs.wrapping_add(1);
        files::save(&self.dir.join(IDENTITY), &self.identity).and(Ok(generation))
    }

    /// Durably appends a change to the journal, before it is applied to `registry`.
    pub fn note(&mut self, change: &Change, registry: &Registry) -> Result<(), Error> {
        let path = self.dir.join(JOURNAL);
        let mut journal = match self.journal.take() {
            Some(journal) if self.written <= 2 * registry.len() + SLACK => journal,
            _ => {
                self.written = registry.len();
                files::replace(&path, |file| write_all(registry, file))?
            }
        };
        let append = |line: Vec<u8>| journal.write_all(&line).and_then(|()| journal.sync_data());
        line(change).and_then(append).map_err(files::failed(&path))?;
        self.journal = Some(journal);
        self.written += change.size();
        Ok(())
    }

    pub fn save_zones(&self, zones: &Database) -> Result<(), Error> {
        files::save(&self.dir.join(ZONES), zones)
    }
}

/// Writes a new journal, with one change for each entity that is stored.
fn write_all(registry: &Registry, file: &mut impl Write) -> io::Result<()> {
    file.write_all(&files::encode(&())?)?;
    for entity in registry.entities().filter(|entity| entity.holder != Holder::Local) {
        let add = registry.of_entity(&entity.id).map(|record| (*record.entry).clone()).collect();
        file.write_all(&line(&Change { entity: entity.clone(), remove: [].into(), add })?)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;
    use crate::entry::Entry;
    use crate::registry::Entity;

    fn entries(registry: &Registry) -> Vec<(Entity, Entry)> {
        registry.records().map(|it| ((*it.entity).clone(), (*it.entry).clone())).collect()
    }

    /// Gives one of a few entities some new paths.
    fn change(store: &mut Store, registry: &mut Registry, random: &mut fastrand::Rng, most: usize) {
        let id = format!("nqn.{}", random.u8(..3));
        let count = random.usize(..most);
        let path = |_| Entry::path(3, 2, &id, ([192, 0, 2, 1], random.u16(1..)).into());
        let paths = (0..count).map(path).collect();
        let entity = Entity { name: String::new(), holder: Holder::Pushed(id.clone()), id };
        registry.capacity = 4000;
        let change = registry.plan_all(entity, paths).unwrap();
        store.note(&change, registry).unwrap();
        registry.apply(change);
    }

    #[test]
    fn a_journal_cut_anywhere_holds_every_whole_change() {
        let (dir, random) = (tempfile::tempdir().unwrap(), &mut fastrand::Rng::with_seed(1));
        let Stored { mut store, mut registry, .. } = Store::open(dir.path()).unwrap();
        let (path, mut states) = (dir.path().join(JOURNAL), Vec::new());
        for _ in 0..6 {
            change(&mut store, &mut registry, random, 4);
            states.push((fs::metadata(&path).unwrap().len() as usize, entries(&registry)));
        }
        let whole = fs::read(&path).unwrap();
        for cut in (states[0].0..whole.len()).step_by(7).chain(states.iter().map(|state| state.0)) {
            fs::write(&path, &whole[..cut]).unwrap();
            let expected = states.iter().rfind(|state| state.0 <= cut).unwrap();
            assert_eq!(entries(&replay(&path).unwrap()), expected.1, "cut at {cut}");
        }
        let mut damaged = whole;
        damaged[states[1].0 + 20] ^= 1;
        fs::write(&path, damaged).unwrap();
        assert!(replay(&path).err().unwrap().to_string().contains("damaged (at line 4)"));
    }

    #[test]
    fn the_journal_stays_in_proportion_to_what_is_registered() {
        let (dir, random) = (tempfile::tempdir().unwrap(), &mut fastrand::Rng::with_seed(2));
        let Stored { mut store, mut registry, .. } = Store::open(dir.path()).unwrap();
        (0..80).for_each(|_| change(&mut store, &mut registry, random, 200));
        let path = dir.path().join(JOURNAL);
        assert!(fs::read_to_string(&path).unwrap().matches("traddr").count() < 3000);
        assert_eq!(entries(&replay(&path).unwrap()), entries(&registry));
    }
}
