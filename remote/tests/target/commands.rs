//! I/O and admin commands.

use uuid::Uuid;
use vhost_nvme_crypto::pi::{Pi, crc16};
use vhost_nvme_remote::extension::{self, ALLOCATE, GRANT, RELEASE, SEEK};
use vhost_nvme_spec::admin::{Feature, Opcode as Admin};
use vhost_nvme_spec::identify::{Cns, Controller, Namespace};
use vhost_nvme_spec::log::{ErrorEntry, Smart};
use vhost_nvme_spec::nvm::{DSM_DEALLOCATE, DsmRange, IoDword, Opcode};
use vhost_nvme_spec::{Command, NSID_ALL, Status};
use zerocopy::{FromBytes, IntoBytes};

use crate::host::{Rig, STRIDE, admin_command, blocks, io, unwritten};

const BLOCKS: u64 = 4 << 20;

fn with_flags(command: Command, change: impl FnOnce(IoDword) -> IoDword) -> Command {
    Command { cdw12: change(IoDword::from_bits(command.cdw12)).into_bits(), ..command }
}

#[test]
fn identify_describes_the_extended_format_and_the_limits() {
    let rig = Rig::memory();
    let (mut admin, cntlid) = rig.admin(1, 0);
    let controller: Controller = admin.identify(Cns::CONTROLLER);
    assert_eq!((controller.cntlid, controller.nn, controller.mdts), (cntlid, 1, 9));
    assert_eq!(controller.ioccsz * 16, 64 + 270_336);
    assert!(extension::cache_epoch(&controller).is_some());
    let namespace: Namespace = admin.identify(Cns::NAMESPACE);
    assert_eq!((namespace.nsze, namespace.flbas, namespace.dps), (BLOCKS, 0x10, 1));
    assert_eq!((namespace.format().lbads, namespace.format().ms), (12, 16));
    let other = admin_command(Admin::IDENTIFY, 2, 0);
    assert_eq!(admin.status(other, &[], 4096), Status::INVALID_NAMESPACE);
    assert_eq!(admin.status(other, &[], 512), Status::DATA_SGL_LENGTH_INVALID);
}

#[test]
fn bad_pi_fails_a_write_at_its_block_and_stores_nothing() {
    Rig::each(|rig| {
        let (_admin, mut queue) = rig.associate(1);
        let command = with_flags(io(Opcode::WRITE, 8, 3), |flags| flags.with_check_app_tag(true));
        let command = Command { cdw15: 0xff00_0000, ..command };
        for (byte, status) in [
            (0, Status::GUARD_CHECK_ERROR),
            (4100, Status::GUARD_CHECK_ERROR),
            (4106, Status::APP_TAG_CHECK_ERROR),
            (4111, Status::REF_TAG_CHECK_ERROR),
        ] {
            let mut data = blocks(8, 3, 1);
            data[STRIDE + byte] ^= 1;
            assert_eq!(queue.run(command, &data, 0).outcome(), (status, 2));
        }
        let misdirected = Command { cdw14: 9, ..command };
        assert_eq!(queue.status(misdirected, &blocks(9, 3, 1), 0), Status::INVALID_PROTECTION_INFO);
        assert!(queue.read(8, 3).ok().data == unwritten(3));
    });
}

#[test]
fn a_read_checks_pi_and_the_escape_does_not_cover_an_lba_that_ends_in_all_ones() {
    Rig::each(|rig| {
        let (_admin, mut queue) = rig.associate(1);
        assert!(queue.read(0xfffe, 3).ok().data == unwritten(3));
        let mut data = blocks(0xfffe, 2, 1);
        for block in data.chunks_mut(STRIDE) {
            block[0] ^= 1;
            block[4106..4108].fill(0xff);
        }
        assert_eq!(queue.write(0xfffe, &data).outcome(), (Status::GUARD_CHECK_ERROR, 2));
        queue.run(Command { cdw12: 1, ..io(Opcode::WRITE, 0xfffe, 2) }, &data, 0).ok();
        let answer = queue.read(0xfffd, 3);
        assert_eq!((answer.outcome(), answer.data.len()), ((Status::GUARD_CHECK_ERROR, 3), 0));
        assert!(queue.read(0xfffe, 1).ok().data == data[..STRIDE]);
    });
}

