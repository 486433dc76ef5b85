//! Discovery Information Management.

use vhost_nvme_tests::discovery::{
    HOSTS, Host, SUBSYSTEMS, bytes, extended, host_entry, registration, subsystem,
};
use vhost_nvme_tests::harness::Central;

use super::{DENIED, EXTENDED, INVALID_FIELD, NO_ROOM, array};

fn path(address: &str) -> Vec<u8> {
    subsystem("nqn.a", address, 1)
}

#[test]
fn entries_are_registered_updated_and_removed_by_either_key() {
    let central = Central::start("--open");
    let mut array = Host::connect(&central.address, "nqn.array");
    let listed = || Host::connect(&central.address, "nqn.host").log(SUBSYSTEMS, 0).addresses();
    array.manage(0, &[path("192.0.2.1:1"), path(":1")]).unwrap();
    assert_eq!(listed(), ["127.0.0.1:1", "192.0.2.1:1"], "an empty address is the sender's");
    array.manage(2, &[path("192.0.2.1:1"), path("192.0.2.2:2")]).unwrap();
    array.manage(1, &[path(":1")]).unwrap();
    assert_eq!(listed(), ["192.0.2.2:2"]);
    assert_eq!(array.manage(2, &[path("192.0.2.1:1"), path("192.0.2.3:3")]), Err(INVALID_FIELD));

    let mut by_port_id = |task, entry| {
        let mut data = registration("nqn.array", &[entry]);
        data[22] = 0x3f;
        array.admin(0x21, &[task], &data, 0).unwrap();
    };
    by_port_id(0, path("192.0.2.4:2"));
    by_port_id(0, subsystem("nqn.a", "192.0.2.5:2", 2));
    assert_eq!(listed(), ["192.0.2.4:2", "192.0.2.5:2"]);
    by_port_id(1, path("198.51.100.1:2"));
    assert_eq!(listed(), ["192.0.2.5:2"]);
}

#[test]
fn one_entity_cannot_touch_anothers_entries() {
    let central = Central::start("--open");
    let mut owner = array(&central, "a", "192.0.2.1:1");
    let before = owner.log(SUBSYSTEMS, EXTENDED);
    let mut other = array(&central, "b", "192.0.2.2:1");
    let mut with_tls = path("192.0.2.1:1");
    with_tls[768] = 2;
    for (task, entries) in [
        (0, vec![path("192.0.2.1:1")]),
        (0, vec![with_tls]),
        (1, vec![path("192.0.2.1:1")]),
        (2, vec![path("192.0.2.1:1"), path("192.0.2.9:1")]),
        (2, vec![subsystem("nqn.b", "192.0.2.2:1", 1), path("192.0.2.1:1")]),
    ] {
        assert_eq!(other.manage(task, &entries), Err(DENIED));
        let as_the_owner = registration(&owner.nqn, &entries);
        assert_eq!(other.admin(0x21, &[task], &as_the_owner, 0), Err(DENIED));
    }
    assert_eq!(other.manage(0, &[host_entry("nqn.somebody")]), Err(DENIED));
    assert_eq!(owner.log(SUBSYSTEMS, EXTENDED).entries[0], before.entries[0]);

    let early = registration("nqn.late", &[subsystem("nqn.c", "192.0.2.3:1", 1)]);
    other.admin(0x21, &[0], &early, 0).unwrap();
    Host::connect(&central.address, "nqn.late").manage(0, &[host_entry("nqn.late")]).unwrap();
    assert_eq!(owner.log(SUBSYSTEMS, 0).names(), ["nqn.a", "nqn.b"], "a name goes to its bearer");
}

