//! The wire formats against the specifications' figures, and two endpoints packet by packet.

use std::collections::HashSet;

use vhost_nvme_crypto::psp::{HEADER, Header};
use vhost_nvme_spec::Status;

use super::endpoint::{Broken, Completion, Delivery, Endpoint};
use super::nvme::Layout;
use super::nvme::wire::{Nbth, PacketType, Request, parse_response, write_response};
use super::time::{Ticks, micros, millis};
use super::wire::*;
use super::{Psp, Rejected};
use crate::Outcome;
use crate::testing::falcon::{Tray, pair};

/// Compares what `write` writes with words in hexadecimal, and returns it.
#[track_caller]
fn written(words: &str, write: impl FnOnce(&mut [u8]) -> usize) -> Vec<u8> {
    let mut bytes = vec![0xcc; 128];
    let length = write(&mut bytes);
    assert_eq!(hex::encode(&bytes[..length]), words.replace([' ', '\n'], ""));
    bytes[..length].to_vec()
}

#[test]
fn sequenced_headers_are_as_drawn() {
    let cie = Some(ResyncCode::COMPLETE_IN_ERROR);
    for (kind, resync, ack_request, length, w1, rest) in [
        (Kind::PullRequest, None, false, 0x1034, "00000060", "00001034 00000000"),
        (Kind::PullData, None, true, 0, "00000067", ""),
        (Kind::PushData, None, false, 0, "0000006a", "00000000"),
        (Kind::PushData, cie, false, 0, "0000006c", "01500000 00000000"),
    ] {
        let header = Sequenced { kind, resync, ack_request, bases: [1, 2], psn: 3, rsn: 4, length };
        let words = format!("10abcdef {w1} 00000002 00000001 00000003 00000004 {rest}");
        let bytes = written(&words, |out| header.write(0xab_cdef, out));
        assert_eq!(Packet::parse(&bytes), Some(Packet::Sequenced(header, &[])));
        assert!((0..bytes.len()).all(|cut| Packet::parse(&bytes[..cut]).is_none()));
    }
}

#[test]
fn acknowledgements_are_as_drawn() {
    let acknowledged = [1 << 63 | 2, 1 << 127 | 4];
    let bitmaps =
        Bitmaps { acknowledged, data_received: 1 << 64 | 6, out_of_window: [true, false] };
    let nack = Nack { window: Window::Request, psn: 9, code: NackCode::NOT_READY, rnr_timeout: 31 };
    let eack = "0000000d 80000000 00000000 00000000 00000004 00000000 00000001 00000000 00000006
                80000000 00000002";
    for (detail, w1, rest) in [
        (Detail::Back, "00000012", "0000000c"),
        (Detail::Eack(bitmaps), "00000014", eack),
        (Detail::Nack(nack), "00000010", "00000003 00000009 021f8000"),
    ] {
        let ack = Ack { bases: [1, 2], t1: 5, t2: 6, buffer_level: 31, flow: 3, detail };
        let words = format!("10abcdef {w1} 00000002 00000001 00000005 00000006 0f800000 {rest}");
        let bytes = written(&words, |out| ack.write(0xab_cdef, out));
        assert_eq!(Packet::parse(&bytes), Some(Packet::Ack(ack)));
        assert!((0..bytes.len()).all(|cut| Packet::parse(&bytes[..cut]).is_none()));
    }
    let times = [0, 1, 2, 3, 31].map(|rnr_timeout| Nack { rnr_timeout, ..nack }.rnr_time());
    assert_eq!(times, [655_360, 10, 20, 30, 491_520].map(micros));
}

