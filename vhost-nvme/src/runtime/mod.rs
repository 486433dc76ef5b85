mod agent;
mod commands;
mod device;
mod holdings;
mod links;
mod member;
mod reactor;
mod reconciler;
mod records;
mod spread;
mod vmm_slot;

pub use commands::{Pin, ReactorCommand};
pub use device::{Device, Handle, Manager, Options, PATIENCE, Pause};
use vhost_nvme_frontend::{FrontEnd, PollerHandle, StateUpdate};

use crate::node::{HostLease, TURN_INTERVAL};
