//! What the agent tells the reactor about a target.

use std::sync::Arc;

use vhost_nvme_remote::initiator::Route;
use vhost_nvme_volume::metrics::TargetMetrics;

use super::holdings::Holdings;

/// Everything that it takes to connect to a target, and to report on it.
#[derive(Clone)]
pub struct Endpoint {
    /// How the log refers to the target.
    pub(super) name: String,
    pub(super) route: Route,
    /// The bytes of data in each of its blocks.
    pub(super) block_size: u32,
    /// The bytes of metadata in each of its blocks.
    pub(super) metadata_size: u32,
    /// Whether it is a vhost-nvme target, which can fence an earlier writer.
    pub(super) native: bool,
    /// Whether it is gone for good. It is then not dialed, and its commands fail at once.
    pub(super) lost: bool,
    /// The chunks that its dialer takes for the device.
    pub(super) holdings: Holdings,
    pub(super) metrics: Arc<TargetMetrics>,
}
