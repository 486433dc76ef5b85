//! Serves a read: looks its blocks up in the map, and has a [`Reader`] fetch them.

use std::ops::Range;

use super::core::Core;
use crate::format::Span;
use crate::reader::{BadBlock, Reader};
use crate::{Fault, Lba};

/// Reads `blocks` into `reader`. A failure names the first block that could not be read.
pub(super) async fn read(
    core: &Core,
    blocks: &Range<Lba>,
    reader: &mut Reader,
) -> Result<(), Fault> {
    let _pin = core.pins.pin();
    let mut next = blocks.start;
    while next < blocks.end {
        let span = Span::in_leaf(&core.claims(), next..blocks.end);
        if let Err(error) = core.map.get(span.key, reader.add(span.key, span.count)).await {
            core.context.log(|| format!("cannot find LBA {}: {}", next.0, error.with_cause()));
            return Err(Fault::Unreadable(next));
        }
        next = span.end();
    }
    let bad = reader
        .fetch(&core.context.runtime, core.salt, core.geometry.block_size, blocks.start)
        .await;
    let Some(BadBlock { index, problem }) = bad.first() else { return Ok(()) };
    let lba = blocks.start.0 + *index as u64;
    core.context.log(|| format!("cannot read LBA {lba}: {problem}; writing the block heals it"));
    Err(Fault::Unreadable(Lba(lba)))
}
