//! The guest lab: a QEMU that has vfio-user, and a Linux guest that runs shell scripts.
//!
//! ```no_run
//! # fn main() -> anyhow::Result<()> {
//! let lab = vhost_nvme_guests::Lab::get()?;
//! let outcome = lab.script("nvme_up; nvme list >disks").nvme("disk/nvme.sock").run()?;
//! println!("{}", outcome.read("disks")?);
//! # Ok(()) }
//! ```
//!
//! A job runs as root in `/job`, a folder shared with the host. `lab/prelude.sh` has the shell
//! functions that it starts with, and `source common.sh` adds those for loading the disk.

pub mod apt;
mod guest;
mod installation;
mod job;
mod lab;
mod monitor;
mod recipe;

pub use guest::{Guest, Outcome};
pub use installation::{Accelerator, Qemu};
pub use job::{Firmware, Job};
pub use lab::Lab;
pub use monitor::Monitor;