#[test]
fn nvme_packets_are_as_drawn() {
    let nbth = Nbth {
        packet_type: PacketType::WRITE_REQUEST,
        function: 0x01_0203,
        invalid: true,
        split: false,
        second_group: true,
        target_tag: 0x04_0506,
        ncnt_total_z: 0x3f,
        initiator_tag: 0x07_0809,
        ncnt_offset: 0x21,
        icmd: 0x0a_0b0c,
    };
    let request = Request {
        initiator_nsid: 0x1112,
        target_nsid: 0x1314,
        slba: 0x2122_2324_2526_2728,
        nlb_z: 0x3132,
        dtype: 9,
        prinfo: 0b0111,
        fua: true,
        limited_retry: false,
        dsm: 0x41,
        dspec: 0x4243,
        ref_tag: 0x5152_5354,
        app_tag_mask: 0x6162,
        app_tag: 0x6364,
        target_sqid: 0x71,
    };
    let start = "10010203 28040506 3f070809 210a0b0c 00000000 00000000 00000000 00000000";
    let rest = "11121314 25262728 21222324 3132091e 41004243 51525354 61626364 00000071";
    let bytes = written(&format!("{start} {rest}"), |out| request.write(&nbth, out));
    assert_eq!((Nbth::parse(&bytes), Request::parse(&bytes)), (Some(nbth), Some(request)));

    let nbth = Nbth { packet_type: PacketType::READ_RESPONSE, split: true, ..Nbth::default() };
    let outcome = Outcome { status: Status::GUARD_CHECK_ERROR, block: Some(2) };
    let words = format!("15000000 10000000 {} 00034282", "00000000".repeat(6));
    let mut bytes = written(&words, |out| write_response(&nbth, outcome, out));
    assert_eq!(parse_response(&bytes), Some((outcome.into(), &[][..])));
    bytes[34] &= !0x40; // Do Not Retry
    assert!(parse_response(&bytes).unwrap().0.may_retry);
}

#[test]
fn dix_has_all_the_metadata_after_all_the_data() {
    let (layout, mut dix, mut dif) = (Layout { block_size: 4, metadata: 2 }, [0; 12], [0; 12]);
    layout.separate(b"AAAAaaBBBBbb", &mut dix);
    layout.interleave(&dix, &mut dif);
    assert_eq!((&dix, &dif), (b"AAAABBBBaabb", b"AAAAaaBBBBbb"));
}

/// What an endpoint sends now. Each payload is its token.
fn sent(endpoint: &mut Endpoint, now: Ticks) -> Vec<Vec<u8>> {
    let mut tray = Tray::default();
    endpoint.expire(now).unwrap();
    endpoint.transmit(now, &mut tray, |_, token, out| Some(put(out, &[token])));
    tray.packets.into_iter().map(|(_, packet)| packet).collect()
}

fn pushed(endpoint: &mut Endpoint, now: Ticks, tokens: std::ops::Range<u32>) -> Vec<Vec<u8>> {
    tokens.for_each(|token| endpoint.push(token, false));
    sent(endpoint, now)
}

/// Gives an endpoint packets, and returns the pushes that they delivered.
fn feed(
    to: &mut Endpoint,
    now: Ticks,
    packets: &[Vec<u8>],
    verdict: Result<(), NackCode>,
) -> Vec<u32> {
    let mut take =
        |mut packet: Vec<u8>| match to.receive(now, &mut packet, &mut Rejected::default()) {
            Some((_, Delivery::Push(push, payload))) => {
                to.acknowledge(push, verdict);
                words(payload).map(|[token]| token)
            }
            other => other.map(|_| None).expect("the packet is genuine"),
        };
    packets.iter().cloned().filter_map(&mut take).collect()
}

/// Reads a packet that GMAC has left in the clear.
fn peek(packet: &[u8]) -> Packet<'_> {
    Packet::parse(&packet[HEADER..packet.len() - 16]).unwrap()
}

fn details(packets: &[Vec<u8>]) -> Vec<Detail> {
    let detail = |packet| if let Packet::Ack(ack) = peek(packet) { Some(ack.detail) } else { None };
    packets.iter().filter_map(|packet| detail(packet)).collect()
}

/// A pair that has measured a round trip of 100 µs, by 1 ms.
fn warm() -> [Endpoint; 2] {
    let [mut a, mut b] = pair(Psp::Aes128Gmac, 1000);
    feed(&mut b, micros(50), &pushed(&mut a, 0, 0..32), Ok(()));
    feed(&mut a, micros(100), &sent(&mut b, micros(50)), Ok(()));
    assert_eq!(std::iter::from_fn(|| a.next_completion()).count(), 32);
    assert_eq!((a.deadline(), b.deadline()), (None, None), "an idle connection sleeps");
    [a, b]
}

