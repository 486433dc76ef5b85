//! A virtio-blk guest in user space. `vmm` plays the VMM with the `vhost` crate's front end, which
//! cloud-hypervisor uses, and `ring` plays the guest's driver.
#![allow(missing_docs, reason = "the names are virtio's and vhost-user's")]

pub mod ring;
pub mod vmm;
