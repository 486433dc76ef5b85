//! A host's association with a target, as the initiator sees it over any transport.

use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use uuid::Uuid;

use crate::extension::Admin;
use crate::{Error, Outcome, Tag, TargetResponse, Tcmd};

/// Who the initiator is. Associations with the same name and identifier fence each other.
#[derive(Clone, Copy, Debug)]
pub struct Host {
    /// What its NQN is made from.
    pub name: Uuid,
    /// The host identifier.
    pub id: Uuid,
}

impl Host {
    /// The name by which targets admit it.
    pub fn nqn(&self) -> String {
        format!("nqn.2014-08.org.nvmexpress:uuid:{}", self.name)
    }
}

/// What a target says of the namespace that it offers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TargetInfo {
    /// Identifies the namespace, wherever it is served from.
    pub id: Uuid,
    /// Bytes of data in a block.
    pub block_size: u32,
    /// Bytes of metadata after each block.
    pub metadata: u32,
    /// The namespace's size.
    pub blocks: u64,
    /// Changes when unflushed writes may have been lost. Only a vhost-nvme target has one.
    pub cache_epoch: Option<u128>,
}

impl TargetInfo {
    /// Whether it is a vhost-nvme target, which can fence and gives out its own chunks.
    pub fn is_native(&self) -> bool {
        self.cache_epoch.is_some()
    }

    /// Checks that it is the `expected` namespace, unless that is nil because any will do.
    pub(crate) fn check_identity(&self, expected: Uuid) -> Result<(), Error> {
        if self.id == expected || expected.is_nil() {
            return Ok(());
        }
        Err(Error::WrongNamespace { expected, found: self.id })
    }

    /// Checks that its blocks still have the `expected` bytes of data and of metadata. A namespace
    /// keeps its identifier when it is formatted.
    pub fn check_format(&self, expected: (u32, u32)) -> Result<(), Error> {
        let found = (self.block_size, self.metadata);
        if found == expected { Ok(()) } else { Err(Error::Reformatted { expected, found }) }
    }
}

/// How well a path reaches its namespace, best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Access {
    /// As well as any can.
    Optimized,
    /// Another path would be better.
    NonOptimized,
    /// Not at all, for now.
    Unusable,
}

/// The blocking half of an association with a target. The reactor never calls it.
pub trait Control: Admin + Send {
    /// What the target said when the association began.
    fn info(&self) -> TargetInfo;

    /// How well this path reaches the namespace now.
    fn access(&mut self) -> Result<Access, Error> {
        Ok(Access::Optimized)
    }

    /// How long a target that cannot fence may go on applying an ended association's writes.
    fn linger(&self) -> Duration {
        Duration::ZERO
    }

    /// Opens the connection that carries tCMDs. It fails when this `Control` is dropped.
    fn open(&mut self) -> Result<Box<dyn Connection>, Error>;

    /// Shows the target that this host lives, and checks that the target does.
    fn keep_alive(&mut self) -> Result<(), Error>;

    /// Fails once whoever waits on this association has been told to stop.
    fn check_wanted(&self) -> Result<(), Error> {
        Ok(())
    }
}

/// The half of an association that the reactor drives. It never blocks, and is dropped after an
/// error. `memory` is what the commands' spans index.
pub trait Connection: AsFd + Send {
    /// Whether it can take another command.
    fn has_room(&self) -> bool;

    /// Queues a command. Nothing is sent before `transmit`.
    fn submit(&mut self, tag: Tag, tcmd: &Tcmd);

    /// Sends what is queued. Returns whether some must wait for the descriptor to be writable.
    fn transmit(&mut self, memory: &[u8]) -> Result<bool, Error>;

    /// When to call `receive` and `transmit`, even if nothing arrives. Once this has been asked, the
    /// descriptor no longer reports that time, so ask again after each `transmit`.
    fn deadline(&mut self) -> Option<Instant> {
        None
    }

    /// How many packets it has sent more than once. It may take a system call.
    fn retransmissions(&self) -> u64 {
        0
    }

    /// Takes in what has arrived, and calls `done` for each command that ended.
    fn receive(
        &mut self,
        memory: &mut [u8],
        done: &mut dyn FnMut(Tag, Outcome),
    ) -> Result<(), Error>;

    /// Like [`Connection::receive`], but also tells which failures may be retried.
    fn receive_responses(
        &mut self,
        memory: &mut [u8],
        done: &mut dyn FnMut(Tag, TargetResponse),
    ) -> Result<(), Error> {
        self.receive(memory, &mut |tag, outcome| done(tag, outcome.into()))
    }

    /// The serial number of the oldest command that the target has not answered. Where one tCMD
    /// takes several commands, each has its own.
    fn oldest_command(&self) -> Option<u64> {
        None
    }
}
