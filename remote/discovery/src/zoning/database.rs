//! The zoning databases. The configured one holds the groups that the operator edits, and the
//! active one holds those that are enforced.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::group::{Group, GroupName, MAX_GROUP, Zone};
use super::member;
use super::member::{Kind, Member};

/// The most groups in each database.
const MAX_GROUPS: usize = 1024;
/// The most bytes in each database, counted as they are sent.
const MAX_BYTES: usize = 16 << 20;
/// The longest name of a group, without the zero that ends it.
const GROUP_NAME: usize = 29;
/// The longest name of a zone or an alias, without the zero that ends it.
const ZONE_NAME: usize = 123;

/// What an operator can do to the zones.
#[derive(Debug, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the fields are names")]
pub enum Edit {
    /// Adds members to a configured zone, making it and its group if need be.
    Add { group: String, zone: String, members: Vec<Member> },
    /// Removes members from a configured zone. With no members it removes the zone, and with no
    /// zone the whole group.
    Remove { group: String, zone: Option<String>, members: Vec<Member> },
    /// Makes or replaces an alias, which is a name for a list of members. With no members it
    /// removes the alias.
    Alias { name: String, members: Vec<Member> },
    /// Enforces a configured group as it is now, in place of an earlier version.
    Activate { group: String },
    /// Stops enforcing a group. Without an `originator`, the group is one of the controller's own.
    Deactivate { group: String, originator: Option<String> },
}

/// A group that is enforced.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Active {
    /// The number by which Fabric Zoning Send and Receive refer to the group.
    pub key: u32,
    /// Counts the group's versions, from 1.
    pub generation: u32,
    /// The group, with each alias replaced by its members.
    #[serde(flatten)]
    pub group: Group,
}

/// The aliases, the configured groups and the active groups. This is also their stored form.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Database {
    aliases: BTreeMap<String, Vec<Member>>,
    configured: BTreeMap<String, Vec<Zone>>,
    pub(super) active: Vec<Active>,
    last_key: u32,
}

fn check_name(kind: &str, name: &str, most: usize) -> Result<(), String> {
    let printable = name.bytes().all(|byte| byte == b' ' || byte.is_ascii_graphic());
    if printable && name.trim() == name && (1..=most).contains(&name.len()) {
        return Ok(());
    }
    Err(format!("{name:?} cannot name {kind}; use 1 to {most} printable ASCII characters"))
}

fn missing(kind: &str, name: impl fmt::Debug) -> String {
    format!("there is no {kind} {name:?}; `vhost-nvme zone list` shows what there is")
}

/// A zone's size in bytes as it is sent.
fn encoded_size(zone: &Zone) -> usize {
    128 + zone.members.len() * member::SIZE + zone.properties.iter().map(Vec::len).sum::<usize>()
}

fn too_large() -> String {
    "that is too much: a database holds 1,024 groups and 16 MiB, and a group 4 MiB, at 256 bytes a \
     member; remove some"
        .into()
}

impl Edit {
    /// The active group that it would change, for a controller named `nqn`.
    pub(crate) fn active_group(&self, nqn: &str) -> Option<GroupName> {
        let (name, originator) = match self {
            Self::Activate { group } => (group, None),
            Self::Deactivate { group, originator } => (group, originator.as_deref()),
            _ => return None,
        };
        Some(GroupName { originator: originator.unwrap_or(nqn).into(), name: name.clone() })
    }
}

impl Database {
    pub(super) fn find(&self, id: &GroupName) -> Option<&Active> {
        self.active.iter().find(|active| active.group.id == *id)
    }

    pub(super) fn new_key(&mut self) -> u32 {
        self.last_key = self.last_key.wrapping_add(1);
        self.last_key
    }

    /// Returns a copy of the database with `edit` applied, on the controller named `nqn`.
    pub fn edited(&self, edit: Edit, nqn: &str) -> Result<Self, String> {
        let mut next = self.clone();
        let id = edit.active_group(nqn);
        match (edit, id) {
            (Edit::Add { group, zone, members }, _) => next.add(group, zone, members)?,
            (Edit::Remove { group, zone, members }, _) => {
                next.remove(&group, zone, &members, nqn)?
            }
            (Edit::Alias { name, members }, _) => next.set_alias(name, members)?,
            (Edit::Activate { group }, Some(id)) => {
                let zones = self.configured.get(&group).ok_or_else(|| missing("group", group))?;
                let key = self.find(&id).map_or_else(|| next.new_key(), |active| active.key);
                let group = next.resolve(Group { id, zones: zones.clone() })?;
                next.activate(key, group)?;
            }
            (_, id) => {
                let id = id.filter(|id| self.find(id).is_some());
                next.deactivate(&id.ok_or(
                    "no such group is active; `vhost-nvme zone list` shows those that are",
                )?);
            }
        }
        let zones = next.configured.values().flatten().map(encoded_size);
        let aliases = next.aliases.values().map(|members| members.len() * member::SIZE);
        let fits =
            next.configured.len() <= MAX_GROUPS && zones.chain(aliases).sum::<usize>() <= MAX_BYTES;
        if fits { Ok(next) } else { Err(too_large()) }
    }

    fn add(&mut self, group: String, name: String, members: Vec<Member>) -> Result<(), String> {
        check_name("a group", &group, GROUP_NAME)?;
        check_name("a zone", &name, ZONE_NAME)?;
        // Every alias that is named must exist.
        for member in &members {
            self.expand(member)?;
        }
        let zones = self.configured.entry(group).or_default();
        let index = match zones.iter().position(|zone| zone.name == name) {
            Some(index) => index,
            None => {
                zones.push(Zone { name, ..Zone::default() });
                zones.len() - 1
            }
        };
        let mut known: BTreeSet<_> = zones[index].members.iter().cloned().collect();
        for member in members {
            if known.insert(member.clone()) {
                zones[index].members.push(member);
            }
        }
        Ok(())
    }

