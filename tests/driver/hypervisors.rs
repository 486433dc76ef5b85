//! What real hosts and their guests need of an NVMe device.

use std::fs;
use std::process::Command as Program;

use vhost_nvme_tests::driver::Command;
use vhost_nvme_tests::driver::spec::{cns, nvm};
use vhost_nvme_tests::harness::{Disk, Transport};
use vhost_nvme_tests::{assert_same, pattern};

use crate::queues::wait_until_fetched;
use crate::{BLOCK, TRANSPORT, connected, remote_disk};

/// The PCI command register, and its value with memory space on and bus mastering off.
const PCI_COMMAND: u64 = 4;
const MEMORY_SPACE_ONLY: [u8; 2] = [2, 0];
/// Where Identify Controller has RTD3E, and the serial number.
const RTD3E: usize = 88;
const SERIAL: std::ops::Range<usize> = 4..24;

#[test]
fn a_shutdown_flushes_and_ends_while_bus_mastering_is_off() {
    let (mut targets, mut disk) = remote_disk(Transport::Tcp);
    let (mut driver, data) = (disk.connect(), pattern(1, BLOCK));
    driver.write(0, &data);
    let buffer = driver.memory().allocate(BLOCK);
    targets.iter_mut().for_each(|target| target.process().freeze());
    driver.submit(1, Command::blocks(nvm::READ, 0, 1).prp(buffer, 0));
    wait_until_fetched(&mut driver, 1);
    driver.device.write_config(PCI_COMMAND, &MEMORY_SPACE_ONLY);
    targets.iter_mut().for_each(|target| target.process().thaw());
    driver.shut_down();
    assert_same(&driver.memory().read(buffer, BLOCK), &[0; BLOCK]);

    disk.kill();
    targets.iter_mut().for_each(|target| target.cut_power());
    disk.start("");
    assert_same(&disk.connect().read(0, 1), &data);
}

#[test]
fn a_guest_is_asked_to_allow_a_shutdown_a_minute() {
    let (_disk, mut driver) = connected("");
    let identity = driver.identify(cns::CONTROLLER, 0);
    assert_eq!(identity[RTD3E..][..4], 60_000_000u32.to_le_bytes());
}

#[test]
fn neither_process_of_a_daemon_can_dump_its_memory() {
    let (disk, _driver) = connected("");
    for process in [disk.daemon().id(), disk.daemon().worker().unwrap()] {
        let read = |name| fs::read_to_string(format!("/proc/{process}/{name}")).unwrap();
        let limits = read("limits");
        let limit = limits.lines().find_map(|line| line.strip_prefix("Max core file size"));
        let most: u64 = limit.unwrap().split_whitespace().nth(1).unwrap().parse().unwrap();
        assert!(most <= 1, "{limits}");
        assert_eq!(read("coredump_filter"), "00000000\n");
    }
}

#[test]
fn a_copied_directory_gets_identifiers_of_its_own_and_keeps_its_data() {
    let ((mut original, mut driver), data) = (connected(""), pattern(1, BLOCK));
    driver.write_durably(0, &data);
    assert!(original.spawn("renew-ids").refusal().contains("stop it first"));
    drop(driver);
    original.stop();
    let mut copy = Disk::new(TRANSPORT);
    let copied = Program::new("cp").arg("-aT").args([original.dir(), copy.dir()]).status();
    assert!(copied.unwrap().success());
    let _ = copy.spawn("renew-ids").success();

    let [first, second] = [&mut original, &mut copy].map(|disk| {
        disk.start("");
        let mut driver = disk.connect();
        assert_same(&driver.read(0, 1), &data);
        let serial = driver.identify(cns::CONTROLLER, 0)[SERIAL].to_vec();
        [serial, driver.identify(cns::DESCRIPTORS, 1)]
    });
    assert!(first[0] != second[0] && first[1] != second[1]);
}

#[test]
fn a_directory_with_remote_targets_keeps_its_identifiers() {
    let (_targets, mut disk) = remote_disk(Transport::Tcp);
    disk.stop();
    assert!(disk.spawn("renew-ids").refusal().contains("the same disk"));
}
