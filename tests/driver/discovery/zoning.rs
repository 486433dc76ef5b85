//! Zones, from the command line and from the zoning commands.

use vhost_nvme_tests::discovery::{HOSTS, Host, SUBSYSTEMS, bytes, host_entry, number, subsystem};
use vhost_nvme_tests::harness::{Central, eventually};

use super::{HOSTS_CHANGED, INVALID_FIELD, LOG_CHANGED, NO_ROOM, array, listener};

const LOCKED: u16 = 0x130;
const NOT_FOUND: u16 = 0x131;
const WRONG_ORIGINATOR: u16 = 0x134;

#[test]
fn hosts_see_their_own_zones_and_only_those_affected_are_told() {
    let central = Central::start("");
    let mut arrays =
        [("a", "192.0.2.1:1"), ("b", "192.0.2.2:1")].map(|(name, at)| array(&central, name, at));
    let mut hosts = ["nqn.one", "nqn.two", "nqn.three"].map(|nqn| listener(&central.address, nqn));
    let mut generations = hosts.each_mut().map(|host| host.log(SUBSYSTEMS, 0).generation);
    let mut expect = |told: [bool; 3], seen: [&str; 3]| {
        for (index, host) in hosts.iter_mut().enumerate() {
            assert_eq!(
                host.events(),
                Vec::from_iter(told[index].then_some(LOG_CHANGED)),
                "host {index}"
            );
            let log = host.log(SUBSYSTEMS, 0);
            assert_eq!(log.names().join(" "), seen[index]);
            assert_eq!(
                std::mem::replace(&mut generations[index], log.generation) < log.generation,
                told[index]
            );
        }
    };
    central.zone(
        "add g first --host nqn.one --subsystem nqn.a; add g second --host nqn.two --target nqn.b",
    );
    expect([false; 3], [""; 3]);
    central.zone("activate g");
    expect([true, true, false], ["nqn.a", "nqn.b", ""]);
    central.zone("activate g");
    expect([false; 3], ["nqn.a", "nqn.b", ""]);
    central.zone("add g second --subsystem nqn.a; activate g");
    expect([false, true, false], ["nqn.a", "nqn.a nqn.b", ""]);
    central.zone("add g first --host nqn.three; activate g");
    expect([false, false, true], ["nqn.a", "nqn.a nqn.b", "nqn.a"]);
    arrays[1].manage(0, &[subsystem("nqn.b", "192.0.2.3:1", 2)]).unwrap();
    expect([false, true, false], ["nqn.a", "nqn.a nqn.b nqn.b", "nqn.a"]);
    central.zone("remove g second; remove g first --host nqn.one; activate g");
    expect([true, true, false], ["", "", "nqn.a"]);
    central.zone("alias both --subsystem nqn.a --subsystem nqn.b; add h z --host nqn.one --alias both; activate h");
    central.zone("alias both --subsystem nqn.a");
    expect([true, false, false], ["nqn.a nqn.b nqn.b", "", "nqn.a"]);
    central.zone("deactivate g");
    expect([false, false, true], ["nqn.a nqn.b nqn.b", "", ""]);
}

#[test]
fn a_target_sees_the_hosts_of_its_zones() {
    let central = Central::start("");
    let mut arrays =
        [("a", "192.0.2.1:1"), ("b", "192.0.2.2:1")].map(|(name, at)| array(&central, name, at));
    arrays.iter_mut().for_each(Host::listen);
    let mut hosts = ["nqn.one", "nqn.two"].map(|nqn| Host::connect(&central.address, nqn));
    hosts.iter_mut().for_each(|host| host.manage(0, &[host_entry(&host.nqn)]).unwrap());
    central.zone("add g z --host nqn.one --subsystem nqn.a; activate g");
    assert_eq!(arrays.each_mut().map(Host::events), [vec![HOSTS_CHANGED], vec![]]);
    assert_eq!(
        arrays.each_mut().map(|array| array.log(HOSTS, 0).names().join(" ")),
        ["nqn.one", ""]
    );
    central.zone("add g z --host nqn.two; activate g");
    assert_eq!(arrays[0].events(), [HOSTS_CHANGED]);
    assert_eq!(hosts[1].log(HOSTS, 0).names(), ["nqn.two"], "hosts do not see each other");
}

