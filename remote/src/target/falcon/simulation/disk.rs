//! A store with a volatile cache, which outlives the target's process but not its power.

use std::ops::Range;
use std::sync::{Arc, Mutex};

use fastrand::Rng;

use crate::store::{CacheEpoch, Claim, Claims, Extent, Fault, Grant, Identity, Lba, Store};

type Block = Option<Box<[u8]>>;

#[derive(Default)]
struct Contents {
    blocks: Vec<Block>,
    /// What each change since the last sync replaced, oldest first.
    undo: Vec<(usize, Block)>,
    epoch: u128,
}

#[derive(Clone)]
pub(super) struct Disk {
    identity: Identity,
    claims: Claims,
    contents: Arc<Mutex<Contents>>,
}

impl Disk {
    pub fn new(identity: Identity) -> Self {
        let blocks = vec![None; identity.geometry.blocks as usize];
        let contents = Arc::new(Mutex::new(Contents { blocks, ..Contents::default() }));
        Self { identity, claims: Claims::new(), contents }
    }

    /// Takes some blocks back to what they held at some time since the last sync.
    pub fn cut_power(&self, random: &mut Rng) {
        let contents = &mut *self.contents.lock().unwrap();
        for (lba, old) in contents.undo.drain(..).rev().filter(|_| random.bool()) {
            contents.blocks[lba] = old;
        }
        contents.epoch += 1;
    }

    fn replace(&self, lba: u64, block: Block) {
        let contents = &mut *self.contents.lock().unwrap();
        let old = std::mem::replace(&mut contents.blocks[lba as usize], block);
        contents.undo.push((lba as usize, old));
    }
}

impl Store for Disk {
    fn identity(&self) -> &Identity {
        &self.identity
    }

    fn epoch(&self) -> CacheEpoch {
        CacheEpoch(self.contents.lock().unwrap().epoch)
    }

    fn read(&mut self, first: Lba, blocks: &mut [u8]) -> Result<(), Fault> {
        let (contents, geometry) = (self.contents.lock().unwrap(), self.identity.geometry);
        let stored = &contents.blocks[first.0 as usize..];
        for (block, stored) in blocks.chunks_exact_mut(geometry.stride()).zip(stored) {
            match stored {
                Some(stored) => block.copy_from_slice(stored),
                None => geometry.fill_unwritten(block),
            }
        }
        Ok(())
    }

    fn write(&mut self, buffer: &[u8], writes: &[Extent]) -> Result<(), Fault> {
        for Extent { first, bytes } in writes {
            let blocks = buffer[bytes.clone()].chunks_exact(self.identity.geometry.stride());
            (first.0..).zip(blocks).for_each(|(lba, block)| self.replace(lba, Some(block.into())));
        }
        Ok(())
    }

    fn deallocate(&mut self, blocks: Range<Lba>) -> Result<(), Fault> {
        (blocks.start.0..blocks.end.0).for_each(|lba| self.replace(lba, None));
        Ok(())
    }

    fn sync(&mut self) -> Result<(), Fault> {
        self.contents.lock().unwrap().undo.clear();
        Ok(())
    }

    fn first_written(&mut self, _: Range<Lba>) -> Result<Option<Lba>, Fault> {
        unreachable!("the simulation allocates no chunks")
    }

    fn claims(&self) -> &Claims {
        &self.claims
    }

    fn set_grant(&mut self, _: u64, _: Option<Grant>) -> Result<(), Fault> {
        unreachable!("the simulation allocates no chunks")
    }

    fn set_claim(&mut self, _: u64, _: Option<Claim>) -> Result<(), Fault> {
        unreachable!("the simulation allocates no chunks")
    }
}
