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
    /// PCI configuration space.
    Config,
    /// The memory behind the first base address register.
    Bar0,
}

/// A PCI function with one BAR and MSI-X. No call may wait: QEMU allows a reply 5 s.
pub trait Function {
    /// How many MSI-X vectors it has.
    const VECTORS: usize;

    /// The size of an address space, in bytes.
    fn size(&self, space: Space) -> u64;

    /// The part of BAR0 that the VMM may map, from a file laid out like the BAR.
    fn mappable(&self) -> Option<(BorrowedFd<'_>, Range<u64>)>;

    /// Reads bytes that lie inside `space`.
    fn read(&mut self, space: Space, offset: usize, bytes: &mut [u8]);

    /// Writes bytes that lie inside `space`.
    fn write(&mut self, space: Space, offset: usize, bytes: &[u8]);

    /// The guest's memory, so that regions can be added and removed.
    fn memory(&mut self) -> &mut GuestMemory;

    /// Sets or removes the eventfd of a vector below [`Function::VECTORS`].
    fn set_interrupt(&mut self, vector: usize, eventfd: Option<OwnedFd>);

    /// Says that a new VMM has sent its first message.
    fn power_on(&mut self);

    /// Says that the supervisor has replayed all the memory regions and interrupts that the VMM
    /// gave to an earlier worker.
    fn resume(&mut self);

    /// Makes what a request has changed outlast this process, before the request is answered.
    fn commit(&mut self);

    /// Resets the function, because the whole machine is being reset.
    fn reset(&mut self);
}