/// A member of figures NEW.37 to NEW.45.
fn member(kind: u8, role: u8, fields: &[(usize, &[u8])]) -> Vec<u8> {
    bytes(256, &[&[(0, &[kind, 0, 1, role][..])], fields].concat())
}

/// A group of one zone, which asks for the fabric to enforce it.
fn group(originator: &str, members: &[Vec<u8>]) -> Vec<u8> {
    let header = bytes(256, &[(0, originator.as_bytes()), (224, b"g"), (254, &[1])]);
    let zone = bytes(128, &[(0, b"z"), (124, &[members.len() as u8, 0, 1])]);
    [header, zone, members.concat(), vec![1, 4, 0, 1]].concat()
}

fn lookup(peer: &mut Host, operation: u8, originator: &str, name: &str) -> Result<u32, u16> {
    let data = bytes(258, &[(0, &[operation]), (4, originator.as_bytes()), (228, name.as_bytes())]);
    peer.admin(0x25, &[], &data, 0).map(|(key, _)| key)
}

fn send(peer: &mut Host, key: u32, offset: usize, fragment: &[u8], last: bool) -> Result<(), u16> {
    let dwords = u32::from(last) << 31 | (fragment.len() as u32 / 4 + 1);
    peer.admin(0x29, &[key, offset as u32, dwords], &[&[4, 0, 0, 0], fragment].concat(), 0)
        .map(drop)
}

fn replace(peer: &mut Host, group: &[u8]) -> Result<(), u16> {
    let key = lookup(peer, 3, &peer.nqn.clone(), "g")?;
    send(peer, key, 0, group, true)
}

/// An active group's generation and bytes, fetched in small fragments.
fn fetch(peer: &mut Host, originator: &str) -> Result<(u64, Vec<u8>), u16> {
    let (key, mut whole) = (lookup(peer, 1, originator, "g")?, Vec::new());
    loop {
        let (last, data) = peer.admin(0x22, &[key, whole.len() as u32, 100], &[], 400)?;
        assert_eq!(data[0], 2);
        whole.extend(&data[16..][..number(&data[8..12]) as usize]);
        if last == 1 << 31 {
            return Ok((number(&data[4..8]), whole));
        }
    }
}

