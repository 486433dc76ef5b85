//! Discards on other makers' targets, which need not honour a deallocation.

use std::sync::{Arc, Mutex};

use vhost_nvme_tests::driver::spec::{Status, nvm};
use vhost_nvme_tests::harness::{Pdu, Proxy};
use vhost_nvme_tests::{assert_same, pattern};

use super::foreign::{DNR, assert_flushed, disguise, refuse, without_deac};
use super::{target, through};
use crate::{BLOCK, disk};

#[test]
fn a_discard_is_zeroed_and_then_deallocated_if_that_leaves_zeros() {
    let target = target("--metadata 0");
    let proxy = Proxy::start(target.address());
    let seen = proxy.record(|pdu| without_deac(pdu, 1));
    let disk = disk(&format!("--no-protect {}", through(&target, &[&proxy])));
    let mut driver = disk.connect();
    let data = pattern(1, 8 * BLOCK);
    driver.write(0, &data);
    seen.lock().unwrap().clear();
    driver.deallocate(&[(2, 5)]).ok();
    let mut pdus = seen.lock().unwrap().clone();
    assert_eq!(assert_flushed(&pdus), [2, 1]);
    let hint = pdus.iter_mut().find(|pdu| pdu.is_io(nvm::DATASET_MANAGEMENT)).unwrap();
    assert_eq!(hint.data(), (2u128 << 64 | 5 << 32).to_le_bytes());

    refuse(&proxy, nvm::DATASET_MANAGEMENT, Status::INVALID_FIELD.0 | DNR, 1);
    driver.deallocate(&[(0, 2)]).ok();
    assert_same(&driver.read(0, 8), &[&[0; 7 * BLOCK], &data[7 * BLOCK..]].concat());
}

/// Plays a target that has Compare, and does not say what deallocated blocks read as. Each Compare
/// ends with the status in `verdict`.
fn like_spdk(proxy: &Proxy, verdict: Arc<Mutex<Status>>) -> Arc<Mutex<Vec<Pdu>>> {
    proxy.record(move |pdu| {
        // The real target has no Compare.
        let is_refusal =
            pdu.kind() == Pdu::CAPSULE_RESP && pdu.bytes[22] >> 1 == Status::INVALID_OPCODE.0 as u8;
        if is_refusal {
            pdu.bytes[22..24].copy_from_slice(&(verdict.lock().unwrap().0 << 1).to_le_bytes());
        }
        disguise(pdu, |controller| controller[520] |= 1); // ONCS
        without_deac(pdu, 0)
    })
}

/// The opcode and the first LBA of each I/O command since the last call, or 0 if it has no LBA.
fn take_commands(seen: &Mutex<Vec<Pdu>>) -> Vec<(u8, u8)> {
    let seen = std::mem::take(&mut *seen.lock().unwrap());
    let commands = seen.iter().filter(|pdu| pdu.is_io(pdu.bytes[8]));
    commands.map(|pdu| (pdu.bytes[8], pdu.bytes[48])).collect()
}

#[test]
fn a_deallocation_is_checked_where_nothing_is_promised_and_undone_if_it_leaves_no_zeros() {
    let target = target("--metadata 0");
    let proxy = Proxy::start(target.address());
    let verdict = Arc::new(Mutex::new(Status::SUCCESS));
    let seen = like_spdk(&proxy, verdict.clone());
    let disk = disk(&format!("--no-protect {}", through(&target, &[&proxy])));
    let mut driver = disk.connect();
    driver.write(0, &pattern(1, 8 * BLOCK));
    take_commands(&seen);
    let [zero, deallocate, check, flush] =
        [(nvm::WRITE_ZEROES, 2), (nvm::DATASET_MANAGEMENT, 0), (nvm::COMPARE, 4), (nvm::FLUSH, 0)];

    driver.deallocate(&[(2, 5)]).ok();
    assert_eq!(take_commands(&seen), [zero, deallocate, check, flush]);

    *verdict.lock().unwrap() = Status::COMPARE_FAILURE;
    driver.deallocate(&[(2, 5)]).ok();
    assert_eq!(take_commands(&seen), [zero, deallocate, check, zero, flush]);
    disk.daemon().wait_for_log("discards will only zero them");
    driver.deallocate(&[(2, 5)]).ok();
    assert_eq!(take_commands(&seen), [zero, flush]);
}
