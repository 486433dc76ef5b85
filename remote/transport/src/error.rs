//! Why a target cannot be used.

use std::io;

use uuid::Uuid;
use vhost_nvme_crypto::chap::Failure;
use vhost_nvme_spec::Status;

/// A failure of a whole connection, as opposed to one command.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Error {
    #[error("cannot connect ({0}); check the address, and that the target is running")]
    Unreachable(io::Error),
    #[error("the connection failed ({0})")]
    Io(#[from] io::Error),
    #[error("the target closed the connection")]
    Closed,
    #[error("the target did not answer within {0} s")]
    Silent(u64),
    #[error("the peer broke the protocol ({0}); check that the address is an NVMe/TCP target's")]
    Protocol(String),
    #[error("the Falcon connection failed ({0})")]
    Falcon(String),
    #[error(
        "a Falcon target needs this host's certificate; give --certificates the directory that \
         `vhost-nvme certificates` made for the fleet"
    )]
    NoCertificate,
    #[error(
        "a certificate was refused ({0}); give --certificates, here and on the target, the files \
         from one run of `vhost-nvme certificates`"
    )]
    Untrusted(String),
    #[error(
        "the path cannot carry a full Falcon packet; raise the MTU of every link on it to at \
         least {0}, or use the target's tcp:// URL (start it with --tcp)"
    )]
    Mtu(usize),
    #[error(
        "no UDP packet comes back from the target; open UDP port {0} in the firewalls on the \
         way, or use the target's tcp:// URL (start it with --tcp)"
    )]
    NoUdp(u16),
    #[error(
        "the target turned this host away before any command; if it requires TLS, give \
         --tls-key-file, or --tls required with --chap-key-file"
    )]
    TurnedAway,
    #[error(
        "TLS failed ({reason}) with the identity {identity:?}. Most likely the target has another \
         key, or derives it another way: give --tls-derivation legacy for a key inserted by \
         nvme-cli 2.13, or version0 for SPDK. Or it has no TLS, or no suite or group in common"
    )]
    Tls { reason: String, identity: String },
    #[error(
        "TLS failed ({0}) with the key that authentication made. Linux's target makes one only \
         if it need not prove itself; drop --chap-target-key-file, or give --tls-key-file"
    )]
    GeneratedKey(String),
    #[error(
        "TLS is required, but there is no key for this target and it makes none; give --tls-key-file"
    )]
    NoTlsKey,
    #[error("the target requires authentication; give this host's key with --chap-key-file")]
    NoChapKey,
    #[error(
        "the target refused to authenticate this host ({0}); give both ends the same --chap-key-file and --chap-target-key-file"
    )]
    HostUnproven(Failure),
    #[error(
        "the target did not prove itself ({0}); give both ends the same --chap-target-key-file, or neither"
    )]
    TargetUnproven(String),
    #[error("the target says that no path reaches its namespace for now (ANA)")]
    Inaccessible,
    #[error("the target has no subsystem of that name; check the NQN in the URL")]
    UnknownSubsystem,
    #[error(
        "the target does not admit this host; start it with --allow-host {0}, and with a key for it if it authenticates"
    )]
    HostRefused(String),
    #[error("a later writer has the target; stop the daemon that runs on a copy of this directory")]
    Superseded,
    #[error("the target answered {command} with status {status:?}")]
    Refused { command: &'static str, status: Status },
    #[error("the target cannot be used, because {0}")]
    Unsuitable(String),
    #[error(
        "the target holds namespace {found}, but the volumes are on {expected}; start the \
         target on its original directory, or give its new address with --target"
    )]
    WrongNamespace { expected: Uuid, found: Uuid },
    #[error(
        "the namespace has blocks of {}+{} bytes, but the volumes were made on {}+{}; give it \
         that format again",
        found.0, found.1, expected.0, expected.1
    )]
    Reformatted { expected: (u32, u32), found: (u32, u32) },
}
