//! Data arrives intact, or not at all.

use std::fs;

use anyhow::Result;
use vhost_nvme_tests::harness::{Damage, Disk, Target};
use vhost_nvme_tests::{assert_same, pattern};

use crate::{job, no_complaints, on_both_transports, wait_for_two_workers};

fn fio_verifies(disk: &Disk, block_size: u32) -> Result<()> {
    no_complaints(&job("fio-verify", disk)?.env("BLOCK_SIZE", block_size).run()?)
}

fn fio_verifies_on_two_workers(disk: &Disk) -> Result<()> {
    let mut guest = job("fio-verify", disk)?.env("BLOCK_SIZE", 512).start()?;
    wait_for_two_workers(&mut guest, disk)?;
    no_complaints(&guest.finish()?.success()?)
}

guest_test! {
    fn fio_verifies_4096_byte_blocks(transport) {
        fio_verifies(&Disk::up(transport, "--size 4G --block-size 4096"), 4096)
    }
}

guest_test! {
    fn fio_verifies_512_byte_blocks(transport) {
        fio_verifies_on_two_workers(&Disk::up(transport, "--size 4G --block-size 512 --workers 2"))
    }
}

#[test]
fn fio_verifies_4096_byte_blocks_with_poll() -> Result<()> {
    let (_targets, disk) = on_both_transports(4096, "--poll");
    fio_verifies(&disk, 4096)
}

#[test]
fn fio_verifies_512_byte_blocks_with_poll() -> Result<()> {
    let (_targets, disk) = on_both_transports(512, "--poll");
    fio_verifies(&disk, 512)
}

guest_test! {
    fn ext4_and_xfs_survive_a_restart_of_everything(transport) {
        let mut targets = [(); 2].map(|()| Target::start(transport, "--capacity 8G"));
        let flags = targets.each_ref().map(Target::flag).join(" ");
        let mut disk = Disk::up(transport, &format!("--size 4G {flags}"));
        let mut guest = job("make-file-systems", &disk)?.start()?;
        guest.wait_for("written")?;
        let first = guest.kill();
        no_complaints(&first)?;
        let sums = first.read("sums")?;
        for file in ["/mnt/ext4/etc/passwd", "/mnt/xfs/boot/vmlinuz"] {
            assert!(sums.contains(file), "{file} was not written");
        }

        disk.kill();
        targets.iter_mut().for_each(Target::kill);
        for target in &mut targets {
            assert!(!target.stored().contains(b"root:x:0:0:"), "/etc/passwd is in the clear");
            target.start_again();
        }
        disk.start("");
        no_complaints(&job("check-file-systems", &disk)?.file("sums", sums).run()?)
    }
}

guest_test! {
    fn a_damaged_block_is_an_io_error_and_spoils_no_other(transport) {
        const COUNT: u64 = 16;
        // The kernel looks for a partition table in the first blocks; these come after them.
        const DAMAGED: [u64; 3] = [9, 11, 14];
        let mut disk = Disk::up(transport, "--size 64M");
        let mut driver = disk.connect();
        let places: Vec<_> = (0..COUNT)
            .map(|lba| disk.stored().locate(|| driver.write_durably(lba, &pattern(lba, 4096))))
            .collect();
        drop(driver);
        let damages = [Damage::FlipBit, Damage::CopyFrom(&places[10]), Damage::Zero];
        disk.stop();
        for (lba, damage) in DAMAGED.into_iter().zip(damages) {
            places[lba as usize].damage(damage);
        }
        disk.start("");

        let outcome = job("read-blocks", &disk)?.env("COUNT", COUNT).run()?;
        for lba in 0..COUNT {
            if DAMAGED.contains(&lba) {
                let error = outcome.read(&format!("errors/{lba}"))?;
                assert!(error.contains("Input/output error"), "{error}");
                disk.daemon().wait_for_log(&format!("guest_lba={lba} "));
            } else {
                assert_same(&fs::read(outcome.path(&format!("blocks/{lba}")))?, &pattern(lba, 4096));
            }
        }
        assert!(outcome.read("dmesg")?.contains("critical medium error"));
        Ok(())
    }
}
