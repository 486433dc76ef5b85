mod device;
mod holdings;
mod keeper;
mod links;
mod member;
mod orders;
mod records;
mod roster;
mod spread;
mod vmm;
mod worker;

pub use device::{Device, Handle, Manager, Options, PATIENCE, Pause};
pub use orders::{Order, Pin};
use vhost_nvme_frontend::{FrontEnd, Note, Watcher};

use crate::node::{TURN_INTERVAL, Term};
