//! Carries operations out on a store.

use std::ops::Range;

use vhost_nvme_spec::Status;

use super::operation::{Action, Operation, Outcome, listed};
use super::protection::Protection;
use crate::store::{self, Extent, Fault, Grant, Lba, Refusal, Store};

/// Write Zeroes writes this many blocks at a time.
const ZERO_BLOCKS: u64 = 64;

fn changed(result: Result<(), Fault>) -> Outcome {
    Outcome::from(match result {
        Ok(()) => Status::SUCCESS,
        Err(Fault::Full) => Status::CAPACITY_EXCEEDED,
        Err(Fault::Io | Fault::Unreadable(_)) => Status::WRITE_FAULT,
    })
}

/// Does everything but the sync. A write's PI has been checked already.
pub(super) fn execute(store: &mut dyn Store, operation: &Operation, buffer: &mut [u8]) -> Outcome {
    if !operation.is_permitted(store, buffer) {
        return Status::ACCESS_DENIED.into();
    }
    match operation.action {
        Action::Barrier => Outcome::default(),
        Action::Read(first, protection) => match store.read(first, buffer) {
            Ok(()) => match protection.check(store.identity().geometry, first, buffer) {
                Ok(()) => Outcome::default(),
                Err(failure) => Outcome::at_block(failure.status(), failure.index),
            },
            Err(Fault::Unreadable(lba)) => {
                Outcome::at_block(Status::UNRECOVERED_READ_ERROR, lba.0 - first.0)
            }
            Err(Fault::Io | Fault::Full) => Status::UNRECOVERED_READ_ERROR.into(),
        },
        Action::Write(first, _) => {
            changed(store.write(buffer, &[Extent { first, bytes: 0..buffer.len() }]))
        }
        Action::WriteZeroes(ref blocks, protection) => {
            changed(write_zeroes(store, blocks, protection))
        }
        Action::Deallocate(ref blocks) => changed(store.deallocate(blocks.clone())),
        Action::DeallocateListed => changed(listed(buffer).try_for_each(|range| {
            store.deallocate(Lba(range.lba)..Lba(range.lba + u64::from(range.blocks)))
        })),
        Action::Allocate { owner, chunk_gibs, count } => {
            match store::allocate(store, owner, chunk_gibs, count) {
                Ok(first) => Outcome::success(first),
                Err(Refusal::LongestRun(chunks)) => {
                    Outcome { status: Status::CAPACITY_EXCEEDED, result: chunks }
                }
                Err(Refusal::Fault(fault)) => changed(Err(fault)),
            }
        }
        Action::Release { owner } => changed(store::release(store, owner)),
        Action::Grant { owner, epoch } => {
            match store::grant(store, owner, Grant { holder: operation.caller.holder, epoch }) {
                Ok(false) => Status::ACCESS_DENIED.into(),
                granted => changed(granted.map(drop)),
            }
        }
        Action::Seek { owner, from } => match store::seek(store, owner, from) {
            Ok(Some(found)) => Outcome::success(found.map_or(u64::MAX, |lba| lba.0)),
            Ok(None) => Status::ACCESS_DENIED.into(),
            Err(_) => Status::UNRECOVERED_READ_ERROR.into(),
        },
    }
}

fn write_zeroes(store: &mut dyn Store, blocks: &Range<Lba>, pi: Protection) -> Result<(), Fault> {
    let geometry = store.identity().geometry;
    let count = blocks.end.0 - blocks.start.0;
    let mut buffer = vec![0; count.min(ZERO_BLOCKS) as usize * geometry.stride()];
    for done in (0..count).step_by(ZERO_BLOCKS as usize) {
        let bytes = 0..(count - done).min(ZERO_BLOCKS) as usize * geometry.stride();
        pi.generate(geometry, done, &mut buffer[bytes.clone()]);
        store.write(&buffer, &[Extent { first: Lba(blocks.start.0 + done), bytes }])?;
    }
    Ok(())
}
