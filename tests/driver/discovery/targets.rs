//! A target's own discovery controller, and its registration with a central one.

use std::fs;
use std::io::Write;

use rustix::process::Signal;
use vhost_nvme_tests::discovery::{
    HOSTS, Host, SUBSYSTEMS, WELL_KNOWN, bytes, host_entry, initialize, receive, subsystem, text,
};
use vhost_nvme_tests::harness::{Central, Keys, Network, Target, Transport, eventually};

use super::{
    EXTENDED, HOSTS_CHANGED, INVALID_FIELD, LOG_CHANGED, PORT_LOCAL, listener, registering,
    wait_for_event,
};

#[test]
fn a_target_lists_its_ports_and_shows_falcon_only_in_extended_entries() {
    let flags = "--capacity 1G --nqn nqn.a --tcp 127.0.0.1:0 --tcp 127.0.0.2:0 --discovery-listen 127.0.0.1:0";
    let target = Target::start(Transport::Falcon, &format!("{flags} --allow-host nqn.host"));
    let ports: Vec<_> = target.urls()[1].split('/').nth(2).unwrap().split(',').collect();
    let own = target.urls()[2].strip_prefix("discovery=").unwrap();
    let mut host = listener(ports[1], "nqn.host");
    assert_eq!(host.admin(6, &[1], &[], 4096).unwrap().1[1806], 1, "a direct controller");
    let mut listed = host.log(SUBSYSTEMS, 0).addresses();
    listed.sort();
    assert_eq!(listed, ports);
    let local = host.log(SUBSYSTEMS, PORT_LOCAL | EXTENDED);
    assert_eq!(
        (local.flags, local.addresses()),
        (3, vec![ports[1].to_owned(), target.address().to_owned()])
    );
    let falcon = &local.entries[1];
    assert_eq!((falcon[0], &falcon[1032..1052]), (0xfa, &b"\0\xff\x20\0vhost-nvme ext 1"[..]));
    assert_eq!(Host::connect(own, "nqn.host").log(SUBSYSTEMS, PORT_LOCAL).entries.len(), 2);

    assert_eq!(Host::try_connect(own, "nqn.host", "nqn.a", 0).err(), Some(0x182));
    assert_eq!(Host::try_connect(own, "nqn.other", WELL_KNOWN, 0).err(), Some(0x184));
    assert_eq!(host.manage(0, &[subsystem("nqn.b", "192.0.2.1:1", 1)]), Err(INVALID_FIELD));
    assert_eq!(host.admin(0x25, &[], &[1; 258], 0), Err(0x001));
    host.manage(0, &[host_entry("nqn.host")]).unwrap();
    assert_eq!(
        (host.events(), host.log(HOSTS, 0).names()),
        (vec![HOSTS_CHANGED], vec!["nqn.host"])
    );
}

#[test]
fn a_target_stays_registered_across_restarts_of_either() {
    for (way, how) in [("", "pushed"), ("--pull --allow-host nqn.host", "pulled")] {
        let mut central = Central::start("--open");
        let mut target = registering(Transport::Tcp, &central, way);
        central.wait_for(&[target.address()]);
        assert_eq!(central.registrations()[0]["how"], how);

        central.restart("--open");
        central.wait_for(&[target.address()]);
        central.kill();
        fs::remove_dir_all(central.dir()).unwrap();
        central.restart("--open");
        central.wait_for(&[target.address()]);

        let mut host = listener(&central.address, "nqn.host");
        target.kill();
        wait_for_event(&mut host, LOG_CHANGED);
        assert_eq!(host.log(SUBSYSTEMS, 0).adrift(), [true]);
        target.start_at("127.0.0.2", &format!("--register {} {way}", central.address));
        central.wait_for(&[target.address()]);

        target.stop();
        let other_way = if way.is_empty() { "--pull" } else { "" };
        target.start_at(
            "127.0.0.3",
            &format!("--register {} {other_way} --nqn nqn.new", central.address),
        );
        central.wait_for(&[target.address()]);
        assert_eq!(host.log(SUBSYSTEMS, 0).names(), ["nqn.new"]);
    }
}

