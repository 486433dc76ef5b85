//! The host's queue against PDUs written out byte by byte from the specification's figures.

use std::io::IoSlice;

use vhost_nvme_spec::{Command, Status};

use super::limits::{Fatal, Limits};
use super::queue::{Data, Queue};
use crate::tcp::Digests;
use crate::tcp::pdu::{FatalStatus, Initialize};
use crate::{Span, Tag};

const BUFFER: Span = Span { offset: 100, length: 1200 };

const BOTH: Digests = Digests { header: true, data: true };

fn queue(cpda: u8, in_capsule: u32, data: Data) -> Queue {
    queue_with(Digests::default(), cpda, in_capsule, data)
}

fn queue_with(digests: Digests, cpda: u8, in_capsule: u32, data: Data) -> Queue {
    let mut response = [0u8; 128];
    response[..16].copy_from_slice(&[1, 0, 128, 0, 128, 0, 0, 0, 0, 0, cpda, 0, 0, 2, 0, 0]);
    response[11] = u8::from(digests.header) | u8::from(digests.data) << 1;
    let response: Initialize = zerocopy::transmute!(response);
    let mut queue = Queue::new(Limits::from_response(&response, digests).unwrap(), 4);
    queue.limits().in_capsule = in_capsule;
    queue.submit(7, Command::default(), data);
    queue
}

fn transfer(kind: u8, flags: u8, pdo: u8, cid: u16, offset: u32, length: u32) -> Vec<u8> {
    let plen = if pdo == 0 { 24 } else { u32::from(pdo).wrapping_add(length) };
    let words = [plen, u32::from(cid) | 0xabcd << 16, offset, length, 0];
    [kind, flags, 24, pdo].into_iter().chain(words.into_iter().flat_map(u32::to_le_bytes)).collect()
}

fn response(cid: u8) -> Vec<u8> {
    [&[5, 0, 24, 0, 24, 0, 0, 0][..], &[0; 12], &[cid, 0, 0, 0]].concat()
}

/// Gives both digests to a header that has neither, and to the data that follows it.
fn digested(mut header: Vec<u8>, data: &[u8]) -> Vec<u8> {
    let (crc, more) =
        (|bytes: &[u8]| crc32c::crc32c(bytes).to_le_bytes(), u8::from(!data.is_empty()));
    let plen = header.len() + 4 + data.len() + 4 * usize::from(more);
    header[1] |= 1 | more << 1;
    header[3] += 4 * more;
    header[4..8].copy_from_slice(&(plen as u32).to_le_bytes());
    [&header[..], &crc(&header), data, &crc(data)[..4 * usize::from(more)]].concat()
}

/// Takes the queue's output, `step` bytes at a time.
fn drain(queue: &mut Queue, memory: &[u8], step: usize) -> Vec<u8> {
    let mut sent = Vec::new();
    queue.seal(memory);
    while queue.has_output() {
        let mut slices = [IoSlice::new(&[]); 3];
        let count = queue.output(memory, &mut slices);
        let before = sent.len();
        sent.extend(slices[..count].iter().flat_map(|slice| slice.iter()).take(step));
        queue.advance_output(sent.len() - before);
    }
    sent
}

fn feed(queue: &mut Queue, bytes: &[u8], memory: &mut [u8]) -> Result<Vec<(Tag, Status)>, Fatal> {
    let mut ended = Vec::new();
    queue.input(0, bytes, memory, &mut |tag, completion| ended.push((tag, completion.status())))?;
    Ok(ended)
}

fn pattern(length: usize) -> Vec<u8> {
    (0..length).map(|index| (index % 251) as u8).collect()
}

#[test]
fn a_read_arrives_whole_wherever_the_stream_is_cut() {
    let data = pattern(1200);
    let first = [transfer(7, 0, 32, 0, 0, 500), vec![0xee; 8], data[..500].to_vec()].concat();
    let rest = |flags| [transfer(7, flags, 24, 0, 500, 700), data[500..].to_vec()].concat();
    for stream in [[&first[..], &rest(4), &response(0)].concat(), [first, rest(12)].concat()] {
        for cut in 0..stream.len() {
            let (mut queue, mut memory) = (queue(0, 0, Data::FromTarget(BUFFER)), vec![0; 1400]);
            drain(&mut queue, &memory, usize::MAX);
            assert_eq!(feed(&mut queue, &stream[..cut], &mut memory), Ok(vec![]));
            let ended = feed(&mut queue, &stream[cut..], &mut memory);
            assert_eq!(ended, Ok(vec![(7, Status::SUCCESS)]));
            assert_eq!(memory, [&[0; 100][..], &data, &[0; 100]].concat());
        }
    }
}

