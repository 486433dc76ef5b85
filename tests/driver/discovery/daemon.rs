//! Daemons that are given a discovery address in place of targets.

use std::fs;
use std::path::Path;

use vhost_nvme_tests::discovery::{Host, subsystem};
use vhost_nvme_tests::harness::{
    self, Central, Disk, Fate, Keys, Network, Proxy, Target, Transport, eventually,
};
use vhost_nvme_tests::{assert_same, pattern};

use super::registering;
use crate::load::Load;
use crate::{BLOCK, SIZE};

on_both_transports!(
    a_target_moves_under_load,
    a_target_that_deregistered_is_found_again,
    a_lost_controller_costs_no_path_and_no_restart
);

fn flags(central: &Central) -> String {
    format!("{SIZE} --discovery {}", central.address)
}

/// A daemon on a target that it has discovered.
fn discovered(transport: Transport) -> (Central, Target, Disk) {
    let central = Central::start("--open");
    let target = registering(transport, &central, "");
    central.wait_for(&[target.address()]);
    let disk = Disk::up(transport, &format!("{} {}", flags(&central), target.certificates()));
    (central, target, disk)
}

fn move_to(target: &mut Target, host: &str, central: &Central, way: &str) {
    target.kill();
    target.start_at(host, &format!("--register {} {way}", central.address));
}

/// Waits until a daemon has stored a target's address. It uses the address before that.
fn wait_until_kept(dir: &Path, target: &Target) {
    eventually("the new address to be kept", || {
        fs::read_to_string(dir.join("discovery.json")).unwrap().contains(target.address())
    });
}

fn a_target_moves_under_load(transport: Transport) {
    let (central, mut target, disk) = discovered(transport);
    let mut driver = disk.connect();
    let mut load = Load::new(&driver, 1, 8);
    for (host, way) in [("127.0.0.2", ""), ("127.0.0.3", "--pull --discovery-listen 127.0.0.3:0")] {
        load.run(&mut driver, 300);
        move_to(&mut target, host, &central, way);
    }
    load.run(&mut driver, 300);
    load.verify(&mut driver);
    disk.daemon().wait_for_log(&format!("is connected at {}", target.address()));
    let entities = central.registrations();
    let host = entities
        .iter()
        .find(|it| it["entries"][0]["role"] == "host")
        .expect("the daemon registers");
    assert_eq!(host["id"], disk.spawn("host-nqn").success().trim());
}

/// The catalog's address is stale by then, and no controller is left to give the new one again.
fn a_target_that_deregistered_is_found_again(transport: Transport) {
    let (mut central, mut target, disk) = discovered(transport);
    let mut driver = disk.connect();
    move_to(&mut target, "127.0.0.2", &central, "");
    driver.write_durably(0, &pattern(1, BLOCK));
    target.stop();
    central.wait_for(&[]);
    central.kill();
    target.start_again();
    assert_same(&driver.read(0, 1), &pattern(1, BLOCK));
}

fn a_lost_controller_costs_no_path_and_no_restart(transport: Transport) {
    let (mut central, mut target, mut disk) = discovered(transport);
    let mut driver = disk.connect();
    // A first connection is not logged, so that must be to the old address.
    driver.read(0, 1);
    move_to(&mut target, "127.0.0.2", &central, "");
    driver.write_durably(0, &pattern(1, BLOCK));
    disk.daemon().wait_for_log(&format!("is connected at {}", target.address()));
    wait_until_kept(disk.dir(), &target);
    let earlier = disk.daemon().log().len();

    // First it is gone, and then it is back but shows nothing.
    central.kill();
    disk.daemon().wait_for_log("Still trying");
    assert_same(&driver.read(0, 1), &pattern(1, BLOCK));
    central.restart("");
    disk.daemon().wait_for_log("is back");
    assert_same(&driver.read(0, 1), &pattern(1, BLOCK));
    let log = &disk.daemon().log()[earlier..];
    assert!(log.lines().all(|line| line.contains("discovery controller")), "{log}");

    central.kill();
    disk.kill();
    disk.start("");
    assert_same(&disk.connect().read(0, 1), &pattern(1, BLOCK));

    central.restart("--open");
    move_to(&mut target, "127.0.0.3", &central, "");
    assert_same(&disk.connect().read(0, 1), &pattern(1, BLOCK));
}

