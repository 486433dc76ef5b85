//! Keeps a worker's volumes and targets as the catalog has them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use uuid::Uuid;
use vhost_nvme_catalog::{
    Attachment, DeviceKind, DeviceRecord, Run, State, VolumeRecord, VolumeState,
};
use vhost_nvme_frontend::NamespaceQuota;
use vhost_nvme_remote::initiator::Host;
use vhost_nvme_volume::{Change, Codec, Move, Opening, Volume};

use super::agent::AgentHandle;
use super::commands::{ReactorCommand, ReactorEvent, ReactorHandle};
use super::holdings::{Holding, Holdings};
use super::links::Endpoint;
use super::records::limits_from;
use crate::node::Node;
use crate::size::Size;

/// What the worker has been told of a volume.
struct Served {
    attachment: Attachment,
    volume: VolumeRecord,
    /// The chunks that some of its rows are moving to.
    mirror: Vec<Run>,
}

/// What the worker has been told of a target.
struct Connected {
    url: String,
    lost: bool,
    holdings: Holdings,
}

pub(super) struct Reconciler {
    node: Arc<Node>,
    reactor: ReactorHandle,
    agent: AgentHandle,
    /// Who the worker is to the targets.
    writer: Host,
    /// The one volume to serve, as the first namespace, if not all of the device's.
    only: Option<String>,
    read_only: bool,
    /// That of the lease, while the worker is connected.
    pub(super) epoch: Option<u64>,
    served: BTreeMap<u32, Served>,
    /// Volumes that stay closed, although the catalog still has them attached.
    pub(super) leaving: BTreeSet<Uuid>,
    targets: BTreeMap<usize, Connected>,
    moves: Vec<Move>,
    offer: NamespaceQuota,
}

/// Whether a guest's device has an attachment whose volume a task has meanwhile.
fn is_lent(state: &State, device: &DeviceRecord, attachment: &Attachment) -> bool {
    device.kind != DeviceKind::Task && state.task_with(&attachment.volume).is_some()
}

impl Reconciler {
    pub(super) fn new(
        node: Arc<Node>,
        reactor: ReactorHandle,
        agent: AgentHandle,
        id: Uuid,
        only: Option<String>,
        read_only: bool,
    ) -> Self {
        let (served, leaving, targets, moves, offer) = Default::default();
        let writer = node.connector.identity(id);
        Self {
            node,
            reactor,
            agent,
            moves,
            writer,
            only,
            read_only,
            epoch: None,
            served,
            leaving,
            targets,
            offer,
        }
    }

