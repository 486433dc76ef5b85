//! The second half of a write or a copy on a volume that has a [mirror](crate::mirror).

use vhost_nvme_initiator::Pool;
use vhost_nvme_transport::{Op, Origin, Tag, Tcmd};

use crate::icmd::{Icmd, MAX_TCMDS, Stage, Work};
use crate::namespace_table::NamespaceTable;
use crate::{ConnectionTable, Striping};

/// Sends the next blocks in an iCMD's buffer to the mirror, with as many tCMDs as it may have.
pub(crate) fn send_to_mirror(
    tag: Tag,
    icmd: &mut Icmd,
    namespaces: &NamespaceTable,
    pool: &mut Pool,
    connections: &mut ConnectionTable,
) {
    let (Work::Write { nsid, extent } | Work::CopyToMirror { nsid, extent, .. }) = icmd.work else {
        return;
    };
    let Stage::Mirroring { done } = &mut icmd.stage else { return };
    let Some(mirror) = namespaces[nsid].mirror() else { return };
    let Some(buffer) = &icmd.buffer else { return };
    let codec = &namespaces[nsid].volume().codec;
    let geometry = namespaces.translation().geometry(nsid);
    let stride = codec.stride();
    let is_copy = matches!(icmd.work, Work::CopyToMirror { .. });
    while icmd.pending < MAX_TCMDS
        && mirror.is_live()
        && let Some(piece) = geometry.split(extent.split_at(*done).1).next()
    {
        let position = geometry.position(piece.lba);
        let Some(chunk) = mirror.chunk(position.row) else {
            *done += piece.blocks;
            continue;
        };
        let span = |blocks: u64| {
            buffer.span().part(*done as u32 * stride as u32, blocks as u32 * stride as u32)
        };
        let blocks = &mut pool.memory()[span(piece.blocks).range()];
        // The mirror started empty, so a copy leaves out the blocks that are unwritten.
        let is_left_out = |block: &[u8]| is_copy && codec.is_unwritten(block);
        let left_out = is_left_out(&blocks[..stride]);
        let count = blocks.chunks(stride).take_while(|it| is_left_out(it) == left_out).count();
        if !left_out {
            let (_, old_lba) = namespaces.translation().resolve(nsid, position);
            let lba = geometry.address(chunk, position);
            for (nth, block) in (0..).zip(blocks.chunks_mut(stride).take(count)) {
                codec.relocate(block, old_lba.plus(nth), lba.plus(nth));
            }
            // A copy carries a damaged block over as it is, so that it stays an error.
            let protected = codec.protected && !is_copy;
            let op = Op::Write { data: span(count as u64), protected, fua: true };
            let origin = Origin { nsid: nsid.0 as u16, icmd: tag, ..Origin::NONE };
            connections.submit(chunk.target, tag, Tcmd { op, lba, blocks: count as u32, origin });
            icmd.pending += 1;
        }
        *done += count as u64;
    }
}
