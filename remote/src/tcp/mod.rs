//! NVMe over TCP.

pub(crate) mod host;
pub mod pdu;
