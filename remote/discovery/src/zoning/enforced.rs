//! The active zones, indexed for the question of who may see whom.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;

use super::database::Database;
use super::group::GroupName;
use super::member::{Kind, Party, Pattern, Protocol, Role};
use crate::registry::Entity;

struct Zone {
    group: GroupName,
    name: String,
    /// Whether it may show any subsystem, and not just its originator's.
    trusted: bool,
    members: BTreeSet<Pattern>,
}

#[derive(Default)]
pub(crate) struct Enforced {
    zones: Vec<Zone>,
    by_name: HashMap<String, Vec<(usize, Pattern)>>,
    /// The members that have no name.
    by_address: HashMap<IpAddr, Vec<(usize, Pattern)>>,
}

/// The zones that somebody is in, and over which protocols.
#[derive(Default)]
pub(crate) struct Membership(pub BTreeSet<(usize, Protocol)>);

impl Enforced {
    /// `trusted` says whose groups may show subsystems that others registered.
    pub fn new(database: &Database, trusted: impl Fn(&str) -> bool) -> Self {
        let mut this = Self::default();
        for group in database.active.iter().map(|active| &active.group) {
            for zone in &group.zones {
                let patterns = zone.members.iter().filter_map(|member| match &member.0 {
                    Kind::Pattern(pattern) => Some(pattern.clone()),
                    _ => None,
                });
                let members: BTreeSet<_> = patterns.collect();
                for member in &members {
                    let list = match (&member.nqn, member.ip) {
                        (Some(nqn), _) => this.by_name.entry(nqn.clone()).or_default(),
                        (None, Some(ip)) => this.by_address.entry(ip).or_default(),
                        (None, None) => continue,
                    };
                    list.push((this.zones.len(), member.clone()));
                }
                let (name, trusted) = (zone.name.clone(), trusted(&group.id.originator));
                this.zones.push(Zone { group: group.id.clone(), name, trusted, members });
            }
        }
        this
    }

    /// The zones that `party` is in. For a subsystem, `entity` is who registered it.
    pub fn zones_of(
        &self,
        party: Party<'_>,
        entity: Option<&Entity>,
    ) -> impl Iterator<Item = (usize, Protocol)> {
        let by_address = party.ip.and_then(|ip| self.by_address.get(&ip));
        let candidates = self.by_name.get(party.nqn).into_iter().chain(by_address).flatten();
        let matching = candidates.filter(move |(index, pattern)| {
            let zone = &self.zones[*index];
            let is_its = || entity.is_some_and(|entity| entity.is(&zone.group.originator));
            pattern.matches(party) && (party.role == Role::Host || zone.trusted || is_its())
        });
        matching.map(move |(index, _)| (*index, party.protocol))
    }

    /// The names of the members of `role` in somebody's zones, unless one has only an address.
    pub fn names(&self, membership: &Membership, role: Role) -> Option<BTreeSet<&str>> {
        let members = membership.0.iter().flat_map(|(index, _)| &self.zones[*index].members);
        members.filter(|member| member.role == role).map(|member| member.nqn.as_deref()).collect()
    }

    /// Each of somebody's zones, with its members of `role`. An event is due when this changes
    /// (TP 8010 section 8.NEW.4).
    pub fn outlook(&self, membership: &Membership, role: Role) -> BTreeSet<impl Ord + use<'_>> {
        let describe = |&(index, protocol): &(usize, Protocol)| {
            let zone = &self.zones[index];
            let members: Vec<_> =
                zone.members.iter().filter(|member| member.role == role).collect();
            (&zone.group, &zone.name, protocol, members)
        };
        membership.0.iter().map(describe).collect()
    }
}
