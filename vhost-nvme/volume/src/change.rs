//! The changes that a volume undergoes while it serves, and how each waits for commands in flight.

use std::sync::mpsc::Sender;

use crate::dispatcher::Dispatcher;
use crate::icmd::{Icmd, Waiter, Work};
use crate::mirror::Mirror;
use crate::{Chunk, Limits, Nsid};

/// A change to an open volume. [`crate::VolumeEngine::apply`] makes it.
pub enum Change {
    /// Makes it larger. Its chunks keep their rows, so commands in flight are unaffected.
    Grow {
        /// Its new size.
        blocks: u64,
        /// All of its chunks, by row.
        chunks: Vec<Chunk>,
    },
    /// Gives some of its rows new chunks, and perhaps makes it larger. That ends its mirror.
    Relocate {
        /// Its size, which may be new.
        blocks: u64,
        /// All of its chunks, by row.
        chunks: Vec<Chunk>,
    },
    /// Replaces its limits.
    Limit(Limits),
    /// Sets whether the guest can use it.
    Activate(bool),
    /// Starts a mirror. From now on, whatever changes a row also changes the chunk, if any, that is
    /// listed here for that row. These chunks must be empty.
    Mirror(Vec<Option<Chunk>>),
    /// Answers whether the mirror has missed no write. If so, any write that it misses from now on
    /// fails.
    RequireMirror(Sender<bool>),
    /// Gives the mirror up.
    EndMirror,
    /// Flushes it, unless whoever paused it has, and forgets it.
    Close,
}

impl Change {
    /// Works towards the change, and returns whether it has been made.
    pub(crate) fn apply(&self, nsid: Nsid, dispatcher: &mut Dispatcher) -> bool {
        let must_wait = !matches!(self, Self::Grow { .. } | Self::Limit(_));
        if must_wait && !self.quiesce(nsid, dispatcher) {
            return false;
        }
        let now = dispatcher.now();
        let namespaces = dispatcher.namespaces_mut();
        let namespace = &mut namespaces[nsid];
        namespace.set_held(false);
        match self {
            Self::Grow { blocks, chunks } => namespaces.remap(nsid, *blocks, chunks),
            Self::Relocate { blocks, chunks } => {
                namespace.set_mirror(None);
                namespaces.remap(nsid, *blocks, chunks);
            }
            Self::Limit(limits) => {
                namespace.set_limits(*limits, now);
                dispatcher.cancel_delays(nsid);
            }
            Self::Activate(active) => namespace.set_active(*active),
            Self::Mirror(chunks) => namespace.set_mirror(Some(Mirror::new(chunks.clone()))),
            Self::RequireMirror(answer) => {
                let is_sealed = namespace.mirror_mut().is_some_and(Mirror::seal);
                // The asker may have given up.
                let _ = answer.send(is_sealed);
            }
            Self::EndMirror => namespace.set_mirror(None),
            Self::Close => namespaces.close(nsid),
        }
        true
    }

    /// Keeps new commands from starting, and returns whether those that this change must wait for
    /// have ended.
    fn quiesce(&self, nsid: Nsid, dispatcher: &mut Dispatcher) -> bool {
        if !dispatcher.namespaces()[nsid].is_held() {
            dispatcher.namespaces_mut()[nsid].set_held(true);
            dispatcher.cancel_delays(nsid);
        }
        if matches!(self, Self::EndMirror) {
            return quiesce_mirror(nsid, dispatcher);
        }
        if dispatcher.namespaces()[nsid].is_revoked() {
            dispatcher.give_up(|icmd| icmd.is_on(nsid));
        }
        let namespace = &dispatcher.namespaces()[nsid];
        if !namespace.is_idle() {
            return false;
        }
        if matches!(self, Self::Close) && namespace.needs_last_flush() {
            if dispatcher.icmds().is_full() {
                return false;
            }
            dispatcher.namespaces_mut()[nsid].last_flush_started();
            dispatcher.flush(Some(nsid), Waiter::Nobody);
            return !dispatcher.namespaces()[nsid].has_commands();
        }
        true
    }
}

/// Returns whether no tCMD is on its way to a namespace's mirror. It does not wait for the other
/// commands, which have sent the mirror nothing and may be waiting for a dead target.
fn quiesce_mirror(nsid: Nsid, dispatcher: &mut Dispatcher) -> bool {
    dispatcher.give_up(|icmd| {
        icmd.is_on(nsid) && (icmd.is_mirroring() || matches!(icmd.work, Work::CopyToMirror { .. }))
    });
    let uses_mirror = |icmd: &Icmd| icmd.is_on(nsid) && icmd.is_mirroring() && icmd.pending > 0;
    !dispatcher.icmds().iter().any(uses_mirror)
}
