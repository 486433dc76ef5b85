//! What the catalog needs from the database that stores it.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;

use crate::records::ProcessId;

/// The stored form of a catalog: each record's JSON, by its key.
pub type Records = BTreeMap<String, String>;

/// What a process learns when it announces that it is alive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Presence {
    /// For how long it now counts as alive. `None` means until it ends.
    pub alive_for: Option<Duration>,
    /// Whether other processes may have taken it for dead since its last announcement.
    pub lapsed: bool,
}

/// A database that stores a catalog, and knows which of the catalog's users are alive.
pub trait Backend: Send + Sync {
    /// A number that every commit changes. It is zero before the first.
    fn revision(&self) -> Result<u64>;

    /// Reads every record, all at one revision, and returns them with that revision.
    fn load(&self) -> Result<(u64, Records)>;

    /// Durably applies all of `changes` or none, and returns the new revision. A change without a
    /// value removes its record.
    ///
    /// If the catalog is no longer at `revision`, it does nothing and returns `None`. After an
    /// error, the commit may or may not have happened.
    fn commit(&self, revision: u64, changes: &[(String, Option<String>)]) -> Result<Option<u64>>;

    /// Announces that the process `me` is alive.
    fn announce(&self, me: ProcessId) -> Result<Presence>;

    /// Whether a process that announced itself may still be alive.
    fn is_alive(&self, process: ProcessId) -> Result<bool>;

    /// Takes back [`Backend::announce`].
    fn leave(&self, me: ProcessId);
}
