//! A detach takes the volume that was meant, and succeeds only if that is flushed.

use rustix::process::Signal;
use vhost_nvme_tests::driver::Command;
use vhost_nvme_tests::driver::spec::{Status, nvm};
use vhost_nvme_tests::harness::{Host, Transport, eventually};
use vhost_nvme_tests::{assert_same, pattern};

use super::{active, attached, read_block, targets, write_block};
use crate::BLOCK;

fn is_attached(host: &Host) -> bool {
    !host.json("volume show disk")["attached"].is_null()
}

#[test]
fn a_repeated_detach_leaves_the_volume_with_its_next_guest() {
    let mut host = Host::serve(&[], "");
    host.run("volume create disk --size 64M; volume attach disk --to one");
    let detach = |host: &Host, body| host.request("POST /v1/volumes/disk/detach", body).0;
    assert_eq!(detach(&host, r#"{"device":"one"}"#), 200);
    host.run("volume attach disk --to two");
    assert_eq!(detach(&host, r#"{"device":"one"}"#), 409);
    assert_eq!(detach(&host, r#"{"from":"one"}"#), 409);
    assert_eq!(detach(&host, "null"), 200, "earlier releases' commands send that");
    host.run("volume attach disk --to two");
    host.stop();
    host.refuses("volume detach disk --from one --force", "device \"two\", not \"one\"");
    host.run("volume detach disk --from two");
}

#[test]
fn a_detach_fails_if_a_target_has_lost_writes_unless_it_is_forced() {
    let mut targets = targets::<1>(Transport::Tcp);
    let host = Host::serve(&targets, "");
    let mut driver = attached(&host, "disk");
    driver.write(0, &pattern(1, BLOCK));
    targets[0].cut_power();
    host.refuses("volume detach disk", "has lost writes");
    assert_eq!(active(&mut driver), [1]);
    assert!(host.run("volume detach disk --force").contains("may be lost"));
    assert!(active(&mut driver).is_empty());
}

#[test]
fn a_detach_without_a_daemon_flushes_what_a_killed_one_left() {
    let mut targets = targets::<1>(Transport::Tcp);
    let mut host = Host::serve(&targets, "");
    let mut driver = attached(&host, "disk");
    driver.write(0, &pattern(1, BLOCK));
    host.kill();
    targets[0].kill();
    host.refuses("volume detach disk", "cannot be flushed");
    assert!(is_attached(&host));
    targets[0].start_again();
    assert_eq!(host.run("volume detach disk"), "");
}

#[test]
fn a_guest_goes_on_after_a_detach_is_cancelled() {
    let mut targets = targets::<2>(Transport::Tcp);
    let (host, data) = (Host::serve(&targets, ""), pattern(1, BLOCK));
    let mut driver = attached(&host, "disk");
    driver.write(0, &data);
    targets[0].kill();
    let mut detach = host.spawn("volume detach disk");
    eventually("the detach to have the volume", || {
        let mut export = host.spawn("volume export disk out");
        export.status();
        if detach.has_ended() {
            // The export had the volume first.
            detach.status();
            detach = host.spawn("volume detach disk");
        }
        export.log().contains("or detached")
    });
    detach.signal_if_running(Signal::INT);
    assert!(!detach.status().success());
    driver.write(64, &data);
    targets[0].start_again();
    driver.io(Command::flush()).ok();
    assert_same(&driver.read(0, 1), &data);
}

fn a_forced_detach_ends_commands_that_a_frozen_target_has(transport: Transport) {
    let mut targets = targets::<2>(transport);
    let (host, old, new) = (Host::serve(&targets, ""), pattern(1, BLOCK), pattern(2, BLOCK));
    let mut driver = attached(&host, "disk");
    driver.write(0, &old);
    targets[0].process().freeze();
    let buffer = driver.memory().place(&old);
    let stuck = driver.submit(1, Command::blocks(nvm::WRITE, 0, 1).prp(buffer, 0));
    driver.create_pair(2, 8);
    driver.send(2, Command::blocks(nvm::WRITE, 64, 1), &old).ok();
    assert!(host.run("volume detach disk --force").contains("may be lost"));
    assert_ne!(driver.wait(1, stuck).status, Status::SUCCESS);
    assert!(!is_attached(&host));

    host.run("volume attach disk --to next");
    let mut next = host.connect("next");
    targets[0].process().thaw();
    assert_eq!(write_block(&mut next, 1, &new), Status::SUCCESS);
    assert_eq!(read_block(&mut next, 1), Ok(new));
    assert_same(&next.read(64, 1), &old);
}

on_both_transports!(a_forced_detach_ends_commands_that_a_frozen_target_has);
