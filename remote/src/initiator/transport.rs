//! What the initiator needs of a transport.

use std::os::fd::AsFd;

use uuid::Uuid;

use super::{Error, Outcome, Tag, TargetUrl, Tcmd};
use crate::falcon::{self, HostCertificate, Psp};
use crate::tcp;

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
    /// The cache epoch, or the reason why a target without one cannot hold a volume.
    pub fn require_extension(&self) -> Result<u128, Error> {
        self.cache_epoch.ok_or_else(|| {
            let reason = "it cannot say which of its blocks are free; use `vhost-nvme target`";
            Error::Unsuitable(reason.into())
        })
    }
}

/// A target's answer to a request for chunks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Allocation {
    /// The run starts at this chunk.
    Granted(u32),
    /// Nothing was given. The longest run to be had has this many chunks.
    Longest(u32),
}

/// The blocking half of an association with a target. No worker calls it.
pub trait Control: Send {
    /// What the target said when the association began.
    fn info(&self) -> TargetInfo;

    /// Ends this host's older associations, and waits until none of their writes can land.
    /// It fails if one of them has fenced with a later `writer_epoch`.
    fn fence(&mut self, writer_epoch: u64) -> Result<(), Error>;

    /// Opens the connection that carries tCMDs. It fails when this `Control` is dropped.
    fn open(&mut self) -> Result<Box<dyn Connection>, Error>;

    /// Shows the target that this host lives, and checks that the target does.
    fn keep_alive(&mut self) -> Result<(), Error>;

    /// Asks for `count` adjacent, empty chunks of `2^chunk_shift` GiB for `owner`.
    fn allocate(&mut self, owner: Uuid, chunk_shift: u8, count: u32) -> Result<Allocation, Error>;

    /// Clears and frees every chunk of `owner`.
    fn release(&mut self, owner: Uuid) -> Result<(), Error>;
}

/// The half of an association that a worker drives. It never blocks, and is dropped after an
/// error. `memory` is what the commands' spans index.
pub trait Connection: AsFd + Send {
    /// Whether it can take another command.
    fn has_room(&self) -> bool;

    /// Queues a command. Nothing is sent before `transmit`.
    fn submit(&mut self, tag: Tag, tcmd: &Tcmd);

    /// Sends what is queued. Returns whether some must wait for the descriptor to be writable.
    fn transmit(&mut self, memory: &[u8]) -> Result<bool, Error>;

    /// Takes in what has arrived, and calls `done` for each command that ended.
    fn receive(
        &mut self,
        memory: &mut [u8],
        done: &mut dyn FnMut(Tag, Outcome),
    ) -> Result<(), Error>;
}

/// What a host needs for a Falcon target.
#[derive(Clone, Debug)]
pub struct FalconAccess {
    /// It must be of the target's fleet.
    pub certificate: HostCertificate,
    /// What seals the packets, in both directions.
    pub psp: Psp,
}

/// Begins an association with the target at `url`.
pub fn connect(
    url: &TargetUrl,
    host: Host,
    falcon: Option<&FalconAccess>,
) -> Result<Box<dyn Control>, Error> {
    Ok(match url {
        TargetUrl::Tcp { authority, nqn } => {
            Box::new(tcp::host::Association::begin(authority, nqn, host)?)
        }
        TargetUrl::Falcon { authority } => {
            let FalconAccess { certificate, psp } = falcon.ok_or(Error::NoCertificate)?;
            Box::new(falcon::host::Association::begin(authority, host, certificate, *psp)?)
        }
    })
}

/// How a host reaches a target that it knows.
#[derive(Clone, Debug)]
pub struct Route {
    /// Where the target is.
    pub url: TargetUrl,
    /// Who is asking.
    pub host: Host,
    /// The namespace that the target must hold.
    pub namespace: Uuid,
    /// Needed if the URL is Falcon's.
    pub falcon: Option<FalconAccess>,
}

impl Route {
    /// Begins an association.
    pub fn connect(&self) -> Result<Box<dyn Control>, Error> {
        let control = connect(&self.url, self.host, self.falcon.as_ref())?;
        let (expected, found) = (self.namespace, control.info().id);
        if found == expected { Ok(control) } else { Err(Error::WrongNamespace { expected, found }) }
    }
}
