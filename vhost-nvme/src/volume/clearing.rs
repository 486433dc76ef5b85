//! Write Zeroes and deallocation, which can span a whole volume and so go out a little at a time.

use vhost_nvme_remote::initiator::{Op, Origin, Tcmd};
use vhost_nvme_spec::nvm::DsmRange;

use super::geometry::Place;
use super::tables::Tables;
use super::{Extent, GuestLba, Nsid};

/// How far the clearing of a list of extents has come.
#[derive(Debug)]
pub(super) struct Clearing {
    pub(super) nsid: Nsid,
    op: Op,
    extent: Extent,
    /// The rows of `extent` still to visit.
    rows: std::ops::Range<u64>,
    /// How many ranges of the list have been started.
    listed: usize,
}

impl Clearing {
    /// Clears `extent`, and then any list that [`Clearing::next`] is given.
    pub(super) fn new(tables: &Tables, nsid: Nsid, op: Op, extent: Extent) -> Self {
        Self { nsid, op, extent, rows: tables.geometry(nsid).rows(extent.range()), listed: 0 }
    }

    /// The next tCMD and its target. The ranges of `list` are known to lie inside the volume.
    pub(super) fn next(&mut self, tables: &Tables, list: &[DsmRange]) -> Option<(usize, Tcmd)> {
        loop {
            let Some(row) = self.rows.next() else {
                let range = list.get(self.listed)?;
                let extent = Extent { lba: GuestLba(range.lba), blocks: range.blocks.into() };
                *self = Self {
                    listed: self.listed + 1,
                    ..Self::new(tables, self.nsid, self.op, extent)
                };
                continue;
            };
            let offsets = tables.geometry(self.nsid).offsets_in_row(row, self.extent);
            if !offsets.is_empty() {
                let (target, lba) = tables.resolve(self.nsid, Place { row, offset: offsets.start });
                // The largest chunk has 2^31 blocks.
                let blocks = (offsets.end - offsets.start) as u32;
                return Some((target, Tcmd { op: self.op, lba, blocks, origin: Origin::NONE }));
            }
        }
    }
}
