//! One revision of the catalog, and how it is stored as records.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::time::SystemTime;

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;
use serde_json::from_str;
use uuid::Uuid;
use vhost_nvme_spec::layout::{
    GuestFormat, MAX_NAMESPACES, MAX_TARGETS, PI_METADATA, allows_metadata,
};

use crate::backend::Records;
use crate::errors::{DAMAGED, Missing, NoFreeNsid};
use crate::records::{
    Attachment, CatalogHeader, ChunkRange, DeviceKind, DeviceRecord, HostRecord, Intent, Keys,
    ProcessId, TargetRecord, VolumeRecord,
};

/// A catalog keeps this format for as long as it can, so that older hosts go on sharing it.
const FIRST_FORMAT: u32 = 1;
/// Format 2 allows targets whose blocks have neither 0 nor 16 bytes of metadata.
const FORMAT: u32 = 2;

fn missing(kind: &'static str, name: &str) -> anyhow::Error {
    Missing { kind, name: name.to_owned() }.into()
}

/// The time, in the milliseconds that epochs follow.
fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_millis() as u64)
}

/// Whether a target's epoch lies in the future, so that no new epoch taken from the clock would
/// exceed it. An epoch beyond the year 6000 does not count, since following it could use the epochs
/// up.
pub fn is_from_a_fast_clock(epoch: u64) -> bool {
    (now()..1 << 47).contains(&epoch)
}

/// The whole catalog at one revision.
#[derive(Clone, Debug)]
pub struct CatalogState {
    /// The backend's revision at which this was read or stored.
    pub revision: u64,
    /// The catalog's identity, format and latest epoch.
    pub header: CatalogHeader,
    /// The volumes' wrapped keys.
    pub keys: Keys,
    /// The hosts that use the catalog, by UUID.
    pub hosts: BTreeMap<Uuid, HostRecord>,
    /// The targets, by their indexes in the connection table.
    pub targets: BTreeMap<usize, TargetRecord>,
    /// The volumes, by name.
    pub volumes: BTreeMap<String, VolumeRecord>,
    /// The devices and the tasks, by name.
    pub devices: BTreeMap<String, DeviceRecord>,
    /// The chunks that are being allocated or freed.
    pub intents: BTreeMap<Uuid, Intent>,
}

/// Each key to change, with its new JSON, or with `None` to remove it.
type Changes = Vec<(String, Option<String>)>;

/// Adds the changes that turn the records of one folder from `old` into `new`.
fn compare<K: Ord + Display, V: PartialEq + Serialize>(
    folder: &str,
    old: &BTreeMap<K, V>,
    new: &BTreeMap<K, V>,
    changes: &mut Changes,
) -> Result<()> {
    for (key, value) in new.iter().filter(|(key, value)| old.get(key) != Some(value)) {
        changes.push((format!("{folder}/{key}"), Some(serde_json::to_string(value)?)));
    }
    let gone = old.keys().filter(|key| !new.contains_key(key));
    changes.extend(gone.map(|key| (format!("{folder}/{key}"), None)));
    Ok(())
}

impl CatalogState {
    /// The records of a new, empty catalog.
    pub(super) fn first_records() -> Result<Changes> {
        let header = CatalogHeader { format: FIRST_FORMAT, id: Uuid::new_v4(), epoch: 0 };
        let mut keys = Keys::default();
        getrandom::fill(&mut keys.salt).map_err(std::io::Error::other)?;
        Ok(vec![
            ("site".into(), Some(serde_json::to_string(&header)?)),
            ("keys".into(), Some(serde_json::to_string(&keys)?)),
        ])
    }

    /// Parses and checks the records of one revision.
    pub(super) fn decode(revision: u64, records: &Records) -> Result<Self> {
        let header_text = records.get("site").context(DAMAGED)?;
        let header: serde_json::Value = from_str(header_text).context(DAMAGED)?;
        let format = header["format"].as_u64().context(DAMAGED)?;
        ensure!(
            format <= FORMAT.into(),
            "the catalog has format {format}, and this vhost-nvme knows only {FORMAT}; use a newer \
             one"
        );
        let mut state = Self {
            revision,
            header: from_str(header_text).context(DAMAGED)?,
            keys: from_str(records.get("keys").context(DAMAGED)?).context(DAMAGED)?,
            hosts: BTreeMap::new(),
            targets: BTreeMap::new(),
            volumes: BTreeMap::new(),
            devices: BTreeMap::new(),
            intents: BTreeMap::new(),
        };
        for (key, text) in records {
            state
                .decode_record(key, text)
                .with_context(|| format!("record {key:?}"))
                .context(DAMAGED)?;
        }
        state.check().context(DAMAGED)?;
        Ok(state)
    }

