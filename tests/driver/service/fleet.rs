//! Hosts that share a catalog in etcd.

use std::collections::BTreeSet;

use serde_json::Value;
use vhost_nvme_tests::driver::Command;
use vhost_nvme_tests::driver::spec::{Status, nvm};
use vhost_nvme_tests::harness::{Etcd, Host, Target, Transport, eventually};
use vhost_nvme_tests::{assert_same, pattern};

use super::{attached, targets};
use crate::BLOCK;
use crate::load::Load;
use crate::tcp::foreign::path_to;

pub(super) fn join(etcd: &Etcd, targets: &[Target], name: &str, lease_seconds: u32) -> Host {
    let endpoints = etcd.endpoints();
    let keys = format!(
        "name = '{name}'\nkey_file = 'key'\n[etcd]\nendpoints = {endpoints:?}\nlease_seconds = {lease_seconds}"
    );
    let mut host = Host::new(targets, &keys);
    std::fs::write(host.path("key"), "the key of the whole fleet").unwrap();
    host.start();
    host
}

pub(super) fn wait_until_dead(observer: &Host, name: &str) {
    eventually("a lease to end", || {
        let hosts = observer.json("host list");
        hosts.as_array().unwrap().iter().any(|it| it["name"] == name && it["alive"] == false)
    });
}

/// Gives a fleet a target that passes for another maker's.
fn add_foreign(host: &Host, target: &Target) -> vhost_nvme_tests::harness::Proxy {
    let path = path_to(target);
    host.run(&format!("target add {}", target.urls()[0].replace(target.address(), path.address())));
    path
}

#[test]
fn two_hosts_allocating_at_once_never_share_a_chunk() {
    let mut etcd = Etcd::start(3);
    let targets = [(); 3].map(|()| Target::start(Transport::Tcp, "--capacity 12G --metadata 0"));
    let hosts = ["a", "b"].map(|name| join(&etcd, &targets[..2], name, 60));
    let _path = add_foreign(&hosts[0], &targets[2]);
    let create = |nth: usize| {
        hosts[nth % 2]
            .spawn(&format!("volume create v{nth} --size 3G --stripe-group 1 --no-protect"))
    };
    let mut commands: Vec<_> = (0..6).map(create).collect();
    commands.extend(
        hosts
            .iter()
            .map(|host| host.spawn("volume create twin --size 3G --stripe-group 1 --no-protect")),
    );
    assert_eq!(commands.iter_mut().filter_map(|it| it.status().success().then_some(())).count(), 7);
    etcd.kill(0);
    eventually("a new leader", || {
        hosts.iter().all(|it| it.spawn("volume list").status().success())
    });
    (6..10).map(create).collect::<Vec<_>>().into_iter().for_each(|it| drop(it.success()));

    let mut chunks = BTreeSet::new();
    for run in hosts[1]
        .json("volume list")
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|it| it["chunks"].as_array().unwrap())
    {
        let [target, first, count] =
            ["target", "first", "count"].map(|it| run[it].as_u64().unwrap());
        assert!((first..first + count).all(|chunk| chunks.insert((target, chunk))), "{run}");
    }
    assert_eq!(chunks.len(), 33);
    assert!(chunks.iter().any(|&(target, _)| target == 2));
    hosts[0].run("volume create last --size 3G --stripe-group 1 --no-protect");
    hosts[1].refuses("volume create more --size 1G --stripe-group 1 --no-protect", "is full");
}

fn a_paused_host_that_has_lost_its_volume_cannot_write(transport: Transport) {
    let (mut etcd, targets) = (Etcd::start(3), targets::<2>(transport));
    let (mut a, b) = (join(&etcd, &targets, "a", 2), join(&etcd, &targets, "b", 60));
    let (mut old, data) = (attached(&a, "disk"), pattern(1, BLOCK));
    old.write_durably(0, &data);
    b.refuses("volume attach disk --to elsewhere", "can have one writer");
    a.daemon().freeze();
    wait_until_dead(&b, "a");
    b.run("volume detach disk; volume attach disk --to elsewhere");
    let mut new = b.connect("elsewhere");
    assert_same(&new.read(0, 1), &data);
    new.write_durably(0, &pattern(2, BLOCK));

    // With etcd gone it cannot learn of its loss, so only the targets stand in its way.
    (0..3).for_each(|member| etcd.kill(member));
    a.daemon().thaw();
    assert_eq!(old.send(1, Command::blocks(nvm::WRITE, 0, 1), &data).status, Status::WRITE_FAULT);
    assert_eq!(old.try_read(0, 1), Err(Status::UNRECOVERED_READ_ERROR));
    a.daemon().wait_for_log("has given the volume to another host");
    assert_same(&new.read(0, 1), &pattern(2, BLOCK));
    etcd.revive();
    eventually("it to let go", || super::active(&mut old).is_empty());
    a.refuses("volume detach disk", "on host \"b\"");
}

on_both_transports!(a_paused_host_that_has_lost_its_volume_cannot_write);

