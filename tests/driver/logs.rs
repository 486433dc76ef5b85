//! The mandatory log pages.

use vhost_nvme_tests::driver::spec::{
    Status, cns, controller, error_entry, firmware_slots, log, nvm, smart,
};
use vhost_nvme_tests::driver::{Command, Driver};
use vhost_nvme_tests::pattern;

use crate::{BLOCK, BLOCKS, connected};

fn traffic(driver: &mut Driver) -> [u64; 4] {
    let page = driver.smart();
    [smart::WRITES, smart::UNITS_WRITTEN, smart::READS, smart::UNITS_READ].map(|f| f.of(&page))
}

#[test]
fn smart_counts_commands_and_data_across_restarts() {
    let (mut disk, mut driver) = connected("");
    assert_eq!(traffic(&mut driver), [0; 4]);
    // A data unit is 1,000 sectors of 512 bytes, rounded up: 125 of these blocks.
    driver.write(0, &pattern(1, 250 * BLOCK));
    assert_eq!(traffic(&mut driver), [4, 2, 0, 0]);
    driver.write(0, &pattern(1, BLOCK));
    driver.read(0, 126);
    assert_eq!(traffic(&mut driver), [5, 3, 2, 2]);

    driver.disable();
    driver.bring_up();
    assert_eq!(traffic(&mut driver), [5, 3, 2, 2]);
    driver.shut_down();
    disk.restart();
    let mut driver = disk.connect();
    assert_eq!(traffic(&mut driver), [5, 3, 2, 2]);
    driver.send(1, Command::blocks(nvm::COMPARE, 0, 1), &pattern(1, BLOCK)).ok();
    assert_eq!(traffic(&mut driver), [5, 3, 3, 2], "Compare counts as a read");
}

#[test]
fn smart_counts_power_cycles_and_unsafe_shutdowns() {
    let (mut disk, mut driver) = connected("");
    let power = |driver: &mut Driver| {
        let page = driver.smart();
        assert_eq!(smart::CRITICAL_WARNING.of(&page), 0);
        [smart::POWER_CYCLES.of(&page), smart::UNSAFE_SHUTDOWNS.of(&page)]
    };
    assert_eq!(power(&mut driver), [1, 0]);
    driver.shut_down();
    disk.restart();

    let mut driver = disk.connect();
    assert_eq!(power(&mut driver), [2, 0]);
    drop(driver);
    assert_eq!(power(&mut disk.connect()), [3, 1]);
    disk.restart();
    assert_eq!(power(&mut disk.connect()), [4, 2]);
}

#[test]
fn the_error_log_holds_the_newest_errors_first() {
    let (mut disk, mut driver) = connected("");
    let capacity = controller::ELPE.of(&driver.identify(cns::CONTROLLER, 0)) + 1;
    let length = 64 * capacity as usize;
    assert!(driver.log(log::ERROR, length).iter().all(|byte| *byte == 0));

    let total = capacity + 3;
    let failures: Vec<_> = (0..total)
        .map(|index| driver.io(Command::blocks(nvm::VERIFY, BLOCKS + index, 1)))
        .collect();
    let page = driver.log(log::ERROR, length);
    for (entry, index) in page.chunks(64).zip((0..total).rev()) {
        let failure = failures[index as usize];
        assert!(failure.more);
        assert_eq!(error_entry::COUNT.of(entry), index + 1);
        assert_eq!(error_entry::SQID.of(entry), 1);
        assert_eq!(error_entry::CID.of(entry), u64::from(failure.cid));
        assert_eq!(Status(error_entry::STATUS.of(entry) as u16 >> 1 & 0x7ff), failure.status);
        assert_eq!(error_entry::NSID.of(entry), 1);
        assert_eq!(error_entry::LBA.of(entry), BLOCKS + index);
    }
    assert_eq!(smart::ERROR_ENTRIES.of(&driver.smart()), total);
    assert_eq!(smart::MEDIA_ERRORS.of(&driver.smart()), 0);

    driver.shut_down();
    disk.restart();
    let mut driver = disk.connect();
    assert_eq!(driver.admin(Command::new(0x7e)).status, Status::INVALID_OPCODE);
    let entry = driver.log(log::ERROR, 64);
    assert_eq!([error_entry::COUNT.of(&entry), error_entry::SQID.of(&entry)], [total + 1, 0]);
}

#[test]
fn the_firmware_log_agrees_with_identify() {
    let (_disk, mut driver) = connected("");
    let id = driver.identify(cns::CONTROLLER, 0);
    let page = driver.log(log::FIRMWARE_SLOT, 512);
    assert_eq!(firmware_slots::ACTIVE.of(&page), 1);
    assert_eq!(firmware_slots::REVISION_1.bytes(&page), controller::FR.bytes(&id));
}

#[test]
fn a_log_is_read_in_part_and_from_an_offset() {
    let (_disk, mut driver) = connected("");
    let whole = driver.log(log::FIRMWARE_SLOT, 512);
    let mut part = |page, offset, length| {
        driver.receive(0, Command::get_log(page, length).or(12, offset), length)
    };
    assert_eq!(part(log::FIRMWARE_SLOT, 0, 4).unwrap(), whole[..4]);
    assert_eq!(part(log::FIRMWARE_SLOT, 8, 8).unwrap(), whole[8..16]);
    assert_eq!(part(log::FIRMWARE_SLOT, 516, 4), Err(Status::INVALID_FIELD));
    assert_eq!(part(0x6f, 0, 4), Err(Status::INVALID_LOG_PAGE));

    let endless = Command::get_log(log::SMART, 4).or(10, 0xffff << 16).or(11, 0xffff);
    assert_eq!(driver.receive(0, endless, 4096), Err(Status::INVALID_FIELD));
}