    fn decode_record(&mut self, key: &str, text: &str) -> Result<()> {
        match key.split_once('/') {
            Some(("hosts", id)) => drop(self.hosts.insert(id.parse()?, from_str(text)?)),
            Some(("targets", id)) => drop(self.targets.insert(id.parse()?, from_str(text)?)),
            Some(("volumes", name)) => drop(self.volumes.insert(name.into(), from_str(text)?)),
            Some(("devices", name)) => drop(self.devices.insert(name.into(), from_str(text)?)),
            Some(("intents", id)) => drop(self.intents.insert(id.parse()?, from_str(text)?)),
            _ => ensure!(matches!(key, "site" | "keys"), "it is of no known kind"),
        }
        Ok(())
    }

    /// Checks every invariant that the daemon relies on without checking it again.
    fn check(&self) -> Result<()> {
        ensure!(self.header.epoch < u64::MAX, "the epoch is impossible");
        for (&index, target) in &self.targets {
            let is_possible = index < MAX_TARGETS
                && matches!(target.block_size, 512 | 4096)
                && allows_metadata(target.metadata)
                && Some(target.format()) == self.block_format();
            ensure!(is_possible, "target {index} is impossible");
        }
        for (name, volume) in &self.volumes {
            let geometry = volume.geometry;
            let holds = |target: &TargetRecord| {
                target.block_size == geometry.block_size()
                    && (target.metadata >= PI_METADATA || !volume.protected)
            };
            let is_possible = *name == volume.name
                && geometry.is_valid()
                && geometry.can_hold(volume.blocks)
                && GuestFormat::new(volume.format.dword(), volume.protected).is_some()
                && volume.limits.check().is_ok()
                && volume.runs.iter().map(|run| u64::from(run.count)).sum::<u64>() == volume.rows()
                && volume.runs.iter().all(|run| self.targets.get(&run.target).is_some_and(holds));
            ensure!(is_possible, "volume {name:?} is impossible");
        }
        for (name, device) in &self.devices {
            let is_possible = *name == device.name
                && device.handoff.unflushed.keys().all(|&target| target < MAX_TARGETS)
                && device.namespaces.iter().all(|(&nsid, attachment)| {
                    (1..=MAX_NAMESPACES as u32).contains(&nsid)
                        && self.volumes.contains_key(&attachment.volume)
                });
            ensure!(is_possible, "device {name:?} is impossible");
        }
        for ChunkRange { target, gibs, .. } in
            self.intents.values().flat_map(|intent| &intent.shares)
        {
            ensure!(self.targets.contains_key(target), "a target is lost");
            ensure!(gibs.start <= gibs.end, "a share is impossible");
        }
        Ok(())
    }

    /// Raises the catalog's format, if it now holds what its format does not allow.
    pub(super) fn raise_format(&mut self) {
        if self.targets.values().any(|target| !matches!(target.metadata, 0 | PI_METADATA)) {
            self.header.format = FORMAT;
        }
    }

    /// The records that differ from `old`'s. It refuses a state that [`Self::decode`] would refuse.
    pub(super) fn changes_since(&self, old: &Self) -> Result<Changes> {
        self.check().context("the change contradicts the catalog")?;
        let mut changes = Changes::new();
        if self.header != old.header {
            changes.push(("site".into(), Some(serde_json::to_string(&self.header)?)));
        }
        if self.keys != old.keys {
            changes.push(("keys".into(), Some(serde_json::to_string(&self.keys)?)));
        }
        compare("hosts", &old.hosts, &self.hosts, &mut changes)?;
        compare("targets", &old.targets, &self.targets, &mut changes)?;
        compare("volumes", &old.volumes, &self.volumes, &mut changes)?;
        compare("devices", &old.devices, &self.devices, &mut changes)?;
        compare("intents", &old.intents, &self.intents, &mut changes)?;
        Ok(changes)
    }

    /// Gives out an epoch that is later than every other. It is at least the time in milliseconds,
    /// so that a catalog restored from a backup is not behind what its targets have seen since.
    pub fn next_epoch(&mut self) -> u64 {
        self.header.epoch = now().max(self.header.epoch + 1);
        self.header.epoch
    }

