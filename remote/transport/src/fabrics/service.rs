//! What a transport needs of whatever executes its commands.

use std::time::Instant;

use vhost_nvme_spec::Command;

use super::outcome::Outcome;
use super::queue::{Binding, Origin, QueueToken};

/// An NVM subsystem or a discovery subsystem, as a transport sees it.
pub trait Service: 'static {
    /// Takes the first command of the queue `token`, which must be a Connect. The error is what
    /// to answer. After a success, the answer is the binding's controller identifier.
    fn connect(
        &mut self,
        token: QueueToken,
        origin: &Origin,
        submission: &Submission<'_>,
        now: Instant,
    ) -> Result<Binding, Outcome>;

    /// Takes a command from a connected queue.
    fn submit(
        &mut self,
        binding: Binding,
        submission: Submission<'_>,
        now: Instant,
        reply: &mut dyn Reply,
    ) -> Progress;

    /// Notes that the transport has closed a queue. Closing an admin queue ends its association.
    fn disconnect(&mut self, binding: Binding);

    /// Whether the store has room for another I/O command. If not, it will once one has finished.
    fn has_room(&self) -> bool {
        true
    }

    /// Whether this I/O queue may submit now. Its association may have less room than the store.
    fn has_room_for(&self, _binding: Binding) -> bool {
        true
    }

    /// Takes a hint of the next commands' first LBAs, which need not have been checked.
    fn prefetch(&self, _first_lbas: &mut dyn Iterator<Item = u64>) {}
}

/// A command, with its data.
pub struct Submission<'a> {
    /// The submission queue entry.
    pub command: Command,
    /// What the host sent.
    pub data: &'a mut [u8],
    /// How many bytes the host expects back.
    pub room: usize,
}

/// Where a transport wants the data that a command returns.
pub trait Reply {
    /// Room for the data. It is sent only if the command is then [`Progress::Done`] with it.
    fn buffer(&mut self, length: usize) -> &mut [u8];
}

/// What became of a submission.
pub enum Progress {
    /// It is complete, and returns this many bytes of the reply's buffer.
    Done(Outcome, usize),
    /// The store has it, and the transport will be told when it has finished.
    Pending,
    /// It is not to be answered now. It is either an Asynchronous Event Request, or a command of
    /// an association that has ended.
    Held,
}

impl Progress {
    /// A success that returns no data.
    pub fn result(result: impl Into<u64>) -> Self {
        Self::Done(Outcome::success(result.into()), 0)
    }
}

/// What a controller wants its transport to do with a queue, though the host has sent nothing.
pub enum Signal {
    /// Complete an Asynchronous Event Request.
    Event {
        /// The request's command identifier.
        cid: u16,
        /// Dword 0 of the completion, which describes the event.
        result: u32,
    },
    /// Close the queue, because its association has ended.
    End,
}
