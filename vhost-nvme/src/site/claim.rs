//! Taking a remote namespace into use without harming what it holds, and giving out the chunks of
//! one that cannot do so itself.

use anyhow::{Context, Result, bail, ensure};
use uuid::Uuid;
use vhost_nvme_remote::initiator::{Errand, Error, TargetLba};

use super::{Site, Target};
use crate::volume::{Chunk, Geometry};

/// How much of each end of a namespace is looked at.
const END: u64 = 1 << 20;
const PIECE: u64 = 256 << 10;

/// The last block of another maker's namespace starts with this, and the directory's host UUID.
const LABEL: &[u8; 16] = b"vhost-nvme label";

/// Byte offsets, and what is there.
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

fn recognize(head: &[u8]) -> Option<&'static str> {
    let found = |&(at, magic, _): &(usize, &[u8], _)| {
        head.get(at..).is_some_and(|rest| rest.starts_with(magic))
    };
    SIGNATURES.into_iter().find(found).map(|signature| signature.2)
}

/// The first blocks and the last, as a start and a count.
fn ends(errand: &Errand) -> [(TargetLba, u64); 2] {
    let info = errand.info();
    let blocks = (END / u64::from(info.block_size)).min(info.blocks);
    [(TargetLba(0), blocks), (TargetLba(info.blocks - blocks), blocks)]
}

fn read(errand: &mut Errand, (start, blocks): (TargetLba, u64)) -> Result<Vec<u8>, Error> {
    let (step, mut bytes) = (PIECE / u64::from(errand.info().block_size), Vec::new());
    for done in (0..blocks).step_by(step as usize) {
        bytes.extend(errand.read(start.plus(done), step.min(blocks - done) as u32)?);
    }
    Ok(bytes)
}

fn last_block(errand: &Errand) -> TargetLba {
    TargetLba(errand.info().blocks.saturating_sub(1))
}

/// The host that the namespace's label names.
fn labelled(errand: &mut Errand) -> Result<Option<Uuid>> {
    let block = errand.read(last_block(errand), 1)?;
    Ok(block.strip_prefix(LABEL).and_then(|rest| Uuid::from_slice(&rest[..16]).ok()))
}

impl Site {
    fn errand(&self, target: &Target) -> Result<Errand> {
        let control = target.route(self.record.manager()).connect()?;
        control.info().check_format(target.format())?;
        Ok(Errand::new(control)?)
    }

    /// Checks that a target which is new to the directory holds nothing of value.
    pub(super) fn check_vacant(&self, target: &Target) -> Result<()> {
        let mut errand = self.errand(target)?;
        let [head, tail] = ends(&errand);
        if target.record.native {
            // Its own records keep directories apart, but any NVMe/TCP host may have written to it,
            // and a block of another directory's that is damaged is no concern of this one.
            let found = match read(&mut errand, head) {
                Err(Error::Refused { status, .. }) if status.is_integrity_error() => None,
                head => recognize(&head?),
            };
            return found.map_or(Ok(()), |what| {
                bail!(
                    "it holds {what}; choose another, or add --overwrite. That spares the volumes \
                     of other directories, and nothing else"
                )
            });
        }
        let (head, tail) = (read(&mut errand, head)?, read(&mut errand, tail)?);
        let what = match (recognize(&head), labelled(&mut errand)?) {
            (_, Some(host)) if host != self.record.writer().name => {
                "the volumes of another directory"
            }
            (Some(what), _) => what,
            (None, None) if head.iter().chain(&tail).any(|&byte| byte != 0) => "data",
            _ => return Ok(()),
        };
        bail!("it holds {what}; choose another, or add --overwrite to destroy that")
    }

    /// The chunks that another maker's target has to spare. Those in use have none between them
    /// that could be, but for alignment.
    pub(super) fn spare_chunks(
        &self,
        index: usize,
        geometry: Geometry,
    ) -> Result<std::ops::Range<u32>> {
        let mut errand = self.errand(&self.targets[index])?;
        let (info, used) = (errand.info(), self.catalog.used_gib(index)?);
        if !self.volumes()?.is_empty() {
            // The last chunk takes the label's place.
            let ours =
                labelled(&mut errand)?.map_or(used > 0, |host| host == self.record.writer().name);
            ensure!(ours, "something else has written over it; restore it from a backup");
        }
        let end = info.blocks / (geometry.chunk_size() / u64::from(info.block_size));
        let clamp = |chunk: u64| u32::try_from(chunk).unwrap_or(u32::MAX);
        Ok(clamp(used.div_ceil(1 << geometry.chunk_shift))..clamp(end))
    }

    /// Makes new chunks on other makers' targets read as unwritten. For a directory's first volume
    /// it also labels those targets.
    pub(super) fn clear_chunks(&self, chunks: &[Chunk], geometry: Geometry) -> Result<()> {
        let is_first = self.volumes()?.is_empty();
        let blocks = geometry.chunk_size() >> geometry.block_shift;
        for (index, target) in self.targets.iter().enumerate().filter(|(_, it)| !it.record.native) {
            let clear = || {
                let mut errand = self.errand(target)?;
                if is_first {
                    ends(&errand)
                        .into_iter()
                        .try_for_each(|(lba, count)| errand.clear(lba, count))?;
                    let label = [*LABEL, self.record.writer().name.into_bytes()];
                    errand.write(last_block(&errand), label.as_flattened())?;
                }
                let own = chunks.iter().filter(|chunk| chunk.target == index);
                tracing::info!(
                    chunks = own.clone().count(),
                    "clearing space on target {}",
                    target.name
                );
                for chunk in own {
                    errand.clear(TargetLba(u64::from(chunk.number) * blocks), blocks)?;
                }
                anyhow::Ok(())
            };
            clear().with_context(|| format!("cannot clear space on target {}", target.name))?;
        }
        Ok(())
    }
}
