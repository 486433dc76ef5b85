//! What a central controller keeps in its directory.

use std::collections::BTreeMap;
use std::fs;

use vhost_nvme_tests::discovery::{HOSTS, Host, SUBSYSTEMS, host_entry, subsystem};
use vhost_nvme_tests::harness::{Central, workspace};

use super::array;

#[test]
fn registrations_and_zones_outlast_a_kill_and_can_be_changed_meanwhile() {
    let mut central = Central::start("");
    let _arrays =
        [("a", "192.0.2.1:1"), ("b", "192.0.2.2:1")].map(|(name, at)| array(&central, name, at));
    central.zone("add g z --host nqn.host --subsystem nqn.a; activate g");
    let mut host = Host::connect(&central.address, "nqn.host");
    host.manage(0, &[host_entry("nqn.host")]).unwrap();
    let (before, nqn) = (host.log(SUBSYSTEMS, 0), central.nqn.clone());
    assert!(central.spawn("discovery forget nqn.array-a").refusal().contains("is connected"));

    central.restart("");
    let mut host = Host::connect(&central.address, "nqn.host");
    let after = host.log(SUBSYSTEMS, 0);
    assert_eq!(
        (after.addresses(), after.adrift(), &central.nqn),
        (before.addresses(), vec![true], &nqn)
    );
    assert!(after.generation > before.generation);
    assert_eq!(host.log(HOSTS, 0).names(), ["nqn.host"]);
    assert_eq!(host.manage(0, &[subsystem("nqn.a", "192.0.2.1:1", 1)]), Err(super::DENIED));

    central.kill();
    central.zone("add g z --subsystem nqn.b; activate g");
    central.spawn("discovery forget nqn.array-a").success();
    central.restart("");
    assert_eq!(Host::connect(&central.address, "nqn.host").log(SUBSYSTEMS, 0).names(), ["nqn.b"]);
}

/// The fixture is what users have stored. It must never be made again.
#[test]
fn a_directory_of_version_1_opens() {
    let mut central = Central::start("");
    central.kill();
    for file in fs::read_dir(workspace().join("tests/fixtures/discovery-1")).unwrap().flatten() {
        fs::copy(file.path(), central.dir().join(file.file_name())).unwrap();
    }
    central.restart("");
    assert_eq!(central.nqn, "nqn.2014-08.org.nvmexpress:uuid:fe168f8d-759b-4927-830c-6fad1e5a3c14");
    let seen_by = |host| Host::connect(&central.address, host).log(SUBSYSTEMS, 0);
    assert_eq!(seen_by("nqn.a").names(), ["nqn.2026-12.org.example:one"]);
    assert!(seen_by("nqn.b").entries.is_empty());
    let listed = central.zone("activate g; list");
    assert!(listed.contains("generation 2"), "{listed}");
    assert_eq!(listed.matches("host ip=192.0.2.9,protocol=udp\n").count(), 2, "{listed}");
}

#[test]
fn newer_or_damaged_state_is_refused_untouched() {
    let mut central = Central::start("");
    array(&central, "a", "192.0.2.1:1");
    central.zone("alias a --host nqn.a");
    central.kill();
    let names = ["controller.json", "registrations", "zones.json"];
    let read = || {
        BTreeMap::from(
            names.map(|name| (name, fs::read_to_string(central.dir().join(name)).unwrap())),
        )
    };
    for (name, good) in read() {
        for (text, words) in [
            (good.replace("\"version\":1", "\"version\":2"), "newer"),
            (good[1..].into(), "damaged"),
        ] {
            fs::write(central.dir().join(name), text).unwrap();
            let before = read();
            for command in ["discovery --listen 127.0.0.1:0", "zone alias b --host nqn.b"] {
                let refusal = central.spawn(command).refusal();
                assert!(refusal.contains(words) && refusal.contains(name), "{refusal}");
            }
            assert_eq!(read(), before);
        }
        fs::write(central.dir().join(name), good).unwrap();
    }
}

#[test]
fn a_change_that_cannot_be_stored_is_refused_and_not_made() {
    let central = Central::start("--open");
    let obstacles = ["registrations.new", "zones.json.new"].map(|name| central.dir().join(name));
    obstacles.iter().for_each(|path| fs::create_dir(path).unwrap());
    let (mut array, entries) =
        (Host::connect(&central.address, "nqn.array"), [subsystem("nqn.a", "192.0.2.1:1", 1)]);
    assert_eq!(array.manage(0, &entries), Err(0x006));
    assert!(central.spawn("zone alias a --host nqn.a").refusal().contains("zones.json"));
    assert!(array.log(SUBSYSTEMS, 0).entries.is_empty() && !central.zone("list").contains("alias"));
    obstacles.iter().for_each(|path| fs::remove_dir(path).unwrap());
    array.manage(0, &entries).unwrap();
}