#[test]
fn in_capsule_data_is_aligned_as_the_controller_asks() {
    let memory = pattern(1400);
    for (cpda, pdo) in [(0, 72), (15, 128), (16, 136), (31, 128)] {
        let sent = drain(&mut queue(cpda, 1200, Data::ToTarget(BUFFER)), &memory, 5);
        assert_eq!(sent[..4], [4, 0, 72, pdo]);
        assert_eq!(sent[4..8], (1200 + u32::from(pdo)).to_le_bytes());
        assert_eq!((sent[9], sent[47]), (0x40, 0x01), "an SGL with an offset into the capsule");
        assert_eq!(sent[pdo.into()..], memory[BUFFER.range()]);
    }
}

#[test]
fn an_r2t_is_answered_in_pieces_that_the_controller_takes() {
    let (mut queue, mut memory) = (queue(0, 1199, Data::ToTarget(BUFFER)), pattern(1400));
    let capsule = drain(&mut queue, &memory, 1);
    assert_eq!((capsule.len(), capsule[47]), (72, 0x5a));
    feed(&mut queue, &transfer(9, 0, 0, 0, 0, 1200), &mut memory).unwrap();
    let expected = [(0, 0, 512), (0, 512, 512), (4, 1024, 176)].map(|(flags, offset, length)| {
        let data = &memory[BUFFER.part(offset, length).range()];
        [&transfer(6, flags, 24, 0, offset, length), data].concat()
    });
    assert_eq!(drain(&mut queue, &memory, 7), expected.concat());
    assert_eq!(feed(&mut queue, &response(0), &mut memory), Ok(vec![(7, Status::SUCCESS)]));
}

#[test]
fn a_misbehaving_controller_completes_nothing_and_is_told_why() {
    let (read, write) = (Data::FromTarget(BUFFER), Data::ToTarget(BUFFER));
    let r2t = |offset, length| transfer(9, 0, 0, 0, offset, length);
    let (field, sequence) = (FatalStatus::INVALID_HEADER_FIELD, FatalStatus::SEQUENCE_ERROR);
    for (data, bytes, status, offset) in [
        (read, response(0), sequence, 0),
        (write, response(0), sequence, 0),
        (write, [r2t(0, 1200), response(0)].concat(), sequence, 0),
        (read, [transfer(7, 12, 24, 0, 0, 4), vec![0; 4]].concat(), sequence, 0),
        (read, response(3), field, 20),
        (read, transfer(7, 0, 24, 9, 0, 4), field, 8),
        (read, transfer(7, 8, 24, 0, 0, 1200), field, 1),
        (read, transfer(7, 1, 24, 0, 0, 4), field, 1),
        (read, transfer(7, 0, 8, 0, 0, 4), field, 3),
        (read, transfer(7, 0, 24, 0, 4, 4), sequence, 0),
        (read, transfer(7, 0, 24, 0, 0, 1204), FatalStatus::DATA_OUT_OF_RANGE, 0),
        (write, r2t(8, u32::MAX - 3), FatalStatus::DATA_OUT_OF_RANGE, 0),
        (write, r2t(0, 0), field, 16),
        (write, [r2t(0, 4), r2t(4, 4)].concat(), FatalStatus::LIMIT_EXCEEDED, 0),
        (write, transfer(7, 0, 24, 0, 0, 4), sequence, 0),
        (read, r2t(0, 4), sequence, 0),
        (read, transfer(4, 0, 0, 0, 0, 0), field, 0),
    ] {
        assert_fatal(queue(0, 0, data), &bytes, status, offset);
    }
}

/// Feeds `bytes` one at a time, and checks the H2CTermReq.
fn assert_fatal(mut queue: Queue, bytes: &[u8], status: FatalStatus, information: u32) {
    let mut memory = vec![0; 1400];
    drain(&mut queue, &memory, usize::MAX);
    let fatal = bytes.chunks(1).find_map(|byte| {
        feed(&mut queue, byte, &mut memory).inspect(|ended| assert_eq!(*ended, [])).err()
    });
    let request = queue.termination(&fatal.unwrap()).unwrap();
    assert_eq!(request[..10], [2, 0, 24, 0, 48, 0, 0, 0, status.0 as u8, 0]);
    assert_eq!(request[10..14], information.to_le_bytes());
    assert!(bytes.windows(24).any(|header| *header == request[24..]), "it quotes the header");
}

#[test]
fn digests_are_sent_with_capsules_and_solicited_data() {
    let mut memory = pattern(1400);
    let data = memory[BUFFER.range()].to_vec();
    let plain = drain(&mut queue(0, 1200, Data::ToTarget(BUFFER)), &memory, 1);
    let sent = drain(&mut queue_with(BOTH, 0, 1200, Data::ToTarget(BUFFER)), &memory, 1);
    assert_eq!(sent, digested(plain[..72].to_vec(), &data));

    let mut queue = queue_with(BOTH, 0, 0, Data::ToTarget(BUFFER));
    assert_eq!(drain(&mut queue, &memory, 1)[..8], [4, 1, 72, 0, 76, 0, 0, 0]);
    for (offset, length) in [(0, 400), (400, 500)] {
        feed(&mut queue, &digested(transfer(9, 0, 0, 0, offset, length), &[]), &mut memory)
            .unwrap();
        let part = &data[offset as usize..][..length as usize];
        assert_eq!(
            drain(&mut queue, &memory, 1),
            digested(transfer(6, 4, 24, 0, offset, length), part)
        );
    }
}