    /// The bytes of data and of metadata in a block, which all targets have in common. It is `None`
    /// while there is no target.
    pub fn block_format(&self) -> Option<(u32, u32)> {
        self.targets.values().next().map(TargetRecord::format)
    }

    /// The volume of this name, or a [`Missing`] error.
    pub fn volume(&self, name: &str) -> Result<&VolumeRecord> {
        self.volumes.get(name).ok_or_else(|| missing("volume", name))
    }

    /// Like [`Self::volume`], to change it.
    pub fn volume_mut(&mut self, name: &str) -> Result<&mut VolumeRecord> {
        self.volumes.get_mut(name).ok_or_else(|| missing("volume", name))
    }

    /// The device of this name, or a [`Missing`] error.
    pub fn device(&self, name: &str) -> Result<&DeviceRecord> {
        self.devices.get(name).ok_or_else(|| missing("device", name))
    }

    /// Like [`Self::device`], to change it.
    pub fn device_mut(&mut self, name: &str) -> Result<&mut DeviceRecord> {
        self.devices.get_mut(name).ok_or_else(|| missing("device", name))
    }

    /// The target with this number or URL.
    pub fn target_named(&self, name: &str) -> Result<usize> {
        let is_it = |(index, target): &(&usize, &TargetRecord)| {
            !target.lost && (index.to_string() == name || target.url == name)
        };
        self.targets.iter().find(is_it).map(|(&index, _)| index).ok_or(missing("target", name))
    }

    /// The host with this name or UUID.
    pub fn host_named(&self, name: &str) -> Result<Uuid> {
        let is_it = |(id, host): &(&Uuid, &HostRecord)| id.to_string() == name || host.name == name;
        self.hosts.iter().find(is_it).map(|(&id, _)| id).ok_or(missing("host", name))
    }

    /// A host's name, or its UUID if the catalog does not know it.
    pub fn host_name(&self, host: Uuid) -> String {
        self.hosts.get(&host).map_or_else(|| host.to_string(), |host| host.name.clone())
    }

    /// The last process that ran on a host.
    pub fn last_on(&self, host: Uuid) -> ProcessId {
        ProcessId { host, process: self.hosts.get(&host).map_or(Uuid::nil(), |host| host.process) }
    }

    /// Records a host's name, and `me` as the last process that ran there.
    pub fn register_host(&mut self, me: ProcessId, name: &str) {
        self.hosts.insert(me.host, HostRecord { name: name.to_owned(), process: me.process });
    }

    fn device_with(&self, volume: &str, is_task: bool) -> Option<(&DeviceRecord, u32)> {
        let mut devices =
            self.devices.values().filter(|device| (device.kind == DeviceKind::Task) == is_task);
        devices.find_map(|device| Some((device, device.nsid_of(volume)?)))
    }

    /// The guest's device that a volume is attached to, and its namespace there.
    pub fn attachment(&self, volume: &str) -> Option<(&DeviceRecord, u32)> {
        self.device_with(volume, false)
    }

    /// The task that is using a volume. The volume may also be attached to a device that is not
    /// running.
    pub fn task_with(&self, volume: &str) -> Option<&DeviceRecord> {
        self.device_with(volume, true).map(|(task, _)| task)
    }

    /// The epoch at which a volume was attached to a device, if it is.
    pub fn epoch_in(&self, device: &str, volume: &str) -> Option<u64> {
        let mut attachments = self.devices.get(device)?.namespaces.values();
        attachments.find(|attachment| attachment.volume == volume).map(|it| it.epoch)
    }

    /// Fails if a task is using the volume.
    pub fn ensure_no_task(&self, volume: &str) -> Result<()> {
        let Some(task) = self.task_with(volume) else { return Ok(()) };
        bail!(
            "host {:?} is importing, exporting, scrubbing or moving volume {volume:?}; try again \
             when that has ended",
            self.host_name(task.host)
        )
    }