const START: Ticks = millis(1);

#[test]
fn acks_coalesce_or_ride_on_other_packets() {
    let [mut a, mut b] = warm();
    feed(&mut b, START, &pushed(&mut a, START, 0..3), Ok(()));
    assert!(sent(&mut b, START).is_empty());
    let timer = b.deadline().unwrap();
    assert_eq!(details(&sent(&mut b, timer)), [Detail::Back]);

    feed(&mut b, timer, &pushed(&mut a, timer, 3..4), Ok(()));
    let reply = pushed(&mut b, timer, 0..1);
    assert_eq!(details(&reply), []);
    feed(&mut a, timer, &reply, Ok(()));
    assert_eq!(std::iter::from_fn(|| a.next_completion()).count(), 4);
}

#[test]
fn rack_repairs_a_hole_and_a_probe_repairs_the_tail() {
    let [mut a, mut b] = warm();
    let packets = pushed(&mut a, START, 0..4);
    assert_eq!(feed(&mut b, START + micros(50), &packets[1..3], Ok(())), [1, 2]);
    let acks = sent(&mut b, START + micros(50));
    assert!(matches!(details(&acks)[..], [Detail::Eack(Bitmaps { acknowledged: [0, 0b110], .. })]));
    let now = START + micros(101);
    feed(&mut a, now, &acks, Ok(()));
    assert_eq!(feed(&mut b, now, &sent(&mut a, now), Ok(())), [0]);

    let probe = a.deadline().unwrap();
    assert!(probe < START + millis(1), "that is long before a timeout");
    assert_eq!(feed(&mut b, probe, &sent(&mut a, probe), Ok(())), [3]);
}

/// The path of each packet that an endpoint sends now.
fn paths(endpoint: &mut Endpoint, now: Ticks) -> Vec<u8> {
    let mut tray = Tray::default();
    endpoint.expire(now).unwrap();
    endpoint.transmit(now, &mut tray, |_, _, _| Some(0));
    tray.packets.into_iter().map(|(path, _)| path).collect()
}

#[test]
fn a_burst_keeps_to_one_path_and_to_the_sum_of_the_windows() {
    let [mut a, _] = pair(Psp::default(), 1000);
    (0..100).for_each(|token| a.push(token, false));
    assert_eq!(paths(&mut a, 0), [0; 32]);
    assert!(paths(&mut a, 1).is_empty());
}

#[test]
fn probes_try_the_other_paths_before_a_timeout() {
    let [mut a, _] = warm();
    a.push(0, false);
    let (mut now, mut taken) = (START, Vec::new());
    while now < START + millis(10) {
        taken.append(&mut paths(&mut a, now));
        now = a.deadline().unwrap();
    }
    assert_eq!(taken, [0, 0, 1, 2, 3]);
}

#[test]
fn a_receiver_that_is_not_ready_gets_the_push_again_later() {
    let [mut a, mut b] = warm();
    feed(&mut b, START, &pushed(&mut a, START, 5..6), Err(NackCode::NOT_READY));
    feed(&mut a, START, &sent(&mut b, START), Ok(()));
    assert!(sent(&mut a, START + millis(1)).is_empty());
    let later = a.deadline().unwrap();
    assert_eq!(feed(&mut b, later, &sent(&mut a, later), Ok(())), [5]);
    feed(&mut a, later, &sent(&mut b, later), Ok(()));
    assert_eq!(a.next_completion(), Some(Completion::Pushed(5)));
}

#[test]
fn a_push_that_is_refused_for_good_is_resynced_and_fails() {
    let [mut a, mut b] = warm();
    feed(&mut b, START, &pushed(&mut a, START, 0..1), Err(NackCode::COMPLETE_IN_ERROR));
    feed(&mut a, START, &sent(&mut b, START), Ok(()));
    assert_eq!(feed(&mut b, START, &pushed(&mut a, START, 1..2), Ok(())), [1]);
    feed(&mut a, START, &sent(&mut b, START), Ok(()));
    let ends = [Completion::Failed(ResyncCode::COMPLETE_IN_ERROR), Completion::Pushed(1)];
    assert_eq!([a.next_completion(), a.next_completion()], ends.map(Some));
    assert_eq!(a.deadline(), None);
}

