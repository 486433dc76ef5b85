//! Commands that make no sense. Bad queues, doorbells and pointers are with their own topics.

use vhost_nvme_tests::driver::spec::register::{CSTS_FATAL, CSTS_READY};
use vhost_nvme_tests::driver::spec::{ALL_NAMESPACES, PAGE, Status, admin, nvm};
use vhost_nvme_tests::driver::{Command, Driver};
use vhost_nvme_tests::{assert_same, pattern};

use crate::{BLOCK, BLOCKS, connected};

const BLOCK_OPCODES: [u8; 5] =
    [nvm::READ, nvm::WRITE, nvm::COMPARE, nvm::VERIFY, nvm::WRITE_ZEROES];

#[test]
fn blocks_past_the_end_are_out_of_range() {
    let (_disk, mut driver) = connected("--memory");
    let last = pattern(1, BLOCK);
    driver.write(BLOCKS - 1, &last);
    for (lba, blocks) in [(BLOCKS, 1), (BLOCKS - 1, 2), (u64::MAX, 1), (u64::MAX, 2), (1 << 52, 1)]
    {
        for opcode in BLOCK_OPCODES {
            let done = driver.send(1, Command::blocks(opcode, lba, blocks), &[7; 2 * BLOCK]);
            assert_eq!(done.status, Status::LBA_OUT_OF_RANGE, "opcode {opcode} at {lba}");
            assert!(done.do_not_retry);
        }
        assert_eq!(driver.deallocate(&[(lba, blocks as u32)]).status, Status::LBA_OUT_OF_RANGE);
    }
    assert_same(&driver.read(BLOCKS - 1, 1), &last);
    assert_same(&driver.read(0, 1), &[0; BLOCK]);
}

#[test]
fn unknown_opcodes_namespaces_and_fields_are_refused() {
    let (_disk, mut driver) = connected("--memory");
    for opcode in [0x03, 0x7e, 0xc1, 0xff] {
        assert_eq!(driver.admin(Command::new(opcode)).status, Status::INVALID_OPCODE);
        assert_eq!(driver.io(Command::new(opcode).nsid(1)).status, Status::INVALID_OPCODE);
    }
    for opcode in BLOCK_OPCODES {
        for nsid in [0, 1 << 20, ALL_NAMESPACES - 1] {
            let done = driver.send(1, Command::blocks(opcode, 0, 1).nsid(nsid), &[7; BLOCK]);
            assert_eq!(done.status, Status::INVALID_NAMESPACE, "opcode {opcode}, NSID {nsid}");
        }
        let everywhere = Command::blocks(opcode, 0, 1).nsid(ALL_NAMESPACES);
        let status = driver.send(1, everywhere, &[7; BLOCK]).status;
        assert!([Status::INVALID_NAMESPACE, Status::INVALID_FIELD].contains(&status), "{status:?}");
    }
    let too_long = Command::blocks(nvm::WRITE, 0, 65);
    assert_eq!(driver.send(1, too_long, &vec![7; 65 * BLOCK]).status, Status::INVALID_FIELD);
    let fused = Command::blocks(nvm::WRITE, 0, 1).or(0, 1 << 8);
    assert_eq!(driver.send(1, fused, &[7; BLOCK]).status, Status::INVALID_FIELD);
    assert_same(&driver.read(0, 1), &[0; BLOCK]);
}

#[test]
fn doorbell_buffers_must_be_whole_pages_of_memory() {
    let (_disk, mut driver) = connected("--memory");
    let (good, end) = (driver.memory().allocate(2 * PAGE), driver.memory().end());
    for (shadow, events) in [(end, good), (good, end), (good + 8, good + PAGE as u64)] {
        let done = driver.admin(Command::new(admin::DOORBELL_BUFFER).prp(shadow, events));
        assert_eq!(done.status, Status::INVALID_FIELD, "{shadow:#x} {events:#x}");
    }
    driver.io(Command::flush()).ok();
}

#[test]
fn a_queue_outside_memory_is_refused_or_fatal_until_a_reset() {
    let (_disk, mut driver) = connected("--memory");
    let end = driver.memory().end();
    if driver.admin(Command::create_sq(2, 8, end, 1)).status == Status::SUCCESS {
        driver.write_doorbell(Driver::sq_doorbell(2), 1);
        driver.wait_for_status(CSTS_READY | CSTS_FATAL);
    }
    driver.disable();
    driver.bring_up();
    assert_same(&driver.read(0, 1), &[0; BLOCK]);
}

#[test]
fn random_commands_all_complete() {
    let (_disk, mut driver) = connected("--memory");
    let mut rng = fastrand::Rng::with_seed(1);
    // These would take away the queues that the test uses, or wait for ever by design.
    let skipped = [admin::DELETE_SQ, admin::ASYNC_EVENT, admin::DOORBELL_BUFFER, admin::FORMAT];
    let noise = driver.memory().place(&pattern(2, 1 << 20));
    let mut succeeded = 0;
    for _ in 0..20_000 {
        let (queue, opcode) =
            (rng.u16(..2), if rng.u8(..10) == 0 { rng.u8(..) } else { rng.u8(..13) });
        if queue == 0 && skipped.contains(&opcode) {
            continue;
        }
        let mut pointer = || match rng.u8(..4) {
            0 => rng.u64(..),
            1 => noise + rng.u64(..1 << 19),
            _ => noise + rng.u64(..128) * PAGE as u64,
        };
        let mut command = Command::new(opcode).metadata(pointer()).prp(pointer(), pointer());
        command = command.nsid(if rng.u8(..8) == 0 { rng.u32(..) } else { 1 });
        command = command.or(0, if rng.u8(..4) == 0 { rng.u32(..256) << 8 } else { 0 });
        for dword in 10..16 {
            let values = [0, 0, 0, rng.u32(..4), rng.u32(..70), 1 << rng.u8(..32), rng.u32(..), !0];
            command = command.or(dword, values[rng.usize(..values.len())]);
        }
        succeeded += usize::from(driver.run(queue, command).status == Status::SUCCESS);
    }
    assert!(succeeded > 500, "only {succeeded} commands got past the checks");
    driver.write(0, &pattern(3, BLOCK));
    assert_same(&driver.read(0, 1), &pattern(3, BLOCK));
}
