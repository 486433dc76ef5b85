//! Requests by which a guest creates and deletes volumes of its own, on a device that allows it.

use uuid::Uuid;
use vhost_nvme_volume::GuestFormat;

/// The limits on the namespaces that a guest creates, and the format that they get.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct NamespaceQuota {
    /// Their greatest total size, in bytes. If it is zero, the commands are not supported.
    pub quota: u64,
    /// Their block size, in bytes.
    pub block_size: u32,
    /// Whether they can be formatted with protection information.
    pub protected: bool,
}

/// A change that a guest has asked for. [`crate::FrontEnd::complete_namespace_request`] takes the
/// result.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum NamespaceRequest {
    /// Creates a volume, as an inactive namespace.
    Create {
        /// Its size.
        bytes: u64,
        /// The format that the guest chose.
        format: GuestFormat,
    },
    /// Deletes these volumes.
    Delete(Vec<Uuid>),
    /// Attaches a namespace to the controller, or detaches it.
    SetActive {
        /// The UUID of the namespace's volume.
        volume: Uuid,
        /// Whether it is to be attached.
        active: bool,
    },
}

/// Why a [`NamespaceRequest`] failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NamespaceError {
    /// The quota or the targets are full.
    NoSpace,
    /// The device has no identifier free for another volume.
    NoIdentifier,
    /// Any other cause. The log has it.
    Internal,
}
