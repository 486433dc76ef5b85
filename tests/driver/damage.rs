//! What is on the targets: no plaintext, and no damage that goes unnoticed.

use vhost_nvme_tests::driver::Command;
use vhost_nvme_tests::driver::spec::{Status, error_entry, log, nvm, smart};
use vhost_nvme_tests::harness::Damage;
use vhost_nvme_tests::{assert_same, pattern};

use crate::{BLOCK, Transport, connected_over, remote_disk};

const SECRET: &[u8; 16] = b"attack at dawn! ";

fn plaintext_reaches_a_target_only_without_encryption(transport: Transport) {
    for (flags, visible) in
        [("", false), ("--block-size 512", false), ("--no-protect", false), ("--no-encrypt", true)]
    {
        let (mut disk, mut driver) = connected_over(transport, flags);
        driver.write_durably(0, &SECRET.repeat(1 << 16));
        assert_eq!(disk.stored().contains(SECRET), visible, "{flags}");
        disk.stop();
        assert_eq!(disk.stored().contains(SECRET), visible, "{flags}");
    }
}

fn equal_blocks_are_stored_differently_and_stripes_alternate(transport: Transport) {
    let (disk, mut driver) = connected_over(transport, "");
    // `locate` itself fails unless each write stores bytes that were not there before.
    let files = [0, 63, 64, 127, 128].map(|lba| {
        let place = disk.stored().locate(|| driver.write_durably(lba, &[0; BLOCK]));
        place.file.starts_with(disk.dir().join("targets/0"))
    });
    assert_eq!(files.map(|file| file == files[0]), [true, true, false, false, true]);
}

fn a_flipped_misplaced_or_zeroed_block_is_an_error_that_spoils_no_other(transport: Transport) {
    for flags in ["", "--no-encrypt"] {
        let (mut disk, mut driver) = connected_over(transport, flags);
        let mut model = pattern(1, 128 * BLOCK);
        driver.write_durably(0, &model);
        let [flipped, misplaced, source, zeroed] = [3, 20, 21, 65].map(|lba: usize| {
            let block = &mut model[lba * BLOCK..][..BLOCK];
            block.copy_from_slice(&pattern(100 + lba as u64, BLOCK));
            disk.stored().locate(|| driver.write_durably(lba as u64, block))
        });
        disk.stop();
        flipped.damage(Damage::FlipBit);
        misplaced.damage(Damage::CopyFrom(&source));
        zeroed.damage(Damage::Zero);
        disk.start("");

        let mut driver = disk.connect();
        let damaged = [3, 20, 65];
        for (lba, expected) in (0..).zip(model.chunks(BLOCK)) {
            if !damaged.contains(&lba) {
                assert_same(&driver.read(lba, 1), expected);
                continue;
            }
            // The error names the damaged block, not the first of the command.
            let done = driver.send(1, Command::blocks(nvm::READ, lba - 2, 4), &[0; 4 * BLOCK]);
            assert_eq!(done.status, Status::UNRECOVERED_READ_ERROR, "{flags} block {lba}");
            assert!(done.do_not_retry && done.more);
            assert_eq!(error_entry::LBA.of(&driver.log(log::ERROR, 64)), lba);
            let line = disk.daemon().wait_for_log(&format!("guest_lba={lba} "));
            assert!(line.contains("/targets/") && line.contains("target_lba="), "{line}");
        }
        assert_eq!(smart::MEDIA_ERRORS.of(&driver.smart()), 3);

        for lba in damaged {
            let block = &model[lba as usize * BLOCK..][..BLOCK];
            for opcode in [nvm::VERIFY, nvm::COMPARE] {
                let done = driver.send(1, Command::blocks(opcode, lba, 1), block);
                assert_eq!(done.status, Status::UNRECOVERED_READ_ERROR);
            }
            driver.write(lba, block);
        }
        assert_same(&driver.read(0, 128), &model);
    }
}

fn damage_under_a_running_target_is_logged_with_that_targets_address(transport: Transport) {
    let (targets, disk) = remote_disk(transport);
    let mut driver = disk.connect();
    driver.write_durably(0, &pattern(1, 16 * BLOCK));
    let first_chunk = &disk.status()["volumes"][0]["chunks"][0];
    let holder = &targets[first_chunk["target"].as_u64().unwrap() as usize];

    let place = holder.stored().locate(|| driver.write_durably(5, &[1; BLOCK]));
    place.damage(Damage::FlipBit);
    assert_eq!(driver.try_read(5, 1), Err(Status::UNRECOVERED_READ_ERROR));
    let line = disk.daemon().wait_for_log("guest_lba=5 ");
    assert!(line.contains(holder.address()), "{line}");
}

on_both_transports!(
    plaintext_reaches_a_target_only_without_encryption,
    equal_blocks_are_stored_differently_and_stripes_alternate,
    a_flipped_misplaced_or_zeroed_block_is_an_error_that_spoils_no_other,
    damage_under_a_running_target_is_logged_with_that_targets_address,
);
