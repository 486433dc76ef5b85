//! Runs the SQLite catalog on a simulated disk, against a model of what it may hold.
//!
//! A change that is reported as stored, and a state that has been read, must last. Any other change
//! is wholly there or wholly absent.

mod disk;
mod vfs;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use uuid::Uuid;

use self::disk::{Disk, Fault};
use crate::{Catalog, CatalogState, ProcessId, Sqlite};

const PREFIX: &str = "test.";

/// A mistake that the checks must notice.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Mistake {
    Pragma(&'static str),
    TrustsWhatItReads,
}

/// Names all of the records, or all of the settings. Version 0 is a new catalog's.
type Version = u64;

/// From no values to several pages of them, so that the file grows and reuses its pages.
fn values(version: Version) -> impl Iterator<Item = (u128, String)> {
    let mut rng = Rng::with_seed(version);
    let count = if version == 0 { 0 } else { rng.u128(1..5) };
    (0..count).map(move |index| (index, format!("{version} ").repeat(1 << rng.u32(..11))))
}

fn set_records(state: &mut CatalogState, version: Version) {
    state.header.epoch = version;
    state.keys.wrapped = values(version).map(|(id, text)| (Uuid::from_u128(id), text)).collect();
    state.hosts.clear();
    for (id, name) in values(version) {
        state.register_host(ProcessId { host: Uuid::from_u128(id), process: Uuid::nil() }, &name);
    }
}

fn has_records(state: &CatalogState, version: Version) -> bool {
    let mut expected = state.clone();
    set_records(&mut expected, version);
    expected.changes_since(state).unwrap().is_empty()
}

fn settings(version: Version) -> BTreeMap<String, OsString> {
    values(version).map(|(name, value)| (name.to_string(), value.into())).collect()
}

/// Checks that an operation fails only for a fault, and then names it with its cure.
fn judged<T>(operation: impl FnOnce() -> Result<T>) -> Result<Option<T>> {
    disk::with(|disk| disk.faults.clear());
    let result = operation();
    let Err(error) = &result else { return result.map(Some) };
    let is_named = |fault: &Fault| {
        let words: &[&str] = match fault {
            Fault::Full => &["is full; free some space"],
            Fault::Io => &["disk fails; check that it works", "that its disk works"],
        };
        words.iter().any(|words| format!("{error:#}").contains(words))
    };
    let faults = disk::with(|disk| disk.faults.clone());
    ensure!(faults.iter().any(is_named), "after {faults:?}, it says: {error:#}");
    Ok(None)
}

/// What the records or the settings may be.
struct Possible(Vec<Version>);

impl Possible {
    fn changed(&mut self, version: Version, is_stored: bool) {
        self.0.retain(|_| !is_stored);
        self.0.push(version);
    }

    fn seen(&mut self, is_it: impl Fn(Version) -> bool) -> Result<()> {
        let found = self.0.iter().copied().find(|&version| is_it(version));
        self.0 = vec![found.with_context(|| format!("it holds none of {:?}", self.0))?];
        Ok(())
    }
}

struct World {
    rng: Rng,
    mistake: Option<Mistake>,
    records: Possible,
    settings: Possible,
    version: Version,
    /// Those of the directory and of the catalog, once they have been seen.
    identity: Option<(Uuid, Uuid)>,
    power_cuts: u32,
}

impl World {
    fn open(&self) -> Result<(Arc<Sqlite>, Catalog)> {
        let skips = self.mistake == Some(Mistake::TrustsWhatItReads);
        let sync_folder = move || match skips || disk::with(Disk::sync_folder).is_ok() {
            true => Ok(()),
            false => Err(io::ErrorKind::Other.into()),
        };
        let db = vfs::connect().map_err(crate::sqlite::explain)?;
        let file = Arc::new(Sqlite::prepare(db, Box::new(sync_folder), None)?);
        if let Some(Mistake::Pragma(pragma)) = self.mistake {
            file.execute(&format!("PRAGMA {pragma}"))?;
        }
        Ok((file.clone(), Catalog::open(file.clone(), file.host()?)?))
    }

