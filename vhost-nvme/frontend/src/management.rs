//! The volumes that a guest makes for itself, on a device that lets it.

use uuid::Uuid;
use vhost_nvme_volume::GuestFormat;

/// What a guest's own namespaces can be.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Offer {
    /// Their bytes, all together. With none, the commands are not supported.
    pub quota: u64,
    pub block_size: u32,
    pub protected: bool,
}

/// What a guest has asked for. [`crate::FrontEnd::answer`] takes the outcome.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    Create { bytes: u64, format: GuestFormat },
    Delete(Vec<Uuid>),
    Activate(Uuid, bool),
}

/// Why a [`Request`] failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RequestFailure {
    /// The quota or the targets are full.
    NoSpace,
    /// The device has no identifier free for another volume.
    NoIdentifier,
    /// Any other cause. The log has it.
    Internal,
}
