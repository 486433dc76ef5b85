//! A layer over a store that spoils blocks where only protection information can tell.

use std::collections::BTreeMap;
use std::os::fd::BorrowedFd;
use std::sync::{Arc, Mutex, MutexGuard};

use fastrand::Rng;

use crate::request::ReadBlock;
use crate::{
    Action, Blocks, CacheEpoch, Completion, DiskStore, Error, Identity, Lba, Request, RequestId,
    Store,
};

/// A function that takes a block and its LBA, and gives the block the outer PI that is right for
/// its content.
pub type Reseal = fn(&mut [u8], u64);

#[derive(Default)]
struct State {
    /// The damaged blocks, each with a seed that says how.
    seeds: BTreeMap<u64, u64>,
    /// What was last written to each block.
    written: BTreeMap<u64, Vec<u8>>,
}

/// The set of damaged blocks. Its clones share one state, which outlives any store.
#[derive(Clone, Default)]
pub struct Damage(Arc<Mutex<State>>);

impl Damage {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().expect("no test goes on after a panic")
    }

    /// Spoils a block until it is written again.
    pub fn add(&self, lba: u64, seed: u64) {
        self.state().seeds.insert(lba, seed);
    }

    /// Makes every block sound again.
    pub fn repair(&self) {
        self.state().seeds.clear();
    }
}

/// A [`Store`] that passes requests on to another, and corrupts the damaged blocks that reads
/// return.
pub struct Spoiler {
    store: DiskStore,
    damage: Damage,
    reseal: Reseal,
    /// A planted fault: flushes are acknowledged without a sync.
    skips_sync: bool,
    /// Where each read starts, by its identifier.
    reads: BTreeMap<usize, Lba>,
}

impl Spoiler {
    /// Wraps `store`.
    pub fn new(store: DiskStore, damage: Damage, reseal: Reseal, skips_sync: bool) -> Self {
        Self { store, damage, reseal, skips_sync, reads: BTreeMap::new() }
    }
}

/// Flips a bit, or gives the neighbouring block instead, perhaps with this one's outer PI.
fn spoil(state: &State, lba: u64, block: &mut [u8], reseal: Reseal) {
    let Some(mut random) = state.seeds.get(&lba).copied().map(Rng::with_seed) else { return };
    // An unwritten block has no PI that could give its place away.
    match state.written.get(&(lba ^ 1)).filter(|_| random.u8(..3) > 0) {
        None => block[random.usize(..block.len())] ^= 1 << random.u8(..8),
        Some(neighbour) => {
            block.copy_from_slice(neighbour);
            if random.bool() {
                reseal(block, lba);
            }
        }
    }
}

impl Store for Spoiler {
    fn identity(&self) -> &Identity {
        self.store.identity()
    }

    fn epoch(&self) -> CacheEpoch {
        self.store.epoch()
    }

    fn has_room(&self) -> bool {
        self.store.has_room()
    }

    fn submit(&mut self, mut request: Request, data: &[u8]) -> RequestId {
        let (mut state, mut first_read) = (self.damage.state(), None);
        match &request.action {
            Action::Read(blocks) => first_read = Some(blocks.start),
            action => {
                for blocks in action.ranges() {
                    let lbas = blocks.start.0..blocks.end.0;
                    state.seeds.extract_if(lbas.clone(), |_, _| true).for_each(drop);
                    state.written.extract_if(lbas, |_, _| true).for_each(drop);
                }
            }
        }
        if let Action::Write(blocks) = &request.action {
            let given = data.chunks_exact(self.identity().geometry.stride()).map(Vec::from);
            state.written.extend((blocks.start.0..blocks.end.0).zip(given));
        }
        request.sync &= !self.skips_sync;
        let id = self.store.submit(request, data);
        self.reads.extend(first_read.map(|first| (id.0, first)));
        id
    }

    fn dispatch(&mut self) -> bool {
        self.store.dispatch()
    }

    fn advance(&mut self) {
        self.store.advance();
    }

    fn collect(&mut self, deliver: &mut dyn FnMut(Completion<'_>)) {
        let geometry = self.identity().geometry;
        self.store.collect(&mut |completion| {
            let (state, first) = (self.damage.state(), self.reads.remove(&completion.id.0));
            let Some(first) = first.filter(|_| !state.seeds.is_empty()) else {
                return deliver(completion);
            };
            let (mut buffer, mut blocks) = (vec![0; completion.blocks.len()], Vec::new());
            completion.blocks.copy_to(&mut buffer);
            for (index, block) in buffer.chunks_exact_mut(geometry.stride()).enumerate() {
                spoil(&state, first.0 + index as u64, block, self.reseal);
                let metadata = block[geometry.block_size..].try_into().unwrap_or_default();
                blocks.push(ReadBlock { offset: Some(index * geometry.stride()), metadata });
            }
            deliver(Completion {
                blocks: Blocks { geometry, buffer: &buffer, blocks: &blocks },
                ..completion
            });
        });
    }

    fn descriptors(&self) -> Vec<BorrowedFd<'_>> {
        self.store.descriptors()
    }

    fn is_busy(&self) -> bool {
        self.store.is_busy()
    }

    fn tick(&mut self) {
        self.store.tick();
    }

    fn close(self: Box<Self>) -> Result<(), Error> {
        Box::new(self.store).close()
    }
}
