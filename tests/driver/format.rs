//! Format NVM.

use vhost_nvme_tests::driver::spec::{Status, admin, cns, namespace, nvm};
use vhost_nvme_tests::driver::{Command, Driver};
use vhost_nvme_tests::{assert_same, pattern};

use crate::{BLOCK, BLOCKS, connected, disk};

pub const WITH_METADATA: u32 = 1;
pub const EXTENDED: u32 = 1 << 4;
const USER_DATA_ERASE: u32 = 1 << 9;
const CRYPTOGRAPHIC_ERASE: u32 = 2 << 9;

pub const fn pi_type(number: u32) -> u32 {
    WITH_METADATA | number << 5
}

pub fn format(settings: u32) -> Command {
    Command::new(admin::FORMAT).nsid(1).or(10, settings)
}

fn formatted_as(driver: &mut Driver) -> [u64; 3] {
    let id = driver.identify(cns::NAMESPACE, 1);
    [namespace::FLBAS, namespace::DPS, namespace::NSZE].map(|field| field.of(&id))
}

#[test]
fn a_format_shows_in_identify_and_survives_a_restart() {
    let (mut disk, mut driver) = connected("");
    let descriptors = driver.identify(cns::DESCRIPTORS, 1);
    for (settings, flbas, dps) in
        [(pi_type(1), 1, 1), (0, 0, 0), (WITH_METADATA, 1, 0), (pi_type(3) | EXTENDED, 0x11, 3)]
    {
        driver.admin(format(settings)).ok();
        assert_eq!(formatted_as(&mut driver), [flbas, dps, BLOCKS]);
        disk.kill();
        disk.start("");
        driver = disk.connect();
        assert_eq!(formatted_as(&mut driver), [flbas, dps, BLOCKS]);
    }
    assert_eq!(driver.identify(cns::DESCRIPTORS, 1), descriptors);
}

#[test]
fn a_bad_format_changes_nothing() {
    let (_disk, mut driver) = connected("");
    let data = pattern(1, BLOCK);
    driver.write(0, &data);
    for (command, status) in [
        (format(2), Status::INVALID_FORMAT),
        (format(pi_type(1) & !WITH_METADATA), Status::INVALID_FORMAT),
        (format(3 << 9), Status::INVALID_FIELD),
        (format(0).nsid(0), Status::INVALID_NAMESPACE),
        (format(0).nsid(1 << 20), Status::INVALID_NAMESPACE),
    ] {
        assert_eq!(driver.admin(command).status, status, "{command:x?}");
    }
    let status = driver.admin(format(pi_type(4))).status;
    assert!([Status::INVALID_FIELD, Status::INVALID_FORMAT].contains(&status), "{status:?}");
    assert_eq!(formatted_as(&mut driver), [0, 0, BLOCKS]);
    assert_same(&driver.read(0, 1), &data);
}

#[test]
fn a_volume_without_protection_offers_no_metadata() {
    let (_disk, mut driver) = connected("--no-protect");
    let id = driver.identify(cns::NAMESPACE, 1);
    assert_eq!([namespace::NLBAF.of(&id), namespace::DPC.of(&id)], [0, 0]);
    assert_eq!(driver.admin(format(pi_type(1))).status, Status::INVALID_FORMAT);
}

#[test]
fn an_erase_clears_its_namespace_and_no_other() {
    let mut disk = disk("");
    disk.stop();
    disk.spawn("volume create second --size 8M").success();
    disk.start("");
    let data = pattern(1, 64 * BLOCK);
    disk.connect().send(1, Command::blocks(nvm::WRITE, 0, 64).nsid(2), &data).ok();

    for erase in [USER_DATA_ERASE, CRYPTOGRAPHIC_ERASE] {
        let mut driver = disk.connect();
        driver.write(0, &data);
        driver.write(BLOCKS - 64, &data);
        driver.admin(format(erase)).ok();
        driver.write(64, &data);
        disk.restart();

        let mut driver = disk.connect();
        assert_same(&driver.read(0, 128), &[vec![0; data.len()], data.clone()].concat());
        assert_same(&driver.read(BLOCKS - 64, 64), &vec![0; data.len()]);
        let other = Command::blocks(nvm::READ, 0, 64).nsid(2);
        assert_same(&driver.receive(1, other, data.len()).unwrap(), &data);
    }
}

#[test]
fn a_cryptographic_erase_changes_the_key() {
    let (disk, mut driver) = connected("");
    let data = pattern(1, BLOCK);
    let mut ciphertext_after = |settings| {
        driver.admin(format(settings)).ok();
        disk.stored().locate(|| driver.write_durably(0, &data)).read()
    };
    let first = ciphertext_after(0);
    assert!(ciphertext_after(CRYPTOGRAPHIC_ERASE) != first);
}
