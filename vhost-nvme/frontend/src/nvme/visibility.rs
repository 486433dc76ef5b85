//! What a device's guest may take each namespace identifier (NSID) to mean.
//!
//! A command names its volume only by NSID. If a detached volume's NSID went to another at once,
//! writes that the guest meant for the first would land on the second. So the catalog *retires* the
//! NSID, which outlasts any worker. The worker, which sees the guest, says when that may end.

use std::time::{Duration, Instant};

use vhost_nvme_volume::{MAX_NAMESPACES, Nsid};

/// If the supervisor has sent a new worker no VMM within this time, it has none.
const ARRIVAL_PATIENCE: Duration = Duration::from_secs(10);

/// What the guest knows of one NSID.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NsidKnowledge {
    /// There is no guest, or this one has never had a volume there, or has deleted it itself.
    Nothing,
    /// Only an earlier worker could tell.
    Uncertain,
    /// It may have seen a volume there.
    Volume,
    /// It has since read a list of namespaces that lacks the NSID.
    Gone,
}

/// What one device's guest knows of each NSID, as far as this worker can tell.
pub struct NamespaceVisibility {
    /// Indexed by NSID, less one.
    knowledge: [NsidKnowledge; MAX_NAMESPACES],
    /// When the device began to wait for its first VMM, until one comes.
    waiting_since: Option<Instant>,
}

impl NamespaceVisibility {
    /// Starts with no record of any NSID. `may_have_guest` says whether an earlier worker
    /// may have served a VMM that is still there.
    pub fn new(may_have_guest: bool) -> Self {
        let knowledge =
            if may_have_guest { NsidKnowledge::Uncertain } else { NsidKnowledge::Nothing };
        Self { knowledge: [knowledge; _], waiting_since: None }
    }

    fn replace(&mut self, old: NsidKnowledge, new: NsidKnowledge) {
        for knowledge in self.knowledge.iter_mut().filter(|it| **it == old) {
            *knowledge = new;
        }
    }

    /// The device has started, and the supervisor will send it the VMM that it has, if any.
    pub fn device_started(&mut self, now: Instant) {
        self.waiting_since = Some(now);
    }

    /// A VMM has come. With `is_resumed`, it has been served before.
    pub fn vmm_arrived(&mut self, is_resumed: bool) {
        self.vmm_left();
        if is_resumed {
            self.knowledge.fill(NsidKnowledge::Uncertain);
        }
    }

    /// The VMM has gone for good.
    pub fn vmm_left(&mut self) {
        *self = Self::new(false);
    }

    /// Records that the guest can see a volume at each of these NSIDs, or could until now.
    pub fn shown(&mut self, nsids: impl IntoIterator<Item = u32>) {
        for nsid in nsids {
            self.knowledge[nsid as usize - 1] = NsidKnowledge::Volume;
        }
    }

    /// The guest has read the list of active namespaces, which had these.
    pub fn listed(&mut self, active: impl Iterator<Item = Nsid>) {
        self.replace(NsidKnowledge::Uncertain, NsidKnowledge::Gone);
        self.replace(NsidKnowledge::Volume, NsidKnowledge::Gone);
        self.shown(active.map(Nsid::get));
    }

    /// The guest has deleted this namespace itself.
    pub fn deleted(&mut self, nsid: u32) {
        self.knowledge[nsid as usize - 1] = NsidKnowledge::Nothing;
    }

    /// What the guest knows of `nsid` at `now`.
    pub fn knowledge(&self, nsid: u32, now: Instant) -> NsidKnowledge {
        let has_no_vmm = self.waiting_since.is_some_and(|it| now >= it + ARRIVAL_PATIENCE);
        match self.knowledge.get((nsid as usize).wrapping_sub(1)) {
            Some(NsidKnowledge::Uncertain) if has_no_vmm => NsidKnowledge::Gone,
            Some(&knowledge) => knowledge,
            None => NsidKnowledge::Nothing,
        }
    }
}
