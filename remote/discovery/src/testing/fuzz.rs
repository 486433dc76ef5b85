//! Discovery logs and a central controller's files, and what the target's harness sends to one.

use std::fs;
use std::os::fd::AsRawFd;
use std::sync::Arc;

use rustix::fs::{MemfdFlags, memfd_create};
use uuid::Uuid;
use vhost_nvme_fuzz_kit::{Harness, Input, Seed};
use vhost_nvme_spec::admin::Opcode;
use vhost_nvme_spec::discovery::{
    Attribute, Entry as Wire, LAST_FRAGMENT, ZoningLookup, ZoningOperation, option,
};
use vhost_nvme_spec::{Command, padded};
use zerocopy::IntoBytes;

pub use super::fuzz_zoning::{GROUPS, MEMBERS};
use crate::controller::Profile;
use crate::entry::Entry;
use crate::page::{Page, read_whole};
use crate::registry::{Change, Entity, Holder};
use crate::zoning::Database;
use crate::{Controller, Edit, Member, Role, files, registration, store};

pub const LOG: Harness = Harness { name: "discovery logs", seeds: logs, run: read_log };
pub const STATE: Harness =
    Harness { name: "a central controller's files", seeds: states, run: read_state };

const CENTRAL: &str = "nqn.central";

pub fn central() -> Controller {
    let profile = Profile { nqn: CENTRAL.into(), central: true, zoned: true, ..Profile::default() };
    let mut controller = Controller::new(profile);
    controller.kickstart_room = 4;
    controller
}

fn path() -> Entry {
    let address = ([127, 0, 0, 1], 4420).into();
    let mut entry = Entry::path(Wire::TRTYPE_TCP, Wire::SUBTYPE_NVM, "nqn.disk", address);
    entry.mark(Uuid::max());
    entry
}

/// Runs of commands of `nqn.host` that succeed, each with its data and its room for some.
pub fn sessions() -> Vec<Vec<(Command, Vec<u8>, u32)>> {
    let command = |Opcode(opcode), [cdw10, cdw11, cdw12]: [u32; 3], data, room| {
        (Command { opcode, cdw10, cdw11, cdw12, ..Command::default() }, data, room)
    };
    let register = |task, entries: &[&Entry]| {
        command(
            Opcode::DISCOVERY_INFORMATION,
            [task, 0, 0],
            registration::encode("nqn.host", entries),
            0,
        )
    };
    let log = |page: u32| command(Opcode::GET_LOG_PAGE, [1023 << 16 | page, 0, 0], vec![], 4096);
    let lookup = |operation| {
        let (originator, name) = (padded("nqn.host", 0), padded("g", 0));
        let lookup = ZoningLookup { operation, originator, name, reserved: [0; 3] };
        command(Opcode::ZONING_LOOKUP, [0; 3], lookup.as_bytes().into(), 0)
    };
    let attributes = vec![(Attribute::HOST_IDENTIFIER, vec![1; 16])];
    let (trtype, adrfam) = (Wire::TRTYPE_TCP, Wire::ADRFAM_IPV4);
    let host = Entry { trtype, adrfam, nqn: "nqn.host".into(), attributes, ..Entry::default() };
    let group = [vec![ZoningOperation::REPLACE.0, 0, 0, 0], super::fuzz_zoning::group()].concat();
    let path = &path();
    vec![
        vec![register(0, &[&host]), log(0x71), command(Opcode::IDENTIFY, [1, 0, 0], vec![], 4096)],
        vec![register(0, &[path]), register(2, &[path, path]), register(1, &[path])],
        vec![
            command(Opcode::SET_FEATURES, [0xb, 3 << 30, 0], vec![], 0),
            command(Opcode::ASYNC_EVENT_REQUEST, [0; 3], vec![], 0),
            register(0, &[path]),
            lookup(ZoningOperation::LOOKUP_TO_REPLACE),
            command(
                Opcode::ZONING_SEND,
                [1, 0, LAST_FRAGMENT | (group.len() as u32 / 4)],
                group,
                0,
            ),
            log(0x170),
            command(Opcode::ZONING_RECEIVE, [1, 0, 256], vec![], 1024),
            lookup(ZoningOperation::REMOVE),
        ],
    ]
}

fn page(entries: &[Entry], extended: bool) -> Vec<u8> {
    let flags = if extended { option::EXTENDED } else { 0 };
    let page = Page::new(1, flags, extended, entries.iter().map(|it| (Arc::new(it.clone()), true)));
    page.read(0, page.length)
}

fn entries_of(log: &[u8]) -> Option<Vec<Entry>> {
    let read = read_whole(4096, |offset, buffer| {
        let rest = log.get(offset as usize..).ok_or(vhost_nvme_transport::Error::Closed)?;
        let length = rest.len().min(buffer.len());
        buffer[..length].copy_from_slice(&rest[..length]);
        Ok(())
    });
    read.ok().flatten()
}

/// Checks that the entries which are read make a log that reads the same.
fn read_log(mut input: Input<'_>) -> bool {
    let Some(entries) = entries_of(&input.sparse()) else { return false };
    assert_eq!(entries_of(&page(&entries, true)).as_ref(), Some(&entries));
    entries.iter().any(|entry| entry.address().is_some() | entry.namespace().is_some())
}

fn logs() -> Vec<Seed> {
    [false, true].map(|extended| Seed::default().sparse(&page(&[path(), path()], extended))).into()
}

/// Reads the input as `zones.json`, and its lines as those of `registrations`.
fn read_state(input: Input<'_>) -> bool {
    let file = memfd_create("registrations", MemfdFlags::CLOEXEC).unwrap();
    let name = format!("/proc/self/fd/{}", file.as_raw_fd());
    if let Ok(zones) = files::decode::<Database>(name.as_ref(), input.0) {
        let edit = Edit::Activate { group: "g".into() };
        return zones.edited(edit, CENTRAL).is_ok_and(|zones| files::encode(&zones).is_ok());
    }
    let mut journal = files::encode(&()).unwrap();
    for line in input.0.split(|&byte| byte == b'\n') {
        journal.extend([store::checksum(line).as_bytes(), line, b"\n"].concat());
    }
    fs::write(&name, journal).unwrap();
    let Ok(registry) = store::replay(name.as_ref()) else { return false };
    let entries: Vec<_> = registry.records().map(|record| (*record.entry).clone()).collect();
    assert_eq!(entries.len(), registry.len());
    entries_of(&page(&entries, true)).is_some_and(|entries| !entries.is_empty())
}

fn states() -> Vec<Seed> {
    let members = vec![Member::parse(Role::Host, "ip=::1,port=1").unwrap()];
    let edits = [
        Edit::Alias { name: "a".into(), members },
        Edit::Add { group: "g".into(), zone: "z".into(), members: vec![Member::alias("a")] },
        Edit::Activate { group: "g".into() },
    ];
    let zones =
        edits.into_iter().try_fold(Database::default(), |it, edit| it.edited(edit, CENTRAL));
    let entity =
        Entity { id: "nqn.a".into(), name: "a".into(), holder: Holder::Pushed("nqn.a".into()) };
    let change =
        Change { entity, remove: [crate::registry::Key::of(&path())].into(), add: vec![path()] };
    let change = serde_json::to_string(&change).unwrap();
    vec![Seed(files::encode(&zones.unwrap()).unwrap()), Seed::of([&*change; 2].join("\n"))]
}
