//! The address of a controller, in the form that SPDK's load generator takes.

use std::path::Path;

use crate::workload::BLOCK;

/// What the load generator must know of a controller.
pub struct Controller {
    pub(super) address: String,
    /// The bytes of each block, with any metadata.
    pub(super) stride: usize,
}

impl Controller {
    /// The one whose vfio-user socket is `dir/cntrl`.
    pub fn vfio_user(dir: &Path) -> Self {
        let address =
            format!("trtype:VFIOUSER traddr:{} subnqn:nqn.2026-12.org.example:any", dir.display());
        Self { address, stride: BLOCK }
    }

    /// The one at `tcp://HOST:PORT/NQN`, whose blocks have `stride` bytes with their metadata.
    pub fn tcp(url: &str, stride: usize) -> Self {
        let (address, nqn) = url.strip_prefix("tcp://").unwrap().split_once('/').unwrap();
        let (host, port) = address.split_once(':').unwrap();
        let address = format!(
            "trtype:TCP adrfam:IPv4 traddr:{host} trsvcid:{port} subnqn:{nqn} \
             hostnqn:nqn.2026-12.org.example:host"
        );
        Self { address, stride }
    }
}
