//! Falcon's and NVMe over Falcon's headers, and a peer that has the keys but not the manners.

use std::collections::VecDeque;

use vhost_nvme_crypto::psp::{HEADER, MasterKey, TAG};
use vhost_nvme_fuzz_kit::{Harness, Input, Seed};

use crate::falcon::endpoint::{Endpoint, Parameters, Wire};
use crate::falcon::nvme::wire as nvme;
use crate::falcon::nvme::wire::{Nbth, Request};
use crate::falcon::security::{FALCON, Opener, Sealer, Stamp};
use crate::falcon::time::Ticks;
use crate::falcon::wire::Packet;
use crate::falcon::{MAX_PACKET, Psp, Rejected, Side};

pub const HEADERS: Harness = Harness { name: "Falcon's headers", seeds, run };

const KEY_PACKETS: u32 = 50;

fn key(side: Side) -> [u8; 32] {
    [side as u8; 32]
}

/// What one end sends, in the clear, on its way to the other.
pub struct Tap {
    scratch: Vec<u8>,
    opener: Opener,
    sealer: Sealer,
    pub packets: VecDeque<(Stamp, Vec<u8>)>,
}

impl Wire for Tap {
    fn buffer(&mut self) -> &mut [u8] {
        &mut self.scratch
    }

    fn send(&mut self, length: usize, _: u8) {
        let opened = self.opener.open(&mut self.scratch[..length], &mut Rejected::default());
        let (_, stamp, packet) = opened.expect("what is sent is genuine and new");
        assert!(Packet::parse(packet).is_some(), "what is sent is Falcon");
        self.packets.push_back((stamp, packet.into()));
    }
}

impl Tap {
    /// An endpoint whose sequence numbers start at `first`, and its tap.
    pub fn new(side: Side, first: u32) -> (Endpoint, Self) {
        let secret = &[Side::Initiator, Side::Target].map(|side| {
            [&key(side)[..], &first.to_be_bytes().repeat(3)].concat().try_into().unwrap()
        });
        let (psp, master) = (Psp::default(), || MasterKey::new(&key(side)));
        let parameters = Parameters { side, secret, cids: [7, 9], psp, key_packets: KEY_PACKETS };
        let (opener, sealer) =
            (Opener::new(master(), psp), Sealer::new(master(), psp, KEY_PACKETS, 0));
        let tap = Self { scratch: vec![0; MAX_PACKET], opener, sealer, packets: VecDeque::new() };
        (Endpoint::new(&parameters, 0), tap)
    }

    /// Makes any bytes a genuine packet, which says that it left `late` after its stamp.
    pub fn seal(&mut self, (stamp, packet): &(Stamp, Vec<u8>), late: Ticks) -> Vec<u8> {
        let length = packet.len().max(8);
        let mut sealed = vec![0; HEADER + length + TAG];
        sealed[HEADER..][..packet.len()].copy_from_slice(packet);
        self.sealer.seal(FALCON, Stamp { sent: stamp.sent + late, ..*stamp }, &mut sealed, length);
        sealed
    }
}

/// Checks that a header which is read is written again to the same effect.
fn run(input: Input<'_>) -> bool {
    let (bytes, mut out) = (input.0, [0; 72]);
    if let Some(nbth) = Nbth::parse(bytes) {
        let request = Request::parse(bytes).unwrap_or_default();
        let length = request.write(&nbth, &mut out);
        assert_eq!(
            (Nbth::parse(&out), Request::parse(&out[..length])),
            (Some(nbth), Some(request))
        );
        if let Some((response, _)) = nvme::parse_response(bytes) {
            nvme::write_response(&nbth, response.outcome, &mut out);
            assert_eq!(nvme::parse_response(&out).map(|it| it.0.outcome), Some(response.outcome));
        }
    }
    let Some(packet) = Packet::parse(bytes) else { return false };
    let (length, payload) = match packet {
        Packet::Sequenced(header, payload) => (header.write(1, &mut out), payload),
        Packet::Ack(ack) => (ack.write(1, &mut out), &[][..]),
    };
    assert_eq!(Packet::parse(&[&out[..length], payload].concat()), Some(packet));
    true
}

fn seeds() -> Vec<Seed> {
    let packet = |(code, length): (u8, usize)| {
        Seed([vec![0x10, 0, 0, 7, 0, 0, 0, 3 << 5 | code << 1], vec![0; length - 8]].concat())
    };
    [(0, 64), (3, 36), (5, 28), (6, 32), (8, 40), (9, 32), (10, 72)].map(packet).into()
}