#[test]
fn silence_ends_in_a_resync_and_then_in_death() {
    let [mut a, _] = warm();
    let (mut now, mut last) = (START, pushed(&mut a, START, 0..1));
    while a.expire(now) != Err(Broken::Dead) {
        last.append(&mut sent(&mut a, now));
        now = a.deadline().unwrap();
    }
    let Packet::Sequenced(header, _) = peek(last.last().unwrap()) else { panic!("an ACK") };
    assert_eq!(header.resync, Some(ResyncCode::RETRIES_EXHAUSTED));
    assert!((millis(10_000)..millis(20_000)).contains(&now) && last.len() < 30);
}

#[test]
fn forged_replayed_truncated_and_stale_packets_change_nothing_and_are_counted() {
    for psp in Psp::ALL {
        let [mut a, mut b] = pair(psp, 4);
        let old_key = pushed(&mut a, 0, 0..1).remove(0);
        let mut packets = pushed(&mut a, 0, 1..12);
        let (unseen, late) = (packets.pop().unwrap(), packets.pop().unwrap());
        feed(&mut b, 0, &packets, Ok(()));
        let mut tray = Tray::default();
        a.probe(millis(2000), 0, 64, &mut tray);
        let [mut next_key, mut other_cid] = [unseen.clone(), unseen.clone()];
        (next_key[7], other_cid[19]) = (next_key[7] + 1, other_cid[19] + 1);
        let foreign = pushed(&mut b, 0, 0..1).remove(0);
        let deadline = b.deadline();

        let mut rejected = Rejected::default();
        let mut offer = |to: &mut Endpoint, packet: &[u8]| {
            assert!(to.receive(0, &mut packet.to_vec(), &mut rejected).is_none());
            std::mem::take(&mut rejected)
        };
        let none = Rejected::default();
        assert_eq!(offer(&mut b, &next_key), Rejected { forged: 1, ..none });
        assert_eq!(offer(&mut b, &unseen[..50]), Rejected { forged: 1, ..none });
        assert_eq!(offer(&mut b, &unseen[..39]), Rejected { truncated: 1, ..none });
        assert_eq!(offer(&mut b, &packets[8]), Rejected { replayed: 1, ..none });
        assert_eq!(offer(&mut b, &packets[4]), Rejected { replayed: 1, ..none });
        for stale in [&old_key, &other_cid, &foreign] {
            assert_eq!(offer(&mut b, stale), Rejected { stale: 1, ..none });
        }
        for bit in 0..unseen.len() * 8 {
            let mut changed = unseen.clone();
            changed[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(offer(&mut b, &changed).total(), 1);
        }
        assert!(b.deadline() == deadline && sent(&mut b, 0).is_empty());
        assert_eq!(feed(&mut b, 0, &[unseen], Ok(())), [11]);

        feed(&mut b, 0, &[tray.packets.remove(0).1], Ok(()));
        assert_eq!(offer(&mut b, &late), Rejected { stale: 1, ..none });
    }
}

#[test]
fn keys_rotate_and_no_iv_repeats_even_if_the_clock_stands_still() {
    let ([mut a, mut b], mut tray) = (pair(Psp::default(), 5000), Tray::default());
    (0..12_000).for_each(|_| a.probe(7, 0, 40, &mut tray));
    a.probe(millis(3_700_000), 0, 40, &mut tray);
    let packets: Vec<_> = tray.packets.into_iter().map(|(_, packet)| packet).collect();
    let headers: Vec<_> = packets.iter().map(|packet| Header::parse(packet).unwrap()).collect();
    assert_eq!(headers.iter().map(|header| header.iv).collect::<HashSet<_>>().len(), headers.len());
    assert_eq!([4999, 5000, 11_999, 12_000].map(|index| headers[index].spi), [1, 2, 3, 4]);
    feed(&mut b, 0, &packets, Ok(()));
}