#[test]
fn pract_makes_pi_for_write_and_write_zeroes() {
    Rig::each(|rig| {
        let (_admin, mut queue) = rig.associate(1);
        let pract =
            |command| Command { cdw15: 0x1234, ..with_flags(command, |f| f.with_pract(true)) };
        queue.run(pract(io(Opcode::WRITE, 5, 1)), &[7; STRIDE], 0).ok();
        queue.run(pract(io(Opcode::WRITE_ZEROES, 6, 100)), &[], 0).ok();
        for (ref_tag, block) in (5..).zip(queue.read(5, 101).ok().data.chunks(STRIDE)) {
            let covered = [if ref_tag == 5 { 7 } else { 0 }; STRIDE - 8];
            let pi = Pi { guard: crc16(&covered), app_tag: 0x1234, ref_tag };
            assert!(block == [&covered[..], &pi.to_bytes()].concat());
        }
    });
}

#[test]
fn deallocation_affects_just_the_blocks_named() {
    Rig::each(|rig| {
        let (_admin, mut queue) = rig.associate(1);
        let mut expected = blocks(100, 64, 1);
        queue.run(with_flags(io(Opcode::WRITE, 100, 64), |f| f.with_fua(true)), &expected, 0).ok();
        let range = |lba, blocks| DsmRange { attributes: 0, blocks, lba };
        let dsm = |cdw11| Command { cdw10: 1, cdw11, ..io(Opcode::DATASET_MANAGEMENT, 0, 1) };
        let beyond = [range(100, 1), range(BLOCKS, 1)];
        assert_eq!(
            queue.status(dsm(DSM_DEALLOCATE), beyond.as_bytes(), 0),
            Status::LBA_OUT_OF_RANGE
        );
        queue.run(dsm(0), [range(100, 64), range(0, 0)].as_bytes(), 0).ok();
        queue.run(dsm(DSM_DEALLOCATE), [range(101, 2), range(126, 4)].as_bytes(), 0).ok();
        let zeroes = with_flags(io(Opcode::WRITE_ZEROES, 160, 9), |f| f.with_deallocate(true));
        queue.run(zeroes, &[], 0).ok();
        for (first, count) in [(1, 2), (26, 4), (60, 4)] {
            expected[first * STRIDE..][..count * STRIDE].copy_from_slice(&unwritten(count));
        }
        assert!(queue.read(100, 64).ok().data == expected);
    });
}

#[test]
fn bad_commands_get_their_status_and_are_logged() {
    let rig = Rig::memory();
    let (mut admin, mut queue) = rig.associate(1);
    queue.write(BLOCKS - 2, &blocks(BLOCKS - 2, 2, 1)).ok();
    let read = io(Opcode::READ, 0, 1);
    for (command, status) in [
        (Command { nsid: 2, ..read }, Status::INVALID_NAMESPACE),
        (Command { opcode: 0x7e, ..read }, Status::INVALID_OPCODE),
        (io(Opcode::READ, 0, 2), Status::DATA_SGL_LENGTH_INVALID),
        (io(Opcode::READ, 0, 511), Status::INVALID_FIELD),
        (io(Opcode::READ, u64::MAX, 1), Status::LBA_OUT_OF_RANGE),
        (io(Opcode::READ, BLOCKS, 1), Status::LBA_OUT_OF_RANGE),
    ] {
        assert_eq!(queue.status(command, &[], STRIDE), status);
    }
    let mut log = |page: u32, length: usize| {
        let cdw10 = (length as u32 / 4 - 1) << 16 | page;
        admin.run(admin_command(Admin::GET_LOG_PAGE, NSID_ALL, cdw10), &[], length)
    };
    let newest = ErrorEntry::read_from_bytes(&log(1, 64).ok().data).unwrap();
    assert_eq!((newest.error_count, newest.sqid, newest.lba), (6, 1, BLOCKS));
    let smart = Smart::read_from_bytes(&log(2, 512).ok().data).unwrap();
    assert_eq!((smart.host_writes[0], smart.host_reads[0], smart.error_log_entries[0]), (1, 0, 6));
    assert_eq!(log(0x70, 64).outcome().0, Status::INVALID_LOG_PAGE);
}