#[test]
fn a_read_whose_data_fails_its_digest_runs_to_its_end_and_then_fails() {
    let data = pattern(1200);
    for (damage, status) in [(0, Status::SUCCESS), (1, Status::TRANSIENT_TRANSPORT_ERROR)] {
        let mut stream = digested(transfer(7, 0, 24, 0, 0, 500), &data[..500]);
        stream[100] ^= damage;
        stream.extend(digested(transfer(7, 4, 24, 0, 500, 700), &data[500..]));
        stream.extend(digested(response(0), &[]));
        for cut in 0..stream.len() {
            let (mut queue, mut memory) =
                (queue_with(BOTH, 0, 0, Data::FromTarget(BUFFER)), vec![0; 1400]);
            drain(&mut queue, &memory, usize::MAX);
            assert_eq!(feed(&mut queue, &stream[..cut], &mut memory), Ok(vec![]));
            assert_eq!(feed(&mut queue, &stream[cut..], &mut memory), Ok(vec![(7, status)]));
        }
    }
}

#[test]
fn a_missing_unwanted_or_wrong_digest_is_fatal() {
    let (read, field) = (Data::FromTarget(BUFFER), FatalStatus::INVALID_HEADER_FIELD);
    let good = digested(transfer(7, 4, 24, 0, 0, 1200), &[0; 1200]);
    for (digests, flags) in [(BOTH, 1), (BOTH, 2), (Digests::default(), 1), (Digests::default(), 2)]
    {
        let mut pdu = good.clone();
        pdu[1] = flags;
        assert_fatal(queue_with(digests, 0, 0, read), &pdu, field, 1);
    }
    let mut pdu = good;
    pdu[24..28].copy_from_slice(&[1, 2, 3, 4]);
    assert_fatal(queue_with(BOTH, 0, 0, read), &pdu, FatalStatus::HEADER_DIGEST_ERROR, 0x0403_0201);
}

#[test]
fn a_termination_request_is_not_answered_and_is_ignored_if_its_length_is_wrong() {
    for (plen, status) in [(24, 5), (152, 5), (23, 0), (153, 0)] {
        let mut queue = queue_with(BOTH, 0, 0, Data::None);
        let request = [&[3, 0, 24, 0, plen, 0, 0, 0, 5][..], &[0; 15]].concat();
        let fatal = feed(&mut queue, &request, &mut []).unwrap_err();
        assert_eq!(
            (queue.termination(&fatal), fatal),
            (None, Fatal::Reported(FatalStatus(status)))
        );
    }
}

#[test]
fn the_data_of_two_reads_may_be_interleaved() {
    let (mut queue, mut memory) = (queue(0, 0, Data::FromTarget(BUFFER.part(0, 8))), vec![0; 116]);
    queue.submit(8, Command::default(), Data::FromTarget(BUFFER.part(8, 8)));
    drain(&mut queue, &memory, usize::MAX);
    let pieces = [(0, 1, 0, 3), (0, 0, 0, 1), (12, 1, 4, 4), (12, 0, 4, 2)];
    let stream = pieces.map(|(flags, cid, offset, byte)| {
        [transfer(7, flags, 24, cid, offset, 4), vec![byte; 4]].concat()
    });
    let ended = feed(&mut queue, &stream.concat(), &mut memory);
    assert_eq!(ended, Ok(vec![(8, Status::SUCCESS), (7, Status::SUCCESS)]));
    assert_eq!(memory[100..], [[1; 4], [2; 4], [3; 4], [4; 4]].concat());
}

#[test]
fn damaged_pdus_never_reach_outside_the_buffer() {
    let good = [transfer(7, 4, 24, 0, 0, 1200), vec![1; 1200], response(0)].concat();
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..20_000 {
        let mut bytes = good.clone();
        for _ in 0..random.usize(1..4) {
            bytes[random.usize(..24)] = random.u8(..);
        }
        let (mut queue, mut memory) = (queue(0, 0, Data::FromTarget(BUFFER)), vec![0; 1400]);
        drain(&mut queue, &memory, usize::MAX);
        if feed(&mut queue, &bytes, &mut memory).is_ok_and(|ended| !ended.is_empty()) {
            assert_eq!(memory[BUFFER.range()], [1; 1200]);
        }
        assert_eq!((&memory[..100], &memory[1300..]), (&[0; 100][..], &[0; 100][..]));
    }
}
