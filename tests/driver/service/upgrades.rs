//! `upgrade`, while jobs run or a target is away.

use std::fs;

use serde_json::Value;
use vhost_nvme_tests::driver::spec::nvm;
use vhost_nvme_tests::driver::{Command, Driver};
use vhost_nvme_tests::harness::{Host, Target, Transport, eventually};
use vhost_nvme_tests::{assert_same, pattern};

use super::{attached, targets};
use crate::BLOCK;
use crate::load::Load;

#[test]
fn an_upgrade_during_a_drain_in_the_background_fails_no_request() {
    let targets = [(); 2].map(|()| Target::start(Transport::Tcp, "--capacity 8G"));
    let host = Host::serve(&targets[..1], "");
    let mut guests = ["a", "b", "c", "d", "e", "f"].map(|name| {
        let mut driver = attached(&host, name);
        driver.write(8192, &pattern(1, 8 << 20));
        (Load::new(&driver, 1, 4), driver)
    });
    let field = |list: &str, name: &str| -> Vec<Value> {
        let list = host.json(&format!("{list} list"));
        list.as_array().unwrap().iter().map(|it| it[name].clone()).collect()
    };
    let is_over = || field("target", "draining").len() == 1;
    for [from, to] in [[0, 1], [1, 0]] {
        host.run(&format!("target add {}", targets[to].urls()[0]));
        let mut drain = host.spawn(&format!("target drain {}", targets[from].urls()[0]));
        eventually("the drain", || is_over() || field("target", "draining").contains(&true.into()));
        // This ends the drain's job, and each new worker then carries it on unasked.
        host.run("upgrade");
        drain.status();
        while !is_over() {
            let before = field("volume", "chunks");
            eventually("a volume to move", || is_over() || field("volume", "chunks") != before);
            let mut upgrade = host.spawn("upgrade");
            while !upgrade.has_ended() {
                guests.iter_mut().for_each(|(load, driver)| load.run(driver, 4));
            }
            upgrade.success();
        }
    }
    guests.iter_mut().for_each(|(load, driver)| load.verify(driver));
}

#[test]
fn a_device_waits_for_a_volume_that_a_job_took_while_it_was_not_running() {
    let mut targets = targets::<1>(Transport::Tcp);
    let (mut host, data) = (Host::serve(&targets, ""), pattern(1, BLOCK));
    let (folder, socket) = (host.path("sockets"), host.path("sockets/disk.sock"));
    fs::create_dir(&folder).unwrap();
    host.run(&format!(
        "volume create disk --size 64M; volume attach disk --socket {}",
        socket.display()
    ));
    Driver::connect(&socket).write_durably(0, &data);
    host.stop();
    fs::remove_dir_all(&folder).unwrap();
    host.start();

    targets[0].process().freeze();
    let scrub = host.spawn("volume scrub disk");
    eventually("the scrub to have the volume", || {
        host.json("status")["jobs"][0]["total"].as_u64().is_some_and(|total| total > 0)
    });
    fs::create_dir(&folder).unwrap();
    eventually("the device to start", || socket.exists());
    std::thread::scope(|scope| {
        let guest = scope.spawn(|| Driver::connect(&socket).read(0, 1));
        eventually("the guest to wait", || {
            guest.is_finished() || host.daemon().log().contains("I/O waits")
        });
        targets[0].process().thaw();
        assert_same(&guest.join().unwrap(), &data);
    });
    scrub.success();
}

#[test]
fn other_guests_are_served_while_an_upgrade_waits_for_a_target_that_is_away() {
    let mut targets = targets::<2>(Transport::Tcp);
    let (mut host, data) = (Host::serve(&targets, ""), pattern(1, BLOCK));
    let [mut stuck, mut other] = ["stuck", "other"].map(|name| {
        host.run(&format!(
            "volume create {name} --size 64M --stripe-group 1; volume attach {name}"
        ));
        host.connect(name)
    });
    let target_of = |name| host.json(&format!("volume show {name}"))["chunks"][0]["target"].clone();
    assert_eq!([target_of("stuck"), target_of("other")], [0, 1]);
    stuck.write(0, &data);
    targets[0].process().freeze();
    let buffer = stuck.memory().allocate(BLOCK);
    let read = stuck.submit(1, Command::blocks(nvm::READ, 0, 1).prp(buffer, 0));

    let (worker, mut upgrade) = (host.daemon().worker(), host.spawn("upgrade"));
    eventually("the worker to begin to stop", || !host.path("dir/api.sock").exists());
    other.write_durably(0, &data);
    assert_same(&other.read(0, 1), &data);
    assert_eq!(host.daemon().worker(), worker, "the other guest waited for the upgrade");
    assert!(upgrade.status().success());
    assert_same(&other.read(0, 1), &data);

    targets[0].process().thaw();
    stuck.wait(1, read).ok();
    assert_same(&stuck.memory().read(buffer, BLOCK), &data);
    stuck.io(Command::flush()).ok();
}
