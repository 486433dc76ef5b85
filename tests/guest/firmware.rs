//! Firmware boots from the disk. QEMU is given no kernel, so the boot loader, the kernel and its
//! initramfs all come through the firmware's own driver.

use anyhow::Result;
use vhost_nvme_guests::{Firmware, Lab};
use vhost_nvme_tests::harness::Disk;

use crate::{job, no_complaints, on_both_transports};

fn boots(disk: &Disk, firmware: Firmware, loader: &str) -> Result<()> {
    let job = Lab::get()?.script("nvme_up; cat /proc/cmdline").nvme(disk.socket());
    let outcome = job.firmware(firmware).run()?;
    assert!(outcome.output().contains(&format!("loader={loader}")), "{}", outcome.output());
    no_complaints(&outcome)
}

guest_test! {
    fn seabios_and_ovmf_boot_from_512_byte_blocks(transport) {
        let mut disk = Disk::up(transport, "--size 1G --block-size 512");
        job("install-boot-loaders", &disk)?.run()?;
        boots(&disk, Firmware::SeaBios, "syslinux")?;
        boots(&disk, Firmware::Ovmf, "systemd-boot")?;

        // One firmware on each transport saves two boots.
        let (firmware, loader) = match transport {
            Transport::Falcon => (Firmware::SeaBios, "syslinux"),
            Transport::Tcp => (Firmware::Ovmf, "systemd-boot"),
        };
        disk.stop();
        disk.start("--device blk");
        let job = Lab::get()?.script(&format!("grep loader={loader} /proc/cmdline"));
        job.blk(disk.socket()).firmware(firmware).run().map(drop)
    }
}

#[test]
fn ovmf_boots_from_4096_byte_blocks_with_poll() -> Result<()> {
    let (_targets, mut disk) = on_both_transports(4096, "");
    job("install-boot-loaders", &disk)?.run()?;
    disk.stop();
    disk.start("--poll");
    boots(&disk, Firmware::Ovmf, "systemd-boot")
}
