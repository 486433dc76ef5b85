//! x

use std::path::PathBuf;

use vhost_nvme_remote::discovery::Rendezvous;

use super::tcp_flags::HostFlags;

#[derive(Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Transport {
    /// NVMe over Falcon, on UDP
    #[default]
    Falcon,
    /// NVMe/TCP
    Tcp,
}

/// PSP's versions, in the order of their codes.
#[derive(Clone, Copy, Default, clap::ValueEnum, serde::Deserialize)]
#[serde(rename_all = "lowercase", rename = "Seal", expecting = "enum Seal")]
pub enum PspMode {
    /// Encrypt and authenticate
    #[default]
    Gcm,
    /// The same, with a 256-bit key
    Gcm256,
    /// Only authenticate. An encrypted volume's data stays secret, but not its addresses
    Gmac,
    /// The same, with a 256-bit key
    Gmac256,
}

/// How this run reaches its targets.
#[derive(Default)]
pub struct ConnectOptions {
    /// For the directory's own.
    pub transport: Transport,
    pub psp: PspMode,
    /// Where the fleet's certificates are, if not where they last were.
    pub fleet: Option<PathBuf>,
    /// What changes of how NVMe/TCP targets are reached.
    pub tcp: HostFlags,
    /// The discovery controllers, if not those of the last run.
    pub discovery: Option<Vec<Rendezvous>>,
}
