//! The PCI function and the controller's registers.

use std::time::Duration;

use vhost_nvme_tests::driver::spec::register::*;
use vhost_nvme_tests::driver::spec::{cns, controller};
use vhost_nvme_tests::driver::{Command, Device, Doorbells, Driver};
use vhost_nvme_tests::{assert_same, pattern};

use crate::{BLOCK, connected, disk};

#[test]
fn the_cloud_hypervisor_client_brings_the_controller_up_and_does_io() {
    for (flags, doorbells) in [("", Doorbells::Trapped), ("--poll", Doorbells::Mapped)] {
        let disk = disk(flags);
        let mut driver = Driver::connect_with(&disk.socket(), doorbells);
        let data = pattern(1, 3 * BLOCK);
        driver.write(63, &data);
        assert_same(&driver.read(63, 3), &data);
        driver.shut_down();
    }
}

#[test]
fn configuration_space_describes_an_nvme_controller() {
    let (_disk, mut driver) = connected("");
    let vendor = controller::VID.of(&driver.identify(cns::CONTROLLER, 0));
    let device = &mut driver.device;
    let ids = device.config(0);
    assert_eq!(u64::from(ids & 0xffff), vendor);
    assert_eq!(device.config(8) >> 8, 0x01_08_02, "the class that stock drivers match");
    assert_ne!(device.config(4) & 1 << 20, 0, "the status register announces capabilities");
    assert_eq!(device.config(0x3c) >> 8 & 0xff, 0, "there is no interrupt pin");
    assert_eq!(
        device.bar_masks,
        [0xffff_c004, 0xffff_ffff, 0, 0, 0, 0],
        "one 64-bit BAR of 16 KiB"
    );

    let msix = device.capability_of(Device::MSIX);
    assert_eq!(device.config(msix) >> 16, 0x8000 | 64, "enabled, with 65 vectors");
    assert_eq!([device.config(msix + 4), device.config(msix + 8)], [0x2000, 0x3000]);

    device.write_config(0, &[0x55; 4]);
    assert_eq!(device.config(0), ids, "the ids are read-only");
}

#[test]
fn only_poll_offers_the_doorbells_for_mapping() {
    let area =
        |flags| Device::attach(&disk(flags).socket()).mapped.as_ref().map(|m| m.base()..m.end());
    assert_eq!(area(""), None);
    assert_eq!(area("--poll"), Some(0x1000..0x2000));
}

#[test]
fn the_registers_describe_nvme_1_4() {
    let disk = disk("");
    let mut device = Device::attach(&disk.socket());
    let cap = device.read64(CAP);
    assert_eq!(cap & 0xffff, 4095, "MQES");
    assert_ne!(cap >> 24 & 0xff, 0, "TO");
    assert_eq!(cap >> 32 & 0xf, 0, "DSTRD");
    assert_eq!(cap >> 37 & 1, 1, "CSS has the NVM command set");
    assert_eq!(cap >> 48 & 0xff, 0, "MPSMIN and MPSMAX");
    assert_eq!([device.read32(CAP), device.read32(CAP + 4)], [cap as u32, (cap >> 32) as u32]);
    assert_eq!(device.read32(VS), 0x0001_0400);
    assert_eq!([device.read32(CC), device.read32(CSTS)], [0, 0]);

    device.write64(CAP, 0);
    device.write32(VS, 0);
    device.write32(CSTS, CSTS_READY);
    assert_eq!((device.read64(CAP), device.read32(VS), device.read32(CSTS)), (cap, 0x1_0400, 0));

    device.write32(ASQ, 0x1234_5000);
    device.write32(ASQ + 4, 6);
    assert_eq!(device.read64(ASQ), 0x6_1234_5000);
}

#[test]
fn an_impossible_configuration_is_fatal_until_the_next_reset() {
    let disk = disk("");
    let mut driver = Driver::attach(&disk.socket(), Doorbells::Trapped);
    let queues = driver.memory().allocate(2 * BLOCK);
    let large_pages = CC_ENABLE | 1 << 7;
    for (sizes, configuration) in [(0, CC_ENABLE), (7 << 16 | 7, large_pages)] {
        driver.device.write32(AQA, sizes);
        driver.device.write64(ASQ, queues);
        driver.device.write64(ACQ, queues + BLOCK as u64);
        driver.device.write32(CC, configuration);
        driver.wait_for_status(CSTS_FATAL);
        driver.disable();
    }
    driver.bring_up();
    assert_same(&driver.read(0, 1), &[0; BLOCK]);
}

#[test]
fn a_queue_interrupts_on_its_own_vector_only() {
    let (_disk, mut driver) = connected("");
    driver.create_pair(2, 8);
    driver.run(2, Command::flush()).ok();
    driver.admin(Command::get_feature(1)).ok();
    for vector in (1..=64).filter(|vector| *vector != 2) {
        assert!(!driver.device.interrupt(vector, Duration::ZERO), "vector {vector}");
    }
}
