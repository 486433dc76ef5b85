//! Fabric Zoning Lookup, Send and Receive, and the locks that they take (TP 8010 section 8.NEW.3.8).

use std::time::{Duration, Instant};

use vhost_nvme_spec::discovery::{LAST_FRAGMENT, ZoningFragment, ZoningLookup, ZoningOperation};
use vhost_nvme_spec::{Command, Status};
use zerocopy::{FromBytes, IntoBytes};

use super::database::Database;
use super::group::{Group, GroupName, MAX_GROUP};

/// How long a sender has to replace a group once it has locked it.
const LOCK_TIME: Duration = Duration::from_secs(30);
const MAX_LOCKS: usize = 16;
/// The most active groups of an originator that is not an administrator.
const MAX_OWN_GROUPS: usize = 16;
/// The most locks of such an originator.
const MAX_OWN_LOCKS: usize = 2;

/// Who sends a zoning command.
#[derive(Clone, Copy)]
pub(crate) struct Sender<'a> {
    pub queue: u64,
    pub nqn: &'a str,
    /// Whether it may use the groups of others.
    pub is_admin: bool,
}

impl Sender<'_> {
    fn may_use(&self, id: &GroupName) -> bool {
        self.is_admin || id.originator == self.nqn
    }
}

/// The lock on a group that is being replaced, with the part of the new version that has arrived.
struct Lock {
    id: GroupName,
    key: u32,
    queue: u64,
    since: Instant,
    received: Vec<u8>,
}

/// The replacements of groups that are in progress.
#[derive(Default)]
pub(crate) struct Transfers {
    locks: Vec<Lock>,
}

/// Checks a command's length (NUMD) against its buffer. The specification's figures count the
/// buffer's header in one place and not in another, so both ways are accepted.
fn check_length(command: &Command, buffer: usize, header: usize) -> Result<(), Status> {
    let length = (command.cdw12 & 0x0fff_ffff) as usize * 4;
    let agrees = length > 0 && buffer >= header && [length, length + header].contains(&buffer);
    if agrees && command.cdw11.is_multiple_of(4) { Ok(()) } else { Err(Status::INVALID_FIELD) }
}

impl Transfers {
    pub fn is_locked(&self, id: &GroupName) -> bool {
        self.locks.iter().any(|lock| lock.id == *id)
    }

    /// Drops the locks whose time has run out.
    pub fn expire(&mut self, now: Instant) {
        self.locks.retain(|lock| now.duration_since(lock.since) < LOCK_TIME);
    }

    /// Drops the locks of a queue that has ended.
    pub fn release(&mut self, queue: u64) {
        self.locks.retain(|lock| lock.queue != queue);
    }

    /// Fails if a queue other than the sender's has locked the group.
    fn check_free(&self, id: &GroupName, sender: Sender<'_>) -> Result<(), Status> {
        let taken = self.locks.iter().any(|lock| lock.id == *id && lock.queue != sender.queue);
        if taken { Err(Status::ZONING_LOCKED) } else { Ok(()) }
    }

    /// Handles Fabric Zoning Lookup, and returns the group's key. For a removal it also returns the
    /// database that is to replace `database`.
    pub fn lookup(
        &mut self,
        database: &mut Database,
        sender: Sender<'_>,
        data: &[u8],
        now: Instant,
    ) -> Result<(u32, Option<Database>), Status> {
        let (lookup, _) =
            ZoningLookup::read_from_prefix(data).map_err(|_| Status::INVALID_FIELD)?;
        let id = GroupName::parse(&lookup.originator, &lookup.name).ok_or(Status::INVALID_FIELD)?;
        let replaces = match lookup.operation {
            ZoningOperation::LOOKUP_TO_REPLACE => true,
            ZoningOperation::LOOKUP_TO_GET | ZoningOperation::REMOVE => false,
            _ => return Err(Status::INVALID_FIELD),
        };
        if !sender.may_use(&id) {
            return Err(if replaces {
                Status::ZONE_GROUP_ORIGINATOR_INVALID
            } else {
                Status::ZONING_NOT_FOUND
            });
        }
        self.check_free(&id, sender)?;
        let key = database.find(&id).map(|active| active.key);
        if replaces {
            return Ok((self.lock(database, sender, id, key, now)?, None));
        }
        let key = key.ok_or(Status::ZONING_NOT_FOUND)?;
        if lookup.operation != ZoningOperation::REMOVE {
            return Ok((key, None));
        }
        self.locks.retain(|lock| lock.id != id);
        let mut next = database.clone();
        next.deactivate(&id);
        Ok((key, Some(next)))
    }

    /// Locks a group so that it can be replaced, and returns its key. `key` is the one that it has
    /// now, if it is active.
    fn lock(
        &mut self,
        database: &mut Database,
        sender: Sender<'_>,
        id: GroupName,
        key: Option<u32>,
        now: Instant,
    ) -> Result<u32, Status> {
        // A repeated lookup restarts the transfer, but does not extend the lock's time.
        if let Some(lock) = self.locks.iter_mut().find(|lock| lock.id == id) {
            lock.received.clear();
            return Ok(lock.key);
        }
        let locks = self.locks.iter().filter(|lock| lock.id.originator == id.originator).count();
        let groups = database.active.iter().filter(|it| it.group.id.originator == id.originator);
        let over_quota =
            locks >= MAX_OWN_LOCKS || key.is_none() && groups.count() + locks >= MAX_OWN_GROUPS;
        if self.locks.len() >= MAX_LOCKS || over_quota && !sender.is_admin {
            return Err(Status::INSUFFICIENT_DISCOVERY_RESOURCES);
        }
        let key = key.unwrap_or_else(|| database.new_key());
        self.locks.push(Lock { id, key, queue: sender.queue, since: now, received: Vec::new() });
        Ok(key)
    }