    /// Attaches a volume to a device, for writing. The caller should first free whichever retired
    /// namespace identifiers it can.
    pub fn attach(&mut self, volume: &str, device: &str) -> Result<&mut Attachment> {
        let epoch = self.next_epoch();
        let id = self.volume(volume)?.id;
        let record = self.device_mut(device)?;
        ensure!(
            record.namespaces.len() < MAX_NAMESPACES,
            "device {device:?} has {MAX_NAMESPACES} volumes, the most; choose another"
        );
        let nsid = record.nsid_for(id).ok_or_else(|| NoFreeNsid(device.to_owned()))?;
        record.retired.retain(|retired| retired.nsid != nsid);
        let volume = volume.to_owned();
        let attachment =
            Attachment { volume, epoch, read_only: false, guest_created: false, active: true };
        Ok(record.namespaces.entry(nsid).or_insert(attachment))
    }

    /// Forgets a volume and its key, and leaves its chunks for `holder` to free.
    pub fn delete_volume(&mut self, name: &str, holder: ProcessId) {
        let Some(volume) = self.volumes.remove(name) else { return };
        self.keys.wrapped.remove(&volume.id);
        for device in self.devices.values_mut() {
            device.namespaces.retain(|_, attachment| attachment.volume != name);
        }
        let shares = volume.runs.iter().map(|run| run.share(volume.geometry)).collect();
        self.intents.insert(Uuid::new_v4(), Intent { holder, shares, must_free: true });
        for run in &volume.runs {
            if self.is_lost(run.target) {
                self.give_up_target(run.target);
            }
        }
    }

    /// Every range of a target's chunks that a volume or an intent has.
    pub fn shares_of(&self, target: usize) -> impl Iterator<Item = ChunkRange> {
        let of_volumes = self
            .volumes
            .values()
            .flat_map(|volume| volume.runs.iter().map(|run| run.share(volume.geometry)));
        let of_intents = self.intents.values().flat_map(|intent| intent.shares.iter().cloned());
        of_volumes.chain(of_intents).filter(move |share| share.target == target)
    }

    /// The bytes of a target that this catalog has taken.
    pub fn allocated_on(&self, target: usize) -> u64 {
        let gibs = self.shares_of(target).map(|share| share.gibs.end - share.gibs.start);
        gibs.fold(0, u64::saturating_add).saturating_mul(1 << 30)
    }

    /// The bytes of its quota that a device's guest has taken.
    pub fn quota_used(&self, device: &DeviceRecord) -> u64 {
        let own = device.namespaces.values().filter(|attachment| attachment.guest_created);
        own.map(|attachment| self.volumes[&attachment.volume].allocated())
            .fold(0, u64::saturating_add)
    }

    /// The targets that have not been removed as lost, with their numbers.
    pub fn listed_targets(&self) -> impl Iterator<Item = (usize, &TargetRecord)> {
        self.targets.iter().filter(|(_, it)| !it.lost).map(|(&index, target)| (index, target))
    }

    /// Marks a target as lost or, if no volume uses it, forgets it.
    pub fn give_up_target(&mut self, target: usize) {
        if !self.volumes.values().any(|volume| volume.uses(target)) {
            return self.remove_target(target);
        }
        if let Some(record) = self.targets.get_mut(&target) {
            record.lost = true;
            record.draining = true;
        }
        // An allocation that was to use chunks there must fail. The chunks stay listed, so that
        // they can be freed if the target comes back.
        for intent in self.intents.values_mut() {
            intent.must_free |= intent.shares.iter().any(|share| share.target == target);
        }
    }

    /// Whether a target has been removed as lost, and is still remembered.
    pub fn is_lost(&self, target: usize) -> bool {
        self.targets.get(&target).is_some_and(|it| it.lost)
    }

    /// Removes a target's chunks from every intent. An allocation that was to use them then fails.
    fn drop_shares(&mut self, target: usize) {
        for intent in self.intents.values_mut() {
            let removed = intent.shares.extract_if(.., |it| it.target == target).count();
            intent.must_free |= removed > 0;
        }
    }

    /// Forgets a target that no volume uses.
    pub fn remove_target(&mut self, target: usize) {
        self.targets.remove(&target);
        self.drop_shares(target);
        for device in self.devices.values_mut() {
            // If a drain did not find the device's unflushed writes on the target, the entry stays,
            // since the guest must still be told that they were lost.
            let mut volumes = device.namespaces.values().map(|it| &self.volumes[&it.volume]);
            if let Some(&unflushed) = device.handoff.unflushed.get(&target)
                && !volumes.any(|volume| volume.was_moved_without(target, unflushed))
            {
                device.handoff.unflushed.remove(&target);
            }
        }
    }
}
