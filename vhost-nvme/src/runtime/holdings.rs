//! The chunks that a device has on one vhost-nvme target, and how its dialer takes them.
//!
//! On each new connection, the dialer *fences* the device's earlier writers with the epoch of its
//! lease, and asks the target to *grant* it each owner's chunks. With a grant, the target gives the
//! chunks a new *stamp*, which the node remembers. A target that later shows an older stamp has
//! been rolled back to an older copy of itself.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use uuid::Uuid;
use vhost_nvme_catalog::is_from_a_fast_clock;
use vhost_nvme_remote::extension::{Granted, Stamped};
use vhost_nvme_remote::initiator::{Control, Error, Writer};
use vhost_nvme_sys::sync::lock;
use vhost_nvme_volume::metrics::VolumeMetrics;

use super::jobs::AgentHandle;
use crate::node::{Node, StampKey, StampPriority};

/// How often chunks that are being written get a new stamp. Each costs the target a sync.
const STAMP_INTERVAL: Duration = Duration::from_secs(4);

/// One owner's chunks on the target.
#[derive(Clone)]
pub(super) struct Holding {
    /// The epoch of its volume's attachment.
    pub(super) epoch: u64,
    /// Its volume's metrics, which tell whether it is being written.
    pub(super) metrics: Arc<VolumeMetrics>,
}

/// What a dialer is to ask its target for.
#[derive(Clone, Default)]
struct List {
    /// The epoch of the device's latest lease.
    writer_epoch: u64,
    by_owner: BTreeMap<Uuid, Holding>,
    /// Whether the target has ever accepted `writer_epoch`. Until then, a later epoch that it has
    /// may date from before the lease. From then on, a later epoch must be a later writer's.
    is_established: bool,
}

/// The list of a device's chunks on one target. The reconciler writes it, and the dialers read it.
#[derive(Clone)]
pub(super) struct Holdings {
    node: Arc<Node>,
    agent: AgentHandle,
    target: usize,
    list: Arc<Mutex<List>>,
}

impl Holdings {
    pub(super) fn new(node: Arc<Node>, agent: AgentHandle, target: usize) -> Self {
        Self { node, agent, target, list: Arc::default() }
    }

    /// Replaces the list, and the writer's epoch if the lease is held. An association that has
    /// already begun is not told.
    pub(super) fn set(&self, writer_epoch: Option<u64>, by_owner: BTreeMap<Uuid, Holding>) {
        let mut list = lock(&self.list);
        list.by_owner = by_owner;
        if let Some(epoch) = writer_epoch
            && epoch != list.writer_epoch
        {
            list.writer_epoch = epoch;
            list.is_established = false;
        }
    }

    /// Makes the [`Writer`] with which one dialer fences, takes the chunks and renews their stamps.
    pub(super) fn writer(&self) -> Box<dyn Writer> {
        Box::new(DeviceWriter {
            holdings: self.clone(),
            stamped_changes: BTreeMap::new(),
            stamped_at: Instant::now(),
            keeps_stamps: true,
        })
    }
}

/// One dialer's use of the [`Holdings`]. It runs on the dialer's thread.
struct DeviceWriter {
    holdings: Holdings,
    /// By owner, how many changes its volume had had when it was last stamped.
    stamped_changes: BTreeMap<Uuid, u64>,
    stamped_at: Instant,
    /// Whether the target keeps stamps. One of an earlier release does not.
    keeps_stamps: bool,
}

/// How an attempt to take a target's chunks ended.
enum Attempt {
    Taken,
    /// The target has this epoch from a clock that was fast, and the catalog has forgotten it.
    Behind(u64),
}

impl DeviceWriter {
    /// Asks for one owner's chunks, and gives the node their new stamp.
    fn grant(
        &mut self,
        control: &mut dyn Control,
        list: &List,
        owner: Uuid,
        priority: StampPriority,
    ) -> Result<Granted, Error> {
        let node = &self.holdings.node;
        let holding = &list.by_owner[&owner];
        let key = StampKey { target: self.holdings.target, owner };
        let changes = holding.metrics.changes.get();
        let epoch = list.writer_epoch.max(holding.epoch);
        let known = node.stamps.known(&node.catalog, key);
        let granted = control.grant_and_stamp(owner, epoch, known)?;
        self.stamped_changes.insert(owner, changes);
        if let Granted::Yes(answer) = granted {
            self.keeps_stamps &= answer != Stamped::Current(0);
            node.stamps.note(key, answer, priority);
        }
        Ok(granted)
    }

    /// Fences the earlier writers, and asks for every owner's chunks.
    fn attempt(&mut self, control: &mut dyn Control, list: &List) -> Result<Attempt, Error> {
        let is_forgotten = |epoch| !list.is_established && is_from_a_fast_clock(epoch);
        let fenced = control.try_fence(list.writer_epoch)?;
        // A grant from the future could let this writer into another owner's chunks, even if it
        // does not keep it from its own.
        let own = list.by_owner.values().map(|it| it.epoch).fold(list.writer_epoch, u64::max);
        if fenced.latest_epoch > own && is_forgotten(fenced.latest_epoch) {
            return Ok(Attempt::Behind(fenced.latest_epoch));
        }
        if fenced.is_superseded {
            return Err(Error::Superseded);
        }
        if list.by_owner.is_empty() {
            control.grant(Uuid::nil(), 0)?;
        }
        for &owner in list.by_owner.keys() {
            match self.grant(control, list, owner, StampPriority::AtOnce)? {
                Granted::Superseded { epoch, .. } if is_forgotten(epoch) => {
                    return Ok(Attempt::Behind(epoch));
                }
                // The target cannot tell this writer from the later one.
                Granted::Superseded { by_another_holder: false, .. } => {
                    return Err(Error::Superseded);
                }
                // It refuses the I/O on those chunks, and the device's other volumes go on.
                Granted::Superseded { .. } | Granted::Yes(_) => {}
            }
        }
        Ok(Attempt::Taken)
    }
}

impl Writer for DeviceWriter {
    fn begin(&mut self, control: &mut dyn Control) -> Result<(), Error> {
        self.stamped_changes.clear();
        self.stamped_at = Instant::now();
        self.keeps_stamps = true;
        let mut list = lock(&self.holdings.list).clone();
        while let Attempt::Behind(epoch) = self.attempt(control, &list)? {
            self.holdings.agent.catch_up(epoch);
            list = lock(&self.holdings.list).clone();
            if list.writer_epoch <= epoch {
                return Err(Error::Superseded);
            }
        }
        let mut current = lock(&self.holdings.list);
        current.is_established |= current.writer_epoch == list.writer_epoch;
        Ok(())
    }

    fn renew(&mut self, control: &mut dyn Control) -> Result<(), Error> {
        if !self.keeps_stamps || self.stamped_at.elapsed() < STAMP_INTERVAL {
            return Ok(());
        }
        self.stamped_at = Instant::now();
        let list = lock(&self.holdings.list).clone();
        self.stamped_changes.retain(|owner, _| list.by_owner.contains_key(owner));
        for (&owner, holding) in &list.by_owner {
            let stamped_changes = self.stamped_changes.get(&owner).copied().unwrap_or(0);
            if holding.metrics.changes.get() > stamped_changes {
                match self.grant(control, &list, owner, StampPriority::Later) {
                    // A target that cannot store a stamp may still serve reads.
                    Ok(_) | Err(Error::Refused { .. }) => {}
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(())
    }
}
