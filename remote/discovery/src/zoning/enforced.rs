//! An index of the active zones, for deciding who may see whom.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;

use super::database::Database;
use super::group::GroupName;
use super::member::{Kind, Party, Pattern, Protocol, Role};
use crate::registry::Entity;

/// An active zone.
struct Zone {
    group: GroupName,
    name: String,
    /// Whether it may show any subsystem, and not just its originator's.
    trusted: bool,
    members: BTreeSet<Pattern>,
}

/// The active zones, and an index of their members.
#[derive(Default)]
pub(crate) struct Enforced {
    zones: Vec<Zone>,
    /// The members that have an NQN.
    by_name: HashMap<String, Vec<ZoneMember>>,
    /// The members that have only an address.
    by_address: HashMap<IpAddr, Vec<ZoneMember>>,
}

/// A member, and the zone that it is in.
struct ZoneMember {
    /// An index into [`Enforced::zones`].
    zone: usize,
    pattern: Pattern,
}

/// The zones that a host or a subsystem is in. Each is a zone's index, with a protocol over which
/// it is a member.
#[derive(Default)]
pub(crate) struct Membership(pub BTreeSet<(usize, Protocol)>);

impl Enforced {
    /// Indexes the active groups of `database`. `trusted` says of an originator whether its groups
    /// may show subsystems that others registered.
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
                    list.push(ZoneMember { zone: this.zones.len(), pattern: member.clone() });
                }
                let name = zone.name.clone();
                let trusted = trusted(&group.id.originator);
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
        let matching = candidates.filter(move |ZoneMember { zone, pattern }| {
            let zone = &self.zones[*zone];
            let is_its = || entity.is_some_and(|entity| entity.is(&zone.group.originator));
            pattern.matches(party) && (party.role == Role::Host || zone.trusted || is_its())
        });
        matching.map(move |member| (member.zone, party.protocol))
    }

    /// The NQNs of the members of `role` in the zones of `membership`. Returns `None` if any such
    /// member has only an address.
    pub fn names(&self, membership: &Membership, role: Role) -> Option<BTreeSet<&str>> {
        let members = membership.0.iter().flat_map(|(index, _)| &self.zones[*index].members);
        members.filter(|member| member.role == role).map(|member| member.nqn.as_deref()).collect()
    }

    /// A value that describes each zone of `membership` with its members of `role`, for comparison.
    /// A change notice is due when it changes (TP 8010 section 8.NEW.4).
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