#[test]
fn a_restarted_worker_waits_for_no_controller_and_remembers_what_it_learns() {
    let (mut central, mut target, mut disk) = discovered(Transport::Tcp);
    central.process().freeze();
    disk.restart();
    let waits = || disk.daemon().log().matches("has not answered within").count();
    let mut driver = disk.connect();
    assert_eq!(waits(), 1);
    disk.daemon().kill_worker();
    driver.write_durably(0, &pattern(1, BLOCK));
    assert_eq!(waits(), 1);

    central.process().thaw();
    move_to(&mut target, "127.0.0.2", &central, "");
    assert_same(&driver.read(0, 1), &pattern(1, BLOCK));
    wait_until_kept(disk.dir(), &target);
}

#[test]
fn a_path_that_is_learned_later_takes_over() {
    let (central, target) =
        (Central::start("--open"), Target::start(Transport::Tcp, "--capacity 4G --nqn nqn.a"));
    let (first, mut array) =
        (Proxy::start(target.address()), Host::connect(&central.address, "nqn.array"));
    array.manage(0, &[subsystem("nqn.a", first.address(), 1)]).unwrap();
    let disk = Disk::up(Transport::Tcp, &flags(&central));
    let mut driver = disk.connect();
    driver.write(0, &pattern(1, BLOCK));

    // A wrong entry comes first, and must not be used.
    let impostor = Target::start(Transport::Tcp, "--capacity 4G --nqn nqn.a");
    array
        .manage(
            0,
            &[subsystem("nqn.a", impostor.address(), 2), subsystem("nqn.a", target.address(), 3)],
        )
        .unwrap();
    disk.daemon().wait_for_log("discovery now has");
    first.meddle(|_| Fate::Strand);
    assert_same(&driver.read(0, 1), &pattern(1, BLOCK));
    disk.daemon().wait_for_log(&format!("is connected at {}", target.address()));
}

#[test]
fn two_daemons_in_different_zones_get_their_own_targets() {
    let central = Central::start("");
    let mut targets =
        ["a", "b"].map(|name| registering(Transport::Tcp, &central, &format!("--nqn nqn.{name}")));
    central.wait_for(&targets.each_ref().map(Target::address));
    let mut disks = [(); 2].map(|()| Disk::new(Transport::Tcp));
    for (disk, name) in disks.iter_mut().zip(["a", "b"]) {
        let host = disk.spawn("host-nqn").success();
        let refusal = disk.spawn_up(&flags(&central)).refusal();
        assert!(refusal.contains("activate a zone") && refusal.contains(host.trim()), "{refusal}");
        central.zone(&format!("add g {name} --host {host} --subsystem nqn.{name}; activate g"));
    }
    disks.iter_mut().for_each(|disk| disk.start(&flags(&central)));
    // Each fills several stripes while the other's target is down.
    for (index, disk) in disks.iter().enumerate() {
        targets[1 - index].kill();
        let mut driver = disk.connect();
        (0..4).for_each(|stripe| driver.write_durably(64 * stripe, &pattern(stripe, BLOCK)));
        targets[1 - index].start_again();
    }
}

#[test]
fn referrals_are_followed_eight_deep_and_through_loops() {
    let mut chain = Vec::from_iter((0..10).map(|_| Central::start("--open")));
    let addresses = Vec::from_iter(chain.iter().map(|central| central.address.clone()));
    for (index, central) in chain.iter_mut().enumerate() {
        let [first, itself, next] = [0, index, (index + 1).min(9)].map(|index| &addresses[index]);
        central.restart(&format!("--open --refer {first} --refer {itself} --refer {next}"));
    }
    let too_deep = registering(Transport::Tcp, &chain[9], "");
    chain[9].wait_for(&[too_deep.address()]);
    let mut disk = Disk::new(Transport::Tcp);
    let refusal = disk.spawn_up(&flags(&chain[0])).refusal();
    assert!(refusal.contains("no target") && refusal.contains("8 deep"), "{refusal}");

    let mut target = registering(Transport::Tcp, &chain[8], "");
    chain[8].wait_for(&[target.address()]);
    disk.start(&flags(&chain[0]));
    move_to(&mut target, "127.0.0.2", &chain[3], "");
    disk.connect().write_durably(0, &pattern(1, BLOCK));
}

