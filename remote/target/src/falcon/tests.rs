//! A session on a store in memory, from the real initiator and from one that misbehaves.

use std::time::Instant;

use vhost_nvme_crypto::pi::{Pi, crc16};
use vhost_nvme_spec::Status;
use vhost_nvme_store::{MemoryStore, Settings};
use vhost_nvme_transport::fabrics::QueueToken;
use vhost_nvme_transport::falcon::endpoint::{Broken, Completion, Delivery, Endpoint};
use vhost_nvme_transport::falcon::nvme::Layout;
use vhost_nvme_transport::falcon::nvme::initiator::Initiator;
use vhost_nvme_transport::falcon::nvme::wire::{Nbth, PacketType, Request, parse_response};
use vhost_nvme_transport::falcon::time::{Ticks, millis};
use vhost_nvme_transport::falcon::wire::ResyncCode;
use vhost_nvme_transport::falcon::{Psp, Rejected};
use vhost_nvme_transport::testing::falcon::{Tray, pair};
use vhost_nvme_transport::{Op, Outcome, Span, TargetLba, Tcmd};

use super::session::Session;
use crate::backend::Backend;
use crate::subsystem::Subsystem;

const LAYOUT: Layout = Layout { block_size: 512, metadata: 16 };

struct Rig {
    session: Session,
    subsystem: Subsystem,
    now: Ticks,
}

fn rig() -> (Endpoint, Rig) {
    let settings =
        Settings { capacity: Some(1 << 30), block_size: Some(512), ..Settings::default() };
    let mut subsystem =
        Subsystem::new(Backend::in_memory(MemoryStore::new(&settings).unwrap()), vec![]);
    let [_, io] =
        subsystem.attach([0, 1].map(QueueToken), b"nqn.a\0", [0; 16], 1, Instant::now()).unwrap();
    let [initiator, target] = pair(Psp::default(), 1000);
    (initiator, Rig { session: Session::new(target, io, LAYOUT, 8), subsystem, now: 0 })
}

impl Rig {
    /// Gives the session the tray's packets, last first, and returns its own.
    fn exchange(&mut self, tray: Tray) -> Result<Vec<Vec<u8>>, Broken> {
        for (_, mut packet) in tray.packets.into_iter().rev() {
            self.session.receive(self.now, &mut packet, &mut Rejected::default())?;
            self.session.work(&mut self.subsystem, Instant::now());
        }
        let mut tray = Tray::default();
        self.session.transmit(self.now, &mut tray);
        self.now += millis(1);
        Ok(tray.packets.into_iter().map(|(_, packet)| packet).collect())
    }

    fn run(&mut self, initiator: &mut Initiator, op: Op, lba: u64, memory: &mut [u8]) -> Outcome {
        let blocks = (memory.len() / LAYOUT.stride()) as u32;
        initiator.submit(0, &Tcmd { op, lba: TargetLba(lba), blocks, ..Tcmd::FLUSH });
        let mut outcome = None;
        for _ in 0..4 {
            let mut tray = Tray::default();
            initiator.transmit(self.now, memory, &mut tray);
            for mut packet in self.exchange(tray).unwrap() {
                initiator
                    .receive(self.now, &mut packet, memory, &mut |_, end| outcome = Some(end))
                    .unwrap();
            }
        }
        outcome.expect("a write takes two round trips").outcome
    }
}

fn blocks(first: u64, count: u64) -> Vec<u8> {
    let block = |lba: u64| {
        let covered = [lba as u8; 520];
        let pi = Pi { guard: crc16(&covered), app_tag: lba as u16, ref_tag: lba as u32 };
        [&covered[..], &pi.to_bytes()].concat()
    };
    (first..first + count).flat_map(block).collect()
}

#[test]
fn every_field_of_every_blocks_outer_pi_is_checked() {
    // The application tag passes through its escape value and wraps.
    const LBA: u64 = 0xfff0;
    let (endpoint, mut rig) = rig();
    let initiator = &mut Initiator::new(endpoint, 1, LAYOUT, 8);
    let good = blocks(LBA, 20);
    let data = Span { offset: 0, length: good.len() as u32 };
    let (write, read) =
        (|protected| Op::Write { data, protected, fua: false }, Op::Read { data, protected: true });
    for (block, field, status) in [
        (0, 520, Status::GUARD_CHECK_ERROR),
        (9, 522, Status::APP_TAG_CHECK_ERROR),
        (15, 524, Status::REF_TAG_CHECK_ERROR),
        (19, 522, Status::APP_TAG_CHECK_ERROR),
    ] {
        let (mut bad, mut found) = (good.clone(), vec![0; good.len()]);
        bad[block * 528 + field..][..2].fill(0xff);
        let failure = Outcome { status, block: Some(block as u32) };
        assert_eq!(rig.run(initiator, write(true), LBA, &mut good.clone()).status, Status::SUCCESS);
        assert_eq!(rig.run(initiator, write(true), LBA, &mut bad), failure);
        assert_eq!(rig.run(initiator, read, LBA, &mut found).status, Status::SUCCESS);
        assert!(found == good);
        assert_eq!(rig.run(initiator, write(false), LBA, &mut bad).status, Status::SUCCESS);
        assert_eq!(rig.run(initiator, read, LBA, &mut found), failure);
    }
}