#[test]
fn every_type_of_member_selects_what_it_names() {
    let central = Central::start("--admin-host nqn.admin");
    let mut array = Host::connect(&central.address, "nqn.array");
    let paths = [("a", "1:1", 1), ("a", "1:2", 2), ("a", "2:1", 258), ("b", "1:1", 1)];
    let entries =
        paths.map(|(name, at, id)| subsystem(&format!("nqn.{name}"), &format!("192.0.2.{at}"), id));
    array.manage(0, &entries).unwrap();
    let (mut host, mut admin) =
        (Host::connect(&central.address, "nqn.host"), Host::connect(&central.address, "nqn.admin"));
    let (named, tcp, ip) = ((32, &b"nqn.a"[..]), (4, &[1, 6][..]), (8, &[192, 0, 2, 1][..]));
    let by_address = member(0x11, 1, &[tcp, (8, &[127, 0, 0, 1])]);
    for (text, bytes, expected) in [
        ("nqn.a", member(1, 2, &[named]), "0 1 2"),
        ("nqn=nqn.a,ip=192.0.2.1", member(2, 2, &[named, tcp, ip]), "0 1"),
        ("nqn=nqn.a,ip=192.0.2.1,protocol=udp", member(2, 2, &[named, (4, &[1, 0x11]), ip]), ""),
        ("nqn=nqn.a,ip=192.0.2.1,port=2", member(3, 2, &[named, tcp, ip, (6, &[2])]), "1"),
        (
            "nqn=nqn.a,ip=192.0.2.1,port=2,port-id=2",
            member(4, 2, &[named, tcp, ip, (6, &[2]), (24, &[2])]),
            "1",
        ),
        (
            "nqn=nqn.a,ip=192.0.2.1,port=2,port-id=1",
            member(4, 2, &[named, tcp, ip, (6, &[2]), (24, &[1])]),
            "",
        ),
        ("nqn=nqn.a,port-id=258", member(5, 2, &[named, (4, &[2, 1])]), "2"),
        ("nqn=nqn.a,port-id=1,family=ipv4", member(6, 2, &[named, tcp, (6, &[1])]), "0"),
        ("nqn=nqn.a,port-id=1,family=ipv6", member(6, 2, &[named, (4, &[2, 6]), (6, &[1])]), ""),
        ("ip=192.0.2.1", member(0x11, 2, &[tcp, ip]), "0 1 3"),
        ("ip=192.0.2.1,port=1", member(0x12, 2, &[tcp, ip, (6, &[1])]), "0 3"),
    ] {
        central
            .zone(&format!("add g z --host 127.0.0.1 --subsystem {text}; activate g; remove g z"));
        let log = host.log(SUBSYSTEMS, 0);
        let is_seen = |&index: &usize| {
            let (name, at, _) = paths[index];
            log.names()
                .iter()
                .zip(log.addresses())
                .any(|(nqn, address)| nqn.ends_with(name) && address.ends_with(at))
        };
        assert_eq!(
            Vec::from_iter((0..4).filter(is_seen).map(|it| it.to_string())).join(" "),
            expected,
            "{text}"
        );
        assert_eq!(
            fetch(&mut admin, &central.nqn).unwrap().1[384..],
            [by_address.clone(), bytes].concat(),
            "{text}"
        );
    }
}

#[test]
fn a_target_manages_its_own_group_under_a_lock() {
    let central = Central::start("");
    let (mut owner, mut other) =
        (array(&central, "a", "192.0.2.1:1"), array(&central, "b", "192.0.2.2:1"));
    let (mut host, nqn) = (listener(&central.address, "nqn.host"), &owner.nqn.clone());
    central.zone("alias guests --host nqn.host");
    let subsystems = [b"nqn.a", b"nqn.b"].map(|name| member(1, 2, &[(32, name)]));
    let with =
        |host| group(nqn, &[&[host, member(0xf0, 9, &[(99, &[9])])][..], &subsystems].concat());
    let (sent, resolved) =
        (with(member(0xef, 0, &[(32, b"guests")])), with(member(1, 1, &[(32, b"nqn.host")])));

    assert_eq!(fetch(&mut owner, nqn), Err(NOT_FOUND));
    let key = lookup(&mut owner, 3, nqn, "g").unwrap();
    send(&mut owner, key, 0, &sent[..500], false).unwrap();
    let mut twin = Host::connect(&central.address, nqn);
    assert_eq!([1, 3, 5].map(|operation| lookup(&mut twin, operation, nqn, "g")), [Err(LOCKED); 3]);
    assert_eq!(send(&mut twin, key, 500, &sent[500..], true), Err(LOCKED));
    assert_eq!(send(&mut owner, key, 504, &sent[504..], true), Err(INVALID_FIELD), "a gap");
    assert!(host.events().is_empty());
    send(&mut owner, key, 500, &sent[500..], true).unwrap();
    assert_eq!(host.events(), [LOG_CHANGED]);
    assert_eq!(
        host.log(SUBSYSTEMS, 0).names(),
        ["nqn.a"],
        "it cannot give away another's subsystem"
    );
    assert_eq!(fetch(&mut twin, nqn), Ok((1, resolved.clone())));

    assert_eq!(
        [1, 3, 5].map(|it| lookup(&mut other, it, nqn, "g")),
        [NOT_FOUND, WRONG_ORIGINATOR, NOT_FOUND].map(Err)
    );
    assert_eq!(other.admin(0x22, &[key, 0, 100], &[], 400), Err(NOT_FOUND));
    assert_eq!(replace(&mut other, &sent), Err(WRONG_ORIGINATOR));
    assert_eq!(replace(&mut owner, &sent[..600]), Err(INVALID_FIELD));
    assert_eq!(replace(&mut owner, &with(member(7, 1, &[]))), Err(INVALID_FIELD));
    replace(&mut owner, &sent).unwrap();
    assert_eq!(fetch(&mut owner, nqn), Ok((2, resolved)));

    assert_eq!(lookup(&mut twin, 3, nqn, "g"), Ok(key));
    let refusal = central.spawn(&format!("zone deactivate g --originator {nqn}")).refusal();
    assert!(refusal.contains("locked"), "{refusal}");
    drop(twin);
    eventually("the lock to go with its connection", || lookup(&mut owner, 5, nqn, "g").is_ok());
    assert_eq!((host.events(), host.log(SUBSYSTEMS, 0).entries.len()), (vec![LOG_CHANGED], 0));
    assert_eq!(
        ["x", "y", "z"].map(|name| lookup(&mut owner, 3, nqn, name).err()),
        [None, None, Some(NO_ROOM)]
    );
}