#[test]
fn a_daemon_discovers_at_a_targets_own_port_with_its_keys() {
    let keys = Keys::default();
    let flags = keys.fill("--tls-key-file @tls --chap-key-file @host");
    let target =
        Target::start(Transport::Falcon, &format!("--capacity 4G --tcp 127.0.0.1:0 {flags}"));
    let port = target.urls()[1].split('/').nth(2).unwrap();
    let refusal =
        Disk::new(Transport::Tcp).spawn_up(&format!("{SIZE} --discovery {port}")).refusal();
    assert!(refusal.contains("--tls-key-file") && refusal.contains(port), "{refusal}");

    // One target is listed twice. It is taken once, over Falcon if there is a certificate for that.
    for (more, transport) in [(target.certificates(), "falcon"), (String::new(), "tcp")] {
        let disk = Disk::up(Transport::Tcp, &format!("{SIZE} --discovery {port} {flags} {more}"));
        disk.connect().write_durably(0, &pattern(1, BLOCK));
        let line = disk.daemon().wait_for_log("discovery shows");
        assert!(line.contains(transport) && line.matches("://").count() == 1, "{line}");
    }
}

#[test]
fn a_daemon_finds_its_controller_by_mdns() {
    let network = Network::new();
    let central = Central::start_in(Some(&network), "127.0.0.1", "--open --mdns");
    let target =
        Target::start_in(&network, "127.0.0.1", Transport::Tcp, "--capacity 4G --register mdns");
    central.wait_for(&[target.address()]);
    let mut disk = Disk::new_in(&network, Transport::Tcp);
    disk.start(&format!("{SIZE} --discovery mdns"));
    disk.connect().write_durably(0, &pattern(1, BLOCK));
}

#[test]
fn what_a_daemon_knew_can_be_forgotten_and_a_newer_form_is_refused() {
    let (mut central, _target, mut disk) = discovered(Transport::Tcp);
    disk.stop();
    let path = disk.dir().join("discovery.json");
    let good = fs::read_to_string(&path).unwrap();
    let newer = good.replace("\"version\":1", "\"version\":2");
    fs::write(&path, &newer).unwrap();
    assert!(disk.spawn_up("").refusal().contains("newer"));
    assert_eq!(fs::read_to_string(&path).unwrap(), newer);

    fs::write(&path, good).unwrap();
    disk.start("--no-discovery");
    eventually("the daemon to be missed", || {
        central.registrations().iter().any(|it| it["connected"] == false)
    });
    assert!(!fs::read_to_string(&path).unwrap().contains(&central.address));
    central.kill();
    let refusal = Disk::new(Transport::Tcp).spawn_up(&flags(&central)).refusal();
    assert!(refusal.contains("cannot connect") && refusal.contains(&central.address), "{refusal}");
}

#[test]
fn a_served_directory_takes_its_targets_from_discovery() {
    let mut central = Central::start("--open");
    let mut first = registering(Transport::Tcp, &central, "");
    central.wait_for(&[first.address()]);
    let mut host = harness::Host::serve(&[], &format!("discovery = ['{}']", central.address));
    host.run("volume create a --size 64M; volume attach a");
    let second = registering(Transport::Tcp, &central, "");
    central.wait_for(&[first.address(), second.address()]);
    host.refuses("target add --overwrite", "name each target");
    eventually("the second target", || host.run("target add").contains(second.address()));

    move_to(&mut first, "127.0.0.2", &central, "");
    host.connect("a").write_durably(0, &pattern(1, BLOCK));
    wait_until_kept(&host.path("dir"), &first);
    host.stop();
    central.kill();
    // With no daemon and no controller, a command needs the address that the daemon learned.
    host.run("volume export a out");
    assert_same(&fs::read(host.path("out")).unwrap()[..BLOCK], &pattern(1, BLOCK));
}
