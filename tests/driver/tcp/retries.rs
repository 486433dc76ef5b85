//! A target that fails a command for a moment, fails it for good, or never answers it.

use vhost_nvme_tests::driver::Command;
use vhost_nvme_tests::driver::spec::{Status, nvm};
use vhost_nvme_tests::harness::{Fate, Pdu, Proxy};
use vhost_nvme_tests::{assert_same, pattern};

use super::foreign::{DNR, path_to, refuse};
use super::{target, through};
use crate::{BLOCK, disk};

const INTERNAL_ERROR: u16 = 0x06;
const NAMESPACE_NOT_READY: u16 = 0x82;
const RESERVATION_CONFLICT: u16 = 0x83;

#[test]
fn a_failure_without_dnr_is_retried_unseen() {
    let target = target("");
    let proxy = Proxy::start(target.address());
    // The first read is the one by which `up` looks at a new target.
    refuse(&proxy, nvm::READ, NAMESPACE_NOT_READY, 3);
    let disk = disk(&through(&target, &[&proxy]));
    let (mut driver, data) = (disk.connect(), pattern(1, BLOCK));
    refuse(&proxy, nvm::WRITE, NAMESPACE_NOT_READY, 9);
    driver.write(3, &data);
    refuse(&proxy, nvm::FLUSH, INTERNAL_ERROR, 2);
    driver.io(Command::flush()).ok();
    refuse(&proxy, nvm::READ, Status::UNRECOVERED_READ_ERROR.0, 4);
    assert_same(&driver.read(3, 1), &data);
    assert!(!disk.daemon().log().contains("ERROR"));
}

#[test]
fn the_guest_gets_the_targets_own_status_and_dnr() {
    let target = target("");
    let proxy = Proxy::start(target.address());
    let disk = disk(&through(&target, &[&proxy]));
    let (mut driver, data) = (disk.connect(), pattern(1, BLOCK));
    let write = Command::blocks(nvm::WRITE, 3, 1);

    refuse(&proxy, nvm::WRITE, RESERVATION_CONFLICT | DNR, 1);
    let completion = driver.send(1, write, &data);
    assert_eq!((completion.status, completion.do_not_retry), (Status(RESERVATION_CONFLICT), true));
    refuse(&proxy, nvm::READ, INTERNAL_ERROR | DNR, 1);
    assert_eq!(driver.try_read(3, 1), Err(Status(INTERNAL_ERROR)));

    refuse(&proxy, nvm::WRITE, NAMESPACE_NOT_READY, usize::MAX);
    let completion = driver.send(1, write, &data);
    assert_eq!((completion.status, completion.do_not_retry), (Status(NAMESPACE_NOT_READY), false));

    // Linux would take this one for a disk that needs no flush.
    refuse(&proxy, nvm::FLUSH, Status::INVALID_OPCODE.0 | DNR, 1);
    driver.write(3, &data);
    assert_eq!(driver.io(Command::flush()).status, Status::WRITE_FAULT);
}

#[test]
fn a_write_is_sent_again_if_the_flush_that_was_to_cover_it_fails() {
    let target = target("--metadata 0");
    let proxy = path_to(&target);
    let disk = disk(&format!("--no-protect {}", through(&target, &[&proxy])));
    let mut driver = disk.connect();
    driver.write(3, &pattern(1, BLOCK));
    let (mut flush, mut has_failed) = (None, false);
    let seen = proxy.record(move |pdu| {
        if pdu.is_io(nvm::FLUSH) && !has_failed {
            (flush, has_failed) = (Some(pdu.connection), true);
        } else if pdu.kind() == Pdu::CAPSULE_RESP && flush == Some(pdu.connection) {
            flush = None;
            pdu.bytes[22..24].copy_from_slice(&(INTERNAL_ERROR << 1).to_le_bytes());
        }
        Fate::Pass
    });
    driver.write(3, &pattern(2, BLOCK));
    let seen = seen.lock().unwrap();
    let count = |opcode| seen.iter().filter(|pdu| pdu.is_io(opcode)).count();
    assert_eq!([count(nvm::WRITE), count(nvm::FLUSH)], [2, 2]);
}

#[test]
fn a_command_whose_completion_is_lost_is_sent_on_a_new_connection() {
    let target = target("");
    let proxy = Proxy::start(target.address());
    let disk = disk(&through(&target, &[&proxy]));
    let (mut driver, data) = (disk.connect(), pattern(1, BLOCK));
    driver.write(3, &pattern(2, BLOCK));
    let (mut write, mut is_lost) = (None, false);
    proxy.meddle(move |pdu| {
        if pdu.is_io(nvm::WRITE) {
            write = Some(pdu.connection);
        } else if pdu.kind() == Pdu::CAPSULE_RESP && write == Some(pdu.connection) && !is_lost {
            is_lost = true;
            return Fate::Lose;
        }
        Fate::Pass
    });
    driver.write(3, &data);
    disk.daemon().wait_for_log("a command had no answer for 8 s");
    assert_same(&driver.read(3, 1), &data);
}
