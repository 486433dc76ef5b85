//! One end of an unordered Falcon connection: pushes and pulls (Falcon section 8).
//!
//! It keeps no payload. The ULP names each transaction with a token, and writes the payload
//! straight into the packet each time that it is sent.

use std::collections::VecDeque;

use vhost_nvme_crypto::psp::{HEADER, MasterKey, Version};

use super::receiver::Receiver;
use super::security::{FALCON, Opener, PROBE, Rejected, Sealer, Stamp, reject};
pub use super::sender::{Completion, Token};
use super::sender::{Outgoing, Place, Sender};
use super::swift::Swift;
use super::time::{Ticks, earliest};
use super::wire::{Kind, Nack, NackCode, Packet, ResyncCode, Sequenced, Window};
use super::{MAX_PACKET, PATHS, Side, security, wire};

/// For each direction: a master key, the first PSN of each window and the first RSN.
pub type Secret = [[u8; 44]; 2];

/// How far the newest pull may be ahead of the oldest that is unanswered.
const MAX_PULLS: usize = 512;
/// The RNR timeout that we ask for: 1.28 ms.
const RNR_TIMEOUT: u8 = 14;

/// What the connection manager settles.
pub struct Parameters<'a> {
    pub side: Side,
    /// It must never have been used before.
    pub secret: &'a Secret,
    /// The connection's identifier at each side.
    pub cids: [u32; 2],
    pub psp: Version,
    /// How many packets one key seals.
    pub key_packets: u32,
}

/// Where packets go.
pub trait Wire {
    /// Room for the next packet: at least `MAX_PACKET` bytes.
    fn buffer(&mut self) -> &mut [u8];

    /// Sends the start of that room.
    fn send(&mut self, length: usize, path: u8);
}

/// Why a connection cannot go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Broken {
    #[error("no packet is acknowledged any more")]
    Dead,
    #[error("a transaction was abandoned: {0:?}")]
    Abandoned(ResyncCode),
    #[error("the peer gave up sending the data of a pull")]
    PullFailed,
    #[error("{0}")]
    Protocol(&'static str),
}

/// A push that the ULP must give to [`Endpoint::settle`] before the next packet.
#[must_use]
pub struct Unsettled {
    psn: u32,
    flow: u8,
    ack_request: bool,
}

