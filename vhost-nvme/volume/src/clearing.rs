//! Write Zeroes and deallocation. Either can span a whole volume, so its tCMDs go out a few at a
//! time.

use std::ops::Range;

use vhost_nvme_spec::nvm::DsmRange;
use vhost_nvme_transport::{Op, Origin, Tcmd};

use crate::geometry::ChunkPosition;
use crate::mirror::Mirror;
use crate::translation::Translation;
use crate::{Extent, GuestLba, Nsid, Striping};

/// A cursor that yields the tCMDs which clear one extent, and then a list of ranges.
///
/// A Write Zeroes or a format has only the extent. A guest's deallocation has an empty extent, and
/// keeps its list in the iCMD's buffer.
#[derive(Debug)]
pub(crate) struct Clearing {
    nsid: Nsid,
    op: Op,
    /// The extent that comes before the list.
    first: Extent,
    /// The extent that is being cleared.
    current: Extent,
    /// The rows of `current` that are still to visit.
    rows: Range<u64>,
    /// How many ranges of the list have been started.
    ranges_started: usize,
}

impl Clearing {
    /// The blocks that a clearing with a list is assumed to change.
    pub(crate) const ALL_BLOCKS: Range<u64> = 0..u64::MAX;

    /// Clears `extent`, and then any list that [`Clearing::next`] is given.
    pub(crate) fn new(translation: &Translation, nsid: Nsid, op: Op, extent: Extent) -> Self {
        let rows = translation.geometry(nsid).rows(extent.range());
        Self { nsid, op, first: extent, current: extent, rows, ranges_started: 0 }
    }

    pub(crate) fn nsid(&self) -> Nsid {
        self.nsid
    }

    /// Goes back to the start, to clear the same blocks in a mirror.
    pub(crate) fn restart(&mut self, translation: &Translation) {
        *self = Self::new(translation, self.nsid, self.op, self.first);
    }

    /// A range that includes every block that it clears.
    pub(crate) fn changed_blocks(&self) -> Range<u64> {
        if self.first.blocks == 0 { Self::ALL_BLOCKS } else { self.first.range() }
    }

    /// The next tCMD and its target. It is for `mirror` if one is given, and otherwise for the
    /// volume's own chunks. The ranges of `list` are known to lie inside the volume.
    pub(crate) fn next(
        &mut self,
        translation: &Translation,
        mirror: Option<&Mirror>,
        list: &[DsmRange],
    ) -> Option<(usize, Tcmd)> {
        let geometry = translation.geometry(self.nsid);
        loop {
            let Some(row) = self.rows.next() else {
                let range = list.get(self.ranges_started)?;
                self.ranges_started += 1;
                self.current = Extent { lba: GuestLba(range.lba), blocks: range.blocks.into() };
                self.rows = geometry.rows(self.current.range());
                continue;
            };
            let offsets = geometry.offsets_in_row(row, self.current);
            let chunk = match mirror {
                Some(mirror) => mirror.chunk(row),
                None => Some(translation.chunk(self.nsid, row)),
            };
            if let Some(chunk) = chunk
                && !offsets.is_empty()
            {
                let lba = geometry.address(chunk, ChunkPosition { row, offset: offsets.start });
                // This fits, because the largest chunk has 2^31 blocks.
                let blocks = (offsets.end - offsets.start) as u32;
                return Some((
                    chunk.target,
                    Tcmd { op: self.op, lba, blocks, origin: Origin::NONE },
                ));
            }
        }
    }
}
