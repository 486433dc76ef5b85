//! A worker's open volumes, and the changes that they undergo while they serve.

use std::ops::{Index, IndexMut};
use std::sync::Arc;
use std::sync::mpsc::Sender;

use uuid::Uuid;
use vhost_nvme_spec::Status;
use vhost_nvme_sys::bits::set_bits;

use super::format::Phase;
use super::icmd::{Icmd, Waiter, Work};
use super::limits::RateLimiter;
use super::mirror::Mirror;
use super::{
    Chunk, Codec, Extent, Fault, Geometry, GuestFormat, GuestLba, Limits, MAX_NAMESPACES, Nsid,
    VolumeEngine,
};
use crate::metrics::VolumeMetrics;

/// An open volume.
#[derive(Clone)]
pub struct Volume {
    pub name: String,
    pub id: Uuid,
    pub blocks: u64,
    pub format: GuestFormat,
    pub codec: Codec,
    pub read_only: bool,
    /// Whether the guest made it, and so may delete it.
    pub guests_own: bool,
    /// Whether the guest can use it.
    pub active: bool,
    pub metrics: Arc<VolumeMetrics>,
}

impl Volume {
    /// Checks that a run of blocks lies inside the volume.
    pub fn extent(&self, lba: u64, blocks: u64) -> Result<Extent, Fault> {
        let inside = lba.checked_add(blocks).is_some_and(|end| end <= self.blocks);
        let lba = GuestLba(lba);
        inside.then_some(Extent { lba, blocks }).ok_or(Fault::at(lba, Status::LBA_OUT_OF_RANGE))
    }
}

/// A volume, with what is happening to it.
pub(super) struct Namespace {
    pub(super) volume: Volume,
    pub(super) phase: Phase,
    /// The set of targets that hold its chunks.
    pub(super) targets: u64,
    pub(super) in_flight: u32,
    /// Changes that nobody waits for but that may yet land. Nothing starts until they have, or an
    /// old write could overtake a newer one.
    pub(super) abandoned_writes: u32,
    /// Whether nothing starts, because a [`Change`] waits for the commands in flight.
    pub(super) held: bool,
    /// Whether the guest's commands wait, because it is being flushed for a detach.
    pub(super) paused: bool,
    /// Whether it needs no last flush before it is closed.
    flushed: bool,
    /// Whether it is no longer this worker's, so that no command of it waits for a target.
    revoked: bool,
    pub(super) rate_limiter: RateLimiter,
    pub(super) mirror: Option<Mirror>,
}

impl Namespace {
    fn new(volume: Volume, targets: u64, rate_limiter: RateLimiter) -> Self {
        Self {
            volume,
            phase: Phase::Serving,
            targets,
            in_flight: 0,
            abandoned_writes: 0,
            held: false,
            paused: false,
            flushed: false,
            revoked: false,
            rate_limiter,
            mirror: None,
        }
    }

    /// Whether its commands need know nothing of each other.
    fn is_steady(&self) -> bool {
        let is_changing = self.phase != Phase::Serving || self.held || self.mirror.is_some();
        !is_changing && !self.paused && self.abandoned_writes == 0 && self.rate_limiter.is_lenient()
    }

    fn is_idle(&self) -> bool {
        self.in_flight == 0 && matches!(self.phase, Phase::Serving | Phase::Failed)
    }
}

/// By namespace identifier.
#[derive(Default)]
pub(super) struct Namespaces(Vec<Option<Namespace>>);

impl Index<Nsid> for Namespaces {
    type Output = Namespace;

    fn index(&self, nsid: Nsid) -> &Namespace {
        self.0[nsid.index()].as_ref().expect("a namespace closes only when nothing uses it")
    }
}

impl IndexMut<Nsid> for Namespaces {
    fn index_mut(&mut self, nsid: Nsid) -> &mut Namespace {
        self.0[nsid.index()].as_mut().expect("a namespace closes only when nothing uses it")
    }
}

impl Namespaces {
    pub(super) fn iter(&self) -> impl Iterator<Item = (Nsid, &Namespace)> {
        (1..).zip(&self.0).filter_map(|(number, slot)| Some((Nsid(number), slot.as_ref()?)))
    }
}

