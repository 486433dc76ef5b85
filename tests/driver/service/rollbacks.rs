//! Targets that come back from an older copy of their directory.

use serde_json::json;
use tempfile::TempDir;
use vhost_nvme_tests::driver::Command;
use vhost_nvme_tests::driver::spec::Status;
use vhost_nvme_tests::harness::{Host, Target, Transport, eventually, sql};
use vhost_nvme_tests::{assert_same, pattern};

use super::{attached, read_block, targets, write_block};
use crate::BLOCK;

const OLDER: &str = "is an older copy of itself";
/// With two targets, the first block of the second.
const SECOND_STRIPE: u64 = 64;

fn back_up_while_stopped(target: &mut Target) -> TempDir {
    target.stop();
    let backup = target.back_up();
    target.start_again();
    backup
}

fn an_older_copy_fails_io_until_it_is_accepted(transport: Transport) {
    let mut targets = targets::<2>(transport);
    let host = Host::serve(&targets, "");
    let (mut driver, old, new) = (attached(&host, "disk"), pattern(1, BLOCK), pattern(2, BLOCK));
    driver.write_durably(0, &old);
    let backup = back_up_while_stopped(&mut targets[0]);
    driver.write_durably(0, &new);
    driver.write_durably(SECOND_STRIPE, &new);
    driver.write(1, &new);
    targets[0].restore(&backup);

    assert_eq!(driver.try_read(0, 1), Err(Status::UNRECOVERED_READ_ERROR));
    assert_eq!(write_block(&mut driver, 1, &new), Status::WRITE_FAULT);
    assert_eq!(driver.io(Command::flush()).status, Status::WRITE_FAULT);
    assert_same(&driver.read(SECOND_STRIPE, 1), &new);
    host.refuses("volume scrub disk", OLDER);
    host.refuses("target drain 0", OLDER);
    host.run("target drain 0 --cancel");
    let status = host.json("status");
    assert_eq!([0, 1].map(|it| status["targets"][it]["rolled_back"] == true), [true, false]);
    assert!(host.run("status").contains("vhost-nvme target accept-rollback 0"));

    host.refuses("target accept-rollback 0", "add --yes");
    host.refuses("target accept-rollback 0 --yes", "stop the VMM");
    drop(driver);
    eventually("the VMM to be gone", || host.json("status")["devices"][0]["has_vmm"] == false);
    assert!(host.run("target accept-rollback 0 --yes").contains("Volume disk has its older"));
    assert_eq!(host.json("status")["targets"][0]["rolled_back"], false);
    let mut driver = host.connect("disk");
    assert_same(&driver.read(0, 1), &old);
    driver.write_durably(0, &new);
    targets[0].kill();
    targets[0].start_again();
    assert_same(&driver.read(0, 1), &new);
    host.run("volume scrub disk");
}

on_both_transports!(an_older_copy_fails_io_until_it_is_accepted);

#[test]
fn an_older_copy_is_noticed_with_no_daemon_and_the_latest_can_be_put_back() {
    let mut targets = targets::<1>(Transport::Tcp);
    let mut host = Host::serve(&targets, "");
    host.run("volume create disk --size 64M");
    let blank = back_up_while_stopped(&mut targets[0]);
    host.run("volume attach disk");
    host.connect("disk").write_durably(0, &pattern(1, BLOCK));
    host.stop();
    let latest = back_up_while_stopped(&mut targets[0]);

    // It has no written block, so only asking it finds the loss. It must not catch up by that.
    targets[0].restore(&blank);
    for _ in 0..3 {
        host.refuses("volume export disk out", OLDER);
    }
    assert_eq!(host.json("status")["targets"][0]["rolled_back"], true);

    targets[0].restore(&latest);
    host.start();
    assert_same(&host.connect("disk").read(0, 1), &pattern(1, BLOCK));
    assert_eq!(host.json("status")["problems"], json!({}));
}

#[test]
fn a_snapshot_of_a_running_target_is_noticed_too() {
    let mut targets = targets::<1>(Transport::Tcp);
    let host = Host::serve(&targets, "");
    let mut driver = attached(&host, "disk");
    assert_same(&driver.read(0, 1), &[0; BLOCK]);
    // Each attachment has the catalog take all the stamps that the daemon has been told.
    host.run("volume create other --size 64M; device create idle");
    let stamp = || {
        host.run("volume attach other --to idle; volume detach other");
        let query = "SELECT value ->> '$.stamps[0].count' FROM records WHERE key = 'volumes/disk'";
        sql(&host.path("dir/catalog.sqlite"), query).trim().parse().unwrap_or(0u64)
    };
    eventually("the first stamp", || stamp() > 0);
    let first = stamp();

    targets[0].process().freeze();
    let snapshot = targets[0].back_up();
    targets[0].process().thaw();
    driver.write_durably(0, &pattern(1, BLOCK));
    eventually("another stamp", || stamp() > first);
    targets[0].restore(&snapshot);
    assert_eq!(read_block(&mut driver, 1), Err(Status::UNRECOVERED_READ_ERROR));
}

#[test]
fn a_snapshot_is_noticed_if_the_writer_ended_straight_after_its_next_write() {
    for is_detached in [false, true] {
        let mut targets = targets::<1>(Transport::Tcp);
        let mut host = Host::serve(&targets, "");
        let mut driver = attached(&host, "disk");
        assert_same(&driver.read(0, 1), &[0; BLOCK]);
        targets[0].process().freeze();
        let snapshot = targets[0].back_up();
        targets[0].process().thaw();
        driver.write_durably(0, &pattern(1, BLOCK));
        if is_detached {
            host.run("volume detach disk");
        }
        host.stop();
        targets[0].restore(&snapshot);
        host.refuses("volume scrub disk", OLDER);
    }
}

#[test]
fn a_volume_that_is_younger_than_the_copy_is_named() {
    let mut targets = targets::<1>(Transport::Tcp);
    let host = Host::serve(&targets, "");
    let backup = back_up_while_stopped(&mut targets[0]);
    host.run("volume create disk --size 64M");
    targets[0].restore(&backup);
    assert!(host.run("target accept-rollback 0 --yes").contains("Volume disk has chunks that"));
    assert!(host.run("status").contains("it lacks chunks of volume disk"));
    host.run("volume delete disk --yes");
    assert_eq!(host.json("status")["problems"], json!({}));
}
