//! The ways out when a target is gone for good.

use std::fs;

use serde_json::json;
use vhost_nvme_tests::driver::Command;
use vhost_nvme_tests::driver::spec::{Status, nvm};
use vhost_nvme_tests::harness::{Fate, Host, Proxy, Transport, eventually};
use vhost_nvme_tests::{assert_same, pattern};

use super::salvage::salvaged;
use super::{attached, exported, image, targets};
use crate::BLOCK;

fn availability(host: &Host) -> String {
    let volume = &host.json("status")["volumes"][0];
    assert_eq!(volume["state"], "ready", "the first release's commands know no new state");
    volume["availability"].as_str().unwrap().to_owned()
}

#[test]
fn a_volume_is_not_called_ready_while_a_target_is_away() {
    let mut targets = targets::<2>(Transport::Tcp);
    let mut host = Host::serve(&targets, "");
    let _driver = attached(&host, "disk");
    targets[1].kill();
    eventually("the loss to show", || availability(&host) == "unavailable");
    targets[1].start_again();
    eventually("the return to show", || availability(&host) == "available");
    host.run("volume detach disk");
    targets[1].kill();
    eventually("the loss to show with no guest", || availability(&host) == "unavailable");
    host.stop();
    assert!(host.run("volume list").contains("unavailable"));
    assert_eq!(host.json("target list")[1]["condition"], "unreachable");
}

fn a_lost_target_fails_its_own_blocks_at_once_and_goes_with_its_last_volume(transport: Transport) {
    let mut targets = targets::<2>(transport);
    let (mut host, data) = (Host::serve(&targets, ""), pattern(1, 1 << 20));
    let mut driver = attached(&host, "disk");
    driver.write(0, &data);
    driver.io(Command::flush()).ok();
    host.refuses("target remove 0 --lost --yes", "answers");
    targets[0].kill();
    let buffer = driver.memory().place(&data[..BLOCK]);
    let stuck = driver.submit(1, Command::blocks(nvm::WRITE, 0, 1).prp(buffer, 0));
    host.refuses("target remove 0", "--lost");
    host.refuses("target remove 0 --lost", "nothing was removed");
    host.refuses("target drain 0", "target remove 0 --lost");
    assert!(host.run("target remove 0 --lost --yes").contains("lost blocks: disk."));
    assert_eq!(driver.wait(1, stuck).status, Status::WRITE_FAULT);
    assert_eq!(availability(&host), "incomplete");
    assert_eq!(host.json("target list").as_array().unwrap().len(), 1);

    host.stop();
    host.start();
    let mut driver = host.connect("disk");
    assert_eq!(driver.try_read(0, 1), Err(Status::UNRECOVERED_READ_ERROR));
    driver.write(64, &data[64 * BLOCK..][..BLOCK]);
    driver.io(Command::flush()).ok();
    host.run("volume detach disk");
    let export = host.spawn("volume export disk out --skip-damaged");
    assert_eq!(salvaged(&host, export, &data), [[0, 64, 128, 128, 0]]);
    host.run("volume delete disk --yes; volume create all --size 4G");
    assert_eq!(host.json("status")["problems"], json!({}));
}

on_both_transports!(a_lost_target_fails_its_own_blocks_at_once_and_goes_with_its_last_volume);

#[test]
fn a_lost_target_that_turns_up_is_taken_back() {
    let mut targets = targets::<2>(Transport::Tcp);
    let (host, data) = (Host::serve(&targets, ""), pattern(1, 1 << 20));
    let mut driver = attached(&host, "disk");
    driver.write(0, &data);
    targets[0].kill();
    assert_eq!(host.request("POST /v1/targets/0/lost", ""), (200, json!({ "volumes": ["disk"] })));
    assert_eq!(driver.io(Command::flush()).status, Status::WRITE_FAULT);
    targets[0].start_again();
    host.run(&format!("target add {}", targets[0].urls()[0]));
    eventually("the device to have it again", || driver.try_read(0, 1).is_ok());
    driver.io(Command::flush()).ok();
    assert_same(&driver.read(0, 256), &data);
}

