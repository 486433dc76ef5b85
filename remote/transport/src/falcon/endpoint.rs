//! One end of an unordered Falcon connection: pushes and pulls (Falcon section 8).
//!
//! It keeps no payload. The ULP names each transaction with a token, and writes the payload
//! straight into the packet each time that it is sent.

use std::collections::VecDeque;

use vhost_nvme_crypto::psp::{HEADER, MasterKey, Version};

use super::receiver::Receiver;
use super::security::{FALCON, Opener, PROBE, Rejected, Sealer, Stamp, reject};
pub use super::sender::{Completion, Token};
use super::sender::{Outgoing, PacketId, Sender};
use super::swift::Swift;
use super::time::{Ticks, earliest};
use super::wire::{Kind, Nack, NackCode, Packet, ResyncCode, Sequenced, Window};
use super::{MAX_PACKET, PATHS, Side, security, wire};

/// A connection's secret: 44 bytes for the initiator's direction, then 44 for the target's. Each
/// holds a master key, the first PSN of each window and the first RSN.
pub type Secret = [[u8; 44]; 2];

/// How far the newest pull may be ahead of the oldest that is unanswered.
const MAX_PULLS: usize = 512;
/// The code for the wait that our receiver-not-ready (RNR) NACKs ask for, which is 1.28 ms.
const RNR_TIMEOUT: u8 = 14;

/// What the two ends have agreed through the connection manager.
pub struct Parameters<'a> {
    /// Which end this is.
    pub side: Side,
    /// The keys and first sequence numbers. They must never have been used before.
    pub secret: &'a Secret,
    /// The CID that each end chose, indexed by [`Side`].
    pub cids: [u32; 2],
    /// The PSP version that protects both directions.
    pub psp: Version,
    /// How many packets one key seals before the sender moves to the next.
    pub key_packets: u32,
}

/// The sink for an endpoint's outgoing packets, which are built in the sink's own buffer.
pub trait Wire {
    /// Returns the buffer for the next packet, which has at least [`MAX_PACKET`] bytes.
    fn buffer(&mut self) -> &mut [u8];

    /// Sends the first `length` bytes of that buffer on `path`.
    fn send(&mut self, length: usize, path: u8);
}

/// Why a connection cannot go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Broken {
    /// A packet ran out of retries, and then so did its Resync.
    #[error("no packet is acknowledged any more")]
    Dead,
    /// One of our transactions was replaced by a Resync, for this reason.
    #[error("a transaction was abandoned: {0:?}")]
    Abandoned(ResyncCode),
    /// The peer answered one of our pulls with no data.
    #[error("the peer gave up sending the data of a pull")]
    PullFailed,
    /// The peer broke the ULP's rules. The text says how.
    #[error("{0}")]
    Protocol(&'static str),
}

/// A push that has been delivered. The ULP must pass it to [`Endpoint::acknowledge`] before it passes in
/// the next packet.
#[must_use]
pub struct PendingPush {
    psn: u32,
    flow: u8,
    ack_request: bool,
}

