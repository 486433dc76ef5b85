//! A store's files, changed anywhere. Checksums can be made right again, so that what lies behind
//! them is reached.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, LazyLock, Mutex};

use uuid::Uuid;
use vhost_nvme_fuzz_kit::{Harness, Input, Seed};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::disk::{Area, Disk};
use super::durable::DurableStore;
use super::layout::{CLAIM_KEYS, Entry, HEAD, Number, PAGE, Record, Salt, Superblock};
use super::{Error, Extent, Grant, Lba, Settings, Store, allocate, grant, release};

pub(crate) const FILES: Harness = Harness { name: "the store's files", seeds, run };

const BLOCKS: u64 = 6;
const STRIDE: usize = 528;
const OWNER: Uuid = Uuid::max();

// The steps of an input. Each is followed by an index and by patches.
const DATA: u8 = 0;
const MAP: u8 = 1;
const SUPERBLOCK: u8 = 2;
const DIRECTORY: u8 = 3;
const ENTRY: u8 = 4;
const MARK: u8 = 5;
const RECORD: u8 = 6;

/// A page's area and number.
type Place = (u8, u64);

/// The clones of one share its pages.
#[derive(Clone, Default)]
struct Pages(Arc<Mutex<BTreeMap<Place, Vec<u8>>>>);

impl Pages {
    fn visit(
        &self,
        area: Area,
        offset: u64,
        length: usize,
        mut copy: impl FnMut(&mut [u8], Range<usize>),
    ) {
        let (mut pages, mut done) = (self.0.lock().unwrap(), 0);
        while done < length {
            let at = offset + done as u64;
            let page =
                pages.entry((area as u8, at / PAGE)).or_insert_with(|| vec![0; PAGE as usize]);
            let part = &mut page[(at % PAGE) as usize..];
            let count = part.len().min(length - done);
            copy(&mut part[..count], done..done + count);
            done += count;
        }
    }

    fn edit<T: FromBytes + IntoBytes + Immutable>(
        &mut self,
        (area, offset): (Area, u64),
        salt: Option<Salt>,
        input: &mut Input<'_>,
    ) {
        let mut value = T::new_zeroed();
        self.read(area, offset, value.as_mut_bytes()).unwrap();
        input.patch(value.as_mut_bytes());
        let value = salt.into_iter().fold(value, |value, salt| salt.seal(value));
        self.write(area, offset, value.as_bytes()).unwrap();
    }
}

impl Disk for Pages {
    fn read(&mut self, area: Area, offset: u64, bytes: &mut [u8]) -> Result<(), Error> {
        self.visit(area, offset, bytes.len(), |page, part| bytes[part].copy_from_slice(page));
        Ok(())
    }

    fn write(&mut self, area: Area, offset: u64, bytes: &[u8]) -> Result<(), Error> {
        assert!(offset + bytes.len() as u64 <= self.data_limit(), "a write is past the disk's end");
        self.visit(area, offset, bytes.len(), |page, part| page.copy_from_slice(&bytes[part]));
        Ok(())
    }

    fn reserve(&mut self, _: Area, _: Range<u64>) -> Result<(), Error> {
        Ok(())
    }

    fn discard(&mut self, bytes: Range<u64>) {
        assert!(bytes.start > HEAD, "the label is discarded");
        let is_gone = |area, page| area == Area::Data as u8 && bytes.contains(&(page * PAGE));
        self.0.lock().unwrap().retain(|&(area, page), _| !is_gone(area, page));
    }

    fn sync(&mut self, _: Area) -> Result<(), Error> {
        Ok(())
    }

    fn is_blank(&mut self, area: Area) -> Result<bool, Error> {
        let pages = self.0.lock().unwrap();
        Ok(pages.iter().all(|(key, page)| key.0 != area as u8 || *page == [0; PAGE as usize]))
    }

    fn data_limit(&self) -> u64 {
        4 << 20
    }

    fn locate(&self, area: Area, offset: u64) -> (String, u64) {
        (format!("{area:?}"), offset)
    }
}

fn open(disk: &Pages, settings: &Settings) -> Result<DurableStore<Pages>, Error> {
    DurableStore::open(disk.clone(), settings, Uuid::nil(), 160)
}

fn write(store: &mut dyn Store, lba: u64) -> bool {
    let block = vec![lba as u8 + 1; store.identity().geometry.stride()];
    store.write(&block, &[Extent { first: Lba(lba), bytes: 0..block.len() }]).is_ok()
}

/// A store that crashed with blocks and a claim in its map, and more of both in its journal.
static CRASHED: LazyLock<Pages> = LazyLock::new(|| {
    let settings =
        Settings { capacity: Some(8 << 30), block_size: Some(512), ..Settings::default() };
    let disk = Pages::default();
    let mut store = open(&disk, &settings).unwrap();
    assert!((0..BLOCKS).all(|lba| write(&mut store, lba)));
    allocate(&mut store, OWNER, 1, 2).unwrap();
    store.rest();
    grant(&mut store, OWNER, Grant { holder: OWNER, epoch: 1 }).unwrap();
    assert!(write(&mut store, 0) && store.sync().is_ok() && write(&mut store, 1));
    disk
});

