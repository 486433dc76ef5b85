//! Keeps a reactor's volumes and targets in step with the catalog.
//!
//! The reconciler remembers what the reactor has been told, compares that with the catalog's state,
//! and sends commands for the difference. It runs on the agent's thread.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use uuid::Uuid;
use vhost_nvme_catalog::{
    Attachment, CatalogState, DeviceKind, DeviceRecord, Run, VolumeRecord, VolumeState,
};
use vhost_nvme_frontend::NamespaceQuota;
use vhost_nvme_remote::initiator::Host;
use vhost_nvme_volume::{Change, Codec, Move, Opening, PI_METADATA, Volume};

use super::commands::{ReactorCommand, ReactorEvent, ReactorHandle};
use super::endpoint::Endpoint;
use super::holdings::{Holding, Holdings};
use super::jobs::AgentHandle;
use super::options::Options;
use super::records::limits_from;
use crate::node::Node;
use crate::size::Size;

/// Who asks the targets for access to chunks that the reactor has not had before.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum NewChunks {
    /// The reconciler does, if the lease is held, before it tells the reactor of them. The dialers
    /// ask only when they connect, which they may have done already.
    GrantFirst,
    /// The dialers do, since they have yet to connect.
    LeaveToDialers,
}

/// What the reactor has been told of a volume.
struct Served {
    attachment: Attachment,
    volume: VolumeRecord,
    /// The chunks that some of its rows are moving to.
    mirror: Vec<Run>,
}

/// A volume that the catalog says the reactor should have.
#[derive(Clone, Copy)]
struct Wanted<'a> {
    attachment: &'a Attachment,
    volume: &'a VolumeRecord,
}

/// What the reactor has been told of a target.
struct KnownTarget {
    url: String,
    lost: bool,
    holdings: Holdings,
}

pub(super) struct Reconciler {
    node: Arc<Node>,
    reactor: ReactorHandle,
    agent: AgentHandle,
    /// The identity under which the device connects to targets.
    writer: Host,
    /// The name of the one volume to serve, as the first namespace. With `None`, all of the
    /// device's volumes are served.
    only_volume: Option<String>,
    read_only: bool,
    /// The epoch of the writer's lease, while the device holds it.
    lease_epoch: Option<u64>,
    /// By namespace identifier.
    served: BTreeMap<u32, Served>,
    /// The volumes that stay closed, although the catalog may still have them attached.
    kept_closed: BTreeSet<Uuid>,
    targets: BTreeMap<usize, KnownTarget>,
    /// The last moves that the reactor was sent.
    moves: Vec<Move>,
    /// The last quota that the reactor was sent.
    quota: NamespaceQuota,
}

/// Whether a volume that is attached to a guest's device is for now in use by a task's device.
fn is_used_by_task(state: &CatalogState, device: &DeviceRecord, attachment: &Attachment) -> bool {
    device.kind != DeviceKind::Task && state.task_with(&attachment.volume).is_some()
}

impl Reconciler {
    pub(super) fn new(
        node: Arc<Node>,
        reactor: ReactorHandle,
        agent: AgentHandle,
        device: Uuid,
        options: &Options,
    ) -> Self {
        Self {
            writer: node.connector.identity(device),
            node,
            reactor,
            agent,
            only_volume: options.volume.clone(),
            read_only: options.read_only,
            lease_epoch: None,
            served: BTreeMap::new(),
            kept_closed: BTreeSet::new(),
            targets: BTreeMap::new(),
            moves: Vec::new(),
            quota: NamespaceQuota::default(),
        }
    }

    pub(super) fn lease_epoch(&self) -> Option<u64> {
        self.lease_epoch
    }

    pub(super) fn set_lease_epoch(&mut self, epoch: Option<u64>) {
        self.lease_epoch = epoch;
    }

    /// Has [`Reconciler::reconcile`] close a volume and keep it closed, even while it is attached.
    pub(super) fn keep_closed(&mut self, volume: Uuid) {
        self.kept_closed.insert(volume);
    }

