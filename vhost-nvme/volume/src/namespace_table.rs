//! A device's open volumes, by namespace identifier.

use std::ops::{Index, IndexMut};
use std::time::Instant;

use uuid::Uuid;
use vhost_nvme_spec::Status;

use crate::namespace::Namespace;
use crate::translation::Translation;
use crate::{Chunk, Limits, MAX_NAMESPACES, Nsid, Opening, TargetSet};

/// The open namespaces, and the translation tables that are kept in step with them.
#[derive(Default)]
pub(crate) struct NamespaceTable {
    /// By [`Nsid::index`].
    slots: Vec<Option<Namespace>>,
    translation: Translation,
}

impl NamespaceTable {
    pub(crate) fn open(&mut self, opening: Opening, now: Instant) -> Nsid {
        let Opening { nsid, volume, geometry, chunks, limits, .. } = opening;
        let nsid = Nsid(nsid);
        if self.slots.len() <= nsid.index() {
            self.slots.resize_with(nsid.index() + 1, || None);
        }
        let targets = TargetSet::of_chunks(&chunks);
        self.slots[nsid.index()] = Some(Namespace::new(volume, targets, limits, now));
        self.translation.set(nsid, geometry, &chunks);
        nsid
    }

    /// Gives a namespace a new size and new chunks.
    pub(crate) fn remap(&mut self, nsid: Nsid, blocks: u64, chunks: &[Chunk]) {
        self[nsid].resize(blocks, chunks);
        self.translation.set(nsid, self.translation.geometry(nsid), chunks);
    }

    /// Forgets a namespace that has no command in flight.
    pub(crate) fn close(&mut self, nsid: Nsid) {
        self.slots[nsid.index()] = None;
        self.translation.set(nsid, self.translation.geometry(nsid), &[]);
    }

    /// The same volumes for another thread, with no commands in flight and no limits.
    pub(crate) fn copy_for_member(&self, now: Instant) -> Self {
        let copy = |namespace: &Namespace| {
            Namespace::new(namespace.volume().clone(), namespace.targets(), Limits::default(), now)
        };
        Self {
            slots: self.slots.iter().map(|slot| slot.as_ref().map(copy)).collect(),
            translation: self.translation.clone(),
        }
    }

    pub(crate) fn translation(&self) -> &Translation {
        &self.translation
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Namespace> {
        self.slots.iter().flatten()
    }

    /// The identifiers of the open namespaces, in ascending order.
    pub(crate) fn nsids(&self) -> impl Iterator<Item = Nsid> {
        (1..).zip(&self.slots).filter(|(_, slot)| slot.is_some()).map(|(number, _)| Nsid(number))
    }

    /// The namespace of the volume with this UUID.
    pub(crate) fn find(&self, volume: Uuid) -> Option<Nsid> {
        self.nsids().find(|&nsid| self[nsid].volume().id == volume)
    }

    /// Checks a number that the guest has given. `None` says that it is valid, but free.
    pub(crate) fn slot(&self, number: u32) -> Result<Option<Nsid>, Status> {
        if !(1..=MAX_NAMESPACES as u32).contains(&number) {
            return Err(Status::INVALID_NAMESPACE);
        }
        let slot = self.slots.get(number as usize - 1);
        Ok(slot.is_some_and(Option::is_some).then_some(Nsid(number)))
    }

    /// The targets that hold chunks of any namespace.
    pub(crate) fn targets(&self) -> TargetSet {
        self.iter().fold(TargetSet::EMPTY, |targets, namespace| targets | namespace.targets())
    }
}

impl Index<Nsid> for NamespaceTable {
    type Output = Namespace;

    fn index(&self, nsid: Nsid) -> &Namespace {
        self.slots[nsid.index()].as_ref().expect("a namespace closes only when nothing uses it")
    }
}

impl IndexMut<Nsid> for NamespaceTable {
    fn index_mut(&mut self, nsid: Nsid) -> &mut Namespace {
        self.slots[nsid.index()].as_mut().expect("a namespace closes only when nothing uses it")
    }
}
