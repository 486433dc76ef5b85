//! The transport: framing, data transfer, digests and fatal errors.

use vhost_nvme_remote::tcp::pdu::{FatalStatus, Header, Initialize, Kind, Transfer};
use vhost_nvme_spec::fabrics::Connect;
use vhost_nvme_spec::identify::{Cns, Controller};
use vhost_nvme_spec::nvm::Opcode;
use vhost_nvme_spec::{Command, SglKind, Status};
use zerocopy::IntoBytes;

use crate::host::{Queue, Rig, STRIDE, blocks, connect, io, unwritten};

const FIELD: FatalStatus = FatalStatus::INVALID_HEADER_FIELD;

/// An admin queue, and an I/O queue with digests.
fn with_digests(rig: &Rig) -> (Queue<'_>, Queue<'_>) {
    let (admin, cntlid) = rig.admin(1, 0);
    let mut queue = rig.dial().initialize(true, 0);
    queue.connect(connect(1), rig.connect_data(1, cntlid)).ok();
    (admin, queue)
}

/// Sends a write of `count` blocks without its data, and returns its R2T.
fn solicit(queue: &mut Queue<'_>, count: usize) -> Transfer {
    queue.send(&queue.capsule(io(Opcode::WRITE, 0, count), &[], count * STRIDE));
    queue.r2t()
}

#[test]
fn pdus_may_be_split_at_every_byte() {
    for digests in [false, true] {
        let rig = Rig::memory();
        let (_admin, cntlid) = rig.admin(1, 0);
        let mut queue = rig.dial();
        queue.piece = 1;
        let mut queue = queue.initialize(digests, 0);
        queue.connect(connect(1), rig.connect_data(1, cntlid)).ok();
        let data = blocks(0, 2, 1);
        queue.write(1, &data[STRIDE..]).ok();
        let r2t = solicit(&mut queue, 1);
        queue.send(&queue.data(r2t, 0, &data[..100]));
        queue.send(&queue.data(r2t, 100, &data[100..STRIDE]));
        queue.answer().ok();
        assert!(queue.read(0, 2).ok().data == data);
    }
}

#[test]
fn large_writes_are_solicited_in_turn_while_other_commands_pass() {
    Rig::each(|rig| {
        let (_admin, mut queue) = rig.associate(1);
        let length = 510 * STRIDE;
        for cid in 0..3 {
            let command = Command { cid, ..io(Opcode::WRITE, u64::from(cid) * 1000, 510) };
            queue.send(&queue.capsule(command, &[], length));
        }
        let mut r2t = Some(queue.r2t());
        assert!(queue.read(0, 1).ok().data == unwritten(1));
        let mut completed = 0;
        while completed < 3 {
            if let Some(r2t) = r2t.take() {
                assert_eq!((r2t.offset, r2t.length as usize), (0, length));
                let data = blocks(u64::from(r2t.cid) * 1000, 510, 1);
                for (index, part) in data.chunks(256 << 10).enumerate() {
                    queue.send(&queue.data(r2t, index << 18, part));
                }
            }
            match queue.receive().unwrap() {
                (header, pdu) if header.kind == Kind::R2T => {
                    r2t = zerocopy::FromBytes::read_from_bytes(&pdu).ok();
                }
                _ => completed += 1,
            }
        }
        for lba in [0, 1000, 2000] {
            assert!(queue.read(lba, 510).ok().data == blocks(lba, 510, 1));
        }
    });
}

#[test]
fn a_host_that_does_not_read_its_answers_holds_up_only_itself() {
    Rig::each(|rig| {
        let ((_admin, mut slow), (_other_admin, mut other)) = (rig.associate(1), rig.associate(2));
        for cid in 0..200 {
            slow.send(&slow.capsule(Command { cid, ..io(Opcode::READ, 0, 64) }, &[], 64 * STRIDE));
        }
        other.write(100, &blocks(100, 64, 1)).ok();
        assert!(other.read(100, 64).ok().data == blocks(100, 64, 1));
        for cid in 0..200 {
            let answer = slow.answer().ok();
            assert_eq!((answer.completion.cid, answer.data.len()), (cid, 64 * STRIDE));
        }
    });
}

#[test]
fn data_is_aligned_and_stands_for_the_completion_only_without_flow_control() {
    let rig = Rig::memory();
    let (_admin, cntlid) = rig.admin(1, 0);
    let mut queue = rig.dial().initialize(false, 15);
    let command = Connect { sqsize_z: 3, ..connect(1) };
    assert_eq!(queue.connect(command, rig.connect_data(1, cntlid)).ok().completion.sq_head, 1);
    for head in [2, 3, 0, 1] {
        let answer = queue.read(0, 1).ok();
        let header = answer.data_header.unwrap();
        assert_eq!((answer.completion.sq_head, answer.completion.sq_id), (head, 1));
        assert_eq!((header.pdo, header.flags), (64, Header::LAST));
    }

    let mut queue = rig.dial().initialize(false, 0);
    let command = Connect { cattr: Connect::DISABLE_SQ_FLOW_CONTROL, ..connect(2) };
    assert_eq!(queue.connect(command, rig.connect_data(1, cntlid)).ok().completion.sq_head, 0xffff);
    assert_eq!(queue.read(0, 1).data_header.unwrap().flags, Header::LAST | Header::SUCCESS);
    assert_eq!(queue.read(u64::MAX, 1).outcome().0, Status::LBA_OUT_OF_RANGE);
}