    fn remove(
        &mut self,
        group: &str,
        zone: Option<String>,
        members: &[Member],
        nqn: &str,
    ) -> Result<(), String> {
        let is_active =
            self.find(&GroupName { originator: nqn.into(), name: group.into() }).is_some();
        let zones = self.configured.get_mut(group).ok_or_else(|| missing("group", group))?;
        let Some(name) = zone else {
            if is_active {
                return Err(format!("{group:?} is active; deactivate it first"));
            }
            self.configured.remove(group);
            return Ok(());
        };
        let index =
            zones.iter().position(|zone| zone.name == name).ok_or_else(|| missing("zone", name))?;
        if let Some(absent) = members.iter().find(|member| !zones[index].members.contains(member)) {
            return Err(missing("member", absent.to_string()));
        }
        zones[index].members.retain(|member| !members.contains(member));
        if members.is_empty() {
            zones.remove(index);
        }
        Ok(())
    }

    fn set_alias(&mut self, name: String, members: Vec<Member>) -> Result<(), String> {
        check_name("an alias", &name, ZONE_NAME)?;
        if members.iter().any(|member| matches!(member.0, Kind::Alias(_))) {
            return Err("an alias cannot hold another; give its members".into());
        }
        if !members.is_empty() {
            self.aliases.insert(name, members);
            return Ok(());
        }
        let alias = Member::alias(&name);
        if let Some(zone) =
            self.configured.values().flatten().find(|zone| zone.members.contains(&alias))
        {
            return Err(format!("zone {:?} uses {name:?}; remove it from there first", zone.name));
        }
        self.aliases.remove(&name).map(drop).ok_or_else(|| missing("alias", name))
    }

    /// The members that `member` stands for: those of an alias, or else itself.
    fn expand<'a>(&'a self, member: &'a Member) -> Result<&'a [Member], String> {
        match &member.0 {
            Kind::Alias(name) => {
                Ok(self.aliases.get(name).ok_or_else(|| missing("alias", name))?)
            }
            _ => Ok(std::slice::from_ref(member)),
        }
    }

    /// Replaces each alias in `group` with its members.
    pub(super) fn resolve(&self, mut group: Group) -> Result<Group, String> {
        let mut room = MAX_GROUP;
        for zone in &mut group.zones {
            for member in std::mem::take(&mut zone.members) {
                let members = self.expand(&member)?;
                room = room.checked_sub(members.len() * member::SIZE).ok_or_else(too_large)?;
                zone.members.extend_from_slice(members);
            }
        }
        Ok(group)
    }

    /// Makes `group` active, in place of any earlier version. It fails only for lack of room. The
    /// database has been changed even then, and must be discarded.
    pub(super) fn activate(&mut self, key: u32, group: Group) -> Result<(), String> {
        let size = group.zones.iter().map(encoded_size).sum::<usize>();
        let generation = self.find(&group.id).and_then(|old| old.generation.checked_add(1));
        self.deactivate(&group.id);
        self.active.push(Active { key, generation: generation.unwrap_or(1), group });
        let total = self
            .active
            .iter()
            .flat_map(|active| &active.group.zones)
            .map(encoded_size)
            .sum::<usize>();
        let fits = size <= MAX_GROUP && total <= MAX_BYTES && self.active.len() <= MAX_GROUPS;
        if fits { Ok(()) } else { Err(too_large()) }
    }

    pub(super) fn deactivate(&mut self, id: &GroupName) {
        self.active.retain(|active| active.group.id != *id);
    }
}

impl Database {
    /// The JSON that scripts are given. It is separate from the stored form, so that it stays the
    /// same if that changes.
    pub(crate) fn to_json(&self) -> Value {
        let named = |name: &str, members: &[Member]| json!({ "name": name, "members": Vec::from_iter(members.iter().map(Member::to_string)) });
        let list =
            |zones: &[Zone]| Vec::from_iter(zones.iter().map(|it| named(&it.name, &it.members)));
        let aliases = self.aliases.iter().map(|(name, members)| named(name, members));
        let configured = self
            .configured
            .iter()
            .map(|(name, zones)| json!({ "name": name, "zones": list(zones) }));
        let active =
            self.active.iter().map(|Active { generation, group: Group { id, zones }, .. }| {
                json!({
                    "name": id.name,
                    "originator": id.originator,
                    "generation": generation,
                    "zones": list(zones),
                })
            });
        json!({
            "aliases": Value::from_iter(aliases),
            "configured": Value::from_iter(configured),
            "active": Value::from_iter(active),
        })
    }
}

impl fmt::Display for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let list = |f: &mut fmt::Formatter<'_>, zones: &[Zone]| {
            zones.iter().try_for_each(|zone| {
                writeln!(f, "  zone {}", zone.name)?;
                zone.members.iter().try_for_each(|member| writeln!(f, "    {member}"))
            })
        };
        for (name, members) in &self.aliases {
            writeln!(f, "alias {name}")?;
            members.iter().try_for_each(|member| writeln!(f, "  {member}"))?;
        }
        for (name, zones) in &self.configured {
            writeln!(f, "configured group {name}")?;
            list(f, zones)?;
        }
        for Active { generation, group: Group { id, zones }, .. } in &self.active {
            writeln!(
                f,
                "active group {}, generation {generation}, from {}",
                id.name, id.originator
            )?;
            list(f, zones)?;
        }
        if self.active.is_empty() {
            writeln!(f, "No group is active.")?;
        }
        Ok(())
    }
}