#[test]
fn registrations_are_bounded_for_each_and_for_all() {
    let central = Central::start("--open --max-entries 40");
    let paths = |name: u8, count| {
        Vec::from_iter((1..=count).map(|port| path(&format!("192.0.2.{name}:{port}"))))
    };
    let mut arrays =
        [0, 1, 2, 3, 4].map(|name| Host::connect(&central.address, &format!("nqn.{name}")));
    assert_eq!(arrays[0].manage(0, &paths(0, 11)), Err(NO_ROOM));
    assert_eq!(arrays[0].log(SUBSYSTEMS, 0).entries.len(), 0, "a refusal changes nothing");
    (0..4).for_each(|name| arrays[usize::from(name)].manage(0, &paths(name, 10)).unwrap());
    let under_another_name = registration("nqn.alias", &paths(9, 1));
    assert_eq!(arrays[0].admin(0x21, &[0], &under_another_name, 0), Err(NO_ROOM));
    assert_eq!(arrays[4].manage(0, &paths(4, 1)), Err(NO_ROOM));
    arrays[0].manage(2, &[path("192.0.2.0:1"), path("192.0.2.0:99")]).unwrap();
    arrays[1].manage(1, &paths(1, 1)).unwrap();
    arrays[4].manage(0, &paths(4, 1)).unwrap();
}

#[test]
fn a_bad_registration_gets_its_status_and_changes_nothing() {
    const UNSUITABLE: u16 = 0x12f;
    let central = Central::start("--open");
    let mut peer = Host::connect(&central.address, "nqn.peer");
    let of = |entries: &[Vec<u8>]| registration("nqn.peer", entries);
    let (good, host) = (of(&[path("192.0.2.1:1")]), of(&[host_entry("nqn.peer")]));
    let edit = |data: &[u8], at: usize, value: u8| bytes(data.len(), &[(0, data), (at, &[value])]);
    let with = |kind, value: &[u8]| of(&[extended(&path("192.0.2.1:1"), &[(kind, value)])]);
    for (what, task, data, status) in [
        ("no entry", 0, of(&[]), INVALID_FIELD),
        ("an update of one", 2, good.clone(), INVALID_FIELD),
        ("an unknown task", 3, good.clone(), INVALID_FIELD),
        ("a short buffer", 0, good[..2000].to_vec(), INVALID_FIELD),
        ("a wrong count", 0, edit(&good, 15, 0x80), INVALID_FIELD),
        ("an unknown key type", 0, edit(&good, 22, 0x7f), INVALID_FIELD),
        ("a host's PORTLCL", 0, edit(&host, 20, 1), INVALID_FIELD),
        ("two empty addresses", 0, of(&[path(":1"), path(":2")]), INVALID_FIELD),
        ("a name for an address", 0, of(&[path("example:1")]), INVALID_FIELD),
        ("no port", 0, of(&[path("192.0.2.1:x")]), INVALID_FIELD),
        ("a control character", 0, of(&[subsystem("nqn.a\nb", "192.0.2.1:1", 1)]), INVALID_FIELD),
        ("an odd attribute", 0, with(2, b"abc"), INVALID_FIELD),
        ("a huge attribute", 0, with(0xff01, &[1; 2000]), NO_ROOM),
        ("a subsystem's host identifier", 0, with(1, &[1; 16]), UNSUITABLE),
        ("a host's port identifier", 0, edit(&host, 1024 + 4, 1), UNSUITABLE),
        ("a host without attributes", 0, edit(&host, 1024 + 1028, 0), UNSUITABLE),
        ("a central controller's", 0, edit(&host, 18, 3), DENIED),
    ] {
        assert_eq!(peer.admin(0x21, &[task], &data, 0), Err(status), "{what}");
    }
    assert_eq!(central.registrations().len(), 0);

    let random = &mut fastrand::Rng::with_seed(1);
    for _ in 0..500 {
        let mut data = [&good, &host, &with(2, b"name")][random.usize(..3)].clone();
        let fields = [0..30, 1024..1064, 1280..1290, 1536..1550, 2040..data.len()];
        let field = fields[random.usize(..5)].clone();
        data[random.usize(field)] = random.u8(..);
        let _ = peer.admin(0x21, &[random.u32(..3)], &data, 0);
    }
    let listed = peer.log(SUBSYSTEMS, EXTENDED).entries.len() + peer.log(HOSTS, 0).entries.len();
    let entities = central.registrations();
    assert_eq!(
        listed,
        entities.iter().map(|it| it["entries"].as_array().unwrap().len()).sum::<usize>()
    );
}
