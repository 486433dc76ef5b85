//! A vfio-user server for one PCI function. It knows nothing of NVMe.

mod channel;
pub mod message;
mod session;

use std::ops::Range;
use std::os::fd::{BorrowedFd, OwnedFd};

pub use channel::{Hangup, Inbox, MAX_FDS, message_length};
pub use session::Session;

use crate::guest_memory::GuestMemory;

/// The address spaces of a function.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Space {
    Config,
    Bar0,
}

/// A PCI function with one BAR and MSI-X. No call may wait: QEMU allows a reply 5 s.
pub trait Function {
    /// How many MSI-X vectors it has.
    const VECTORS: usize;

    fn size(&self, space: Space) -> u64;

    /// The part of BAR0 that the VMM may map, from a file laid out like the BAR.
    fn mappable(&self) -> Option<(BorrowedFd<'_>, Range<u64>)>;

    /// Reads bytes that lie inside `space`.
    fn read(&mut self, space: Space, offset: usize, bytes: &mut [u8]);

    /// Writes bytes that lie inside `space`.
    fn write(&mut self, space: Space, offset: usize, bytes: &[u8]);

    fn memory(&mut self) -> &mut GuestMemory;

    /// Sets or removes the eventfd of a vector below [`Function::VECTORS`].
    fn set_interrupt(&mut self, vector: usize, eventfd: Option<OwnedFd>);

    /// A VMM has introduced itself.
    fn power_on(&mut self);

    /// All that an earlier process had of the VMM's has been given again.
    fn resume(&mut self);

    /// Makes what a request has changed outlast this process, before the request is answered.
    fn commit(&mut self);

    /// The whole machine is being reset.
    fn reset(&mut self);
}