#[test]
fn a_buffer_is_not_read_for_a_retransmission_once_its_tcmd_has_ended() {
    let (endpoint, mut rig) = rig();
    let (mut initiator, mut memory) = (Initiator::new(endpoint, 1, LAYOUT, 8), blocks(0, 1));
    let op = Op::Write { data: Span { offset: 0, length: 528 }, protected: true, fua: false };
    // The first request is lost, so only an EACK could acknowledge the second's data. None arrives.
    initiator.submit(0, &Tcmd::FLUSH);
    initiator.transmit(0, &memory, &mut Tray::default());
    initiator.submit(1, &Tcmd { op, blocks: 1, ..Tcmd::FLUSH });
    let mut ended = Vec::new();
    for _ in 0..2 {
        let mut tray = Tray::default();
        initiator.transmit(rig.now, &memory, &mut tray);
        let mut first = rig.exchange(tray).unwrap().remove(0);
        initiator.receive(rig.now, &mut first, &mut memory, &mut |tag, _| ended.push(tag)).unwrap();
    }
    assert_eq!(ended, [1]);
    assert_eq!(initiator.oldest_command(), Some(0), "the flush has no answer");
    let mut tray = Tray::default();
    initiator.endpoint.expire(millis(1000)).unwrap();
    initiator.transmit(millis(1000), &[], &mut tray);
    let sizes: Vec<_> = tray.packets.iter().map(|(_, packet)| packet.len()).collect();
    assert_eq!(sizes, [124, 64, 64], "the flush, and a Resync for each packet of the write");
}

/// Sends requests for blocks 0 to 15 with these headers, and answers each pull with `data`.
/// Returns the statuses, or why the exchange failed.
fn misbehave(
    headers: &[Nbth],
    data: impl Fn(Nbth) -> (Nbth, usize),
    rig: &mut Rig,
    endpoint: &mut Endpoint,
) -> Result<Vec<(Status, Vec<u8>)>, Broken> {
    let request = Request { target_nsid: 1, nlb_z: 15, ..Request::default() };
    let (mut pulls, mut responses) = (Vec::new(), Vec::new());
    (0..headers.len() as u32).for_each(|token| endpoint.push(token, false));
    for _ in 0..4 {
        let mut tray = Tray::default();
        endpoint.transmit(rig.now, &mut tray, |_, token, out| match headers.get(token as usize) {
            Some(nbth) => Some(request.write(nbth, out)),
            None => {
                let pull = pulls[token as usize - headers.len()];
                let (nbth, length) =
                    data(Nbth { packet_type: PacketType::WRITE_DATA_RESPONSE, ..pull });
                out[..length].fill(0x55);
                Some(length.max(nbth.write(out)))
            }
        });
        for mut packet in rig.exchange(tray)? {
            match endpoint.receive(rig.now, &mut packet, &mut Rejected::default()).unwrap().1 {
                Delivery::Pull { rsn, request, .. } => {
                    endpoint.answer(rsn, (headers.len() + pulls.len()) as u32);
                    pulls.push(Nbth::parse(request).unwrap());
                }
                Delivery::Push(push, response) => {
                    let (response, blocks) = parse_response(response).unwrap();
                    responses.push((response.outcome.status, blocks.to_vec()));
                    endpoint.acknowledge(push, Ok(()));
                }
                _ => {}
            }
        }
        while let Some(completion) = endpoint.next_completion() {
            if let Completion::Failed(code) = completion {
                return Err(Broken::Abandoned(code));
            }
        }
    }
    Ok(responses)
}

fn ncmds(packet_type: PacketType) -> [Nbth; 2] {
    [0, 1].map(|ncnt_offset| Nbth { packet_type, ncnt_total_z: 1, ncnt_offset, ..Nbth::default() })
}

#[test]
fn inv_on_one_ncmd_fails_the_tcmd_and_writes_nothing() {
    for (in_request, in_data) in [(true, false), (false, true), (false, false)] {
        let (mut endpoint, mut rig) = rig();
        let mut write = ncmds(PacketType::WRITE_REQUEST);
        write[1].invalid = in_request;
        let data = |nbth: Nbth| (Nbth { invalid: in_data && nbth.ncnt_offset == 0, ..nbth }, 4260);
        let (status, byte) = if in_request || in_data {
            (Status::DATA_TRANSFER_ERROR, 0)
        } else {
            (Status::SUCCESS, 0x55)
        };
        assert_eq!(misbehave(&write, data, &mut rig, &mut endpoint), Ok(vec![(status, vec![]); 2]));
        let read =
            misbehave(&ncmds(PacketType::READ_REQUEST), data, &mut rig, &mut endpoint).unwrap();
        assert_eq!([read[0].1[0], read[1].1[0]], [byte; 2]);
    }
}

#[test]
fn requests_and_data_that_fit_no_tcmd_are_refused() {
    let [first, second] = ncmds(PacketType::WRITE_REQUEST);
    for bad in [
        first,
        Nbth { ncnt_offset: 2, ..second },
        Nbth { ncnt_total_z: 0, ..second },
        Nbth { split: true, ..second },
        Nbth { packet_type: PacketType::READ_REQUEST, ..second },
        Nbth { packet_type: PacketType(15), ..second },
    ] {
        let (mut endpoint, mut rig) = rig();
        let refused = misbehave(&[first, bad], |nbth| (nbth, 4260), &mut rig, &mut endpoint);
        assert_eq!(refused, Err(Broken::Abandoned(ResyncCode::COMPLETE_IN_ERROR)), "{bad:?}");
    }
    for (icmd, length) in [(1, 4260), (0, 4259), (0, 32)] {
        let (mut endpoint, mut rig) = rig();
        let data = |nbth| (Nbth { icmd, ..nbth }, length);
        let refused = misbehave(&[first, second], data, &mut rig, &mut endpoint);
        assert!(matches!(refused, Err(Broken::Protocol(_))), "{refused:?}");
    }
}