#[test]
fn a_target_that_is_taken_back_frees_the_chunks_of_volumes_deleted_meanwhile() {
    let mut targets = targets::<1>(Transport::Tcp);
    let host = Host::serve(&targets, "");
    host.run("volume create kept --size 1G; volume create deleted --size 3G");
    targets[0].kill();
    host.run("target remove 0 --lost --yes; volume delete deleted --yes");
    assert_eq!(host.json("status")["problems"], json!({}));
    targets[0].start_again();
    host.run(&format!("target add {}", targets[0].urls()[0]));
    eventually("the chunks to be freed", || host.json("target list")[0]["allocated"] == 1 << 30);
    host.run("volume create new --size 3G");
}

#[test]
fn one_of_a_directorys_own_targets_is_taken_back_when_its_store_turns_up() {
    let mut host = Host::serve(&[], "");
    let bytes = image(&host, "in", 1);
    host.run("volume import disk in");
    host.stop();
    fs::rename(host.path("dir/targets/0"), host.path("away")).unwrap();
    host.run("target remove 0 --lost --yes");
    fs::rename(host.path("away"), host.path("dir/targets/0")).unwrap();
    host.start();
    assert_same(&exported(&host, "disk"), &bytes);
}

#[test]
fn a_directory_that_has_lost_one_of_its_own_targets_serves_again() {
    let mut host = Host::serve(&[], "");
    let bytes = image(&host, "in", 1);
    host.run("volume import disk in");
    host.stop();
    fs::remove_dir_all(host.path("dir/targets/0")).unwrap();
    assert!(host.with_config("serve").refusal().contains("target remove 0 --lost"));
    host.refuses("target remove 1 --lost --yes", "answers");
    host.run("target remove 0 --lost --yes");
    host.start();
    salvaged(&host, host.spawn("volume export disk out --skip-damaged"), &bytes);
    host.run("volume delete disk --yes; volume import disk in");
    assert_same(&exported(&host, "disk"), &bytes);
}

#[test]
fn a_drain_whose_target_dies_under_a_guest_obeys_cancel() {
    let mut targets = targets::<2>(Transport::Tcp);
    let (host, data) = (Host::serve(&targets[..1], ""), pattern(1, 8 << 20));
    let path = Proxy::start(targets[0].address());
    let url = targets[0].urls()[0].replace(targets[0].address(), path.address());
    let mut driver = attached(&host, "disk");
    driver.write_durably(0, &data);
    host.run(&format!("target add {url} {}", targets[1].urls()[0]));
    let seen = path.record(|pdu| if pdu.is_io(2) { Fate::Strand } else { Fate::Pass });
    let drain = host.spawn("target drain 0");
    eventually("the copy to begin", || seen.lock().unwrap().iter().any(|it| it.is_io(2)));
    targets[0].kill();
    let buffer = driver.memory().place(&data[..BLOCK]);
    let stuck = driver.submit(1, Command::blocks(nvm::READ, 0, 1).prp(buffer, 0));
    host.run("target drain 0 --cancel");
    assert!(drain.refusal().contains("the drain has"));
    eventually("the new chunk to be freed", || host.json("target list")[1]["allocated"] == 0);

    path.meddle(|_| Fate::Pass);
    path.mend();
    targets[0].start_again();
    driver.wait(1, stuck).ok();
    assert_same(&driver.read(0, 2048), &data);
}

#[test]
fn a_drain_that_runs_without_a_daemon_obeys_cancel() {
    let mut targets = targets::<2>(Transport::Tcp);
    let mut host = Host::serve(&targets, "");
    host.run("volume create disk --size 64M");
    host.stop();
    targets[0].process().freeze();
    let drain = host.spawn("target drain 0");
    eventually("the drain to begin", || {
        host.path("dir/api.sock").exists()
            && host.run("metrics").contains("draining{target=\"0\"} 1")
    });
    host.run("target drain 0 --cancel");
    assert!(drain.refusal().contains("has been cancelled"));
}