/// What a packet brought for the ULP.
pub enum Delivery<'a> {
    /// Nothing for the ULP. The packet was an ACK, a Resync, a duplicate or outside its window.
    Nothing,
    /// Push Data, with its payload.
    Push(PendingPush, &'a [u8]),
    /// A Pull Request, which the ULP must pass to [`Endpoint::answer`].
    Pull {
        /// The RSN that the answer must bear.
        rsn: u32,
        /// The most bytes that the answer may have.
        length: u16,
        /// The ULP's header, which says what is wanted.
        request: &'a [u8],
    },
    /// The Pull Data that answers one of our pulls. It is empty if the pull failed.
    Pulled(Token, &'a [u8]),
    /// A path probe of this size.
    Probe(usize),
}

/// A pull of ours that has been sent.
struct Pull {
    rsn: u32,
    /// The most bytes that the answer may have.
    length: u16,
    /// The ULP's token, or `None` once the pull has been answered.
    token: Option<Token>,
}

/// A transaction that waits for its first transmission, and so has no PSN yet.
struct Queued {
    token: Token,
    /// For Pull Data, the RSN of the pull that it answers. The others get theirs when they start.
    rsn: u32,
    /// For a Pull Request, the most bytes that it asks for.
    length: u16,
}

// The indices of an endpoint's queues, most urgent first.
const PULL_DATA: usize = 0;
const PULL_REQUESTS: usize = 1;
const SHORT_PUSHES: usize = 2;
const LONG_PUSHES: usize = 3;

/// One end of a Falcon connection.
pub struct Endpoint {
    cid: u32,
    peer_cid: u32,
    sealer: Sealer,
    opener: Opener,
    sender: Sender,
    receiver: Receiver,
    next_rsn: u32,
    /// The transactions that have no PSN yet. Short and long pushes wait apart, so that packets of
    /// one size leave together and can share a system call.
    queues: [VecDeque<Queued>; 4],
    /// Our pulls from the oldest unanswered one on, in the order of their RSNs.
    pulls: VecDeque<Pull>,
    /// When pacing lets the next packet go, if one waits for that.
    paced_until: Option<Ticks>,
}

/// The kind of packet that each queue holds.
const QUEUE_KINDS: [Kind; 4] = [Kind::PullData, Kind::PullRequest, Kind::PushData, Kind::PushData];

impl Endpoint {
    /// Makes one end of a new connection.
    pub fn new(parameters: &Parameters<'_>, now: Ticks) -> Self {
        let Parameters { side, secret, cids, psp, key_packets } = *parameters;
        let direction = |index: usize| {
            let (master, numbers) = secret[index].split_first_chunk().expect("44 is over 32");
            let [request, data, rsn] = wire::words(numbers).expect("12 bytes remain");
            (MasterKey::new(master), [request, data], rsn)
        };
        let ours = side as usize;
        let theirs = 1 - ours;
        let (sealing, sent, next_rsn) = direction(ours);
        let (opening, received, _) = direction(theirs);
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
        let queue = if long { LONG_PUSHES } else { SHORT_PUSHES };
        self.queues[queue].push_back(Queued { token, rsn: 0, length: 0 });
    }

    /// Queues a pull of up to `length` bytes, for which the ULP has room.
    pub fn pull(&mut self, token: Token, length: u16) {
        self.queues[PULL_REQUESTS].push_back(Queued { token, rsn: 0, length });
    }

    /// Queues the answer to one of the peer's pulls.
    pub fn answer(&mut self, rsn: u32, token: Token) {
        self.queues[PULL_DATA].push_back(Queued { token, rsn, length: 0 });
    }

    /// Acknowledges the push that has just been delivered: with an ACK if `verdict` accepts it, and
    /// otherwise with a NACK.
    pub fn acknowledge(&mut self, push: PendingPush, verdict: Result<(), NackCode>) {
        let PendingPush { psn, flow, ack_request } = push;
        let (window, rnr_timeout) = (Window::Data, RNR_TIMEOUT);
        match verdict {
            Ok(()) => self.receiver.acknowledge(window, psn, ack_request),
            Err(code) => self.receiver.refuse(flow, Nack { window, psn, code, rnr_timeout }),
        }
    }

    /// Sets the buffer level that ACKs report: how full the ULP is, from 0 to 31. The peer adjusts
    /// its ncwnd by it.
    pub fn set_buffer_level(&mut self, level: u8) {
        self.receiver.buffer_level = level.min(31);
    }

    /// How many times a packet has been sent again.
    pub fn retransmissions(&self) -> u64 {
        self.sender.retransmissions
    }

    /// Takes the oldest completion that the ULP has not yet seen.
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
            (FALCON, Some(Packet::Ack(ack))) if self.sender.are_valid_bases(ack.bases) => {
                self.sender.take_ack(now, &ack, stamp.sent as u32);
                Some(Delivery::Nothing)
            }
            (FALCON, Some(Packet::Sequenced(header, payload)))
                if self.sender.are_valid_bases(header.bases) =>
            {
                self.sender.advance(now, header.bases);
                self.deliver(now, stamp, header, payload)
            }
            _ => None,
        };
        let Some(delivery) = delivery else { return reject(&mut rejected.malformed) };
        self.sender.swift.jitter.arrived(now, stamp);
        Some((stamp.path, delivery))
    }

    /// Takes a packet that has a PSN. Returns `None` if it is Pull Data that fits no pull of ours.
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
                let push = PendingPush { psn, flow: stamp.flow, ack_request };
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

    /// Marks the pull `rsn` as answered with `length` bytes, and returns its token. Returns `None`
    /// if no such pull is waiting, or if it asked for less.
    fn end_pull(&mut self, rsn: u32, length: usize) -> Option<Token> {
        let first = self.pulls.front()?.rsn;
        let offset = |rsn: u32| rsn.wrapping_sub(first);
        let index = self.pulls.binary_search_by_key(&offset(rsn), |pull| offset(pull.rsn)).ok()?;
        let pull = &mut self.pulls[index];
        if length > pull.length.into() {
            return None;
        }
        let token = pull.token.take()?;
        while self.pulls.front().is_some_and(|pull| pull.token.is_none()) {
            self.pulls.pop_front();
        }
        Some(token)
    }

    /// Runs the retransmission timers. Call it after passing in the packets that have arrived, and
    /// at the deadline.
    pub fn expire(&mut self, now: Ticks) -> Result<(), Broken> {
        if self.sender.expire(now) { Ok(()) } else { Err(Broken::Dead) }
    }

    /// When to call [`Self::expire`] and [`Self::transmit`], if nothing arrives before.
    pub fn deadline(&mut self) -> Option<Ticks> {
        earliest([self.sender.deadline(), self.receiver.deadline(), self.paced_until])
    }

    /// Sends all that the windows allow, and then the ACKs that could not be piggybacked.
    ///
    /// `fill` writes a transaction's payload and returns its length. If the ULP has already seen
    /// the transaction's effect and has released the payload, `fill` returns `None`, and a Resync
    /// is sent instead.
    pub fn transmit(
        &mut self,
        now: Ticks,
        wire: &mut impl Wire,
        fill: impl Fn(Kind, Token, &mut [u8]) -> Option<usize>,
    ) {
        self.paced_until = None;
        if let Some(id) = self.sender.take_probe() {
            self.send(now, id, self.sender.swift.current(), wire, &fill);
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
            let next = match (self.sender.take_lost(), queue) {
                (Some(lost), _) => Some(lost),
                (None, Some(queue)) => self.start(queue),
                (None, None) => None,
            };
            let Some(id) = next else { break };
            self.send(now, id, flow, wire, &fill);
        }
        while let Some(ack) = self.receiver.next_ack(now) {
            let length = ack.write(self.peer_cid, &mut wire.buffer()[HEADER..]);
            let usual = self.stamp(now, self.sender.swift.current());
            let path = self.receiver.ack_path.unwrap_or(usual.path);
            self.seal(Stamp { path, ..usual }, length, wire);
        }
    }

    /// Whether `queue` has a transaction for which the windows have room.
    fn may_start(&self, queue: usize) -> bool {
        let kind = QUEUE_KINDS[queue];
        !self.queues[queue].is_empty()
            && self.sender.has_room(kind)
            && (kind != Kind::PullRequest || self.pulls.len() < MAX_PULLS)
    }

    /// Gives the first transaction of `queue` its sequence numbers, and hands it to the sender.
    fn start(&mut self, queue: usize) -> Option<PacketId> {
        let kind = QUEUE_KINDS[queue];
        let Queued { token, rsn, length } = self.queues[queue].pop_front()?;
        if kind == Kind::PullData {
            return Some(self.sender.add(Outgoing::new(kind, token, rsn, 0)));
        }
        let rsn = self.next_rsn;
        self.next_rsn = rsn.wrapping_add(1);
        if kind == Kind::PullRequest {
            self.pulls.push_back(Pull { rsn, length, token: Some(token) });
        }
        Some(self.sender.add(Outgoing::new(kind, token, rsn, length)))
    }

    /// Builds a packet and sends it on `flow`, for the first time or again.
    fn send(
        &mut self,
        now: Ticks,
        id: PacketId,
        flow: usize,
        wire: &mut impl Wire,
        fill: &impl Fn(Kind, Token, &mut [u8]) -> Option<usize>,
    ) {
        let ack_request = self.sender.mark_in_flight(now, id, flow);
        let packet = self.sender.packet(id).expect("the packet is flying");
        let kind = packet.kind;
        let body = &mut wire.buffer()[HEADER..];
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
            psn: id.psn,
            rsn: packet.rsn,
            length: if kind == Kind::PullRequest { packet.length } else { payload as u16 },
        };
        let length = header.write(self.peer_cid, body) + payload;
        let sent = self.seal(self.stamp(now, flow), length, wire);
        self.sender.record_send_time(id, sent);
    }

    fn stamp(&self, now: Ticks, flow: usize) -> Stamp {
        Stamp { sent: now, flow: flow as u8, path: self.sender.swift.flows[flow].path }
    }

    /// Seals the `length` bytes that are in the wire's buffer, and sends them. Returns the time of
    /// sending that the packet bears.
    fn seal(&mut self, stamp: Stamp, length: usize, wire: &mut impl Wire) -> Ticks {
        let (length, sent) = self.sealer.seal(FALCON, stamp, wire.buffer(), length);
        wire.send(length, stamp.path);
        sent
    }

    /// Sends a path probe of `size` bytes, which is at least 40.
    pub fn probe(&mut self, now: Ticks, path: u8, size: usize, wire: &mut impl Wire) {
        let buffer = wire.buffer();
        let length = size - 2 * HEADER;
        buffer[HEADER..][..length].fill(0);
        wire::put(&mut buffer[HEADER..], &[wire::first_word(self.peer_cid)]);
        self.sealer.seal(PROBE, Stamp { sent: now, flow: 0, path }, buffer, length);
        wire.send(size, path);
    }
}
