//! The connection manager's messages. They go over TLS 1.3, on the TCP port that has the number of
//! the target's UDP port.
//!
//! The host says [`Hello`] and is told [`Welcome`]. After that it sends admin commands and gets
//! their completions, both as NVMe lays them out.

pub(crate) mod certificates;

use rustls::ConnectionCommon;
use vhost_nvme_spec::admin::Opcode;
use vhost_nvme_spec::{Status, wire_struct};
use zeroize::Zeroizing;

use super::endpoint::Secret;

/// Names this version of the messages, in ALPN.
const PROTOCOL: &[u8] = b"vhost-nvme-falcon/1";

/// The admin command that makes the association's one Falcon connection. Dword 10 is the host's
/// CID, and dword 11 the PSP version. Dword 0 of the completion is the target's CID.
pub const OPEN: Opcode = Opcode(0xcc);

wire_struct! {
    /// The host's first message, which says who it is.
    pub Hello [256] {
        pub keep_alive_ms: u32,
        pub host_id: [u8; 16],
        pub host_nqn: [u8; 236],
    }
}

wire_struct! {
    /// The target's answer to [`Hello`]. If the status is success, it describes the target's
    /// namespace. Any other status means what it does for a fabrics Connect.
    pub Welcome [56] {
        pub status: Status,
        pub nsid: u16,
        pub block_size: u16,
        pub metadata: u16,
        pub blocks: u64,
        pub namespace: [u8; 16],
        pub cache_epoch: [u8; 16],
        pub reserved: u64,
    }
}

/// The keys and first sequence numbers of an association's connection. Both ends derive them from
/// the TLS session, so they are new each time and never cross the network.
pub fn secret<T>(tls: &ConnectionCommon<T>) -> Result<Zeroizing<Secret>, rustls::Error> {
    let mut secret: Zeroizing<Secret> = Zeroizing::new([[0; _]; _]);
    tls.export_keying_material(secret.as_flattened_mut(), b"EXPORTER-vhost-nvme-falcon", None)?;
    Ok(secret)
}
