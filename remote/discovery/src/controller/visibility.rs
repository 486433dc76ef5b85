//! Who sees which entries, and who is told when they change.

use std::collections::{BTreeMap, BTreeSet};

use super::association::Association;
use super::{Controller, LOGS, Log};
use crate::registry::{Holder, Key, Record};
use crate::zoning::{Database, Enforced, Membership, Party, Protocol, Role};

const PROTOCOLS: [Protocol; 2] = [Protocol::Tcp, Protocol::Udp];

/// What a host sees of a log, besides what it registered itself.
enum Visibility {
    All,
    Nothing,
    Zones(Membership),
}

impl Log {
    /// Whom it lists.
    fn role(self) -> Role {
        if self == Self::Hosts { Role::Host } else { Role::Subsystem }
    }
}

fn log_of(record: &Record) -> Log {
    if record.entry.is_host() { Log::Hosts } else { Log::Subsystems }
}

impl Controller {
    /// Whether this reader is shown nothing of a log, whatever the zones say. That is so for
    /// targets that register, so that a thousand of them need not each read or hear of the others.
    fn sees_nothing(&self, association: &Association, log: Log, past_zoning: bool) -> bool {
        !past_zoning
            && match log {
                Log::Subsystems => self.profile.central && association.is_controller,
                Log::Hosts => !self.profile.central,
            }
    }

    fn visibility(&self, association: &Association, log: Log, past_zoning: bool) -> Visibility {
        if self.sees_nothing(association, log, past_zoning) {
            Visibility::Nothing
        } else if past_zoning || !self.profile.zoned {
            Visibility::All
        } else {
            Visibility::Zones(self.membership(&self.enforced, association, log))
        }
    }

    /// The zones that a reader is in: as a host for one log, and by its subsystems for the other.
    fn membership(&self, zones: &Enforced, association: &Association, log: Log) -> Membership {
        let (nqn, peer) = (association.host.as_str(), association.origin.peer);
        if log == Log::Hosts {
            let own = self.registry.of_host(nqn).filter(|record| !record.entry.is_host());
            let each = own.flat_map(|it| zones.zones_of(Party::of(&it.entry), Some(&it.entity)));
            return Membership(each.collect());
        }
        let (ip, port) = (Some(peer.ip()), Some(peer.port()));
        let party = |protocol| Party { role: Role::Host, nqn, ip, protocol, port, port_id: None };
        Membership(PROTOCOLS.into_iter().flat_map(|it| zones.zones_of(party(it), None)).collect())
    }

    fn sees(&self, association: &Association, visibility: &Visibility, record: &Record) -> bool {
        let Record { entry, entity } = record;
        let shares = |membership: &Membership, party| {
            self.enforced.zones_of(party, Some(entity)).any(|zone| membership.0.contains(&zone))
        };
        entity.is(&association.host)
            || match visibility {
                Visibility::All => true,
                Visibility::Nothing => false,
                Visibility::Zones(_) if entity.holder == Holder::Local => true,
                // A host registers the address by which it discovers, whatever it then speaks.
                Visibility::Zones(zones) if entry.is_host() => PROTOCOLS
                    .into_iter()
                    .any(|protocol| shares(zones, Party { protocol, ..Party::of(entry) })),
                Visibility::Zones(zones) => shares(zones, Party::of(entry)),
            }
    }

    /// The records of a log that this host may see.
    pub(super) fn visible(
        &self,
        association: &Association,
        log: Log,
        past_zoning: bool,
    ) -> Vec<&Record> {
        let (visibility, registry) =
            (self.visibility(association, log, past_zoning), &self.registry);
        let is_seen =
            |record: &&Record| log_of(record) == log && self.sees(association, &visibility, record);
        let names = match &visibility {
            Visibility::All => None,
            Visibility::Nothing => Some(BTreeSet::new()),
            Visibility::Zones(zones) => self.enforced.names(zones, log.role()),
        };
        // Looking names up keeps a small log cheap, however large the registry is.
        let Some(names) = names else { return registry.records().filter(is_seen).collect() };
        let named = names.into_iter().flat_map(|name| registry.named(log == Log::Hosts, name));
        let others = registry.of_host(&association.host).chain(registry.of_holder(&Holder::Local));
        let records = named.chain(others).filter(is_seen).map(|it| (Key::of(&it.entry), it));
        BTreeMap::from_iter(records).into_values().collect()
    }

    /// Has each later change to a log checked against what this queue's host sees, until one alters
    /// that.
    pub(super) fn subscribe(&mut self, queue: u64, log: Log) {
        let association = &self.associations[&queue];
        if !self.sees_nothing(association, log, association.logs[log as usize].past_zoning) {
            self.readers[log as usize].insert(queue);
        }
    }

    /// Sends the events that a queue can take.
    pub(super) fn report(&mut self, queue: u64) {
        let Some(association) = self.associations.get_mut(&queue) else { return };
        self.signals
            .extend(std::iter::from_fn(|| association.take_event()).map(|event| (queue, event)));
    }

    /// Starts a log's next generation, and tells the hosts of `queues` that it has changed.
    fn invalidate(&mut self, log: Log, queues: BTreeSet<u64>) {
        let generation = &mut self.generations[log as usize];
        *generation = generation.wrapping_add(1);
        for queue in queues {
            self.readers[log as usize].remove(&queue);
            self.associations.entry(queue).and_modify(|association| association.invalidate(log));
            self.report(queue);
        }
    }

    /// Tells those who see, or saw, any of these records.
    pub(super) fn notify(&mut self, touched: &[Record]) {
        for log in LOGS {
            let records: Vec<_> = touched.iter().filter(|record| log_of(record) == log).collect();
            if records.is_empty() {
                continue;
            }
            let owners = records.iter().filter_map(|record| match &record.entity.holder {
                Holder::Pushed(host) => self.by_host.get(host),
                _ => self.by_host.get(&record.entity.id),
            });
            let owners: BTreeSet<_> = owners.flatten().copied().collect();
            let readers = self.readers[log as usize].iter().copied().filter(|queue| {
                let association = &self.associations[queue];
                let visibility =
                    self.visibility(association, log, association.logs[log as usize].past_zoning);
                records.iter().any(|record| self.sees(association, &visibility, record))
            });
            self.invalidate(log, readers.chain(owners.iter().copied()).collect());
            // Which hosts a target sees depends on which zones its subsystems are in.
            let is_zoned = |it: &&Record| {
                self.enforced.zones_of(Party::of(&it.entry), Some(&it.entity)).count() > 0
            };
            if log == Log::Subsystems && records.iter().any(is_zoned) {
                self.invalidate(Log::Hosts, owners);
            }
        }
    }

    /// Puts new zones in force, and tells just those whom that concerns.
    pub(super) fn enforce(&mut self, zones: Database) {
        let trusted =
            |originator: &str| originator == self.profile.nqn || self.profile.is_admin(originator);
        let old = std::mem::replace(&mut self.enforced, Enforced::new(&zones, trusted));
        self.zones = zones;
        for log in LOGS {
            let concerned = self.readers[log as usize].iter().copied().filter(|queue| {
                let [before, after] = [&old, &self.enforced].map(|zones| {
                    zones.outlook(
                        &self.membership(zones, &self.associations[queue], log),
                        log.role(),
                    )
                });
                before != after
            });
            if self.profile.zoned && !self.associations.is_empty() {
                self.invalidate(log, concerned.collect());
            }
        }
    }
}
