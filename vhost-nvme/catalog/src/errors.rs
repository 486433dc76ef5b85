//! The errors that callers of the catalog tell apart.

/// The error text for a stored record that makes no sense.
pub const DAMAGED: &str = "the catalog is damaged; restore it from a backup";

/// The catalog has nothing of that name.
#[derive(Debug, thiserror::Error)]
#[error("there is no {kind} named {name:?}; `vhost-nvme {kind} list` shows the names")]
pub struct Missing {
    /// What was looked for, as the command line calls it: "volume", for example.
    pub kind: &'static str,
    /// The name that was given.
    pub name: String,
}

/// Every namespace identifier of a device either has a volume or is retired.
#[derive(Debug, thiserror::Error)]
#[error(
    "the guest of device {0:?} may still take each free namespace identifier to mean an earlier \
     volume; run `nvme ns-rescan` in the guest, or stop its VMM, and then attach on the device's host"
)]
pub struct NoFreeNsid(pub(crate) String);