    /// Handles Fabric Zoning Send, which brings one fragment of a group. After the last fragment it
    /// returns the database that is to replace `database`.
    pub fn send(
        &mut self,
        database: &Database,
        sender: Sender<'_>,
        command: &Command,
        data: &[u8],
    ) -> Result<Option<Database>, Status> {
        check_length(command, data.len(), 4)?;
        let index = self.locks.iter().position(|lock| lock.key == command.cdw10);
        let index = index.ok_or(Status::ZONING_NOT_FOUND)?;
        self.check_free(&self.locks[index].id, sender)?;
        let received = &mut self.locks[index].received;
        let offset = command.cdw11 as usize;
        let fragment = &data[4..];
        let end = offset + fragment.len();
        if ZoningOperation(data[0]) != ZoningOperation::REPLACE || offset > received.len() {
            return Err(Status::INVALID_FIELD);
        } else if end > MAX_GROUP {
            return Err(Status::INSUFFICIENT_DISCOVERY_RESOURCES);
        }
        received.resize(end.max(received.len()), 0);
        received[offset..end].copy_from_slice(fragment);
        if command.cdw12 & LAST_FRAGMENT == 0 {
            return Ok(None);
        }
        let lock = self.locks.swap_remove(index);
        let group = Group::from_bytes(&lock.received[..end]).ok_or(Status::INVALID_FIELD)?;
        if group.id.originator != lock.id.originator {
            return Err(Status::ZONE_GROUP_ORIGINATOR_INVALID);
        }
        let group = database.resolve(group).ok().filter(|group| group.id == lock.id);
        let mut next = database.clone();
        let activated = next.activate(lock.key, group.ok_or(Status::INVALID_FIELD)?);
        activated.map_err(|_| Status::INSUFFICIENT_DISCOVERY_RESOURCES).and(Ok(Some(next)))
    }

    /// Handles Fabric Zoning Receive. Returns `room` bytes that hold one fragment of a group, and
    /// the completion's dword 0.
    pub fn receive(
        &self,
        database: &Database,
        sender: Sender<'_>,
        command: &Command,
        room: usize,
    ) -> Result<(Vec<u8>, u32), Status> {
        const HEADER: usize = size_of::<ZoningFragment>();
        check_length(command, room, HEADER)?;
        let active = database.active.iter().find(|active| active.key == command.cdw10);
        let active =
            active.filter(|it| sender.may_use(&it.group.id)).ok_or(Status::ZONING_NOT_FOUND)?;
        self.check_free(&active.group.id, sender)?;
        let whole = active.group.to_bytes();
        let rest = whole.get(command.cdw11 as usize..).ok_or(Status::INVALID_FIELD)?;
        let fragment = &rest[..rest.len().min(room - HEADER)];
        let header = ZoningFragment {
            operation: ZoningOperation::GET,
            generation: active.generation,
            length: fragment.len() as u32,
            ..ZoningFragment::default()
        };
        let mut data = [header.as_bytes(), fragment].concat();
        data.resize(room, 0);
        Ok((data, if fragment.len() == rest.len() { LAST_FRAGMENT } else { 0 }))
    }
}

#[cfg(test)]
mod tests {
    use vhost_nvme_spec::padded;

    use super::*;

    #[test]
    fn a_lock_lasts_thirty_seconds_and_leaves_nothing_behind() {
        let (mut transfers, database) = (Transfers::default(), &mut Database::default());
        let [first, second] = [1, 2].map(|queue| Sender { queue, nqn: "nqn.a", is_admin: false });
        let lookup = ZoningLookup {
            operation: ZoningOperation::LOOKUP_TO_REPLACE,
            originator: padded("nqn.a", 0),
            name: padded("group", 0),
            ..ZoningLookup::default()
        };
        let start = Instant::now();
        let mut look = |transfers: &mut Transfers, sender, seconds| {
            let now = start + Duration::from_secs(seconds);
            transfers.expire(now);
            transfers.lookup(database, sender, lookup.as_bytes(), now).map(|(key, _)| key)
        };
        assert_eq!(look(&mut transfers, first, 0), Ok(1));
        assert_eq!(look(&mut transfers, first, 20), Ok(1));
        assert_eq!(look(&mut transfers, second, 29), Err(Status::ZONING_LOCKED));
        assert_eq!(look(&mut transfers, second, 30), Ok(2));
        let late = Command { cdw10: 1, cdw12: 2, ..Command::default() };
        let sent = transfers.send(database, first, &late, &[4, 0, 0, 0, 0, 0, 0, 0]);
        assert_eq!(sent.err(), Some(Status::ZONING_NOT_FOUND));
        assert!(database.active.is_empty());
    }
}
