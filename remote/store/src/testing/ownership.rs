//! Tests of owners and holders in both kinds of store, against a model with one cell for each GiB.

use fastrand::Rng;
use uuid::Uuid;

use super::Storage;
use super::driver::{Driver, HOST, blocks};
use crate::{Action, Caller, Fault, MemoryStore, Request, Settings};

const GIBS: u64 = 40;

type Run = Box<dyn FnMut(Caller, Action) -> Result<u64, Fault>>;

/// A store in RAM for even seeds, and on a simulated disk for odd ones.
fn store(seed: u64) -> Run {
    let settings = Settings { capacity: Some((GIBS << 30) + 8192), ..Settings::default() };
    if seed.is_multiple_of(2) {
        let mut store = MemoryStore::new(&settings).unwrap();
        return Box::new(move |caller, action| {
            store.execute(&Request { action, caller, sync: true }, &mut [])
        });
    }
    let mut driver = Driver::new(Storage::new(settings, seed).open().unwrap());
    Box::new(move |caller, action| {
        driver.caller = caller;
        driver.run(action)
    })
}

#[test]
fn a_caller_touches_only_what_it_holds_and_unless_confined_what_nobody_owns() {
    for seed in 0..200 {
        let (mut run, mut rng, mut cells) =
            (store(seed), Rng::with_seed(seed), [None; GIBS as usize]);
        for owner in (1..8).map(Uuid::from_u128) {
            let (size, holder) = (1 << rng.usize(..3), Uuid::from_u128(rng.u128(..3)));
            let Ok(first) =
                run(HOST, Action::Allocate { owner, chunk_gibs: size as u64, count: 1 })
            else {
                continue;
            };
            cells[first as usize * size..][..size].fill(Some(holder));
            if !holder.is_nil() {
                assert_eq!(
                    run(
                        Caller { holder, ..HOST },
                        Action::Grant { owner, epoch: 1, known_stamp: None }
                    ),
                    Ok(0)
                );
            }
        }
        for _ in 0..100 {
            let caller = Caller { confined: rng.bool(), ..HOST };
            let first = rng.u64(..30 << 18) & !0 << rng.u32(..20);
            let end = first + (rng.u64(1..=4 << 18) & !0 << rng.u32(..20)).max(1);
            let is_permitted = (cells[first as usize >> 18..=(end as usize - 1) >> 18].iter())
                .all(|cell| cell.map_or(!caller.confined, |holder| holder == caller.holder));
            let expected = if is_permitted { Ok(0) } else { Err(Fault::Denied) };
            assert_eq!(
                run(caller, Action::Deallocate(blocks(&(first..end)))),
                expected,
                "seed {seed}"
            );
        }
    }
}

#[derive(Clone, Copy, Default, PartialEq)]
struct Gib {
    owner: Option<Uuid>,
    is_written: bool,
}

#[test]
fn allocation_finds_the_first_free_run_or_reports_the_longest() {
    for seed in 0..200 {
        let (mut run, mut rng, mut cells) =
            (store(seed), Rng::with_seed(seed), [Gib::default(); GIBS as usize]);
        for _ in 0..30 {
            let owner = Uuid::from_u128(rng.u128(1..4));
            match rng.u8(..5) {
                0 => {
                    let lba = rng.u64(..GIBS << 18);
                    run(HOST, Action::WriteZeroes(blocks(&(lba..lba + 1)), None)).unwrap();
                    cells[(lba >> 18) as usize].is_written = true;
                }
                1 => {
                    run(HOST, Action::Release { owner }).unwrap();
                    let owned = cells.iter_mut().filter(|cell| cell.owner == Some(owner));
                    owned.for_each(|cell| *cell = Gib::default());
                }
                _ => {
                    let (size, count) = (1 << rng.usize(..3), rng.usize(1..8));
                    let is_free = |chunk: &[Gib]| chunk.iter().all(|cell| *cell == Gib::default());
                    let free: Vec<_> = cells.chunks_exact(size).map(is_free).collect();
                    let first = free.windows(count).position(|run| !run.contains(&false));
                    let longest = free.split(|free| !free).map(<[_]>::len).max().unwrap();
                    assert_eq!(
                        run(
                            HOST,
                            Action::Allocate {
                                owner,
                                chunk_gibs: size as u64,
                                count: count as u64
                            }
                        ),
                        first.map(|at| at as u64).ok_or(Fault::LongestRun(longest as u64)),
                        "seed {seed}"
                    );
                    if let Some(first) = first {
                        cells[first * size..][..count * size]
                            .fill(Gib { owner: Some(owner), is_written: false });
                        run(HOST, Action::Grant { owner, epoch: 1, known_stamp: None }).unwrap();
                    }
                }
            }
        }
    }
}