#[test]
fn features_are_kept_and_event_requests_are_held_up_to_the_limit() {
    let rig = Rig::memory();
    let (mut admin, _) = rig.admin(1, 0);
    let set = |feature: Feature, cdw11| Command {
        cdw11,
        ..admin_command(Admin::SET_FEATURES, 0, feature.0.into())
    };
    assert_eq!(admin.run(set(Feature::NUMBER_OF_QUEUES, 0), &[], 0).ok().outcome().1, 0x3f_003f);
    admin.run(set(Feature::VOLATILE_WRITE_CACHE, 0), &[], 0).ok();
    for (select, value) in [(0, 0), (1, 1)] {
        let get = admin_command(Admin::GET_FEATURES, 0, select << 8 | 6);
        assert_eq!(admin.run(get, &[], 0).ok().outcome().1, value);
    }
    assert_eq!(admin.status(set(Feature::INTERRUPT_COALESCING, 0), &[], 0), Status::INVALID_FIELD);

    let request = admin_command(Admin::ASYNC_EVENT_REQUEST, 0, 0);
    admin.send(&admin.capsule(request, &[], 0).repeat(4));
    assert_eq!(
        admin.run(admin_command(Admin::ABORT, 0, 0), &[], 0).outcome(),
        (Status::SUCCESS, 1)
    );
    assert_eq!(admin.status(request, &[], 0), Status::ASYNC_EVENT_LIMIT_EXCEEDED);
}

pub fn allocate(owner: u128, shift: u32, count: u32) -> Command {
    Command { cdw10: shift, cdw11: count, ..extension::command(ALLOCATE, Uuid::from_u128(owner)) }
}

fn grant(owner: u128, epoch: u32) -> Command {
    Command { cdw10: epoch, ..extension::command(GRANT, Uuid::from_u128(owner)) }
}

#[test]
fn only_the_host_with_the_latest_epoch_touches_an_owners_chunks() {
    Rig::each(|rig| {
        let (gib, denied) = (1 << 18, Status::ACCESS_DENIED);
        let [(mut old_admin, mut old), (mut new_admin, mut new)] =
            [1, 2].map(|id| rig.associate(id));
        old_admin.run(allocate(1, 0, 1), &[], 0).ok();
        assert_eq!(old.write(7, &blocks(7, 1, 1)).outcome().0, denied, "nobody has them yet");
        old_admin.run(grant(1, 5), &[], 0).ok();
        old.write(7, &blocks(7, 1, 1)).ok();
        assert_eq!(old.write(gib - 1, &blocks(gib - 1, 2, 1)).outcome().0, denied);
        assert_eq!(new.read(7, 1).outcome().0, denied);
        for epoch in [4, 5] {
            assert_eq!(new_admin.status(grant(1, epoch), &[], 0), denied);
        }
        new_admin.run(grant(1, 6), &[], 0).ok();
        assert_eq!(old.write(7, &blocks(7, 1, 2)).outcome().0, denied);
        assert_eq!(old_admin.status(grant(1, 5), &[], 0), denied);
        assert!(new.read(7, 1).ok().data == blocks(7, 1, 1));

        let mut seek = |owner, cdw10| {
            let command = Command { cdw10, ..extension::command(SEEK, Uuid::from_u128(owner)) };
            new_admin.run(command, &[], 0).outcome()
        };
        assert_eq!([seek(1, 0), seek(1, 8)], [7, u32::MAX].map(|lba| (Status::SUCCESS, lba)));
        assert_eq!([seek(2, 0).0, seek(1, gib as u32).0], [denied; 2]);
    });
}

#[test]
fn chunks_go_to_one_owner_and_come_back_empty() {
    Rig::each(|rig| {
        let (mut admin, mut queue) = rig.associate(1);
        let mut run = |command| admin.run(command, &[], 0).outcome();
        let (gib, release) = (1 << 18, extension::command(RELEASE, Uuid::from_u128(1)));
        queue.write(5, &blocks(5, 1, 1)).ok();
        assert_eq!(run(allocate(1, 0, 2)), (Status::SUCCESS, 1));
        assert_eq!(run(allocate(2, 2, 1)), (Status::SUCCESS, 1));
        assert_eq!(run(allocate(3, 0, 9)), (Status::CAPACITY_EXCEEDED, 8));
        assert_eq!(run(grant(1, 1)).0, Status::SUCCESS);
        queue.write(3 * gib - 1, &blocks(3 * gib - 1, 1, 1)).ok();
        assert_eq!((run(release).0, run(release).0), (Status::SUCCESS, Status::SUCCESS));
        let (_other_admin, mut other) = rig.associate(2);
        assert!(other.read(3 * gib - 1, 1).ok().data == unwritten(1));
        assert!(other.read(5, 1).ok().data == blocks(5, 1, 1));
        assert_eq!(run(allocate(3, 0, 3)), (Status::SUCCESS, 1));
        for bad in [allocate(0, 0, 1), allocate(1, 64, 1), allocate(1, 0, 0)] {
            assert_eq!(run(bad).0, Status::INVALID_FIELD);
        }
    });
}
