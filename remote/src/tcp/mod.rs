//! NVMe over TCP.

pub mod pdu;
