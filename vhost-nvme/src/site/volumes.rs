//! Opening the volumes that the catalog describes.

use anyhow::Result;

use super::Site;
use crate::catalog::VolumeState;
use crate::volume::{Chunk, Codec, Initiator, Nsid, Targets, Volume};

/// A volume's new size, and all of its chunks.
pub struct Growth {
    pub nsid: Nsid,
    pub blocks: u64,
    pub chunks: Vec<Chunk>,
}

impl Site {
    /// Makes an initiator with every volume, in the order of their namespace identifiers.
    pub fn open_volumes(&self, read_only: bool) -> Result<Initiator> {
        self.catalog.snapshot(|| self.attach_volumes(read_only))
    }

    fn attach_volumes(&self, read_only: bool) -> Result<Initiator> {
        let mut targets = Targets::default();
        self.targets.iter().for_each(|target| targets.push(target.name.clone()));
        let (mut initiator, targets) = (Initiator::new(targets), self.catalog.targets()?);
        for record in self.volumes()? {
            let chunks = self.catalog.chunks(&record, &targets)?;
            let codec = Codec {
                block_size: record.geometry.block_size() as usize,
                metadata: targets[0].metadata as usize,
                cipher: self.cipher(&record)?,
                protected: record.protected,
            };
            let (id, blocks, format) = (record.id, record.blocks, record.format);
            let volume = Volume { name: record.name, id, blocks, format, codec, read_only };
            let nsid = initiator.attach(volume, record.geometry, &chunks);
            if record.state == VolumeState::Erasing {
                initiator.resume_format(nsid);
            }
        }
        Ok(initiator)
    }

    /// The volumes that are larger than `sizes` says, which it brings up to date.
    pub fn growths(&self, sizes: &mut [(Nsid, u64)]) -> Result<Vec<Growth>> {
        let mut growths = Vec::new();
        self.catalog.snapshot(|| {
            let targets = self.catalog.targets()?;
            for (record, &(nsid, blocks)) in self.volumes()?.iter().zip(&*sizes) {
                if record.blocks > blocks {
                    let chunks = self.catalog.chunks(record, &targets)?;
                    growths.push(Growth { nsid, blocks: record.blocks, chunks });
                }
            }
            Ok(())
        })?;
        growths.iter().for_each(|growth| sizes[growth.nsid.index()].1 = growth.blocks);
        Ok(growths)
    }
}