#[test]
fn a_bad_data_digest_fails_the_command_and_a_bad_header_digest_the_connection() {
    let rig = Rig::memory();
    let (_admin, mut queue) = with_digests(&rig);
    let data = blocks(0, 1, 1);
    let mut in_capsule = queue.capsule(io(Opcode::WRITE, 0, 1), &data, 0);
    *in_capsule.last_mut().unwrap() ^= 1;
    queue.send(&in_capsule);
    assert_eq!(queue.answer().completion.status_phase, Status::TRANSIENT_TRANSPORT_ERROR.0 << 1);

    let r2t = solicit(&mut queue, 1);
    let mut first = queue.data(r2t, 0, &data[..64]);
    *first.last_mut().unwrap() ^= 1;
    queue.send(&[first, queue.data(r2t, 64, &data[64..])].concat());
    assert_eq!(queue.answer().outcome().0, Status::TRANSIENT_TRANSPORT_ERROR);
    assert!(queue.read(0, 1).ok().data == unwritten(1));

    let mut flush = queue.capsule(io(Opcode::FLUSH, 0, 1), &[], 0);
    let given = u32::from_le_bytes(*flush.last_chunk().unwrap());
    flush[5] ^= 1;
    queue.send(&flush);
    assert_eq!(queue.terminated(), (FatalStatus::HEADER_DIGEST_ERROR, given));
}

#[test]
fn a_bad_first_pdu_is_fatal() {
    let rig = Rig::memory();
    for (byte, value, expected) in [
        (0, b'G', (FIELD, 0)),
        (0, Kind::CAPSULE_CMD.0, (FatalStatus::SEQUENCE_ERROR, 0)),
        (1, 0x80, (FatalStatus::UNSUPPORTED_PARAMETER, 1)),
        (2, 24, (FIELD, 2)),
        (7, 1, (FIELD, 4)),
        (8, 1, (FatalStatus::UNSUPPORTED_PARAMETER, 8)),
        (10, 32, (FIELD, 10)),
    ] {
        let header = Header::bare::<Initialize>(Kind::IC_REQ);
        let mut request = Initialize { header, ..Initialize::default() };
        request.as_mut_bytes()[byte] = value;
        let mut queue = rig.dial();
        queue.send(request.as_bytes());
        assert_eq!(queue.terminated(), expected, "byte {byte}");
    }
}

#[test]
fn a_bad_capsule_header_is_fatal() {
    let rig = Rig::memory();
    for (byte, value, expected) in [
        (0, Kind::IC_REQ.0, (FatalStatus::SEQUENCE_ERROR, 0)),
        (0, Kind::CAPSULE_RESP.0, (FIELD, 0)),
        (1, Header::HEADER_DIGEST, (FIELD, 1)),
        (1, Header::DATA_DIGEST, (FIELD, 1)),
        (2, 71, (FIELD, 2)),
        (3, 68, (FIELD, 3)),
        (3, 74, (FIELD, 3)),
        (7, 0xff, (FIELD, 4)),
    ] {
        let (_admin, mut queue) = rig.associate(1);
        let mut pdu = queue.capsule(io(Opcode::WRITE, 0, 1), &blocks(0, 1, 1), 0);
        pdu[byte] = value;
        queue.send(&pdu);
        assert_eq!(queue.terminated(), expected, "byte {byte}");
    }
}