#[test]
fn a_stopping_target_deregisters_unless_told_to_stay() {
    for way in ["", "--pull"] {
        let central = Central::start("--open");
        let mut target =
            registering(Transport::Falcon, &central, &format!("--tcp 127.0.0.1:0 {way}"));
        let tcp = target.urls()[1].split('/').nth(2).unwrap().to_owned();
        central.wait_for(&[target.address(), &tcp]);
        let mut host = listener(&central.address, "nqn.host");
        target.stop();
        wait_for_event(&mut host, LOG_CHANGED);
        central.wait_for(&[]);

        let mut target = registering(Transport::Tcp, &central, &format!("--stay-registered {way}"));
        central.wait_for(&[target.address()]);
        target.stop();
        eventually("the target to be missed", || host.log(SUBSYSTEMS, 0).adrift() == [true]);
    }
}

#[test]
fn a_silent_controller_does_not_keep_a_target_from_stopping() {
    for way in ["", "--pull"] {
        let mut central = Central::start("--open");
        let mut target = registering(Transport::Tcp, &central, way);
        central.wait_for(&[target.address()]);
        central.process().freeze();
        target.process().signal_if_running(Signal::TERM);
        assert!(target.process().status().success());
        // On a slow machine, the registrar may have given the controller up before the signal.
        let log = target.process().log();
        assert!(log.contains("has not confirmed") || log.contains("Still trying"), "{log}");
    }
}

/// The pulled target's change can reach the central controller only as an event.
#[test]
fn a_target_on_every_address_reports_when_those_change() {
    let network = Network::new();
    network.run("ip address add 192.0.2.1/32 dev lo");
    let start = |flags: &str| {
        Target::start_in(
            &network,
            "0.0.0.0",
            Transport::Tcp,
            &format!("--capacity 1G --open {flags}"),
        )
    };
    let pulled = start("");
    let central = Central::start_in(
        Some(&network),
        "127.0.0.1",
        &format!("--pull {}", pulled.address().replace("192.0.2.1", "127.0.0.1")),
    );
    let targets = [pulled, start(&format!("--register {}", central.address))];
    let wait_at = |ip| {
        central.wait_for(
            &targets
                .each_ref()
                .map(|it| it.address().replace("192.0.2.1", ip))
                .each_ref()
                .map(String::as_str),
        )
    };
    wait_at("192.0.2.1");
    network.run("ip address add 192.0.2.2/32 dev lo; ip address delete 192.0.2.1/32 dev lo");
    wait_at("192.0.2.2");
}

#[test]
fn targets_and_a_central_controller_find_each_other_by_mdns_only_if_asked() {
    let (here, flags) = (Network::new(), "--capacity 1G --open --register mdns");
    let there = here.neighbour();
    here.run(&format!("ip link add near type veth peer name far netns {}", there.id()));
    here.run("ip address add 192.0.2.1/24 dev near; ip link set near up");
    there.run("ip address add 192.0.2.2/24 dev far; ip link set far up");
    let mut central = Central::start_in(Some(&here), "192.0.2.1", "");
    let silent = Target::start_in(
        &here,
        "192.0.2.1",
        Transport::Tcp,
        &format!("--capacity 1G --open --register {}", central.address),
    );
    assert_eq!(here.run("ss --udp --all --no-header"), "");
    central.restart("--mdns");
    let targets = ["", "--pull"].map(|way| {
        Target::start_in(&there, "192.0.2.2", Transport::Tcp, &format!("{flags} {way}"))
    });
    central.wait_for(&[silent.address(), targets[0].address(), targets[1].address()]);
    assert_eq!(central.registrations().iter().filter(|it| it["how"] == "pulled").count(), 1);
}

fn kickstart(address: &str, entries: u8, record: (u8, u8, &str, &str)) -> Vec<u8> {
    let (mut socket, answer) = initialize(address, 0x80);
    assert_eq!(answer[0], 1);
    let header = [0x0a, 0, 12, 12, 46, 1, 0, 0, 1, 0, entries, 0, record.0, record.1];
    socket
        .write_all(&bytes(
            302,
            &[(0, &header), (14, record.2.as_bytes()), (46, record.3.as_bytes())],
        ))
        .unwrap();
    receive(&mut socket)
}

