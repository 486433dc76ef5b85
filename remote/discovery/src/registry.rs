//! The entries that are registered with a discovery controller, and the rules for who may change
//! them.
//!
//! A change is made in two steps, so that it can be journaled in between: a `plan` method checks it
//! and returns a [`Change`], and [`Registry::apply`] makes it.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::net::SocketAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use vhost_nvme_spec::Status;
use vhost_nvme_spec::discovery::Task;

use crate::entry::Entry;
use crate::registration::Registration;

/// The source of an entity's entries. Only that source may change them.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Holder {
    /// The host of this name, which pushed them.
    Pushed(String),
    /// The controller at this address, from which they are pulled.
    Pulled(SocketAddr),
    /// This process, from its own configuration. Such entries are not stored.
    Local,
}

/// A host or a controller that has entries registered.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Entity {
    pub id: String,
    pub name: String,
    pub holder: Holder,
}

impl Entity {
    /// Whether it is `host`, or was registered by it.
    pub fn is(&self, host: &str) -> bool {
        match &self.holder {
            Holder::Pushed(holder) => holder == host,
            _ => self.id == host,
        }
    }
}

/// The fields that identify an entry. They are in this order so that [`Registry::near`] can scan a
/// range of keys.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Key {
    is_host: bool,
    nqn: String,
    trtype: u8,
    trsvcid: String,
    traddr: String,
    tsas: Vec<u8>,
}

impl Key {
    pub fn of(entry: &Entry) -> Self {
        Self {
            is_host: entry.is_host(),
            nqn: entry.nqn.clone(),
            trtype: entry.trtype,
            trsvcid: entry.trsvcid.clone(),
            traddr: entry.traddr.clone(),
            tsas: entry.tsas.clone(),
        }
    }
}

/// A registered entry, and the entity that it belongs to.
#[derive(Clone, Debug)]
pub(crate) struct Record {
    pub entry: Arc<Entry>,
    pub entity: Arc<Entity>,
}

/// One atomic change to one entity's entries. If the entity gets a new holder, the change removes
/// all of the old holder's entries for it.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Change {
    pub entity: Entity,
    pub remove: BTreeSet<Key>,
    pub add: Vec<Entry>,
}

impl Change {
    /// How many entries it removes and adds.
    pub fn size(&self) -> usize {
        self.remove.len() + self.add.len()
    }
}

/// The registered entries, indexed by key, by entity and by holder.
#[derive(Default)]
pub(crate) struct Registry {
    /// The most entries that it may hold. One holder may have a quarter of them.
    pub capacity: usize,
    records: BTreeMap<Arc<Key>, Record>,
    entities: BTreeMap<String, Arc<Entity>>,
    of_entity: HashMap<String, BTreeSet<Arc<Key>>>,
    of_holder: HashMap<Holder, BTreeSet<Arc<Key>>>,
    /// The holders that have a connection with this controller now.
    pub connected: HashSet<Holder>,
}

/// Removes `key` from the set that `index` has for `of`. If that leaves the set empty, removes the
/// set too and returns true.
fn remove_from_index<K: Eq + std::hash::Hash>(
    index: &mut HashMap<K, BTreeSet<Arc<Key>>>,
    of: &K,
    key: &Key,
) -> bool {
    let Some(keys) = index.get_mut(of) else { return false };
    let emptied = keys.remove(key) && keys.is_empty();
    if emptied {
        index.remove(of);
    }
    emptied
}

impl Registry {
    pub fn len(&self) -> usize {
        self.records.len()
    }

    pub fn records(&self) -> impl Iterator<Item = &Record> {
        self.records.values()
    }

    pub fn entities(&self) -> impl Iterator<Item = &Entity> {
        self.entities.values().map(Arc::as_ref)
    }

    pub fn entity(&self, id: &str) -> Option<&Entity> {
        self.entities.get(id).map(Arc::as_ref)
    }