    pub(super) fn device<'a>(&self, state: &'a State) -> Option<&'a DeviceRecord> {
        state.devices.values().find(|device| device.id == self.writer.id)
    }

    pub(super) fn serves(&self, id: Uuid) -> bool {
        self.served.values().any(|served| served.volume.id == id)
    }

    fn is_chosen(&self, attachment: &Attachment) -> bool {
        self.only.as_ref().is_none_or(|only| *only == attachment.volume)
    }

    /// Stamps the volumes that have been written, and that `is_ending` picks.
    pub(super) fn stamp_last_writes(&self, is_ending: impl Fn(Uuid) -> bool) {
        let Some(epoch) = self.epoch else { return };
        for Served { attachment, volume, .. } in self.served.values() {
            if is_ending(volume.id) && self.node.metrics.volume(volume.id).changes.get() > 0 {
                self.node.last_stamps.request(
                    &volume.runs,
                    self.writer,
                    epoch.max(attachment.epoch),
                );
            }
        }
    }

    /// Whether a task has a volume that the worker is to serve.
    pub(super) fn awaits_task(&self, state: &State) -> bool {
        let Some(device) = self.device(state) else { return false };
        device.namespaces.values().any(|it| self.is_chosen(it) && is_lent(state, device, it))
    }

    /// The volumes that the worker should have, by namespace.
    fn wanted<'a>(&self, state: &'a State) -> BTreeMap<u32, (&'a Attachment, &'a VolumeRecord)> {
        let Some(device) = self.device(state) else { return BTreeMap::new() };
        let is_wanted = |attachment: &Attachment| {
            self.is_chosen(attachment) && !is_lent(state, device, attachment)
        };
        let wanted = device.namespaces.iter().filter(|(_, attachment)| is_wanted(attachment));
        let number = |nsid| if self.only.is_some() { 1 } else { nsid };
        wanted.map(|(&nsid, it)| (number(nsid), (it, &state.volumes[&it.volume]))).collect()
    }

    /// Orders every change. A volume that fails does not keep the others back. With `granting`,
    /// new chunks are taken on their targets first, since the dialers have been there already.
    pub(super) fn follow(&mut self, state: &State, generation: u64, granting: bool) -> Result<()> {
        let wanted = self.wanted(state);
        self.served.retain(|nsid, Served { attachment, volume, .. }| {
            let is_same = |(it, new): &(&Attachment, &VolumeRecord)| {
                (it.epoch, new.id) == (attachment.epoch, volume.id)
            };
            let is_kept = wanted.get(nsid).is_some_and(is_same);
            if !is_kept {
                if !self.leaving.contains(&volume.id) {
                    tracing::error!(volume = volume.name, "another host has detached the volume");
                }
                self.reactor.tell(ReactorEvent::Revoked(volume.id));
            }
            let stays = is_kept && !self.leaving.contains(&volume.id);
            if !stays {
                self.reactor.command(ReactorCommand::Change(volume.id, Change::Close));
            }
            stays
        });
        self.reactor.tell(ReactorEvent::Confirmed(generation));
        self.end_lost_mirrors(state);
        let mut outcome = Ok(());
        for (nsid, (attachment, volume)) in wanted {
            if !self.leaving.contains(&volume.id) {
                let followed = self.follow_volume(state, nsid, (attachment, volume), granting);
                outcome =
                    outcome.and(followed.with_context(|| format!("volume {:?}", volume.name)));
            }
        }
        let (block_size, metadata) = state.block_format().unwrap_or_default();
        let quota = self.device(state).filter(|_| block_size > 0).map_or(0, |device| device.quota);
        let offer = NamespaceQuota {
            quota,
            block_size,
            protected: metadata >= vhost_nvme_volume::PI_METADATA,
        };
        if std::mem::replace(&mut self.offer, offer) != offer {
            self.reactor.command(ReactorCommand::Offer(offer));
        }
        self.list_moves();
        self.list_grants();
        let known: Vec<_> = self.targets.keys().copied().collect();
        outcome.and(known.into_iter().try_for_each(|target| self.connect(state, target)))
    }

    /// Ends the mirrors whose chunks are to be freed, as when their target has been removed. Its
    /// number may be another target's by now, which must get none of their writes.
    fn end_lost_mirrors(&mut self, state: &State) {
        for Served { volume, mirror, .. } in self.served.values_mut() {
            let Some(run) = mirror.first() else { continue };
            let is_held = state.intents.get(&run.owner).is_some_and(|intent| !intent.must_free);
            let is_adopted =
                state.volumes.get(&volume.name).is_some_and(|it| it.runs.contains(run));
            if !is_held && !is_adopted {
                tracing::warn!(volume = volume.name, "a move has lost its new chunks");
                mirror.clear();
                self.reactor.command(ReactorCommand::Change(volume.id, Change::EndMirror));
            }
        }
    }

    fn follow_volume(
        &mut self,
        state: &State,
        nsid: u32,
        (attachment, volume): (&Attachment, &VolumeRecord),
        granting: bool,
    ) -> Result<()> {
        let served = self.served.get(&nsid);
        let mut commands = Vec::new();
        let mut mirror = served.map_or_else(Vec::new, |served| served.mirror.clone());
        let change = |change| ReactorCommand::Change(volume.id, change);
        let old_runs = served.map_or(&[][..], |served| &served.volume.runs);
        let is_new = |run: &&Run| !old_runs.contains(run) && !mirror.contains(run);
        let new_runs: Vec<_> = volume.runs.iter().filter(is_new).copied().collect();
        if let Some(Served { attachment: was, volume: old, .. }) = served {
            if (old.blocks, &old.runs) != (volume.blocks, &volume.runs) {
                let (blocks, chunks) = (volume.blocks, volume.chunks()?);
                commands.push(change(if volume.runs.starts_with(&old.runs) {
                    Change::Grow { blocks, chunks }
                } else {
                    mirror.clear();
                    Change::Relocate { blocks, chunks }
                }));
            }
            commands.extend(
                (old.limits != volume.limits)
                    .then(|| change(Change::Limit(limits_from(volume.limits)))),
            );
            let active = attachment.active;
            commands.extend((was.active != active).then(|| change(Change::Activate(active))));
        } else {
            commands.push(ReactorCommand::Open(Box::new(
                self.opening(state, nsid, attachment, volume)?,
            )));
        }
        let has_grown = served.is_some_and(|served| served.volume.blocks < volume.blocks);
        self.take(state, attachment, &new_runs, granting)?;
        let (attachment, volume) = (attachment.clone(), volume.clone());
        if has_grown {
            tracing::info!(volume = volume.name, "grew to {}", Size(volume.size()));
        }
        self.served.insert(nsid, Served { attachment, volume, mirror });
        self.reach(state, &new_runs).inspect_err(|_| self.unserve(nsid))?;
        commands.into_iter().for_each(|command| self.reactor.command(command));
        Ok(())
    }

    /// Forgets a volume whose orders could not be given, so that it is opened afresh.
    fn unserve(&mut self, nsid: u32) {
        if let Some(served) = self.served.remove(&nsid) {
            self.reactor.command(ReactorCommand::Change(served.volume.id, Change::Close));
        }
    }

    fn opening(
        &self,
        state: &State,
        nsid: u32,
        attachment: &Attachment,
        record: &VolumeRecord,
    ) -> Result<Opening> {
        let codec = Codec {
            block_size: record.geometry.block_size() as usize,
            metadata: state.block_format().unwrap_or_default().1 as usize,
            cipher: self.node.keys.cipher(state, record)?,
            protected: record.protected,
        };
        let volume = Volume {
            name: record.name.clone(),
            id: record.id,
            blocks: record.blocks,
            format: record.format,
            codec,
            read_only: self.read_only || attachment.read_only,
            guests_own: attachment.guest_created,
            active: attachment.active,
            metrics: self.node.metrics.volume(record.id),
        };
        let (geometry, limits, chunks) =
            (record.geometry, limits_from(record.limits), record.chunks()?);
        let erasing = record.state == VolumeState::Erasing;
        Ok(Opening { nsid, volume, geometry, chunks, limits, erasing })
    }

    /// With `granting`, takes some runs on their targets for a worker that is connected.
    fn take(
        &self,
        state: &State,
        attachment: &Attachment,
        runs: &[Run],
        granting: bool,
    ) -> Result<()> {
        match self.epoch.filter(|_| granting) {
            Some(epoch) => {
                self.node.fencing.grant(state, runs, self.writer, epoch.max(attachment.epoch))
            }
            None => Ok(()),
        }
    }

    /// Gives the worker the targets of some runs that are now listed in `served`.
    fn reach(&mut self, state: &State, runs: &[Run]) -> Result<()> {
        runs.iter().try_for_each(|run| self.connect(state, run.target))
    }

    /// Tells the worker of a target, or of its new address.
    fn connect(&mut self, state: &State, target: usize) -> Result<()> {
        let Some(record) = state.targets.get(&target) else { return Ok(()) };
        if self
            .targets
            .get(&target)
            .is_none_or(|it| (&it.url, it.lost) != (&record.url, record.lost))
        {
            let route = self.node.connector.route(record, self.writer)?;
            let holdings = Holdings::new(self.node.clone(), self.agent.clone(), target);
            holdings.set(self.epoch, self.holdings_on(target));
            let (url, lost) = (record.url.clone(), record.lost);
            self.targets.insert(target, Connected { url, lost, holdings: holdings.clone() });
            let endpoint = Endpoint {
                name: self.node.connector.target_name(target, record),
                route,
                format: record.format(),
                native: record.native,
                lost,
                holdings,
                metrics: self.node.metrics.target(record.namespace),
            };
            self.reactor.command(ReactorCommand::Connect(target, Box::new(endpoint)));
        }
        Ok(())
    }

    fn holdings_on(&self, target: usize) -> BTreeMap<Uuid, Holding> {
        let mut by_owner = BTreeMap::new();
        for Served { attachment, volume, mirror } in self.served.values() {
            for run in volume.runs.iter().chain(mirror).filter(|run| run.target == target) {
                let metrics = self.node.metrics.volume(volume.id);
                by_owner.insert(run.owner, Holding { epoch: attachment.epoch, metrics });
            }
        }
        by_owner
    }

    /// Tells the dialers what to ask for, and lets go of the targets that have nothing.
    fn list_grants(&mut self) {
        for (target, connected) in std::mem::take(&mut self.targets) {
            let list = self.holdings_on(target);
            if list.is_empty() {
                self.reactor.command(ReactorCommand::Forget(target));
            } else {
                connected.holdings.set(self.epoch, list);
                self.targets.insert(target, connected);
            }
        }
    }

    /// Tells the worker which targets its volumes have left. It must know before it forgets one.
    fn list_moves(&mut self) {
        let moved = self.served.values().flat_map(|served| &served.volume.moved_from);
        let moves = moved.map(|(&target, epoch)| Move { target, cache_epoch: epoch.as_u128() });
        let moves: Vec<_> = moves.collect();
        if moves != self.moves {
            self.moves.clone_from(&moves);
            self.reactor.command(ReactorCommand::Moves(moves));
        }
    }

    /// Gives rows of a volume a mirror or, with no runs, ends the one that they have.
    pub(super) fn mirror(&mut self, state: &State, id: Uuid, runs: Vec<Run>) -> Result<()> {
        let served = self.served.iter().find(|(_, served)| served.volume.id == id);
        let (&nsid, served) = served.context("the volume has been detached")?;
        let adopted = state.volumes.get(&served.volume.name).is_some_and(|volume| {
            served.mirror.first().is_some_and(|run| volume.runs.contains(run))
        });
        ensure!(!adopted, "the volume has yet to switch to its new chunks");
        self.take(state, &served.attachment, &runs, true)?;
        let mut chunks = vec![None; served.volume.rows() as usize];
        for (row, chunk) in runs.iter().flat_map(|run| run.rows()) {
            chunks[row as usize] = Some(chunk);
        }
        self.served.entry(nsid).and_modify(|served| served.mirror.clone_from(&runs));
        self.reach(state, &runs)?;
        let change = if runs.is_empty() { Change::EndMirror } else { Change::Mirror(chunks) };
        self.reactor.command(ReactorCommand::Change(id, change));
        self.list_grants();
        Ok(())
    }
}
