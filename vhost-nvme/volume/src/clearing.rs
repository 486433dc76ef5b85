//! Write Zeroes and deallocation, which can span a whole volume and so go out a little at a time.

use std::ops::Range;

use vhost_nvme_spec::nvm::DsmRange;
use vhost_nvme_transport::{Op, Origin, Tcmd};

use super::geometry::Place;
use super::mirror::Mirror;
use super::tables::Tables;
use super::{Extent, GuestLba, Nsid};
use crate::Striping;

/// How far the clearing of a list of extents has come.
#[derive(Debug)]
pub(super) struct Clearing {
    pub(super) nsid: Nsid,
    op: Op,
    /// What comes before the list.
    first: Extent,
    extent: Extent,
    /// The rows of `extent` still to visit.
    rows: Range<u64>,
    /// How many ranges of the list have been started.
    listed: usize,
}

impl Clearing {
    /// What one with a list is taken to reach.
    pub(super) const LISTED: Range<u64> = 0..u64::MAX;

    /// Clears `extent`, and then any list that [`Clearing::next`] is given.
    pub(super) fn new(tables: &Tables, nsid: Nsid, op: Op, extent: Extent) -> Self {
        let rows = tables.geometry(nsid).rows(extent.range());
        Self { nsid, op, first: extent, extent, rows, listed: 0 }
    }

    pub(super) fn restart(&mut self, tables: &Tables) {
        *self = Self::new(tables, self.nsid, self.op, self.first);
    }

    pub(super) fn reach(&self) -> Range<u64> {
        if self.first.blocks == 0 { Self::LISTED } else { self.first.range() }
    }

    /// The next tCMD and its target, for the volume's chunks or else for a mirror's. The ranges
    /// of `list` are known to lie inside the volume.
    pub(super) fn next(
        &mut self,
        tables: &Tables,
        mirror: Option<&Mirror>,
        list: &[DsmRange],
    ) -> Option<(usize, Tcmd)> {
        loop {
            let Some(row) = self.rows.next() else {
                let range = list.get(self.listed)?;
                let extent = Extent { lba: GuestLba(range.lba), blocks: range.blocks.into() };
                *self = Self {
                    first: self.first,
                    listed: self.listed + 1,
                    ..Self::new(tables, self.nsid, self.op, extent)
                };
                continue;
            };
            let offsets = tables.geometry(self.nsid).offsets_in_row(row, self.extent);
            let chunk = mirror.map_or(Some(tables.chunk(self.nsid, row)), |it| it.chunk(row));
            if let Some(chunk) = chunk.filter(|_| !offsets.is_empty()) {
                let place = Place { row, offset: offsets.start };
                let (target, lba) =
                    (chunk.target, tables.geometry(self.nsid).address(chunk, place));
                // The largest chunk has 2^31 blocks.
                let blocks = (offsets.end - offsets.start) as u32;
                return Some((target, Tcmd { op: self.op, lba, blocks, origin: Origin::NONE }));
            }
        }
    }
}
