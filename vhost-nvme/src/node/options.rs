//! What the command line or the config says about how to reach targets.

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
    /// The transport of the directory's own targets.
    pub transport: Transport,
    /// How Falcon's packets are protected.
    pub psp: PspMode,
    /// The folder with the certificates for remote Falcon targets. Without it, the last run's is
    /// used.
    pub fleet: Option<PathBuf>,
    /// The NVMe/TCP flags, which are laid over those of earlier runs.
    pub tcp: HostFlags,
    /// The discovery controllers. Without them, the last run's are used.
    pub discovery: Option<Vec<Rendezvous>>,
}
