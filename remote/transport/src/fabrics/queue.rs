//! How a transport and a controller refer to a queue pair.

use std::net::{IpAddr, SocketAddr};

/// A transport's name for one of its queues. It is never used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct QueueToken(pub u64);

/// The identifier (CNTLID) of the controller that a host is given for one association.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ControllerId(pub u16);

/// A connected queue: which controller it belongs to, and what its Connect asked for.
#[derive(Clone, Copy, Debug)]
pub struct Binding {
    /// The transport's name for the queue.
    pub token: QueueToken,
    /// The controller that it belongs to.
    pub controller: ControllerId,
    /// The queue identifier, which is 0 for the admin queue.
    pub qid: u16,
    /// The size of its submission queue.
    pub entries: u16,
    /// Whether completions must report the submission queue's head.
    pub flow_control: bool,
    /// Whether a command's application tag is its first block's, and counts up from there. That is
    /// so over Falcon.
    pub app_tag_counts: bool,
}

/// Where a connection comes from, and where it arrived.
#[derive(Clone, Copy, Debug)]
pub struct Origin {
    /// The host's address.
    pub peer: SocketAddr,
    /// The address of ours that the host connected to.
    pub local: IpAddr,
    /// The subsystem's port, unless the listener is for discovery alone.
    pub port_id: Option<u16>,
    /// Whether the listener admits no ordinary host.
    pub closed: bool,
}
