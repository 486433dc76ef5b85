//! The NSID table and the LBA translation table (NVMe over Falcon section 6.6.2). The third
//! table there, the connection table, is [`ConnectionTable`](crate::ConnectionTable).

use vhost_nvme_transport::TargetLba;

use crate::geometry::ChunkPosition;
use crate::{Chunk, Striping};
use crate::{Geometry, GuestLba, Nsid};

/// A row of the NSID table.
#[derive(Clone, Copy, Debug)]
struct NsidRow {
    /// Where the namespace's rows start in the LBA translation table. They end where the next
    /// namespace's start.
    start_index: usize,
    geometry: Geometry,
}

/// Finds the target and the address there for any block of any open volume.
#[derive(Clone, Debug, Default)]
pub(crate) struct Translation {
    /// The NSID table, by [`Nsid::index`].
    nsids: Vec<NsidRow>,
    /// The LBA translation table: the chunks of every namespace, one namespace after another.
    chunks: Vec<Chunk>,
}

impl Translation {
    /// Gives a namespace a new run of rows, and frees its old one.
    pub(crate) fn set(&mut self, nsid: Nsid, geometry: Geometry, chunks: &[Chunk]) {
        let empty = NsidRow { start_index: self.chunks.len(), geometry };
        self.nsids.resize(self.nsids.len().max(nsid.index() + 1), empty);
        let (earlier, later) = self.nsids.split_at_mut(nsid.index() + 1);
        earlier[nsid.index()].geometry = geometry;
        let start = earlier[nsid.index()].start_index;
        let end = later.first().map_or(self.chunks.len(), |next| next.start_index);
        self.chunks.splice(start..end, chunks.iter().copied());
        for row in later {
            row.start_index = row.start_index + chunks.len() - (end - start);
        }
    }

    pub(crate) fn geometry(&self, nsid: Nsid) -> Geometry {
        self.nsids[nsid.index()].geometry
    }

    /// The target that holds a block, and the block's address there.
    pub(crate) fn translate(&self, nsid: Nsid, lba: GuestLba) -> (usize, TargetLba) {
        self.resolve(nsid, self.geometry(nsid).position(lba))
    }

    /// The same, for a block whose position among the volume's chunks is known.
    pub(crate) fn resolve(&self, nsid: Nsid, position: ChunkPosition) -> (usize, TargetLba) {
        let chunk = self.chunk(nsid, position.row);
        (chunk.target, self.geometry(nsid).address(chunk, position))
    }

    /// The chunk in one of a namespace's rows.
    pub(crate) fn chunk(&self, nsid: Nsid, row: u64) -> Chunk {
        self.chunks[self.nsids[nsid.index()].start_index + row as usize]
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::Extent;

    #[test]
    fn the_translation_vectors_pass() {
        let vectors: Value =
            serde_json::from_str(include_str!("../vectors/translation.json")).unwrap();
        let cases = vectors["cases"].as_array().unwrap();
        assert_eq!(cases.len(), 60);
        // Each row has a target of its own, so the target names the row.
        let chunks: Vec<_> =
            (0..512).map(|row| Chunk { target: row, number: 3 * row as u32 + 1 }).collect();
        let mut translation = Translation::default();
        for (case, nsid) in cases.iter().zip((1..=60).map(|index| Nsid(index * 7 % 11 + 1))) {
            let number = |key: &str| case[key].as_u64().unwrap();
            let geometry = Geometry {
                block_shift: number("block_shift") as u8,
                chunk_shift: number("chunk_shift") as u8,
                stripe_shift: number("stripe_shift") as u8,
                group_shift: number("group_shift") as u8,
            };
            assert!(geometry.is_valid());
            translation.set(nsid, geometry, &chunks);
            let extent = Extent { lba: GuestLba(number("lba")), blocks: number("blocks") };
            let tcmds = geometry.split(extent).map(|piece| {
                let (row, lba) = translation.translate(nsid, piece.lba);
                json!({
                    "row": row,
                    "target_chunk": lba.0 / geometry.chunk_blocks(),
                    "target_lba": lba.0,
                    "blocks": piece.blocks,
                    "ncmds": (piece.blocks << geometry.block_shift).div_ceil(4096),
                })
            });
            assert_eq!(tcmds.collect::<Value>(), case["tcmds"], "{case}");
        }
    }
}