#[test]
fn bad_solicited_data_is_fatal() {
    type Make = fn(&Queue<'_>, Transfer) -> Vec<u8>;
    let cases: [(Make, _); 7] = [
        (|queue, r2t| queue.data(Transfer { ttag: !r2t.ttag, ..r2t }, 0, &[0; 8]), (FIELD, 10)),
        (|queue, r2t| queue.data(Transfer { cid: 9, ..r2t }, 0, &[0; 8]), (FIELD, 8)),
        (|queue, r2t| queue.data(r2t, 0, &[0; 6]), (FIELD, 16)),
        (|queue, r2t| queue.data(Transfer { length: 8, ..r2t }, 0, &[0; 8]), (FIELD, 1)),
        (|queue, r2t| queue.data(r2t, 4, &[0; 8]), (FatalStatus::SEQUENCE_ERROR, 0)),
        (|queue, r2t| queue.data(r2t, 0, &[0; STRIDE + 4]), (FatalStatus::DATA_OUT_OF_RANGE, 0)),
        (|queue, r2t| queue.data(r2t, 0, &vec![0; 300_000]), (FatalStatus::LIMIT_EXCEEDED, 0)),
    ];
    let rig = Rig::memory();
    for (make, expected) in cases {
        let (_admin, mut queue) = rig.associate(1);
        let r2t = solicit(&mut queue, 1);
        queue.send(&make(&queue, r2t));
        assert_eq!(queue.terminated(), expected);
    }
}

#[test]
fn more_commands_than_the_queue_holds_are_fatal() {
    let rig = Rig::memory();
    let (_admin, mut queue) = rig.associate(1);
    solicit(&mut queue, 1);
    queue.send(&queue.capsule(io(Opcode::WRITE, 0, 1), &[], STRIDE).repeat(256));
    assert_eq!(queue.terminated(), (FatalStatus::SEQUENCE_ERROR, 0));
}

#[test]
fn a_host_that_terminates_is_disconnected() {
    let rig = Rig::memory();
    for plen in [24, 152, 23, 153] {
        let (_admin, mut queue) = with_digests(&rig);
        queue.send(&[&[2, 0, 24, 0, plen][..], &[0; 19]].concat());
        assert!(queue.receive().is_none());
    }
}

#[test]
fn a_missing_digest_is_fatal() {
    let rig = Rig::memory();
    for (flag, solicited) in [Header::HEADER_DIGEST, Header::DATA_DIGEST]
        .into_iter()
        .flat_map(|flag| [(flag, false), (flag, true)])
    {
        let (_admin, mut queue) = with_digests(&rig);
        let mut pdu = queue.capsule(io(Opcode::WRITE, 0, 1), &blocks(0, 1, 1), 0);
        if solicited {
            let r2t = solicit(&mut queue, 1);
            pdu = queue.data(r2t, 0, &blocks(0, 1, 1));
        }
        pdu[1] ^= flag;
        let hlen = usize::from(pdu[2]);
        let digest = crc32c::crc32c(&pdu[..hlen]);
        pdu[hlen..][..4].copy_from_slice(&digest.to_le_bytes());
        queue.piece = 1;
        queue.send(&pdu[..100]);
        assert_eq!(queue.terminated(), (FIELD, 1));
    }
}

#[test]
fn capsules_have_no_offset_and_responses_no_data() {
    let rig = Rig::memory();
    let controller: Controller = rig.admin(1, 0).0.identify(Cns::CONTROLLER);
    assert_eq!((controller.icdoff, controller.iorcsz), (0, 1));
}

#[test]
fn a_bad_sgl_fails_only_its_command() {
    let rig = Rig::memory();
    let (_admin, mut queue) = rig.associate(1);
    let data = blocks(0, 1, 1);
    for (kind, address, length, expected) in [
        (SglKind::DATA_BLOCK, 0, STRIDE, Status::SGL_TYPE_INVALID),
        (SglKind::IN_CAPSULE, u64::MAX, STRIDE, Status::SGL_OFFSET_INVALID),
        (SglKind::IN_CAPSULE, 4, STRIDE, Status::DATA_SGL_LENGTH_INVALID),
        (SglKind::IN_CAPSULE, 0, 4096, Status::DATA_SGL_LENGTH_INVALID),
        (SglKind::IN_CAPSULE, 0, STRIDE, Status::SUCCESS),
    ] {
        let mut command = io(Opcode::WRITE, 0, 1);
        command.set_sgl(kind, length as u32);
        command.dptr[0] = address;
        queue.send(&queue.pdu(Kind::CAPSULE_CMD, 0, command.as_bytes(), &data));
        assert_eq!(queue.answer().outcome().0, expected);
    }
    assert_eq!(queue.status(io(Opcode::WRITE, 0, 600), &[], 600 * STRIDE), Status::INVALID_FIELD);
}

#[test]
fn mangled_traffic_harms_no_other_host() {
    Rig::each(|rig| {
        let mut rng = fastrand::Rng::with_seed(3);
        let (_admin, mut witness) = rig.associate(2);
        for _ in 0..300 {
            let (admin, io_queue) = rig.associate(1);
            let (mut queue, _other) =
                if rng.bool() { (admin, io_queue) } else { (io_queue, admin) };
            for _ in 0..20 {
                let opcodes = [0, 1, 2, 6, 8, 9, 0xa, 0xc, 0x7f, 0xc4, 0xc8];
                let command =
                    Command { opcode: rng.choice(opcodes).unwrap(), ..io(Opcode::READ, 0, 1) };
                let mut pdu = match rng.u8(..3) {
                    0 => queue.capsule(command, &blocks(0, 1, 1), 0),
                    _ => queue.capsule(command, &[], rng.choice([0, 4, 4096, STRIDE]).unwrap()),
                };
                for _ in 0..rng.u8(..4) {
                    let from = if rng.u8(..20) == 0 { 0 } else { 8 };
                    let values = [0, 1, 0xff, rng.u8(..)];
                    pdu[rng.usize(from..72)] = rng.choice(values).unwrap();
                }
                // Long runs of zeros would only slow the test down.
                pdu[8 + 49] = 0;
                queue.send(&pdu);
            }
            queue.hang_up();
            while queue.receive().is_some() {}
        }
        witness.write(7, &blocks(7, 1, 2)).ok();
        assert!(witness.read(7, 1).ok().data == blocks(7, 1, 2));
    });
}
