//! The seam through which a durable store reaches its files, and where tests inject faults.

use std::io::IoSlice;
use std::ops::Range;

use super::Error;

/// One of a store's two address spaces. Each is synced on its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Area {
    /// The label, the journal and the blocks.
    Data,
    /// The superblock and the map.
    Map,
}

/// Storage with a volatile cache. Until an area is synced, a power cut may keep or drop each
/// 512-byte sector that was written to it.
pub(super) trait Disk: Send {
    /// Fills `bytes`, with zeros where nothing was ever written.
    fn read(&mut self, area: Area, offset: u64, bytes: &mut [u8]) -> Result<(), Error>;

    /// Whether a read has had to wait for the medium since the last call.
    fn take_cold(&mut self) -> bool {
        false
    }

    /// Starts to bring part of an area into the cache.
    fn prefetch(&mut self, _area: Area, _bytes: Range<u64>) {}

    fn write(&mut self, area: Area, offset: u64, bytes: &[u8]) -> Result<(), Error>;

    /// Writes `pieces` end to end, as one write.
    fn gather(&mut self, area: Area, offset: u64, pieces: &mut [IoSlice<'_>]) -> Result<(), Error> {
        let pieces: Vec<&[u8]> = pieces.iter().map(|piece| &**piece).collect();
        self.write(area, offset, &pieces.concat())
    }

    /// Sets space aside, so that writing to `bytes` never finds the file system full.
    fn reserve(&mut self, area: Area, bytes: Range<u64>) -> Result<(), Error>;

    /// Gives up part of the data area, if the storage can take it back.
    fn discard(&mut self, bytes: Range<u64>);

    /// After a failure, reads may go on returning writes that will never reach the medium.
    fn sync(&mut self, area: Area) -> Result<(), Error>;

    /// Whether the area seems to hold nothing.
    fn is_blank(&mut self, area: Area) -> Result<bool, Error>;

    /// The size to which the data area can grow.
    fn data_limit(&self) -> u64;

    /// The file that holds `offset`, and the offset within that file.
    fn locate(&self, area: Area, offset: u64) -> (String, u64);

    /// Names the area's first file, for a message.
    fn name(&self, area: Area) -> String {
        self.locate(area, 0).0
    }

    /// Names a byte, for a message.
    fn place(&self, area: Area, offset: u64) -> String {
        let (file, offset) = self.locate(area, offset);
        format!("byte {offset} of {file}")
    }
}
