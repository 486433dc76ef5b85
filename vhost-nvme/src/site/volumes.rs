//! Opening the volumes that the catalog describes.

use anyhow::Result;

use super::Site;
use crate::catalog::VolumeState;
use crate::volume::{Codec, Initiator, Targets, Volume};

impl Site {
    /// Makes an initiator with every volume, in the order of their namespace identifiers.
    pub fn open_volumes(&self) -> Result<Initiator> {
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
            let volume = Volume { name: record.name, id, blocks, format, codec };
            let nsid = initiator.attach(volume, record.geometry, &chunks);
            if record.state == VolumeState::Erasing {
                initiator.resume_format(nsid);
            }
        }
        Ok(initiator)
    }
}
