//! Why a target cannot be used.

use std::io;

use uuid::Uuid;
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
    #[error("the target has no subsystem of that name; check the NQN in the URL")]
    UnknownSubsystem,
    #[error("the target does not admit this host; start it with --allow-host {0}")]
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
}
