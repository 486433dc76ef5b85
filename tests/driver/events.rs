//! Asynchronous events, the bad doorbells that raise them, and Abort.

use vhost_nvme_tests::driver::spec::{Status, admin, cns, controller, feature, log, nvm, smart};
use vhost_nvme_tests::driver::{Command, Doorbells, Driver};
use vhost_nvme_tests::{assert_same, pattern};

use crate::{BLOCK, Transport, connected, disk, remote_disk};

// An event is its log page, its information and its type, a byte each.
const INVALID_DOORBELL_REGISTER: u32 = 0x01_00_00;
const INVALID_DOORBELL_VALUE: u32 = 0x01_01_00;
const TEMPERATURE_THRESHOLD: u32 = 0x02_01_01;

fn request_event(driver: &mut Driver) -> u16 {
    driver.submit(0, Command::new(admin::ASYNC_EVENT))
}

/// The controller takes admin commands in order, so one round trip flushes out what it had to say.
#[track_caller]
fn assert_no_event(driver: &mut Driver) {
    driver.admin(Command::get_feature(feature::ARBITRATION)).ok();
    assert!(driver.pop(0).is_none());
}

fn abort(sq: u16, cid: u16) -> Command {
    Command::new(admin::ABORT).or(10, u32::from(cid) << 16 | u32::from(sq))
}

#[test]
fn event_requests_wait_up_to_the_stated_limit() {
    let (_disk, mut driver) = connected("");
    let limit = controller::AERL.of(&driver.identify(cns::CONTROLLER, 0)) + 1;
    // A reset drops the requests, so the second round has the whole allowance again.
    for _ in 0..2 {
        for _ in 0..limit {
            request_event(&mut driver);
        }
        let extra = driver.admin(Command::new(admin::ASYNC_EVENT));
        assert_eq!(extra.status, Status::ASYNC_EVENT_LIMIT_EXCEEDED);
        assert_no_event(&mut driver);
        driver.disable();
        driver.bring_up();
    }
}

#[test]
fn crossing_the_temperature_threshold_raises_an_event_if_asked_to() {
    let (_disk, mut driver) = connected("");
    let now = smart::TEMPERATURE.of(&driver.smart()) as u32;
    let threshold = |kelvin| Command::set_feature(feature::TEMPERATURE_THRESHOLD, kelvin);
    let request = request_event(&mut driver);
    driver.admin(Command::set_feature(feature::ASYNC_EVENTS, 0)).ok();
    driver.admin(threshold(now - 1)).ok();
    assert_no_event(&mut driver);
    assert_eq!(smart::CRITICAL_WARNING.of(&driver.smart()), 0b10);
    driver.admin(threshold(now + 50)).ok();
    assert_eq!(smart::CRITICAL_WARNING.of(&driver.smart()), 0);

    driver.admin(Command::set_feature(feature::ASYNC_EVENTS, 0b10)).ok();
    driver.admin(threshold(now - 1)).ok();
    assert_eq!(driver.wait(0, request).ok(), TEMPERATURE_THRESHOLD);
}

#[test]
fn an_event_waits_for_a_request_and_masks_its_type_until_the_log_is_read() {
    let (_disk, mut driver) = connected("");
    driver.write_doorbell(Driver::sq_doorbell(9), 1);
    assert_eq!(driver.admin(Command::new(admin::ASYNC_EVENT)).ok(), INVALID_DOORBELL_REGISTER);

    let request = request_event(&mut driver);
    driver.write_doorbell(Driver::cq_doorbell(9), 1);
    assert_no_event(&mut driver);
    let retain_event = 1 << 15;
    driver.receive(0, Command::get_log(log::ERROR, 64).or(10, retain_event), 64).unwrap();
    driver.write_doorbell(Driver::cq_doorbell(9), 2);
    assert_no_event(&mut driver);

    driver.log(log::ERROR, 64);
    driver.write_doorbell(Driver::sq_doorbell(500), 1);
    assert_eq!(driver.wait(0, request).ok(), INVALID_DOORBELL_REGISTER);
}

#[test]
fn a_bad_doorbell_value_raises_an_event_and_halts_only_that_queue() {
    for (flags, doorbells) in
        [("", Doorbells::Trapped), ("", Doorbells::Shadow), ("--poll", Doorbells::Mapped)]
    {
        let disk = disk(flags);
        let mut driver = Driver::connect_with(&disk.socket(), doorbells);
        driver.create_pair(2, 8);
        let request = request_event(&mut driver);
        driver.write_doorbell(Driver::sq_doorbell(2), 8);
        assert_eq!(driver.wait(0, request).ok(), INVALID_DOORBELL_VALUE, "{doorbells:?}");

        driver.submit(2, Command::flush());
        driver.write_durably(0, &pattern(1, BLOCK));
        assert!(driver.pop(2).is_none(), "{doorbells:?}: the queue still runs");
        driver.delete_pair(2);
        driver.create_pair(2, 8);
        driver.run(2, Command::flush()).ok();
    }
}

#[test]
fn a_completion_doorbell_beyond_the_queue_raises_an_event() {
    let (_disk, mut driver) = connected("");
    driver.create_pair(2, 8);
    let request = request_event(&mut driver);
    driver.write_doorbell(Driver::cq_doorbell(2), 8);
    assert_eq!(driver.wait(0, request).ok(), INVALID_DOORBELL_VALUE);
    driver.io(Command::flush()).ok();
}

#[test]
fn abort_says_when_it_found_nothing() {
    let (_disk, mut driver) = connected("");
    let done = driver.io(Command::flush());
    assert_eq!(driver.admin(abort(1, done.cid)).ok() & 1, 1);
    assert_eq!(driver.admin(abort(0, 999)).ok() & 1, 1);
}

#[test]
fn an_event_request_that_abort_leaves_alone_still_reports() {
    let (_disk, mut driver) = connected("");
    let request = request_event(&mut driver);
    assert_eq!(driver.admin(abort(0, request)).ok() & 1, 1);
    driver.write_doorbell(Driver::sq_doorbell(9), 1);
    assert_eq!(driver.wait(0, request).ok(), INVALID_DOORBELL_REGISTER);
}

fn abort_ends_a_read_from_a_frozen_target_whose_late_reply_touches_nothing(transport: Transport) {
    let (mut targets, disk) = remote_disk(transport);
    let mut driver = disk.connect();
    let data = pattern(1, BLOCK);
    driver.write(0, &data);
    targets.iter_mut().for_each(|target| target.process().freeze());

    let buffer = driver.memory().allocate(BLOCK);
    let read = driver.submit(1, Command::blocks(nvm::READ, 0, 1).prp(buffer, 0));
    crate::queues::wait_until_fetched(&mut driver, 1);
    assert_eq!(driver.admin(abort(1, read)).ok() & 1, 0);
    assert_eq!(driver.wait(1, read).status, Status::ABORTED_BY_REQUEST);

    targets.iter_mut().for_each(|target| target.process().thaw());
    assert_same(&driver.read(0, 1), &data);
    assert_same(&driver.memory().read(buffer, BLOCK), &[0; BLOCK]);
}

on_both_transports!(abort_ends_a_read_from_a_frozen_target_whose_late_reply_touches_nothing,);
