//! The buffers of one connection's tCMDs. No connection can take another's.

/// Room for one nCMD's blocks, at either block size.
const UNIT: usize = 4096 + 8 * 16;
/// A buffer lies within one row of 64 units, so the largest tCMD fills one.
const ROW: u32 = u64::BITS;
const ROWS: usize = 8;

/// A run of units in one row of an [`Arena`].
#[derive(Debug)]
pub(crate) struct Buffer {
    row: usize,
    /// One bit for each of the row's units that it has.
    units: u64,
}

/// The memory for a connection's blocks. It grows as it is needed, up to 2.1 MiB.
#[derive(Default)]
pub(crate) struct Arena {
    bytes: Vec<u8>,
    /// For each row, one bit for each unit that is in use.
    taken: [u64; ROWS],
    used_lately: bool,
}

impl Arena {
    /// Lends the first free run of `ncmds` units, which is the likeliest to be cached.
    pub fn take(&mut self, ncmds: u32) -> Option<Buffer> {
        let run = u64::MAX >> (ROW - ncmds);
        let buffer = (0..ROWS).find_map(|row| {
            let mut candidates =
                (self.taken[row].trailing_ones()..=ROW - ncmds).map(|first| run << first);
            Some(Buffer { row, units: candidates.find(|units| units & self.taken[row] == 0)? })
        })?;
        self.taken[buffer.row] |= buffer.units;
        let end = Self::start(&buffer) + ncmds as usize * UNIT;
        self.bytes.resize(self.bytes.len().max(end), 0);
        self.used_lately = true;
        Some(buffer)
    }

    pub fn give_back(&mut self, buffer: Buffer) {
        self.taken[buffer.row] &= !buffer.units;
    }

    fn start(buffer: &Buffer) -> usize {
        (buffer.row * ROW as usize + buffer.units.trailing_zeros() as usize) * UNIT
    }

    /// The bytes from a buffer's start on.
    pub fn bytes(&self, buffer: &Buffer) -> &[u8] {
        &self.bytes[Self::start(buffer)..]
    }

    pub fn bytes_mut(&mut self, buffer: &Buffer) -> &mut [u8] {
        &mut self.bytes[Self::start(buffer)..]
    }

    /// Frees the memory if it has not been used since the last call.
    pub fn shrink_if_idle(&mut self) {
        if !std::mem::take(&mut self.used_lately) && self.taken == [0; ROWS] {
            self.bytes = Vec::new();
        }
    }

    #[cfg(test)]
    pub fn size(&self) -> usize {
        self.bytes.len()
    }
}