/// What a packet brought for the ULP.
pub enum Delivery<'a> {
    Nothing,
    Push(Unsettled, &'a [u8]),
    /// To be given to [`Endpoint::answer`], with at most `length` bytes.
    Pull {
        rsn: u32,
        length: u16,
        request: &'a [u8],
    },
    /// The answer to a pull. It is empty if the pull failed.
    Pulled(Token, &'a [u8]),
    /// A path probe of this size.
    Probe(usize),
}

struct Pull {
    rsn: u32,
    length: u16,
    /// Until it is answered.
    token: Option<Token>,
}

pub struct Endpoint {
    cid: u32,
    peer_cid: u32,
    sealer: Sealer,
    opener: Opener,
    sender: Sender,
    receiver: Receiver,
    next_rsn: u32,
    /// What has no PSN yet, most urgent first: Pull Data with the RSN that it answers, pulls with
    /// their lengths, short pushes and long ones. Packets of one size then leave together.
    queues: [VecDeque<(Token, u32)>; 4],
    /// In the order of their RSNs.
    pulls: VecDeque<Pull>,
    /// When pacing lets the next packet go, if one waits for that.
    paced_until: Option<Ticks>,
}

const QUEUE_KINDS: [Kind; 4] = [Kind::PullData, Kind::PullRequest, Kind::PushData, Kind::PushData];

impl Endpoint {
    pub fn new(parameters: &Parameters<'_>, now: Ticks) -> Self {
        let Parameters { side, secret, cids, psp, key_packets } = *parameters;
        let direction = |index: usize| {
            let (master, numbers) = secret[index].split_first_chunk().expect("44 is over 32");
            let [request, data, rsn] = wire::words(numbers).expect("12 bytes remain");
            (MasterKey::new(master), [request, data], rsn)
        };
        let (ours, theirs) = (side as usize, 1 - side as usize);
        let ((sealing, sent, next_rsn), (opening, received, _)) =
            (direction(ours), direction(theirs));
        Self {
            cid: cids[ours],
            peer_cid: cids[theirs],
            sealer: Sealer::new(sealing, psp, key_packets, now),
            opener: Opener::new(opening, psp),
            sender: Sender::new(sent, Swift::new(side, next_rsn.into())),
            receiver: Receiver::new(received),
            next_rsn,
            queues: Default::default(),
            pulls: VecDeque::new(),
            paced_until: None,
        }
    }

    /// Queues a push. `long` says whether it carries blocks.
    pub fn push(&mut self, token: Token, long: bool) {
        self.queues[2 + usize::from(long)].push_back((token, 0));
    }

    /// Queues a pull of up to `length` bytes, for which the ULP has room.
    pub fn pull(&mut self, token: Token, length: u16) {
        self.queues[1].push_back((token, length.into()));
    }

    /// Queues the answer to one of the peer's pulls.
    pub fn answer(&mut self, rsn: u32, token: Token) {
        self.queues[0].push_back((token, rsn));
    }

    /// Accepts or refuses the push that has just been delivered.
    pub fn settle(&mut self, push: Unsettled, verdict: Result<(), NackCode>) {
        let Unsettled { psn, flow, ack_request } = push;
        let (window, rnr_timeout) = (Window::Data, RNR_TIMEOUT);
        match verdict {
            Ok(()) => self.receiver.acknowledge(window, psn, ack_request),
            Err(code) => self.receiver.refuse(flow, Nack { window, psn, code, rnr_timeout }),
        }
    }

    /// Says how full the ULP is, from 0 to 31, for the peer's ncwnd.
    pub fn set_buffer_level(&mut self, level: u8) {
        self.receiver.buffer_level = level.min(31);
    }

    pub fn retransmissions(&self) -> u64 {
        self.sender.retransmissions
    }

    pub fn next_completion(&mut self) -> Option<Completion> {
        self.sender.completions.pop_front()
    }

    /// Takes a packet, and returns the path that it came by and what it brought. One that is
    /// rejected is counted, and changes nothing else.
    pub fn receive<'a>(
        &mut self,
        now: Ticks,
        packet: &'a mut [u8],
        rejected: &mut Rejected,
    ) -> Option<(u8, Delivery<'a>)> {
        let size = packet.len();
        if security::cid(packet, rejected)? != self.cid {
            return reject(&mut rejected.stale);
        }
        let (next_header, stamp, payload) = self.opener.open(packet, rejected)?;
        let delivery = match (next_header, Packet::parse(payload)) {
            _ if usize::from(stamp.path) >= PATHS || size > MAX_PACKET => None,
            (PROBE, _) => Some(Delivery::Probe(size)),
            (FALCON, Some(Packet::Ack(ack))) if self.sender.is_possible(ack.bases) => {
                self.sender.take_ack(now, &ack, stamp.sent as u32);
                Some(Delivery::Nothing)
            }
            (FALCON, Some(Packet::Sequenced(header, payload)))
                if self.sender.is_possible(header.bases) =>
            {
                self.sender.advance(now, header.bases, None);
                self.deliver(now, stamp, header, payload)
            }
            _ => None,
        };
        let delivery = delivery.or_else(|| reject(&mut rejected.malformed))?;
        self.sender.swift.jitter.arrived(now, stamp);
        Some((stamp.path, delivery))
    }

    fn deliver<'a>(
        &mut self,
        now: Ticks,
        stamp: Stamp,
        header: Sequenced,
        payload: &'a [u8],
    ) -> Option<Delivery<'a>> {
        let Sequenced { kind, resync, ack_request, psn, rsn, length, .. } = header;
        if !self.receiver.admit(now, stamp, kind.window(), psn) {
            return Some(Delivery::Nothing);
        }
        let delivery = match (kind, resync) {
            (Kind::PushData, None) => {
                let push = Unsettled { psn, flow: stamp.flow, ack_request };
                return Some(Delivery::Push(push, payload));
            }
            (Kind::PullRequest, None) => Delivery::Pull { rsn, length, request: payload },
            (Kind::PullData, None) => Delivery::Pulled(self.end_pull(rsn, payload.len())?, payload),
            (Kind::PullData, Some(_)) => Delivery::Pulled(self.end_pull(rsn, 0)?, &[]),
            (_, Some(_)) => Delivery::Nothing,
        };
        self.receiver.acknowledge(kind.window(), psn, ack_request);
        Some(delivery)
    }

    fn end_pull(&mut self, rsn: u32, length: usize) -> Option<Token> {
        let first = self.pulls.front()?.rsn;
        let offset = |rsn: u32| rsn.wrapping_sub(first);
        let index = self.pulls.binary_search_by_key(&offset(rsn), |pull| offset(pull.rsn)).ok()?;
        let pull = &mut self.pulls[index];
        let token = pull.token.take_if(|_| length <= pull.length.into())?;
        while self.pulls.front().is_some_and(|pull| pull.token.is_none()) {
            self.pulls.pop_front();
        }
        Some(token)
    }

    /// Runs the timers. Call it after the packets that have arrived, and at the deadline.
    pub fn expire(&mut self, now: Ticks) -> Result<(), Broken> {
        if self.sender.expire(now) { Ok(()) } else { Err(Broken::Dead) }
    }

    /// When to call [`Self::expire`] and [`Self::transmit`], if nothing arrives before.
    pub fn deadline(&mut self) -> Option<Ticks> {
        earliest([self.sender.deadline(), self.receiver.deadline(), self.paced_until])
    }

    /// Sends all that the windows allow, and then the ACKs that found no packet to ride on.
    ///
    /// `fill` writes a transaction's payload and returns its length. If the ULP has seen the
    /// transaction's effect and has let go of the payload, it returns nothing, and a Resync goes.
    pub fn transmit(
        &mut self,
        now: Ticks,
        wire: &mut impl Wire,
        fill: impl Fn(Kind, Token, &mut [u8]) -> Option<usize>,
    ) {
        self.paced_until = None;
        if let Some(place) = self.sender.take_probe() {
            self.send(now, place, self.sender.swift.current(), wire, &fill);
        }
        for count in 0.. {
            let queue = (0..QUEUE_KINDS.len()).find(|&queue| self.may_start(queue));
            if queue.is_none() && !self.sender.has_lost() {
                break;
            }
            let Some(flow) = self.sender.swift.choose(now, count > 0) else {
                self.paced_until = self.sender.swift.paced_until(now);
                break;
            };
            let Some(place) = self.sender.take_lost().or_else(|| self.start(queue?)) else { break };
            self.send(now, place, flow, wire, &fill);
        }
        while let Some(ack) = self.receiver.next_ack(now) {
            let length = ack.write(self.peer_cid, &mut wire.buffer()[HEADER..]);
            let usual = self.stamp(now, self.sender.swift.current());
            let path = self.receiver.detour.unwrap_or(usual.path);
            self.seal(Stamp { path, ..usual }, length, wire);
        }
    }

    fn may_start(&self, queue: usize) -> bool {
        let kind = QUEUE_KINDS[queue];
        !self.queues[queue].is_empty()
            && self.sender.has_room(kind)
            && (kind != Kind::PullRequest || self.pulls.len() < MAX_PULLS)
    }

    fn start(&mut self, queue: usize) -> Option<Place> {
        let (kind, (token, argument)) = (QUEUE_KINDS[queue], self.queues[queue].pop_front()?);
        if kind == Kind::PullData {
            return Some(self.sender.add(Outgoing::new(kind, token, argument, 0)));
        }
        let (rsn, length) = (self.next_rsn, argument as u16);
        self.next_rsn = rsn.wrapping_add(1);
        if kind == Kind::PullRequest {
            self.pulls.push_back(Pull { rsn, length, token: Some(token) });
        }
        Some(self.sender.add(Outgoing::new(kind, token, rsn, length)))
    }

    fn send(
        &mut self,
        now: Ticks,
        place: Place,
        flow: usize,
        wire: &mut impl Wire,
        fill: &impl Fn(Kind, Token, &mut [u8]) -> Option<usize>,
    ) {
        let ack_request = self.sender.departing(now, place, flow);
        let packet = self.sender.packet(place).expect("the packet is flying");
        let (kind, body) = (packet.kind, &mut wire.buffer()[HEADER..]);
        let mut payload = 0;
        if packet.resync.is_none() {
            match fill(kind, packet.token, &mut body[kind.header_length()..]) {
                Some(length) => payload = length,
                None => packet.resync = Some(ResyncCode::LOCAL_XLR),
            }
        }
        let header = Sequenced {
            kind,
            resync: packet.resync,
            ack_request,
            bases: self.receiver.piggyback(),
            psn: place.1,
            rsn: packet.rsn,
            length: if kind == Kind::PullRequest { packet.length } else { payload as u16 },
        };
        let length = header.write(self.peer_cid, body) + payload;
        let sent = self.seal(self.stamp(now, flow), length, wire);
        self.sender.departed(place, sent);
    }

    fn stamp(&self, now: Ticks, flow: usize) -> Stamp {
        Stamp { sent: now, flow: flow as u8, path: self.sender.swift.flows[flow].path }
    }

    fn seal(&mut self, stamp: Stamp, length: usize, wire: &mut impl Wire) -> Ticks {
        let (length, sent) = self.sealer.seal(FALCON, stamp, wire.buffer(), length);
        wire.send(length, stamp.path);
        sent
    }

    /// Sends a path probe of `size` bytes, which is at least 40.
    pub fn probe(&mut self, now: Ticks, path: u8, size: usize, wire: &mut impl Wire) {
        let (buffer, length) = (wire.buffer(), size - 2 * HEADER);
        buffer[HEADER..][..length].fill(0);
        wire::put(&mut buffer[HEADER..], &[wire::first_word(self.peer_cid)]);
        self.sealer.seal(PROBE, Stamp { sent: now, flow: 0, path }, buffer, length);
        wire.send(size, path);
    }
}