/// Makes the input's changes. Returns whether it has forged a checksum.
fn damage(disk: &mut Pages, mut input: Input<'_>) -> bool {
    let mut superblock = Superblock::read(disk).unwrap().unwrap();
    let (salt, mut has_forged) = (Salt::of(superblock.identity().uuid), false);
    let journal = salt.with(u64::MAX).with(superblock.generation);
    while let Some(step) = input.step() {
        let (index, input) = (u64::from(input.byte()), &mut input);
        has_forged |= step % 7 > MAP;
        match step % 7 {
            DATA => disk.edit::<[u8; 512]>((Area::Data, index * 512), None, input),
            MAP => disk.edit::<[u8; 512]>((Area::Map, index * 512), None, input),
            SUPERBLOCK => {
                input.patch(superblock.as_mut_bytes());
                superblock.write(disk).unwrap();
            }
            DIRECTORY => {
                let salt = salt.with(u64::MAX - 1).with(index);
                disk.edit::<Number>((Area::Map, HEAD + index * 16), Some(salt), input);
            }
            ENTRY => {
                // The first leaf has the blocks, and the second the claims.
                let key = if index < 128 { index } else { CLAIM_KEYS + index - 128 };
                let place = (Area::Map, HEAD + 2 * PAGE + index * 32);
                disk.edit::<Entry>(place, Some(salt.with(key)), input);
            }
            MARK => disk.edit::<Number>((Area::Data, HEAD), Some(journal), input),
            _ => {
                let place = (Area::Data, HEAD + PAGE + index * 40);
                disk.edit::<Record>(place, Some(journal.with(index)), input);
            }
        }
    }
    has_forged
}

/// Checks that damage never passes for a block's content, and that a store which opens can be used.
fn run(input: Input<'_>) -> bool {
    let mut disk = Pages(Arc::new(CRASHED.0.lock().unwrap().clone().into()));
    let has_forged = damage(&mut disk, input);
    let Ok(mut store) = open(&disk, &Settings::default()) else { return false };
    let (geometry, mut is_sound) = (store.identity().geometry, true);
    for lba in 0..BLOCKS.min(geometry.blocks) {
        let mut block = vec![0; geometry.stride()];
        let read = store.read(Lba(lba), &mut block);
        assert!(read.is_err() || has_forged || block == [lba as u8 + 1; STRIDE]);
        is_sound &= read.is_ok();
    }
    is_sound &= write(&mut store, 0) & allocate(&mut store, Uuid::from_u128(1), 1, 1).is_ok();
    is_sound &= release(&mut store, OWNER).is_ok();
    is_sound &= store.deallocate(Lba(0)..Lba(geometry.blocks)).is_ok();
    is_sound & store.close().is_ok()
}

fn seeds() -> Vec<Seed> {
    // These patches change nothing, until they are mutated.
    let seed = |(step, index, length)| Seed::of([step, index, 1]).put(0u16).bytes(&vec![0; length]);
    let structures = [(SUPERBLOCK, 0, 64), (DIRECTORY, 1, 8), (MARK, 0, 8), (RECORD, 2, 20)];
    let others = [(ENTRY, 2, 12), (ENTRY, 129, 28), (DATA, 24, 120), (MAP, 32, 128)];
    structures.into_iter().chain(others).map(seed).collect()
}

#[test]
fn impossible_numbers_behind_right_checksums_are_damage() {
    // The step, its index, and the byte that changes by that much.
    let changed = |changes: &[(u8, u8, u16, u8)]| {
        let add = |seed: Seed, &(step, index, at, by): &(u8, u8, u16, u8)| {
            seed.put([step, index, 1]).put(at).bytes(&[by])
        };
        run(Input(&changes.iter().fold(Seed::default(), add).0))
    };
    // The state, block size, metadata size, capacity, generation and journal's size.
    for (at, by) in [(20, 8), (25, 2), (31, 1), (39, 1), (47, 0x80), (48, 160), (54, 1)] {
        assert!(!changed(&[(SUPERBLOCK, 0, at, by)]), "byte {at}");
    }
    assert!(!changed(&[(RECORD, 0, 7, 0xff)]), "a key");
    assert!(!changed(&[(RECORD, 1, 13, 0x7f)]), "a record's slot");
    assert!(!changed(&[(ENTRY, 2, 5, 0x7f)]), "an entry's slot");
    assert!(changed(&[(DIRECTORY, 0, 7, 0x7f)]), "the other copy serves");
    assert!(!changed(&[(ENTRY, 129, 5, 0x7f)]), "the claim reaches the end, and no further");
}