    /// Undoes [`Reconciler::keep_closed`].
    pub(super) fn allow_open(&mut self, volume: Uuid) {
        self.kept_closed.remove(&volume);
    }

    /// The device's record, unless it has been deleted.
    pub(super) fn device<'a>(&self, state: &'a CatalogState) -> Option<&'a DeviceRecord> {
        state.devices.values().find(|device| device.id == self.writer.id)
    }

    pub(super) fn serves(&self, volume: Uuid) -> bool {
        self.served.values().any(|served| served.volume.id == volume)
    }

    fn is_chosen(&self, attachment: &Attachment) -> bool {
        self.only_volume.as_ref().is_none_or(|only| *only == attachment.volume)
    }

    /// Asks for a last stamp on the chunks of the volumes that have been written and that
    /// `is_ending` picks. [`super::holdings`] says what stamps are for.
    pub(super) fn stamp_last_writes(&self, is_ending: impl Fn(Uuid) -> bool) {
        let Some(epoch) = self.lease_epoch else { return };
        for Served { attachment, volume, .. } in self.served.values() {
            if is_ending(volume.id) && self.node.metrics.volume(volume.id).changes.get() > 0 {
                let epoch = epoch.max(attachment.epoch);
                self.node.last_stamps.request(&volume.runs, self.writer, epoch);
            }
        }
    }

    /// Whether a task has a volume that the reactor is to serve.
    pub(super) fn awaits_task(&self, state: &CatalogState) -> bool {
        let Some(device) = self.device(state) else { return false };
        device
            .namespaces
            .values()
            .any(|it| self.is_chosen(it) && is_used_by_task(state, device, it))
    }

    /// The volumes that the reactor should have, by namespace identifier.
    fn wanted<'a>(&self, state: &'a CatalogState) -> BTreeMap<u32, Wanted<'a>> {
        let mut wanted = BTreeMap::new();
        let Some(device) = self.device(state) else { return wanted };
        for (&nsid, attachment) in &device.namespaces {
            if self.is_chosen(attachment) && !is_used_by_task(state, device, attachment) {
                let nsid = if self.only_volume.is_some() { 1 } else { nsid };
                wanted.insert(
                    nsid,
                    Wanted { attachment, volume: &state.volumes[&attachment.volume] },
                );
            }
        }
        wanted
    }

    /// Sends the reactor every command that it takes to match `state`. A volume that fails does not
    /// hold the others back, and the first failure is returned.
    ///
    /// `generation` is that of the host's lease, and must have been read before `state`.
    pub(super) fn reconcile(
        &mut self,
        state: &CatalogState,
        generation: u64,
        new_chunks: NewChunks,
    ) -> Result<()> {
        let wanted = self.wanted(state);
        self.close_unwanted(&wanted);
        self.reactor.send(ReactorEvent::GenerationConfirmed(generation));
        self.end_lost_mirrors(state);
        let mut outcome = Ok(());
        for (nsid, wanted) in wanted {
            if !self.kept_closed.contains(&wanted.volume.id) {
                let result = self.reconcile_volume(state, nsid, wanted, new_chunks);
                let result = result.with_context(|| format!("volume {:?}", wanted.volume.name));
                outcome = outcome.and(result);
            }
        }
        self.update_quota(state);
        self.update_moves();
        self.update_holdings();
        let known: Vec<_> = self.targets.keys().copied().collect();
        let updated = known.into_iter().try_for_each(|target| self.update_target(state, target));
        outcome.and(updated)
    }

    /// Closes the volumes that are to be kept closed, and revokes and closes those that are no
    /// longer attached as they were.
    fn close_unwanted(&mut self, wanted: &BTreeMap<u32, Wanted<'_>>) {
        for (nsid, served) in std::mem::take(&mut self.served) {
            let Served { attachment, volume, .. } = &served;
            let is_attached = wanted.get(&nsid).is_some_and(|wanted| {
                wanted.attachment.epoch == attachment.epoch && wanted.volume.id == volume.id
            });
            let is_kept_closed = self.kept_closed.contains(&volume.id);
            if is_attached && !is_kept_closed {
                self.served.insert(nsid, served);
                continue;
            }
            if !is_attached {
                if !is_kept_closed {
                    tracing::error!(volume = volume.name, "another host has detached the volume");
                }
                self.reactor.send(ReactorEvent::Revoked(volume.id));
            }
            self.reactor.command(ReactorCommand::Change(volume.id, Change::Close));
        }
    }

    /// Ends the mirrors whose chunks are to be freed, as when their target has been removed. Its
    /// number may be another target's by now, which must get none of their writes.
    fn end_lost_mirrors(&mut self, state: &CatalogState) {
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

    /// Opens one volume, or sends the changes that it has undergone.
    fn reconcile_volume(
        &mut self,
        state: &CatalogState,
        nsid: u32,
        wanted: Wanted<'_>,
        new_chunks: NewChunks,
    ) -> Result<()> {
        let Wanted { attachment, volume } = wanted;
        let served = self.served.get(&nsid);
        let mut commands = Vec::new();
        let mut mirror = served.map_or_else(Vec::new, |served| served.mirror.clone());
        let change = |change| ReactorCommand::Change(volume.id, change);
        let old_runs = served.map_or(&[][..], |served| &served.volume.runs);
        let is_new = |run: &&Run| !old_runs.contains(run) && !mirror.contains(run);
        let new_runs: Vec<_> = volume.runs.iter().filter(is_new).copied().collect();
        if let Some(old) = served {
            if old.volume.blocks != volume.blocks || old.volume.runs != volume.runs {
                let blocks = volume.blocks;
                let chunks = volume.chunks()?;
                if volume.runs.starts_with(&old.volume.runs) {
                    commands.push(change(Change::Grow { blocks, chunks }));
                } else {
                    mirror.clear();
                    commands.push(change(Change::Relocate { blocks, chunks }));
                }
            }
            if old.volume.limits != volume.limits {
                commands.push(change(Change::Limit(limits_from(volume.limits))));
            }
            if old.attachment.active != attachment.active {
                commands.push(change(Change::Activate(attachment.active)));
            }
        } else {
            commands.push(ReactorCommand::Open(Box::new(self.opening(state, nsid, wanted)?)));
        }
        if new_chunks == NewChunks::GrantFirst {
            self.grant(state, attachment, &new_runs)?;
        }
        if served.is_some_and(|old| old.volume.blocks < volume.blocks) {
            tracing::info!(volume = volume.name, "grew to {}", Size(volume.size()));
        }
        let served = Served { attachment: attachment.clone(), volume: volume.clone(), mirror };
        self.served.insert(nsid, served);
        if let Err(error) = self.add_targets_of(state, &new_runs) {
            // The commands cannot be sent, so the volume is closed, and opened afresh next time.
            self.served.remove(&nsid);
            self.reactor.command(change(Change::Close));
            return Err(error);
        }
        for command in commands {
            self.reactor.command(command);
        }
        Ok(())
    }

    fn opening(&self, state: &CatalogState, nsid: u32, wanted: Wanted<'_>) -> Result<Opening> {
        let Wanted { attachment, volume: record } = wanted;
        let (_, metadata) = state.block_format().unwrap_or_default();
        let codec = Codec {
            block_size: record.geometry.block_size() as usize,
            metadata: metadata as usize,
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
        Ok(Opening {
            nsid,
            volume,
            geometry: record.geometry,
            chunks: record.chunks()?,
            limits: limits_from(record.limits),
            erasing: record.state == VolumeState::Erasing,
        })
    }

    /// If the lease is held, has the targets of `runs` grant the device access to them.
    fn grant(&self, state: &CatalogState, attachment: &Attachment, runs: &[Run]) -> Result<()> {
        let Some(epoch) = self.lease_epoch else { return Ok(()) };
        self.node.fencing.grant(state, runs, self.writer, epoch.max(attachment.epoch))
    }

    /// Tells the reactor of the targets of `runs`, which must be listed in `served` by now.
    fn add_targets_of(&mut self, state: &CatalogState, runs: &[Run]) -> Result<()> {
        runs.iter().try_for_each(|run| self.update_target(state, run.target))
    }

    /// Tells the reactor of a target if it is new, has a new address, or has been declared lost.
    fn update_target(&mut self, state: &CatalogState, target: usize) -> Result<()> {
        let Some(record) = state.targets.get(&target) else { return Ok(()) };
        if let Some(known) = self.targets.get(&target)
            && known.url == record.url
            && known.lost == record.lost
        {
            return Ok(());
        }
        let route = self.node.connector.route(record, self.writer)?;
        let holdings = Holdings::new(self.node.clone(), self.agent.clone(), target);
        holdings.set(self.lease_epoch, self.holdings_on(target));
        let known =
            KnownTarget { url: record.url.clone(), lost: record.lost, holdings: holdings.clone() };
        self.targets.insert(target, known);
        let (block_size, metadata_size) = record.format();
        let endpoint = Endpoint {
            name: self.node.connector.target_name(target, record),
            route,
            block_size,
            metadata_size,
            native: record.native,
            lost: record.lost,
            holdings,
            metrics: self.node.metrics.target(record.namespace),
        };
        self.reactor.command(ReactorCommand::AddTarget(target, Box::new(endpoint)));
        Ok(())
    }

    /// The chunks that the served volumes and their mirrors have on a target, by owner.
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

    /// Tells the dialers which chunks to ask for, and removes the targets that have none.
    fn update_holdings(&mut self) {
        for (target, known) in std::mem::take(&mut self.targets) {
            let by_owner = self.holdings_on(target);
            if by_owner.is_empty() {
                self.reactor.command(ReactorCommand::RemoveTarget(target));
            } else {
                known.holdings.set(self.lease_epoch, by_owner);
                self.targets.insert(target, known);
            }
        }
    }

    /// Tells the reactor what namespaces the guest may create, if that has changed.
    fn update_quota(&mut self, state: &CatalogState) {
        let (block_size, metadata) = state.block_format().unwrap_or_default();
        let bytes = match self.device(state) {
            Some(device) if block_size > 0 => device.quota,
            _ => 0,
        };
        let quota = NamespaceQuota { quota: bytes, block_size, protected: metadata >= PI_METADATA };
        if quota != self.quota {
            self.quota = quota;
            self.reactor.command(ReactorCommand::SetQuota(quota));
        }
    }

    /// Tells the reactor which targets its volumes have left. It must know before it removes one.
    fn update_moves(&mut self) {
        let moved = self.served.values().flat_map(|served| &served.volume.moved_from);
        let moves = moved.map(|(&target, epoch)| Move { target, cache_epoch: epoch.as_u128() });
        let moves: Vec<_> = moves.collect();
        if moves != self.moves {
            self.moves.clone_from(&moves);
            self.reactor.command(ReactorCommand::SetMoves(moves));
        }
    }

    /// Gives rows of a volume a mirror or, with no runs, ends the one that they have.
    pub(super) fn mirror(&mut self, state: &CatalogState, id: Uuid, runs: Vec<Run>) -> Result<()> {
        let served = self.served.iter().find(|(_, served)| served.volume.id == id);
        let (&nsid, served) = served.context("the volume has been detached")?;
        let adopted = state.volumes.get(&served.volume.name).is_some_and(|volume| {
            served.mirror.first().is_some_and(|run| volume.runs.contains(run))
        });
        ensure!(!adopted, "the volume has yet to switch to its new chunks");
        self.grant(state, &served.attachment, &runs)?;
        let mut chunks = vec![None; served.volume.rows() as usize];
        for (row, chunk) in runs.iter().flat_map(|run| run.rows()) {
            chunks[row as usize] = Some(chunk);
        }
        if let Some(served) = self.served.get_mut(&nsid) {
            served.mirror.clone_from(&runs);
        }
        self.add_targets_of(state, &runs)?;
        let change = if runs.is_empty() { Change::EndMirror } else { Change::Mirror(chunks) };
        self.reactor.command(ReactorCommand::Change(id, change));
        self.update_holdings();
        Ok(())
    }
}
