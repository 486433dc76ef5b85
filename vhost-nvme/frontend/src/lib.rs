//! The devices that a guest sees. Each is a [`FrontEnd`]: it takes commands from the guest's queues,
//! gives them to the volume engine, and reports how they ended.
//!
//! [`nvme`] is a PCIe controller, served by the [`vfio_user`] protocol. [`blk`] is a virtio-blk disk,
//! served by vhost-user. Both reach the guest's RAM through [`guest_memory`].

pub mod blk;
pub mod crew;
mod front_end;
pub mod guest_memory;
mod health;
mod management;
pub mod nvme;
#[cfg(any(test, feature = "fuzzing"))]
pub mod testing;
pub mod vfio_user;

pub use front_end::{FrontEnd, PollerHandle, StateUpdate, VmmConnection};
pub use health::Health;
pub use management::{NamespaceError, NamespaceQuota, NamespaceRequest};
