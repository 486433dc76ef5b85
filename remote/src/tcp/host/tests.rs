//! The host's queue against PDUs written out byte by byte from the specification's figures.

use std::io::IoSlice;

use vhost_nvme_spec::{Command, Status};

use super::queue::{Data, Fatal, Limits, Queue};
use crate::initiator::{Span, Tag};
use crate::tcp::pdu::{FatalStatus, Initialize};

const BUFFER: Span = Span { offset: 100, length: 1200 };

fn queue(cpda: u8, in_capsule: u32, data: Data) -> Queue {
    let mut response = [0u8; 128];
    response[..16].copy_from_slice(&[1, 0, 128, 0, 128, 0, 0, 0, 0, 0, cpda, 0, 0, 2, 0, 0]);
    let response: Initialize = zerocopy::transmute!(response);
    let mut queue = Queue::new(Limits::from_response(&response).unwrap(), 4);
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

/// Takes the queue's output, `step` bytes at a time.
fn drain(queue: &mut Queue, memory: &[u8], step: usize) -> Vec<u8> {
    let mut sent = Vec::new();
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
    queue.input(bytes, memory, &mut |tag, completion| ended.push((tag, completion.status())))?;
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
        let (mut queue, mut memory) = (queue(0, 0, data), vec![0; 1400]);
        drain(&mut queue, &memory, usize::MAX);
        let fatal = feed(&mut queue, &bytes, &mut memory).unwrap_err();
        let request = queue.termination(&fatal).unwrap();
        assert_eq!(request[..11], [2, 0, 24, 0, 48, 0, 0, 0, status.0 as u8, 0, offset], "{fatal}");
    }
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
