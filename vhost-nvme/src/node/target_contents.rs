//! What a remote namespace holds: checking that it is vacant before it is used, labelling it, and
//! clearing its chunks.
//!
//! A target that is not vhost-nvme (another maker's) keeps no record of who owns its blocks. So the
//! host writes a label in its last block, and clears each chunk before a volume gets it.

use anyhow::{Context, Result, bail, ensure};
use uuid::Uuid;
use vhost_nvme_catalog::{Catalog, CatalogState, Run, TargetRecord};
use vhost_nvme_remote::initiator::{BlockingIo, Error, TargetLba};
use vhost_nvme_spec::Status;
use vhost_nvme_sys::crash_point;
use vhost_nvme_volume::Geometry;

use super::connector::TargetConnector;

/// How many bytes at each end of a namespace are examined, and cleared.
const END: u64 = 1 << 20;
/// The most bytes in one read.
const PIECE: u64 = 256 << 10;

/// What the label starts with. The catalog's UUID follows.
const LABEL: &[u8; 16] = b"vhost-nvme label";

/// What common contents look like: a byte offset, the bytes there, and a name for messages.
const SIGNATURES: [(usize, &[u8], &str); 12] = [
    (512, b"EFI PART", "a GPT partition table"),
    (4096, b"EFI PART", "a GPT partition table"),
    (0, b"XFSB", "an XFS file system"),
    (0x1_0040, b"_BHRfS_M", "a Btrfs file system"),
    (1024, b"\x10\x20\xf5\xf2", "an F2FS file system"),
    (0, b"LUKS\xba\xbe", "a LUKS volume"),
    (512, b"LABELONE", "an LVM volume"),
    (4086, b"SWAPSPACE2", "swap space"),
    (0, b"\xfc\x4e\x2b\xa9", "part of a RAID array"),
    (4096, b"\xfc\x4e\x2b\xa9", "part of a RAID array"),
    (1080, b"\x53\xef", "an ext2, ext3 or ext4 file system"),
    (510, b"\x55\xaa", "a partition table, or a FAT or NTFS file system"),
];

/// Names what a namespace holds, from its first bytes.
fn recognize(head: &[u8]) -> Option<&'static str> {
    let found = |&(at, magic, _): &(usize, &[u8], _)| {
        head.get(at..).is_some_and(|rest| rest.starts_with(magic))
    };
    SIGNATURES.into_iter().find(found).map(|signature| signature.2)
}

/// Adjacent blocks of a namespace.
struct Blocks {
    start: TargetLba,
    blocks: u64,
}

/// The first blocks of the namespace, and the last.
fn ends(io: &BlockingIo) -> [Blocks; 2] {
    let info = io.info();
    let blocks = (END / u64::from(info.block_size)).min(info.blocks);
    [
        Blocks { start: TargetLba(0), blocks },
        Blocks { start: TargetLba(info.blocks - blocks), blocks },
    ]
}

fn read(io: &mut BlockingIo, Blocks { start, blocks }: Blocks) -> Result<Vec<u8>, Error> {
    let step = PIECE / u64::from(io.info().block_size);
    let mut bytes = Vec::new();
    for done in (0..blocks).step_by(step as usize) {
        bytes.extend(io.read(start.plus(done), step.min(blocks - done) as u32)?);
    }
    Ok(bytes)
}

fn last_block(io: &BlockingIo) -> TargetLba {
    TargetLba(io.info().blocks.saturating_sub(1))
}

/// The UUID of the catalog that the label at `label_lba` names, if there is a label.
fn labelled(io: &mut BlockingIo, label_lba: TargetLba) -> Result<Option<Uuid>> {
    let block = io.read(label_lba, 1)?;
    Ok(block.strip_prefix(LABEL).and_then(|rest| Uuid::from_slice(&rest[..16]).ok()))
}

/// Checks that a target which is new to the catalog holds nothing of value.
pub(super) fn check_vacant(
    connector: &TargetConnector,
    catalog: &Catalog,
    target: &TargetRecord,
) -> Result<()> {
    let mut io = connector.blocking_io(target)?;
    let [head, tail] = ends(&io);
    if target.native {
        // Its own records keep directories apart, but any NVMe/TCP host may have written to it,
        // and a block that is another directory's, or damaged, is no concern of this one.
        let found = match read(&mut io, head) {
            Err(Error::Refused { status, .. })
                if status.is_integrity_error() || status == Status::ACCESS_DENIED =>
            {
                None
            }
            head => recognize(&head?),
        };
        if let Some(what) = found {
            bail!(
                "it holds {what}; choose another, or add --overwrite. That spares the volumes \
                 of other directories, and nothing else"
            );
        }
        return Ok(());
    }
    let head = read(&mut io, head)?;
    let tail = read(&mut io, tail)?;
    let last = last_block(&io);
    let what = match (recognize(&head), labelled(&mut io, last)?) {
        (_, Some(id)) if id != catalog.cached().header.id => "the volumes of another directory",
        (Some(what), _) => what,
        (None, None) if head.iter().chain(&tail).any(|&byte| byte != 0) => "data",
        _ => return Ok(()),
    };
    bail!("it holds {what}; choose another, or add --overwrite to destroy that")
}

/// Marks another maker's target as this catalog's.
pub(super) fn label(
    connector: &TargetConnector,
    catalog: &Catalog,
    target: &TargetRecord,
) -> Result<()> {
    let mut io = connector.blocking_io(target)?;
    for end in ends(&io) {
        io.clear(end.start, end.blocks)?;
    }
    let label = [*LABEL, catalog.cached().header.id.into_bytes()];
    Ok(io.write(last_block(&io), label.as_flattened())?)
}

/// Asks how many blocks a target has now. For another maker's target, this also checks that the
/// label is still this catalog's, unless a chunk has been placed over it.
pub(super) fn measure(
    connector: &TargetConnector,
    catalog: &Catalog,
    index: usize,
    target: &TargetRecord,
) -> Result<u64> {
    if target.native {
        return Ok(connector.connect(target, Uuid::new_v4())?.info().blocks);
    }
    let mut io = connector.blocking_io(target)?;
    // If the namespace has grown, the label is where it was put.
    let label_lba = TargetLba(target.label_block);
    let label = labelled(&mut io, label_lba)?;
    let state = catalog.refresh()?;
    let is_covered = state.targets.get(&index).is_some_and(|target| target.label_covered);
    let is_ours = label.map_or(is_covered, |id| id == state.header.id);
    ensure!(is_ours, "something else has written over it; restore it from a backup");
    Ok(io.info().blocks)
}

/// Makes new chunks on other makers' targets read as unwritten.
pub(super) fn clear(
    connector: &TargetConnector,
    state: &CatalogState,
    runs: &[Run],
    geometry: Geometry,
) -> Result<()> {
    for run in runs {
        let target = state.targets.get(&run.target).context("a target has been removed")?;
        if !target.native {
            tracing::info!(chunks = run.count, "clearing space on target {}", target.url);
            let blocks = |chunks: u32| u64::from(chunks) * geometry.chunk_blocks();
            connector
                .blocking_io(target)
                .and_then(|mut io| Ok(io.clear(TargetLba(blocks(run.first)), blocks(run.count))?))
                .with_context(|| format!("cannot clear space on target {}", target.url))?;
            crash_point();
        }
    }
    Ok(())
}