/// All that it takes to open a volume.
pub struct Opening {
    /// At most [`MAX_NAMESPACES`], and not in use.
    pub nsid: u32,
    pub volume: Volume,
    pub geometry: Geometry,
    /// A row for each of its blocks.
    pub chunks: Vec<Chunk>,
    pub limits: Limits,
    /// Whether a format that an earlier process began must be finished.
    pub erasing: bool,
}

/// Something that happens to an open volume.
pub enum Change {
    /// It is larger. Its chunks keep their rows, so commands in flight are unaffected.
    Grow {
        blocks: u64,
        chunks: Vec<Chunk>,
    },
    /// Some of its rows have new chunks, and it may be larger. That ends its mirror.
    Relocate {
        blocks: u64,
        chunks: Vec<Chunk>,
    },
    Limit(Limits),
    Activate(bool),
    /// From now on, whatever changes these rows also changes these empty chunks.
    Mirror(Vec<Option<Chunk>>),
    /// Says whether the mirror has missed nothing. From then on, a write that it misses fails.
    Seal(Sender<bool>),
    EndMirror,
    /// Flushes it, unless whoever paused it has, and forgets it.
    Close,
}

pub(super) fn targets_of<'a>(chunks: impl IntoIterator<Item = &'a Chunk>) -> u64 {
    chunks.into_iter().fold(0, |set, chunk| set | 1 << chunk.target)
}

impl VolumeEngine {
    pub fn open(&mut self, opening: Opening) -> Nsid {
        let Opening { nsid, volume, geometry, chunks, limits, erasing } = opening;
        let (nsid, slots) = (Nsid(nsid), &mut self.namespaces.0);
        slots.resize_with(slots.len().max(nsid.index() + 1), || None);
        let rate_limiter = RateLimiter::new(limits, self.now);
        slots[nsid.index()] = Some(Namespace::new(volume, targets_of(&chunks), rate_limiter));
        self.tables.set(nsid, geometry, &chunks);
        if erasing {
            self.resume_format(nsid);
        }
        nsid
    }

    /// Whether another worker could serve the same volumes from a copy.
    pub fn is_steady(&self) -> bool {
        let all_are = self.namespaces.iter().all(|(_, namespace)| namespace.is_steady());
        all_are && !self.has_tasks() && self.targets.are_sound()
    }

    /// That copy. It has no command, and no connection yet.
    pub fn beside(&self) -> Self {
        let copy = |it: &Namespace| {
            Namespace::new(
                it.volume.clone(),
                it.targets,
                RateLimiter::new(Limits::default(), self.now),
            )
        };
        let mut other = Self::new(self.now);
        other.namespaces.0 = self.namespaces.0.iter().map(|it| it.as_ref().map(copy)).collect();
        (other.tables, other.targets) = (self.tables.clone(), self.targets.beside());
        other
    }

    /// Works towards a change, and returns whether it is made. Until then, call it again.
    pub fn apply(&mut self, nsid: Nsid, change: &Change) -> bool {
        if !matches!(change, Change::Grow { .. } | Change::Limit(_)) && !self.hold(nsid, change) {
            return false;
        }
        let (geometry, namespace) = (self.tables.geometry(nsid), &mut self.namespaces[nsid]);
        namespace.held = false;
        match change {
            Change::Grow { blocks, chunks } | Change::Relocate { blocks, chunks } => {
                (namespace.volume.blocks, namespace.targets) = (*blocks, targets_of(chunks));
                namespace.mirror.take_if(|_| matches!(change, Change::Relocate { .. }));
                self.tables.set(nsid, geometry, chunks);
            }
            Change::Limit(limits) => {
                namespace.rate_limiter = RateLimiter::new(*limits, self.now);
                self.hurry(nsid);
            }
            Change::Activate(active) => namespace.volume.active = *active,
            Change::Mirror(chunks) => namespace.mirror = Some(Mirror::new(chunks.clone())),
            Change::Seal(answer) => {
                // The asker may have given up.
                let _ = answer.send(namespace.mirror.as_mut().is_some_and(Mirror::seal));
            }
            Change::EndMirror => namespace.mirror = None,
            Change::Close => {
                self.namespaces.0[nsid.index()] = None;
                self.tables.set(nsid, geometry, &[]);
            }
        }
        true
    }

