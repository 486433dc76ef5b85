//! How much of the store one association may hold, so that a host whose commands must wait leaves
//! room for the others. A Falcon connection's own buffers are smaller than this.

const COMMANDS: usize = 256;
const BYTES: usize = 4 << 20;

/// The commands of one association that the store has.
#[derive(Debug, Default)]
pub(crate) struct StoreQuota {
    commands: usize,
    bytes: usize,
}

impl StoreQuota {
    pub fn has_room(&self) -> bool {
        self.commands < COMMANDS && self.bytes < BYTES
    }

    /// Notes that the store has taken a command which holds `bytes`.
    pub fn add(&mut self, bytes: usize) {
        self.commands += 1;
        self.bytes += bytes;
    }

    /// Notes that a command has ended. It may belong to an earlier association that had the same
    /// controller identifier, so the counts stop at zero.
    pub fn remove(&mut self, bytes: usize) {
        self.commands = self.commands.saturating_sub(1);
        self.bytes = self.bytes.saturating_sub(bytes);
    }
}
