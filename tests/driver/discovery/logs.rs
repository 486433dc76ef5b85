//! The logs, their options and their events.

use vhost_nvme_tests::discovery::{
    HOSTS, Host, SUBSYSTEMS, WELL_KNOWN, extended, host_entry, number, subsystem, text,
};
use vhost_nvme_tests::harness::Central;

use super::{
    EVERYTHING, EXTENDED, HOSTS_CHANGED, INVALID_FIELD, LOG_CHANGED, PORT_LOCAL, array, listener,
    wait_for_event,
};

#[test]
fn it_says_what_it_is_and_what_each_host_may_ask() {
    let central = Central::start("--admin-host nqn.admin --allow-host nqn.host");
    for name in [WELL_KNOWN, &central.nqn] {
        let mut host = Host::try_connect(&central.address, "nqn.host", name, 0).unwrap();
        let identity = host.admin(6, &[1], &[], 4096).unwrap().1;
        assert_eq!((identity[111], identity[1806], text(&identity[768..1024])), (2, 2, name));
        let effects = host.piece(5, 0, 0, 4096).unwrap();
        assert_eq!(
            [0x21, 0x22, 0x25, 0x29, 0x80].map(|opcode| effects[4 * opcode]),
            [1, 1, 1, 1, 0]
        );
    }
    assert_eq!(Host::try_connect(&central.address, "nqn.host", "nqn.other", 0).err(), Some(0x182));
    assert_eq!(Host::try_connect(&central.address, "nqn.other", WELL_KNOWN, 0).err(), Some(0x184));

    let mut owner = Host::connect(&central.address, "nqn.admin");
    owner.manage(0, &[subsystem("nqn.a", "192.0.2.1:1", 1)]).unwrap();
    let mut host = Host::connect(&central.address, "nqn.host");
    let options = |host: &mut Host| host.piece(0, 0, 4 * 0x70, 8).unwrap();
    assert_eq!(options(&mut host), [3, 0, EXTENDED, 0, 3, 0, 0, 0]);
    assert_eq!(options(&mut owner), [3, 0, EXTENDED | EVERYTHING, 0, 3, 0, 1, 0]);
    let log = host.log(SUBSYSTEMS, EVERYTHING | PORT_LOCAL);
    assert_eq!((log.flags, log.entries.len()), (0, 0), "ALLSUBE is no way round zoning");

    host.manage(0, &[subsystem("nqn.b", "192.0.2.2:1", 1)]).unwrap();
    host.manage(0, &[host_entry("nqn.host")]).unwrap();
    assert_eq!(
        (owner.log(SUBSYSTEMS, 0).names(), owner.log(HOSTS, 0).names()),
        (vec!["nqn.a"], vec![])
    );
    let (all, hosts) = (owner.log(SUBSYSTEMS, EVERYTHING), owner.log(HOSTS, 1));
    assert_eq!((all.flags, all.names()), (EVERYTHING, vec!["nqn.a", "nqn.b"]));
    assert_eq!((hosts.flags, hosts.addresses()), (1, vec!["127.0.0.1:".to_owned()]));
    assert_eq!(hosts.entries[0][1024..], host_entry("nqn.host")[1024..]);
}

