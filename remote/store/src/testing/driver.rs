//! A synchronous wrapper for tests, which gives a store one request at a time.

use std::ops::Range;

use uuid::Uuid;

use crate::{Action, Caller, DiskStore, Error, Fault, Geometry, Lba, Request, Store};

/// Names the content of a block. Version 0 is unwritten.
pub(crate) type Version = u64;

/// What a version of a block holds, metadata included.
pub(crate) fn content(geometry: Geometry, lba: u64, version: Version) -> Vec<u8> {
    let mut block = vec![0; geometry.stride()];
    match version {
        0 => geometry.fill_unwritten(&mut block),
        // Some writes are all zeros, which must not pass for unwritten.
        _ if version.is_multiple_of(16) => {}
        _ => {
            let mut rng = fastrand::Rng::with_seed(lba << 20 ^ version);
            block.chunks_mut(128).for_each(|part| part.fill(rng.u8(..)));
            block[..8].copy_from_slice(&(lba << 24 ^ version).to_le_bytes());
            rng.fill(&mut block[geometry.block_size..]);
        }
    }
    block
}

pub(crate) fn contents(geometry: Geometry, lbas: Range<u64>, version: Version) -> Vec<u8> {
    lbas.map(|lba| content(geometry, lba, version)).collect::<Vec<_>>().concat()
}

pub(crate) fn blocks(lbas: &Range<u64>) -> Range<Lba> {
    Lba(lbas.start)..Lba(lbas.end)
}

pub(crate) const HOST: Caller =
    Caller { holder: Uuid::from_u128(1), confined: false, writer_epoch: None };

pub(crate) struct Driver {
    pub store: DiskStore,
    pub caller: Caller,
}

impl Driver {
    pub fn new(store: DiskStore) -> Self {
        Self { store, caller: HOST }
    }

    pub fn geometry(&self) -> Geometry {
        self.store.identity().geometry
    }

    /// Lets the store work, and waits a little if its disk is a real one.
    pub fn step(&mut self) {
        let descriptors = self.store.descriptors();
        let mut watched: Vec<_> = descriptors
            .iter()
            .map(|it| rustix::event::PollFd::new(it, rustix::event::PollFlags::IN))
            .collect();
        if !watched.is_empty() {
            let _ = rustix::event::poll(
                &mut watched,
                Some(&rustix::event::Timespec { tv_sec: 0, tv_nsec: 200_000 }),
            );
        }
        self.store.advance();
    }

    pub fn exchange(
        &mut self,
        action: Action,
        sync: bool,
        data: &[u8],
    ) -> (Result<u64, Fault>, Vec<u8>) {
        let (id, mut answer) =
            (self.store.submit(Request { action, caller: self.caller, sync }, data), None);
        loop {
            assert!(self.store.is_busy() || self.store.dispatch(), "the request will never end");
            self.step();
            self.store.collect(&mut |completion| {
                let mut bytes = vec![0; completion.blocks.len()];
                completion.blocks.copy_to(&mut bytes);
                answer =
                    answer.take().or((completion.id == id).then_some((completion.result, bytes)));
            });
            if let Some(answer) = answer {
                return answer;
            }
        }
    }

    pub fn run(&mut self, action: Action) -> Result<u64, Fault> {
        self.exchange(action, false, &[]).0
    }

    pub fn flush(&mut self) -> Result<(), Fault> {
        self.exchange(Action::Nothing, true, &[]).0.map(drop)
    }

    pub fn write(&mut self, lbas: Range<u64>, version: Version) -> Result<(), Fault> {
        let (action, data) =
            (Action::Write(blocks(&lbas)), contents(self.geometry(), lbas, version));
        self.exchange(action, false, &data).0.map(drop)
    }

    pub fn read(&mut self, lbas: Range<u64>) -> Result<Vec<u8>, Fault> {
        let (result, bytes) = self.exchange(Action::Read(blocks(&lbas)), false, &[]);
        result.map(|_| bytes)
    }

    /// Lets a quiet store do all its housekeeping.
    pub fn idle(&mut self) {
        for _ in 0..6 {
            self.store.tick();
            while self.store.is_busy() {
                self.step();
                self.store.collect(&mut |_| {});
            }
        }
    }

    pub fn close(self) -> Result<(), Error> {
        Box::new(self.store).close()
    }
}
