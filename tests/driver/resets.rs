//! Resets of every kind, and a VMM that goes away.

use vhost_nvme_tests::driver::spec::register::{AQA, CC, CSTS};
use vhost_nvme_tests::driver::spec::{Status, admin, nvm};
use vhost_nvme_tests::driver::{Command, Device, Doorbells, Driver, Memory};
use vhost_nvme_tests::{assert_same, pattern};

use crate::load::Load;
use crate::queues::wait_until_fetched;
use crate::{BLOCK, BLOCKS, Transport, connected, disk, remote_disk};

fn controller_reset(driver: &mut Driver) {
    driver.disable();
}

fn function_reset(driver: &mut Driver) {
    driver.device.reset_function();
    after_function_reset(driver);
}

fn device_reset(driver: &mut Driver) {
    driver.device.client.reset().unwrap();
    after_function_reset(driver);
}

fn after_function_reset(driver: &mut Driver) {
    driver.wait_for_status(0);
    assert_eq!([driver.device.read32(CC), driver.device.read32(AQA)], [0, 0]);
    driver.device.enable_function();
}

const RESETS: [fn(&mut Driver); 3] = [controller_reset, function_reset, device_reset];

#[test]
fn every_reset_works_under_load() {
    for (flags, doorbells) in [("", Doorbells::Shadow), ("--poll", Doorbells::Mapped)] {
        let disk = disk(flags);
        let mut driver = Driver::connect_with(&disk.socket(), doorbells);
        let mut load = Load::new(&driver, 1, 8);
        let buffer = driver.memory().place(&pattern(1, 32 * BLOCK));
        let list = driver.memory().prp_list(buffer, 32 * BLOCK);
        for reset in RESETS.repeat(3) {
            load.run(&mut driver, 100);
            load.drain(&mut driver);
            for index in 1..=64 {
                let opcode = [nvm::READ, nvm::WRITE][index % 2];
                let command = Command::blocks(opcode, BLOCKS - 32 * index as u64, 32);
                driver.push(1, command.prp(buffer, list));
            }
            driver.ring(1);
            reset(&mut driver);
            driver.bring_up();
        }
        load.verify(&mut driver);
    }
}

fn a_reset_does_not_wait_for_a_frozen_target_whose_late_reply_touches_nothing(
    transport: Transport,
) {
    let (mut targets, disk) = remote_disk(transport);
    let mut driver = disk.connect();
    let data = pattern(1, BLOCK);
    driver.write_durably(0, &data);
    for reset in RESETS {
        targets.iter_mut().for_each(|target| target.process().freeze());
        let buffer = driver.memory().allocate(BLOCK);
        driver.submit(1, Command::blocks(nvm::READ, 0, 1).prp(buffer, 0));
        wait_until_fetched(&mut driver, 1);
        reset(&mut driver);
        driver.bring_up();
        targets.iter_mut().for_each(|target| target.process().thaw());
        assert_same(&driver.read(0, 1), &data);
        assert!(driver.pop(1).is_none());
        assert_same(&driver.memory().read(buffer, BLOCK), &[0; BLOCK]);
    }
}

fn a_write_from_before_a_reset_never_lands_on_a_newer_one(transport: Transport) {
    let (mut targets, disk) = remote_disk(transport);
    let mut driver = disk.connect();
    for round in 0..10 {
        let [old, new] = [0, 1].map(|age| pattern(2 * round + age, 64 * BLOCK));
        let buffer = driver.memory().place(&old);
        let list = driver.memory().prp_list(buffer, old.len());
        targets.iter_mut().for_each(|target| target.process().freeze());
        driver.submit(1, Command::blocks(nvm::WRITE, 1, 64).prp(buffer, list));
        wait_until_fetched(&mut driver, 1);
        driver.disable();
        driver.bring_up();
        let last = driver.memory().place(&new[63 * BLOCK..]);
        let cid = driver.submit(1, Command::blocks(nvm::WRITE, 64, 1).prp(last, 0));
        targets.iter_mut().for_each(|target| target.process().thaw());
        driver.wait(1, cid).ok();
        driver.io(Command::flush()).ok();
        assert_same(&driver.read(64, 1), &new[63 * BLOCK..]);
    }
}

fn a_late_reply_does_not_touch_memory_that_was_unmapped(transport: Transport) {
    let (mut targets, disk) = remote_disk(transport);
    let mut driver = disk.connect();
    driver.write(0, &pattern(1, BLOCK));
    let added = Memory::new(1 << 40, BLOCK);
    driver.device.add_memory(&added);
    targets.iter_mut().for_each(|target| target.process().freeze());
    let read = driver.submit(1, Command::blocks(nvm::READ, 0, 1).prp(added.base(), 0));
    wait_until_fetched(&mut driver, 1);
    driver.device.remove_memory(&added);
    targets.iter_mut().for_each(|target| target.process().thaw());
    assert_eq!(driver.wait(1, read).status, Status::DATA_TRANSFER_ERROR);
    assert_same(&added.read(added.base(), BLOCK), &[0; BLOCK]);
}

#[test]
fn a_shutdown_makes_writes_durable() {
    let (mut disk, mut driver) = connected("");
    let data = pattern(1, 40 * BLOCK);
    driver.write(0, &data);
    driver.shut_down();
    disk.kill();
    disk.start("");
    assert_same(&disk.connect().read(0, 40), &data);
}

#[test]
fn a_controller_that_is_shut_down_leaves_the_shadow_doorbells_alone() {
    let (disk, mut driver) = connected("--memory");
    let pages = driver.memory().allocate(2 * BLOCK);
    driver.admin(Command::new(admin::DOORBELL_BUFFER).prp(pages, pages + BLOCK as u64)).ok();
    driver.shut_down();
    let reused = pattern(1, 2 * BLOCK);
    driver.memory().write(pages, &reused);
    // Event indices are written as the daemon falls asleep, which it does after each of these.
    for _ in 0..10 {
        driver.device.read32(CSTS);
        disk.daemon().wait_until_worker_sleeps();
    }
    assert_same(&driver.memory().read(pages, 2 * BLOCK), &reused);
}

#[test]
fn a_vmm_that_vanishes_under_load_is_replaced() {
    for (flags, doorbells) in [("", Doorbells::Shadow), ("--poll", Doorbells::Mapped)] {
        let disk = disk(flags);
        for round in 0..10 {
            let mut driver = Driver::connect_with(&disk.socket(), doorbells);
            if round > 0 {
                assert_same(&driver.read(0, 8), &pattern(round - 1, 8 * BLOCK));
            }
            driver.write(0, &pattern(round, 8 * BLOCK));
            let buffer = driver.memory().allocate(BLOCK);
            for lba in 100..300 {
                let opcode = [nvm::READ, nvm::WRITE][lba as usize % 2];
                driver.push(1, Command::blocks(opcode, lba, 1).prp(buffer, 0));
            }
            driver.ring(1);
        }
        let mut device = Device::attach(&disk.socket());
        assert_eq!([device.read32(CC), device.read32(CSTS)], [0, 0], "a new VMM finds it reset");
    }
}

on_both_transports!(
    a_reset_does_not_wait_for_a_frozen_target_whose_late_reply_touches_nothing,
    a_write_from_before_a_reset_never_lands_on_a_newer_one,
    a_late_reply_does_not_touch_memory_that_was_unmapped,
);