    /// A new version or, as a caller that tries again would choose, the last one.
    fn choose(&mut self, last: Version) -> Version {
        self.version += 1;
        if self.rng.u8(..3) == 0 { last } else { self.version }
    }

    fn step(&mut self, action: u8, file: &Sqlite, catalog: &Catalog) -> Result<()> {
        match action {
            0 => match judged(|| catalog.refresh())? {
                Some(state) => self.records.seen(|version| has_records(&state, version))?,
                None => return Ok(()),
            },
            1 => match judged(|| file.settings(PREFIX))? {
                Some(found) => self.settings.seen(|version| found == settings(version))?,
                None => return Ok(()),
            },
            2 => {
                let version = self.choose(*self.settings.0.last().unwrap());
                let stored = judged(|| file.set_settings(PREFIX, &settings(version)))?;
                self.settings.changed(version, stored.is_some());
            }
            _ => {
                let version = self.choose(*self.records.0.last().unwrap());
                let edit = |state: &mut CatalogState| {
                    set_records(state, version);
                    Ok(())
                };
                self.records.changed(version, judged(|| catalog.change(edit))?.is_some());
            }
        }
        Ok(())
    }

    /// Starts, looks, and works for a while. Then the process dies, or the power fails.
    fn live_once(&mut self, is_troubled: bool) -> Result<()> {
        let rng = &mut self.rng;
        disk::with(|disk| {
            disk.calls_left = is_troubled.then(|| rng.u32(..200));
            disk.failure_odds = (is_troubled && rng.bool()).then(|| rng.u32(10..80));
            disk.room = (is_troubled && rng.u8(..4) == 0).then(|| rng.usize(..30_000));
        });
        if let Some((file, catalog)) = judged(|| self.open())? {
            let identity = (catalog.me.host, catalog.cached().header.id);
            ensure!(*self.identity.get_or_insert(identity) == identity, "it has started afresh");
            (0..2).try_for_each(|action| self.step(action, &file, &catalog))?;
            for _ in 0..self.rng.u8(..6) {
                let action = self.rng.u8(..6);
                self.step(action, &file, &catalog)?;
            }
            disk::with(|disk| disk.calls_left = Some(0));
        }
        if self.rng.u8(..3) > 0 {
            disk::with(Disk::cut_power);
            self.power_cuts += 1;
        }
        Ok(())
    }
}

/// Returns how many power cuts there were.
fn simulate(seed: u64, mistake: Option<Mistake>) -> Result<u32> {
    disk::with(|disk| *disk = Disk::new(!seed));
    let (rng, records, settings) = (Rng::with_seed(seed), Possible(vec![0]), Possible(vec![0]));
    let mut world =
        World { rng, mistake, records, settings, version: 0, identity: None, power_cuts: 0 };
    let lived = (0..=20).try_for_each(|life| world.live_once(life < 20));
    lived.with_context(|| format!("seed {seed}")).and(Ok(world.power_cuts))
}

/// `CATALOG_SEEDS=from..to` runs other seeds.
#[test]
fn stored_changes_survive_and_others_are_whole_or_absent() {
    let seeds = std::env::var("CATALOG_SEEDS").unwrap_or("0..100".into());
    let (from, to) = seeds.split_once("..").expect("CATALOG_SEEDS is like 0..1000");
    let seeds = from.parse::<u64>().unwrap()..to.parse().unwrap();
    let power_cuts: u32 = seeds.map(|seed| simulate(seed, None).unwrap()).sum();
    println!("{power_cuts} power cuts");
    assert!(power_cuts > 0);
}

#[test]
fn the_model_notices_each_sync_that_is_left_out() {
    let pragmas = ["synchronous = OFF", "synchronous = FULL", "journal_mode = MEMORY"];
    for mistake in pragmas.map(Mistake::Pragma).into_iter().chain([Mistake::TrustsWhatItReads]) {
        let error = (0..100).find_map(|seed| simulate(seed, Some(mistake)).err());
        let error = format!("{:#}", error.unwrap_or_else(|| panic!("{mistake:?} goes unnoticed")));
        println!("{mistake:?}: {error}");
        let is_loss = |words| error.contains(words);
        assert!(["holds none of", "afresh", "is damaged"].into_iter().any(is_loss), "{error}");
    }
}
