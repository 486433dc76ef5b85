//! Remote storage: the initiator's links to targets, and the target.
//!
//! This crate only gathers the public API of five others, which lie in the folders beside it:
//!
//! - `store` keeps a target's blocks on a disk.
//! - `transport` speaks NVMe/TCP and Falcon.
//! - `discovery` lets targets register, and hosts find them.
//! - `initiator` keeps a host connected to its targets.
//! - `target` serves a store over the transports.
//!
//! None of them knows of a guest.

#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzz;

pub use vhost_nvme_sys::poller;
#[cfg(feature = "simulation")]
#[doc(hidden)]
pub use vhost_nvme_target::testing as simulation;

/// IP addresses: reading them as users write them, and choosing among several.
pub mod address {
    pub use vhost_nvme_transport::address::{reachable, resolve};
}

/// Centralized discovery (TP 8010): targets register, hosts find them, and zoning decides who sees
/// what.
pub mod discovery {
    pub use vhost_nvme_discovery::{
        Announcement, Central, Config, Edit, Error, Finder, Member, Paths, Rendezvous, Request,
        Role, administer,
    };
}

/// What a vhost-nvme target offers beyond standard NVMe, in the vendor-specific ranges.
pub mod extension {
    pub use vhost_nvme_transport::extension::{
        ACCEPT_ROLLBACK, ALLOCATE, Admin, CHECK_ROOM, FENCE, Fenced, GRANT, Granted, RELEASE,
        ROLLED_BACK, SEEK, Stamped, cache_epoch, command,
    };
}

/// NVMe over Falcon, on UDP: its certificates, ciphers and counters.
pub mod falcon {
    pub use vhost_nvme_transport::falcon::{
        CertificateError, Fleet, HostCertificate, Psp, Rejected, TargetCertificate,
    };
}

/// The initiator's side of the network: tCMDs, and the links that carry them to a target.
pub mod initiator {
    pub use vhost_nvme_initiator::{
        BlockingIo, BlockingIo as Errand, Buffer, Call, Dialed, Dialer, FinishedTcmd, Grants, Link,
        Pool, Route, Writer,
    };
    pub use vhost_nvme_transport::falcon::FalconAccess;
    pub use vhost_nvme_transport::{
        Access, Allocation, BadUrl, Connection, Control, Error, Host, Op, Origin, Outcome, Slots,
        Span, Tag, TargetInfo, TargetLba, TargetResponse, TargetUrl, Tcmd,
    };
}

/// The target: one NVM subsystem with one thin namespace, served over Falcon and NVMe/TCP.
pub mod target {
    pub use vhost_nvme_target::{
        Config, Error, Loss, Report, Storage, Target, Tuning, prepare_migration, reserve_rings,
    };
}

/// NVMe over TCP: its options, keys and PDUs.
pub mod tcp {
    pub use vhost_nvme_transport::tcp::{
        BadKeyring, Digests, Group, HostOptions, Keyring, Security, Suite, TlsMode, pdu,
    };
}

/// Keeps a guest or a peer from flooding the log.
pub mod throttle {
    pub use vhost_nvme_sys::log_limiter::LogLimiter as Throttle;
}