#[test]
fn a_kickstart_is_answered_with_a_name_or_a_reason() {
    let (central, target) =
        (Central::start("--max-entries 40"), Target::start(Transport::Tcp, "--capacity 1G"));
    let port = target.address().rsplit(':').next().unwrap();
    for (entries, record, status) in [
        (1, (1, 1, port, "127.0.0.1"), [2, 0x04]),
        (1, (3, 4, port, "127.0.0.1"), [2, 0x08]),
        (1, (3, 2, port, "127.0.0.1"), [2, 0x10]),
        (1, (3, 1, "nvme", "127.0.0.1"), [2, 0x20]),
        (11, (3, 1, port, "127.0.0.1"), [2, 0x40]),
        (1, (3, 1, port, "127.0.0.1"), [1, 0]),
    ] {
        let response = kickstart(&central.address, entries, record);
        assert_eq!(
            (response.len(), response[0], response[2], &response[8..10]),
            (274, 0x0b, 10, &status[..])
        );
        assert_eq!(text(&response[10..266]), central.nqn);
    }
    central.wait_for(&[target.address()]);

    let id = central.registrations()[0]["id"].as_str().unwrap().to_owned();
    central.spawn(&format!("discovery forget {id}")).success();
    central.wait_for(&[]);

    let (mut socket, _) = initialize(&central.address, 0x80);
    socket.write_all(&bytes(72, &[(0, &[4, 0, 72, 0, 72])])).unwrap();
    assert_eq!(receive(&mut socket)[0], 3, "a command ends a kickstart connection");
    assert_eq!(initialize(target.address(), 0x80).1[0], 3, "a target takes no kickstart");
}

#[test]
fn a_kickstart_cannot_name_another_machine() {
    let network = Network::new();
    network.run("ip address add 192.0.2.1/32 dev lo");
    let mut central = Central::start_in(Some(&network), "127.0.0.1", "");
    let flags =
        format!("--capacity 1G --register {} --pull --advertise 192.0.2.1", central.address);
    let mut target = Target::start_in(&network, "127.0.0.1", Transport::Tcp, &flags);
    central.process().wait_for_log("names no address of its sender's");
    target.process().wait_for_log("refused to pull");
}

#[test]
fn registering_needs_the_keys_that_a_target_would_ask_for() {
    let keys = Keys::default();
    let mutual = "--chap-key-file @host --chap-target-key-file @target";
    for (right, wrong, words) in [
        ("--tls-key-file @tls", "--tls-key-file @tls-other", "TLS failed"),
        (mutual, "--chap-key-file @other", "refused to authenticate"),
        (&format!("{mutual} --tls required"), "", "--chap-key-file"),
    ] {
        let central = Central::start(&keys.fill(right));
        let start = |flags: &str, way| {
            registering(Transport::Tcp, &central, &keys.fill(&format!("{flags} {way}")))
        };
        let (good, mut bad) = (
            ["", "--pull"].map(|way| start(right, way)),
            ["", "--pull"].map(|way| start(wrong, way)),
        );
        bad[0].process().wait_for_log(words);
        central.wait_for(&good.each_ref().map(Target::address));
    }
    let mut central = Central::start(&keys.fill("--chap-key-file @host"));
    let _stranger = registering(Transport::Tcp, &central, "--pull");
    central.process().wait_for_log("must prove itself");
    assert_eq!(Host::try_connect(&central.address, "nqn.a", WELL_KNOWN, 0).err(), Some(0x191));
}

#[test]
fn a_target_says_why_it_cannot_register() {
    let central = Central::start("--allow-host nqn.other");
    let mut refused = registering(Transport::Tcp, &central, "");
    let line = refused.process().wait_for_log("does not admit");
    let mut misled =
        Target::start(Transport::Tcp, &format!("--capacity 1G --register {}", refused.address()));
    misled.process().wait_for_log("not a central one");
    let nqn = line.split([' ', ',']).find(|word| word.starts_with("nqn.")).unwrap();
    let mut central = central;
    central.restart(&format!("--allow-host {nqn}"));
    eventually("the cure to work", || central.registrations().len() == 1);
}
