//! The map from LBAs to entries.
//!
//! Its leaves stay on disk, with the operating system as their only cache. RAM holds which page
//! each leaf is on, and the entries that have changed since the last checkpoint.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use foldhash::HashMap;
use zerocopy::{FromZeros, IntoBytes};

use super::Error;
use super::disk::{Area, Disk};
use super::layout::{Entry, HEAD, KEYS, Number, PAGE, Salt};

/// The entries in a leaf, which fills a page.
pub(super) const LEAF_KEYS: u64 = PAGE / size_of::<Entry>() as u64;

/// A group is two copies of a directory page, then the pages that it describes.
const GROUP_LEAVES: usize = PAGE as usize / size_of::<Number>();
const GROUP_BYTES: u64 = (2 + GROUP_LEAVES as u64) * PAGE;

/// In a directory: the page holds no leaf.
const UNUSED: u64 = u64::MAX;

type Leaf = [Entry; LEAF_KEYS as usize];

/// The number of a page that can hold a leaf.
#[derive(Clone, Copy, Debug)]
struct Page(usize);

impl Page {
    fn offset(self) -> u64 {
        group_offset(self.0 / GROUP_LEAVES) + (2 + self.0 % GROUP_LEAVES) as u64 * PAGE
    }
}

fn group_offset(group: usize) -> u64 {
    HEAD + group as u64 * GROUP_BYTES
}

pub(super) struct Map {
    salt: Salt,
    /// Where each leaf is, by its number.
    pages: BTreeMap<u64, Page>,
    /// Which leaf each page holds.
    directory: Vec<u64>,
    unused: Vec<Page>,
    /// Leaves that have a page, but are not on it yet.
    fresh: BTreeSet<u64>,
    /// Groups whose stored directory is out of date.
    stale: BTreeSet<usize>,
    recent: HashMap<u64, Entry>,
}

impl Map {
    pub fn new(salt: Salt) -> Self {
        Self {
            salt,
            pages: BTreeMap::new(),
            directory: Vec::new(),
            unused: Vec::new(),
            fresh: BTreeSet::new(),
            stale: BTreeSet::new(),
            recent: HashMap::default(),
        }
    }

    /// Reads the directory. All of it counts as out of date, so that writing it heals a bad copy.
    pub fn load(disk: &mut dyn Disk, salt: Salt, groups: usize) -> Result<Self, Error> {
        let mut map = Self::new(salt);
        let mut copies = [[Number::new_zeroed(); GROUP_LEAVES]; 2];
        for group in 0..groups {
            disk.read(Area::Map, group_offset(group), copies.as_mut_bytes())?;
            for (first, second) in copies[0].iter().zip(&copies[1]) {
                let page = Page(map.directory.len());
                let salt = map.directory_salt(page);
                let is_possible = |leaf| leaf == UNUSED || leaf < KEYS / LEAF_KEYS;
                let is_sound = |copy: &&Number| salt.verify(*copy) && is_possible(copy.value);
                let Some(leaf) = [first, second].into_iter().find(is_sound) else {
                    let place = disk.place(Area::Map, group_offset(group));
                    return Err(Error::Damaged { what: "directory", place });
                };
                map.directory.push(leaf.value);
                if leaf.value == UNUSED {
                    map.unused.push(page);
                } else {
                    map.pages.insert(leaf.value, page);
                }
            }
        }
        map.stale.extend(0..groups);
        Ok(map)
    }

    fn directory_salt(&self, page: Page) -> Salt {
        self.salt.with(u64::MAX - 1).with(page.0 as u64)
    }

    pub fn groups(&self) -> u64 {
        (self.directory.len() / GROUP_LEAVES) as u64
    }

    /// The first stretch of `keys` that lies in one leaf. Keys without a leaf are vacant.
    pub fn next_mapped(&self, keys: Range<u64>) -> Option<Range<u64>> {
        let (leaf, _) = self.pages.range(keys.start / LEAF_KEYS..).next()?;
        let part = keys.start.max(leaf * LEAF_KEYS)..keys.end.min((leaf + 1) * LEAF_KEYS);
        (!part.is_empty()).then_some(part)
    }

    /// Where the entry of `key` is stored.
    pub fn offset(&self, key: u64) -> u64 {
        let page = self.pages.get(&(key / LEAF_KEYS)).map_or(0, |page| page.offset());
        page + key % LEAF_KEYS * size_of::<Entry>() as u64
    }

    /// Has the disk start to fetch the leaves of `keys`.
    pub fn prefetch(&self, disk: &mut dyn Disk, keys: Range<u64>) {
        for (_, page) in self.pages.range(keys.start / LEAF_KEYS..keys.end.div_ceil(LEAF_KEYS)) {
            disk.prefetch(Area::Map, page.offset()..page.offset() + PAGE);
        }
    }

