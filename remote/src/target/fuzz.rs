//! The target's harnesses, and the subsystem that they share.

use super::backend::Backend;
pub(crate) use super::falcon::fuzz::{ENGINES, MANAGER};
use super::subsystem::Subsystem;
pub(crate) use super::tcp::fuzz::CONNECTIONS;
use vhost_nvme_store::{MemoryStore, Settings};

pub(super) const NQN: &str = "nqn.disk";

/// Its blocks have 512 bytes, and 16 of metadata.
pub(super) fn subsystem() -> Subsystem {
    let (capacity, nqn) = (Some(4 << 30), Some(NQN.into()));
    let settings = Settings { capacity, block_size: Some(512), metadata: None, nqn };
    Subsystem::new(Backend::in_memory(MemoryStore::new(&settings).unwrap()), Vec::new())
}
