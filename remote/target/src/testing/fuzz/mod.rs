//! The target's harnesses, and the subsystem that they share.

mod falcon;
mod tcp;

use vhost_nvme_store::{MemoryStore, Settings};

pub use self::falcon::{ENGINES, MANAGER};
pub use self::tcp::CONNECTIONS;
use crate::backend::Backend;
use crate::subsystem::Subsystem;

const NQN: &str = "nqn.disk";

/// Its blocks have 512 bytes, and 16 of metadata.
fn subsystem() -> Subsystem {
    let (capacity, nqn) = (Some(4 << 30), Some(NQN.into()));
    let settings = Settings { capacity, block_size: Some(512), metadata: None, nqn };
    Subsystem::new(Backend::in_memory(MemoryStore::new(&settings).unwrap()), Vec::new())
}