#[test]
fn any_part_of_a_log_can_be_read_by_offset_or_by_index() {
    let central = Central::start("--open");
    let mut host = Host::connect(&central.address, "nqn.host");
    let entry = |port: usize| {
        extended(
            &subsystem("nqn.a", &format!("192.0.2.1:{port}"), 1),
            &[(2, &vec![b'n'; 4 * port])],
        )
    };
    let entries: Vec<_> = (1..=9).map(entry).collect();
    host.manage(0, &entries).unwrap();
    let log = host.log(SUBSYSTEMS, EXTENDED);
    assert!(log.entries.iter().map(|it| &it[1024..]).eq(entries.iter().map(|it| &it[1024..])));
    let basic = host.log(SUBSYSTEMS, 0);
    assert!(basic.entries.iter().eq(log.entries.iter().map(|it| &it[..1024])));

    let length = 1024 + entries.concat().len();
    let whole = host.piece(SUBSYSTEMS, EXTENDED, 0, 2 * length).unwrap();
    assert_eq!(whole[1024..], [log.entries.concat(), vec![0; length]].concat());
    let random = &mut fastrand::Rng::with_seed(1);
    for _ in 0..200 {
        let (offset, count) = (4 * random.usize(..=length / 4), 4 * random.usize(1..length / 4));
        assert_eq!(
            host.piece(SUBSYSTEMS, EXTENDED, offset, count).unwrap(),
            whole[offset..][..count]
        );
    }
    let mut by_index = |index| host.admin(2, &[255 << 16 | 0x170, 0, index, 0, 1 << 23], &[], 1024);
    assert_eq!(by_index(0).unwrap().1, whole[..1024]);
    assert_eq!(by_index(9).unwrap().1, basic.entries[8]);
    assert_eq!(by_index(10), Err(INVALID_FIELD));
    for offset in [2, length + 4] {
        assert_eq!(host.piece(SUBSYSTEMS, EXTENDED, offset, 4), Err(INVALID_FIELD));
    }
    host.manage(1, &entries[1..]).unwrap();
    assert_eq!(host.piece(SUBSYSTEMS, EXTENDED, 8192, 4), Err(0x190), "Discover Restart");
    assert_eq!(number(&host.piece(SUBSYSTEMS, 0, 0, 8).unwrap()), log.generation + 1);
}

#[test]
fn a_change_is_reported_once_until_its_log_is_read() {
    const RETAIN: u8 = 0x80;
    let central = Central::start("--open");
    let mut host = listener(&central.address, "nqn.host");
    let mut first = array(&central, "a", "192.0.2.1:1");
    assert_eq!(host.events(), [LOG_CHANGED]);
    host.log(SUBSYSTEMS, RETAIN);
    let second = array(&central, "b", "192.0.2.2:1");
    assert!(host.events().is_empty());

    let before = host.log(SUBSYSTEMS, 0);
    first.manage(0, &[subsystem("nqn.a", "192.0.2.1:1", 1)]).unwrap();
    assert_eq!((host.events(), &host.log(SUBSYSTEMS, 0)), (vec![], &before), "nothing changed");
    first.manage(0, &[host_entry(&first.nqn)]).unwrap();
    assert_eq!(host.events(), [HOSTS_CHANGED]);

    drop(second);
    wait_for_event(&mut host, LOG_CHANGED);
    assert_eq!(
        (before.adrift(), host.log(SUBSYSTEMS, 0).adrift()),
        (vec![false; 2], vec![false, true])
    );
    let _second = Host::connect(&central.address, "nqn.array-b");
    assert_eq!(
        (host.events(), host.log(SUBSYSTEMS, 0).adrift()),
        (vec![LOG_CHANGED], vec![false; 2])
    );
}

#[test]
fn a_generation_counter_names_one_content() {
    let central = Central::start("--open");
    let mut array = Host::connect(&central.address, "nqn.array");
    let paths = |round: u8| {
        (1..=30).map(move |port| subsystem("nqn.a", &format!("192.0.2.1:{port}"), round.into()))
    };
    array.manage(0, &Vec::from_iter(paths(0))).unwrap();
    let mut host = Host::connect(&central.address, "nqn.host");
    let first = host.log(SUBSYSTEMS, 0).generation;
    let writer = std::thread::spawn(move || {
        (1..=200).for_each(|round| array.manage(0, &Vec::from_iter(paths(round))).unwrap());
        array
    });
    let mut round = 0;
    while round < 200 {
        let log = host.log(SUBSYSTEMS, 0);
        round = log.generation - first;
        assert_eq!(
            Vec::from_iter(log.entries.iter().map(|entry| number(&entry[4..6]))),
            [round; 30]
        );
    }
    writer.join().unwrap();
}