    pub fn of_entity<'a>(&'a self, id: &str) -> impl Iterator<Item = &'a Record> + use<'a> {
        self.of_entity.get(id).into_iter().flatten().map(|key| &self.records[key])
    }

    pub fn of_holder<'a>(&'a self, holder: &Holder) -> impl Iterator<Item = &'a Record> + use<'a> {
        self.of_holder.get(holder).into_iter().flatten().map(|key| &self.records[key])
    }

    /// The records of the hosts, or of the subsystems, that have this name.
    pub fn named(&self, is_host: bool, nqn: &str) -> impl Iterator<Item = &Record> {
        let first = Key { is_host, nqn: nqn.into(), ..Key::default() };
        let range = self.records.range::<Key, _>(&first..);
        range.take_while(move |(key, _)| (key.is_host, &*key.nqn) == (is_host, nqn)).map(|it| it.1)
    }

    /// The records that `host` pushed, and those that were pulled from it. These are the ones for
    /// which [`Entity::is`] is true.
    pub fn of_host<'a>(&'a self, host: &str) -> impl Iterator<Item = &'a Record> + use<'a> {
        let is_pulled = |record: &&Record| matches!(record.entity.holder, Holder::Pulled(_));
        self.of_holder(&Holder::Pushed(host.into())).chain(self.of_entity(host).filter(is_pulled))
    }

    pub fn is_connected(&self, entity: &Entity) -> bool {
        entity.holder == Holder::Local || self.connected.contains(&entity.holder)
    }

    /// The records that have the same name, transport and service as `entry`. They must have its
    /// address too, unless `anywhere` is true.
    fn near(&self, entry: &Entry, anywhere: bool) -> impl Iterator<Item = (&Key, &Record)> {
        let mut first = Key { tsas: Vec::new(), ..Key::of(entry) };
        if anywhere {
            first.traddr.clear();
        }
        let range = self.records.range::<Key, _>(&first..).map(|(key, record)| (&**key, record));
        range.take_while(move |(key, _)| {
            (key.is_host, &key.nqn, key.trtype, &key.trsvcid)
                == (first.is_host, &first.nqn, first.trtype, &first.trsvcid)
                && (anywhere || key.traddr == first.traddr)
        })
    }

    /// Whether an entity other than `id` has registered the same path.
    pub fn is_taken(&self, entry: &Entry, id: &str) -> bool {
        self.near(entry, false).any(|(_, record)| record.entity.id != id)
    }

    /// Whether `holder` could have `count` entries in place of those that it has.
    pub fn has_room(&self, holder: &Holder, count: usize) -> bool {
        let held = self.of_holder.get(holder).map_or(0, BTreeSet::len);
        count <= held
            || count <= self.capacity.div_ceil(4) && self.len() - held + count <= self.capacity
    }

    /// Works out what a registration by `host` would change.
    pub fn plan(&self, request: Registration, host: &str) -> Result<Change, Status> {
        let Registration { task, by_port_id, id, name, entries, .. } = request;
        let entity = Entity { id, name, holder: Holder::Pushed(host.into()) };
        // A host may take over the entity that has its own NQN. Otherwise anyone could lock it out
        // by registering under that name first.
        let takes_over = self.entity(&entity.id).is_some_and(|old| old.holder != entity.holder);
        if takes_over && entity.id != host || entries.iter().any(|it| self.is_taken(it, &entity.id))
        {
            return Err(Status::ACCESS_DENIED);
        }
        let mut remove = BTreeSet::new();
        if takes_over {
            remove.extend(self.of_entity(&entity.id).map(|record| Key::of(&record.entry)));
        }
        let mut add = BTreeMap::new();
        for (index, entry) in entries.into_iter().enumerate() {
            let same =
                self.near(&entry, by_port_id).filter(|(_, Record { entry: old, entity: by })| {
                    (&by.id, old.adrfam, &old.tsas) == (&entity.id, entry.adrfam, &entry.tsas)
                        && (!by_port_id || old.portid == entry.portid)
                });
            let same: Vec<_> = same.map(|(key, _)| key.clone()).collect();
            match (task, index) {
                (Task::UPDATE, 0) if same.is_empty() => return Err(Status::INVALID_FIELD),
                (Task::UPDATE, 0) | (Task::DEREGISTER, _) => {}
                _ => {
                    add.insert(Key::of(&entry), entry);
                }
            }
            remove.extend(same);
        }
        self.finish(entity, remove, add, takes_over)
    }

    /// Works out the change after which `entity` has just `entries`.
    pub fn plan_all(&self, entity: Entity, entries: Vec<Entry>) -> Result<Change, Status> {
        let takes_over = self.entity(&entity.id).is_some_and(|old| old.holder != entity.holder);
        let remove = self.of_entity(&entity.id).map(|record| Key::of(&record.entry)).collect();
        let add = entries.into_iter().map(|entry| (Key::of(&entry), entry)).collect();
        self.finish(entity, remove, add, takes_over)
    }

    /// Completes a plan: leaves out what would change nothing, and checks that the rest fits.
    /// `takes_over` says that the entity had another holder.
    fn finish(
        &self,
        entity: Entity,
        mut remove: BTreeSet<Key>,
        mut add: BTreeMap<Key, Entry>,
        takes_over: bool,
    ) -> Result<Change, Status> {
        add.retain(|key, entry| match self.records.get(key) {
            Some(old) if *old.entry == *entry && !takes_over => {
                remove.remove(key);
                false
            }
            Some(_) => {
                remove.insert(key.clone());
                true
            }
            None => true,
        });
        let held = self.of_holder.get(&entity.holder).map_or(0, BTreeSet::len);
        let (freed, gone) = if takes_over { (0, remove.len()) } else { (remove.len(), 0) };
        let count = held + add.len() - freed;
        let fits = self.has_room(&entity.holder, count) || add.len() <= gone;
        if !fits && entity.holder != Holder::Local {
            return Err(Status::INSUFFICIENT_DISCOVERY_RESOURCES);
        }
        Ok(Change { entity, remove, add: add.into_values().collect() })
    }

    /// Makes a change, and returns the records that it removed and those that it added.
    pub fn apply(&mut self, Change { entity, remove, add }: Change) -> Vec<Record> {
        let mut touched = Vec::new();
        for key in &remove {
            let Some(record) = self.records.remove(key) else { continue };
            remove_from_index(&mut self.of_holder, &record.entity.holder, key);
            if remove_from_index(&mut self.of_entity, &record.entity.id, key) {
                self.entities.remove(&record.entity.id);
            }
            touched.push(record);
        }
        let entity = Arc::new(entity);
        for entry in add {
            let key = Arc::new(Key::of(&entry));
            self.entities.insert(entity.id.clone(), entity.clone());
            self.of_entity.entry(entity.id.clone()).or_default().insert(key.clone());
            self.of_holder.entry(entity.holder.clone()).or_default().insert(key.clone());
            let record = Record { entry: Arc::new(entry), entity: entity.clone() };
            self.records.insert(key, record.clone());
            touched.push(record);
        }
        touched
    }
}