    /// Appends the entries of `keys` to `entries`. A damaged one is `None`.
    pub fn get(
        &self,
        disk: &mut dyn Disk,
        keys: Range<u64>,
        entries: &mut Vec<Option<Entry>>,
    ) -> Result<(), Error> {
        let mut stored = Leaf::new_zeroed();
        let mut key = keys.start;
        while key < keys.end {
            let leaf = key / LEAF_KEYS;
            let end = keys.end.min((leaf + 1) * LEAF_KEYS);
            let on_disk = self.pages.contains_key(&leaf) && !self.fresh.contains(&leaf);
            // The stored entries are read when the first one is needed, from that key onwards.
            let mut stored_from = None;
            for key in key..end {
                entries.push(match self.recent.get(&key) {
                    Some(&entry) => Some(entry),
                    None if !on_disk => Some(Entry::VACANT),
                    None => {
                        if stored_from.is_none() {
                            let rest = &mut stored[..(end - key) as usize];
                            disk.read(Area::Map, self.offset(key), rest.as_mut_bytes())?;
                        }
                        let entry = stored[(key - *stored_from.get_or_insert(key)) as usize];
                        self.salt.with(key).verify(&entry).then_some(entry)
                    }
                });
            }
            key = end;
        }
        Ok(())
    }

    /// Gives every key of `keys` a leaf. Space is set aside now, so that no checkpoint needs any.
    pub fn prepare(&mut self, disk: &mut dyn Disk, keys: Range<u64>) -> Result<(), Error> {
        for leaf in keys.start / LEAF_KEYS..keys.end.div_ceil(LEAF_KEYS) {
            if self.pages.contains_key(&leaf) {
                continue;
            }
            let page = match self.unused.pop() {
                Some(page) => page,
                None => self.add_group(disk)?,
            };
            self.pages.insert(leaf, page);
            self.fresh.insert(leaf);
            self.assign(page, leaf);
        }
        Ok(())
    }

    /// Adds a group and returns its first page.
    fn add_group(&mut self, disk: &mut dyn Disk) -> Result<Page, Error> {
        let (group, first) = (self.groups() as usize, self.directory.len());
        disk.reserve(Area::Map, group_offset(group)..group_offset(group + 1))?;
        self.directory.resize(first + GROUP_LEAVES, UNUSED);
        self.unused.extend((first + 1..first + GROUP_LEAVES).rev().map(Page));
        Ok(Page(first))
    }

    fn assign(&mut self, page: Page, leaf: u64) {
        self.directory[page.0] = leaf;
        self.stale.insert(page.0 / GROUP_LEAVES);
    }

    /// Changes the entry of a prepared key. Returns the old one, if that was a recent change too.
    pub fn set(&mut self, key: u64, entry: Entry) -> Option<Entry> {
        self.recent.insert(key, entry)
    }

    /// Writes the recent changes to their leaves, and gives up the leaves that become empty.
    ///
    /// This can be repeated after a failure, until [`Self::forget_recent`].
    pub fn write_leaves(&mut self, disk: &mut dyn Disk) -> Result<(), Error> {
        let mut keys: Vec<u64> = self.recent.keys().copied().collect();
        keys.extend(self.fresh.iter().map(|leaf| leaf * LEAF_KEYS));
        keys.sort_unstable();
        let mut entries = Leaf::new_zeroed();
        for changed in keys.chunk_by(|a, b| a / LEAF_KEYS == b / LEAF_KEYS) {
            let leaf = changed[0] / LEAF_KEYS;
            let Some(&page) = self.pages.get(&leaf) else { continue };
            let vacant = |key| self.salt.with(key).seal(Entry::VACANT);
            if self.fresh.contains(&leaf) {
                entries = std::array::from_fn(|index| vacant(leaf * LEAF_KEYS + index as u64));
            } else {
                disk.read(Area::Map, page.offset(), entries.as_mut_bytes())?;
            }
            for key in changed {
                if let Some(&entry) = self.recent.get(key) {
                    entries[(key % LEAF_KEYS) as usize] = self.salt.with(*key).seal(entry);
                }
            }
            if (leaf * LEAF_KEYS..).zip(&entries).all(|(key, entry)| *entry == vacant(key)) {
                self.pages.remove(&leaf);
                self.unused.push(page);
                self.assign(page, UNUSED);
            } else {
                disk.write(Area::Map, page.offset(), entries.as_bytes())?;
            }
        }
        Ok(())
    }

    /// Brings the stored directory up to date, and says whether it had to write anything.
    pub fn write_directory(&mut self, disk: &mut dyn Disk) -> Result<bool, Error> {
        for &group in &self.stale {
            let copy: [Number; GROUP_LEAVES] = std::array::from_fn(|index| {
                let page = Page(group * GROUP_LEAVES + index);
                Number::sealed(self.directory[page.0], self.directory_salt(page))
            });
            disk.write(Area::Map, group_offset(group), [copy, copy].as_bytes())?;
        }
        Ok(!std::mem::take(&mut self.stale).is_empty())
    }

    /// Notes that the leaves and the directory are durable.
    pub fn forget_recent(&mut self) {
        self.recent.clear();
        self.fresh.clear();
    }

    pub fn shrink(&mut self) {
        self.recent.shrink_to_fit();
    }
}