    /// Stops new commands for a change's sake, and returns whether the namespace is at rest.
    fn hold(&mut self, nsid: Nsid, change: &Change) -> bool {
        if !std::mem::replace(&mut self.namespaces[nsid].held, true) {
            self.hurry(nsid);
        }
        let is_its_own = |icmd: &Icmd| icmd.work.nsid() == Some(nsid);
        if matches!(change, Change::EndMirror) {
            self.give_up(|_, icmd| {
                is_its_own(icmd) && (icmd.is_mirroring() || matches!(icmd.work, Work::Copy { .. }))
            });
            // The other commands have sent the mirror nothing, and may be waiting for a dead target.
            let is_on_mirror = |icmd: &Icmd| icmd.is_mirroring() && icmd.pending > 0;
            return !self.icmds.iter().any(|(_, icmd)| is_its_own(icmd) && is_on_mirror(icmd));
        }
        if self.namespaces[nsid].revoked {
            self.give_up(|_, icmd| is_its_own(icmd));
        }
        let namespace = &mut self.namespaces[nsid];
        if !namespace.is_idle() {
            return false;
        }
        if matches!(change, Change::Close) && !namespace.flushed && !namespace.paused {
            if !self.icmds.is_full() {
                namespace.flushed = true;
                self.flush_for(Some(nsid), Waiter::Nobody);
            }
            return self.namespaces[nsid].flushed && self.namespaces[nsid].in_flight == 0;
        }
        true
    }

    /// Starts no more of the guest's commands on a volume. Returns whether none is in flight.
    pub fn pause(&mut self, nsid: Nsid) -> bool {
        if !std::mem::replace(&mut self.namespaces[nsid].paused, true) {
            self.hurry(nsid);
        }
        self.namespaces[nsid].is_idle()
    }

    pub fn resume(&mut self, nsid: Nsid) {
        self.namespaces[nsid].paused = false;
    }

    /// The targets that have yet to answer commands of a volume.
    pub fn awaited_targets(&mut self, nsid: Nsid) -> u64 {
        let mut awaited = 0;
        for target in set_bits(self.targets.in_use()) {
            let is_its_own = |tag| self.icmds[tag].work.nsid() == Some(nsid);
            awaited |= u64::from(self.targets.link(target).holds_any(is_its_own)) << target;
        }
        awaited
    }

    /// A volume has been taken away, so nothing more of it may be sent. It is still to be closed.
    pub fn revoke(&mut self, nsid: Nsid) {
        let namespace = &mut self.namespaces[nsid];
        (namespace.held, namespace.flushed, namespace.revoked) = (true, true, true);
        self.formatting -= usize::from(!matches!(namespace.phase, Phase::Serving | Phase::Failed));
        namespace.phase = Phase::Failed;
        self.give_up(|_, icmd| icmd.work.nsid() == Some(nsid));
    }

    /// The open volume with this UUID.
    pub fn find(&self, id: Uuid) -> Option<Nsid> {
        self.namespaces.iter().find(|(_, namespace)| namespace.volume.id == id).map(|it| it.0)
    }

    /// Every open volume, even those that the guest has detached.
    pub fn allocated(&self) -> impl Iterator<Item = Nsid> {
        self.namespaces.iter().map(|(nsid, _)| nsid)
    }

    /// Those that the guest can use.
    pub fn nsids(&self) -> impl Iterator<Item = Nsid> {
        self.allocated().filter(|&nsid| self.volume(nsid).active)
    }

    /// The namespace with this number, active or not. The inner `None` says that it is free.
    pub fn slot(&self, number: u32) -> Result<Option<Nsid>, Status> {
        if !(1..=MAX_NAMESPACES as u32).contains(&number) {
            return Err(Status::INVALID_NAMESPACE);
        }
        let slot = self.namespaces.0.get(number as usize - 1);
        Ok(slot.is_some_and(Option::is_some).then_some(Nsid(number)))
    }

    /// The active namespace with this number (NVMe 1.4 section 6.1.5).
    pub fn nsid(&self, number: u32) -> Result<Nsid, Status> {
        self.slot(number)?.filter(|&nsid| self.volume(nsid).active).ok_or(Status::INVALID_FIELD)
    }

    /// The bytes that a volume's chunks have room for.
    pub fn capacity(&self, nsid: Nsid) -> u64 {
        let geometry = self.tables.geometry(nsid);
        geometry.rows(0..self.volume(nsid).blocks).end * geometry.chunk_size()
    }

    pub fn volume(&self, nsid: Nsid) -> &Volume {
        &self.namespaces[nsid].volume
    }
}