#[test]
fn losing_etcd_stops_only_changes_and_other_makers_targets() {
    let mut etcd = Etcd::start(3);
    let mut targets = [(); 2].map(|()| Target::start(Transport::Tcp, "--capacity 1G --metadata 0"));
    let mut host = join(&etcd, &targets[..1], "a", 2);
    host.run("volume create ours --size 64M --no-protect; volume attach ours");
    let _path = add_foreign(&host, &targets[1]);
    host.run("volume create theirs --size 64M --no-protect --stripe-group 1; volume attach theirs");
    let [mut ours, mut theirs] = ["ours", "theirs"].map(|name| host.connect(name));
    theirs.write(0, &pattern(1, BLOCK));
    let mut load = Load::new(&ours, 1, 8);
    (0..3).for_each(|member| etcd.kill(member));
    eventually("the lease to near its end", || {
        load.run(&mut ours, 20);
        // A lease this short may have neared its end before, or have done so already.
        let log = host.daemon().log();
        log.rfind("the lease is about to end") > log.rfind("the lease is renewed")
    });
    let buffer = theirs.memory().place(&pattern(2, BLOCK));
    let write = theirs.submit(1, Command::blocks(nvm::WRITE, 0, 1).prp(buffer, 0));
    // Even a reconnection, and a new VMM, need no catalog.
    targets[0].kill();
    targets[0].start_again();
    load.verify(&mut ours);
    drop(ours);
    load.verify(&mut host.connect("ours"));
    host.refuses("volume resize ours 1G", "cannot use etcd");
    eventually("the problem to show", || {
        host.json("status")["problems"]["the catalog"] != Value::Null
    });
    assert!(theirs.pop(1).is_none());

    etcd.revive();
    theirs.wait(1, write).ok();
    assert_same(&theirs.read(0, 1), &pattern(2, BLOCK));
    eventually("all to be well", || host.json("status")["problems"] == serde_json::json!({}));
}

#[test]
fn one_host_grows_drains_and_rekeys_what_another_serves_and_then_forgets_it() {
    let (etcd, targets) = (Etcd::start(1), targets::<3>(Transport::Falcon));
    let (mut a, b) = (join(&etcd, &targets[..2], "a", 60), join(&etcd, &targets[..2], "b", 60));
    let (mut driver, data) = (attached(&a, "disk"), pattern(1, 1 << 20));
    driver.write_durably(0, &data);
    b.refuses("volume scrub disk", "attached on host \"a\"");
    b.refuses("host forget a", "is running");
    b.run(&format!("volume resize disk 3G; target add {}; target drain 0", targets[2].urls()[0]));
    driver.write_durably((3 << 18) - 1, &data[..BLOCK]);
    assert_same(&driver.read(0, 256), &data);

    [&a, &b]
        .iter()
        .for_each(|it| std::fs::write(it.path("new"), "another key for the fleet").unwrap());
    b.run("rekey new");
    a.refuses("volume create more --size 1G", "wrong key");
    a.run("rekey new; volume create more --size 1G");
    a.stop();
    assert_eq!(a.json("volume list").as_array().unwrap().len(), 2);
    b.run("host forget a; volume attach disk");
    assert_same(&b.connect("disk").read(0, 256), &data);
}

#[test]
fn a_host_is_forgotten_with_more_devices_than_etcd_takes_in_one_change() {
    let etcd = Etcd::start(1);
    let [mut a, b] = ["a", "b"].map(|name| join(&etcd, &[], name, 60));
    (0..16).for_each(|nth| drop(a.run(&format!("device create vm{nth}"))));
    a.stop();
    b.run("device create kept; host forget a");
    let count = |what| b.json(what).as_array().unwrap().len();
    assert_eq!([count("device list"), count("host list")], [1, 1]);
}

#[test]
fn a_catalog_restored_from_a_backup_serves_its_volumes() {
    let (mut etcd, targets, data) =
        (Etcd::start(1), targets::<2>(Transport::Tcp), pattern(1, BLOCK));
    let mut hosts = [join(&etcd, &targets, "a", 60), Host::serve(&targets, "")];
    for host in &hosts {
        drop(attached(host, "kept"));
        attached(host, "deleted").write_durably(0, &data);
    }
    etcd.back_up();
    // The daemon may have the file locked, to store the counters of a VMM that has left.
    let backup = "sqlite3 dir/catalog.sqlite '.timeout 60000' '.backup backup'";
    assert!(
        std::process::Command::new("sh")
            .args(["-c", backup])
            .current_dir(hosts[1].path(""))
            .status()
            .unwrap()
            .success()
    );
    for host in &mut hosts {
        host.run("volume detach kept; volume attach kept; volume detach deleted; volume delete deleted --yes");
        host.connect("kept").write_durably(0, &data);
        attached(host, "later").write_durably(0, &data);
        host.stop();
    }
    etcd.restore();
    std::fs::rename(hosts[1].path("backup"), hosts[1].path("dir/catalog.sqlite")).unwrap();
    for host in &mut hosts {
        host.start();
        assert_same(&host.connect("kept").read(0, 1), &data);
        let stale = host.connect("deleted").try_read(0, 1);
        assert_eq!(stale, Err(Status::UNRECOVERED_READ_ERROR), "its chunks are another's now");
    }
}

#[test]
fn etcd_is_reached_over_tls_and_an_empty_one_is_not_taken_for_the_catalog() {
    let etcd = Etcd::start_with_tls();
    let file = |name: &str| etcd.dir().join(name);
    let (endpoints, ca) = (etcd.endpoints(), file("ca.pem"));
    let start = format!(
        "dir = 'dir'\nkey_file = {ca:?}\n[etcd]\nendpoints = {endpoints:?}\nca_file = {ca:?}\n"
    );
    let identity = format!(
        "certificate_file = {:?}\nkey_file = {:?}\n",
        file("client.pem"),
        file("client.key")
    );
    let mut host = Host::new(&[], "");
    let path = host.path("config.toml");
    let configure = |config: &str| std::fs::write(&path, config).unwrap();
    configure(&start);
    assert!(host.with_config("serve").refusal().contains("cannot use etcd"));
    configure(&format!("{start}{identity}"));
    host.start();
    host.refuses("volume create disk", "target add");
    host.stop();
    configure(&format!("{start}{identity}prefix = '/other'"));
    assert!(host.with_config("serve").refusal().contains("does not hold the catalog"));
    configure("dir = 'dir'");
    assert!(host.with_config("serve").refusal().contains("keeps its catalog in etcd"));
}