#[test]
fn zoning_is_off_in_an_open_controller() {
    let central = Central::start("--open");
    assert_eq!(fetch(&mut Host::connect(&central.address, "nqn.a"), "nqn.a"), Err(0x133));
    assert!(central.zone("list").contains("no zone is enforced"));
}

#[test]
fn scripts_get_the_members_in_the_form_that_commands_take() {
    let central = Central::start("");
    central.zone("alias hosts --host nqn.a; add g z --alias hosts; activate g");
    let listed: serde_json::Value = serde_json::from_str(&central.zone("list --json")).unwrap();
    let zones = |member| serde_json::json!([{ "name": "z", "members": [member] }]);
    let expected = serde_json::json!({
        "aliases": [{ "name": "hosts", "members": ["host nqn.a"] }],
        "configured": [{ "name": "g", "zones": zones("alias hosts") }],
        "active": [
            { "name": "g", "originator": central.nqn, "generation": 1, "zones": zones("host nqn.a") }
        ],
    });
    assert_eq!(listed, expected);
}

#[test]
fn the_command_line_names_each_mistake() {
    let central = Central::start("");
    central.zone(
        "alias hosts --host nqn.a; add g z --alias hosts --subsystem ip=::1,port=1; activate g",
    );
    let before = central.zone("list");
    assert!(
        before.contains("from nqn.2014-08") && before.contains("    subsystem ip=::1,port=1\n"),
        "{before}"
    );
    for (command, words) in [
        ("zone add g z", "name a member"),
        ("zone add g z --alias none", "no alias \"none\""),
        ("zone add a-name-that-is-over-29-characters z --host nqn.a", "1 to 29"),
        ("zone add g zoné --host nqn.a", "ASCII"),
        ("zone alias more --alias hosts", "cannot hold another"),
        ("zone unalias hosts", "zone \"z\" uses"),
        ("zone activate h", "no group \"h\""),
        ("zone deactivate h", "no such group is active"),
        ("zone remove g", "deactivate it first"),
        ("zone remove g y", "no zone \"y\""),
        ("zone remove g z --host nqn.b", "no member"),
        ("zone remove g --host nqn.a", "name the zone"),
        ("discovery forget nqn.a", "is not registered"),
        ("discovery --listen 127.0.0.1:0", "another discovery controller"),
    ] {
        let refusal = central.spawn(command).refusal();
        assert!(refusal.contains(words), "{command}: {refusal}");
    }
    assert_eq!(central.zone("list"), before);
    assert_eq!(
        central.zone("deactivate g; remove g; unalias hosts; list"),
        "No group is active.\n"
    );
}
