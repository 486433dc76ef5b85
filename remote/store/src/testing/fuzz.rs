//! A fuzz harness that changes a store's files anywhere. It can make checksums right again, so that
//! the code behind them is reached.

use std::sync::LazyLock;

use uuid::Uuid;
use vhost_nvme_fuzz_kit::{Harness, Input, Seed};
use zerocopy::{FromBytes, FromZeros, IntoBytes};

use super::driver::{Driver, content};
use super::{Machine, Storage};
use crate::disk::Area;
use crate::format::{PAGE, Pointer, Position, Salt, Superblock, pointers_mut};
use crate::journal::{file_offset, record_salt};
use crate::offline::check_on;
use crate::{Action, Lba, Settings};

/// The harness that changes a store's files.
pub const FILES: Harness = Harness { name: "the store's files", seeds, run };

const BLOCKS: u64 = 6;
const OWNER: Uuid = Uuid::max();
const AREAS: [Area; 5] = [Area::Data, Area::Head, Area::MapA, Area::MapB, Area::Journal];

// The steps of an input. Each is followed by an index and by patches. The steps below these change
// one of the sectors that an area uses.
const SUPERBLOCK: u8 = 5;
const PAGE_ON_PATH: u8 = 6;
const RECORD: u8 = 7;

/// A store that crashed with blocks and a claim in its map, and more of both in its journal.
static CRASHED: LazyLock<Storage> = LazyLock::new(|| {
    let settings =
        Settings { capacity: Some(8 << 30), block_size: Some(512), ..Settings::default() };
    let storage = Storage::new(settings, 0).with_default_limits();
    let mut driver = Driver::new(storage.open().unwrap());
    driver.write(0..BLOCKS, 1).unwrap();
    driver.run(Action::Allocate { owner: OWNER, chunk_gibs: 1, count: 2 }).unwrap();
    driver.idle();
    driver.write(0..1, 1).unwrap();
    driver.run(Action::Grant { owner: OWNER, epoch: 1, known_stamp: None }).unwrap();
    driver.flush().unwrap();
    driver.write(1..2, 1).unwrap();
    storage
});

/// Changes the page that is `depth` below `pointer` on the first path, and returns a pointer that
/// vouches for that.
fn forge(
    machine: &mut Machine,
    salt: Salt,
    pointer: Pointer,
    depth: u8,
    input: &mut Input<'_>,
) -> Pointer {
    let Some(number) = pointer.page().filter(|&number| number < 1 << 20) else { return pointer };
    let mut page = [0; PAGE];
    machine.peek(Area::MapA, number * PAGE as u64, &mut page);
    match pointers_mut(&mut page).iter_mut().find(|child| !child.is_null()) {
        Some(child) if depth > 0 => *child = forge(machine, salt, *child, depth - 1, input),
        _ => input.patch(&mut page[..128]),
    }
    Area::MAPS.into_iter().for_each(|area| machine.poke(area, number * PAGE as u64, &page));
    Pointer::new(salt, number, 0, &page, false)
}

/// Makes the input's changes. Returns whether it may have left no sound copy of something.
fn damage(machine: &mut Machine, mut input: Input<'_>) -> bool {
    let mut superblock = Superblock::new_zeroed();
    machine.peek(Area::Head, 0, superblock.as_mut_bytes());
    let (salt, generation, mut severity) = (superblock.salt(), superblock.generation, 0);
    while let Some(step) = input.step().map(|step| step % 8) {
        let (index, input) = (input.byte(), &mut input);
        severity += if step < SUPERBLOCK { 1 } else { 2 };
        match step {
            SUPERBLOCK => input.patch(superblock.as_mut_bytes()),
            PAGE_ON_PATH => {
                let roots =
                    <[Pointer; 4]>::mut_from_bytes(superblock.roots.as_mut_bytes()).unwrap();
                let root = &mut roots[usize::from(index) % 4];
                *root = forge(machine, salt, *root, index / 4 % 8, input);
            }
            RECORD => {
                let (position, mut record) = (Position::start_of(generation), [0; 56]);
                machine.peek(Area::Journal, file_offset(position, 0), &mut record);
                input.patch(&mut record);
                let check = record_salt(salt, position).check(&record[4..]);
                record[..4].copy_from_slice(&check.to_le_bytes());
                [0, 1].into_iter().for_each(|copy| {
                    machine.poke(Area::Journal, file_offset(position, copy), &record)
                });
            }
            area => {
                let (area, mut sector) = (AREAS[usize::from(area)], [0; 512]);
                let sectors = machine.sectors_in_use(area);
                let offset =
                    sectors.get(usize::from(index) % sectors.len().max(1)).copied().unwrap_or(0);
                machine.peek(area, offset, &mut sector);
                input.patch(&mut sector);
                machine.poke(area, offset, &sector);
            }
        }
        if matches!(step, SUPERBLOCK | PAGE_ON_PATH) {
            superblock.sequence = superblock.sequence.wrapping_add(1);
            machine.poke(Area::Head, 0, Salt::NONE.seal(superblock).as_bytes());
        }
    }
    severity > 1
}

/// Checks that damage never passes for a block's content, and that a store which opens can be used.
fn run(input: Input<'_>) -> bool {
    let mut storage = CRASHED.duplicate(0);
    storage.settings = Settings::default();
    let is_severe = damage(&mut storage.disk.machine(), input);
    let checked = check_on(Box::new(storage.duplicate(0).disk), true, storage.boot());
    let Ok(store) = storage.open() else { return false };
    let mut driver = Driver::new(store);
    let (geometry, mut is_sound) = (driver.geometry(), checked.is_ok());
    for lba in 0..BLOCKS.min(geometry.blocks) {
        let read = driver.read(lba..lba + 1);
        assert!(
            is_severe || read.as_ref().map_or(true, |block| *block == content(geometry, lba, 1))
        );
        is_sound &= read.is_ok();
    }
    is_sound &= driver.write(0..1, 2).is_ok();
    is_sound &= driver.run(Action::Release { owner: OWNER }).is_ok();
    is_sound &= driver.run(Action::Deallocate(Lba(0)..Lba(geometry.blocks.min(1 << 16)))).is_ok();
    is_sound & driver.close().is_ok()
}

fn seeds() -> Vec<Seed> {
    // These patches change nothing, until they are mutated.
    let seed = |(step, index, length)| Seed::of([step, index, 1]).put(0u16).bytes(&vec![0; length]);
    let forged =
        [(SUPERBLOCK, 0, 64), (PAGE_ON_PATH, 28, 32), (PAGE_ON_PATH, 19, 8), (RECORD, 0, 40)];
    forged.into_iter().chain((0..5).map(|area| (area, 2, 64))).map(seed).collect()
}
