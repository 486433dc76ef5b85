//! The sending half of packet delivery: what is unacknowledged, and when to send it again (Falcon
//! section 9.1).
//!
//! Three things find a loss. RACK presumes a packet lost once a later one has arrived, a tail-loss
//! probe breaks a short silence, and the retransmission timeout (RTO) covers the rest.

use std::collections::VecDeque;

use super::receiver::ACK_DELAY;
use super::swift::Swift;
use super::time::{Ticks, earliest, micros, millis};
use super::wire::{Ack, Bitmaps, Detail, Kind, Nack, NackCode, ResyncCode, Window};

/// The round trip that is assumed until one has been measured.
const INITIAL_RTT: Ticks = millis(10);
/// The least retransmission timeout. A busy host can leave the peer unscheduled for about this
/// long.
const MIN_RTO: Ticks = millis(20);
const MAX_RTO: Ticks = millis(1000);
/// After this many timeouts, about 5 s, a packet is abandoned. Its Resync has as many again.
const RETRY_LIMIT: u8 = 10;
/// The time that a tail-loss probe allows for the peer to wake up.
const PROBE_SLACK: Ticks = micros(100);
/// RACK's allowance for reordering is counted in 64ths of a round trip. It grows by this many each
/// time that a packet was wrongly presumed lost, and shrinks by one each time that it was right.
const REORDER_STEP: u64 = 16;
const MAX_REORDERING: u64 = 128;

/// The ULP's name for a transaction. The ULP is asked for the payload by this name each time that
/// the packet is sent.
pub type Token = u32;

/// The end of a push, or the failure of any transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Completion {
    /// The peer's ULP accepted this push.
    Pushed(Token),
    /// A transaction was abandoned for this reason, and the peer has acknowledged its Resync.
    Failed(ResyncCode),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// It has been sent, and nothing has been heard of it.
    InFlight,
    /// The peer has it, but its ULP has not yet accepted it.
    Received,
    /// It waits to be sent, for the first time or again.
    Waiting,
    Acknowledged,
}

/// A packet that has a PSN, and that the base has not yet passed.
#[derive(Clone, Copy)]
pub(super) struct Outgoing {
    pub kind: Kind,
    pub token: Token,
    pub rsn: u32,
    /// The bytes that a Pull Request asks for.
    pub length: u16,
    /// Why the packet was abandoned, if it was. A Resync is then sent instead of it.
    pub resync: Option<ResyncCode>,
    state: State,
    /// The flow of its latest transmission.
    flow: u8,
    /// The time of its latest transmission.
    sent: Ticks,
    transmissions: u8,
    /// How many timeouts count towards [`RETRY_LIMIT`].
    timeouts: u8,
    /// Whether it was RACK that last had it sent again.
    presumed_lost: bool,
}

impl Outgoing {
    pub fn new(kind: Kind, token: Token, rsn: u32, length: u16) -> Self {
        Self {
            kind,
            token,
            rsn,
            length,
            resync: None,
            state: State::Waiting,
            flow: 0,
            sent: 0,
            transmissions: 0,
            timeouts: 0,
            presumed_lost: false,
        }
    }

    /// Whether it has been sent and awaits its ACK, and so counts against its flow's fcwnd.
    fn is_outstanding(&self) -> bool {
        matches!(self.state, State::InFlight | State::Received)
    }
}

/// Identifies a packet within one direction of a connection.
#[derive(Clone, Copy)]
pub(super) struct PacketId {
    pub window: Window,
    pub psn: u32,
}

/// One sending of a packet.
#[derive(Clone, Copy)]
struct Transmission {
    id: PacketId,
    sent: Ticks,
}

/// A packet that the peer has refused for now.
struct Paused {
    id: PacketId,
    /// When it may be sent again.
    until: Ticks,
}

/// What an ACK echoes of the latest packet that arrived on one flow.
#[derive(Clone, Copy)]
struct Echo {
    flow: u8,
    /// When that packet was sent.
    t1: Ticks,
}

/// The sender's state for one window's PSNs.
#[derive(Default)]
struct PsnSpace {
    base: u32,
    /// The packet at index n has the PSN `base + n`.
    packets: VecDeque<Outgoing>,
    /// How many unacknowledged packets count against ncwnd. Pull Data does not.
    requests: u32,
}

/// The transmit windows of one end, and its retransmission timers.
pub(super) struct Sender {
    /// Indexed by [`Window`].
    spaces: [PsnSpace; 2],
    pub swift: Swift,
    pub retransmissions: u64,
    /// Transmissions, oldest first. One is obsolete once its packet is no longer outstanding, or
    /// has been sent again.
    history: VecDeque<Transmission>,
    /// The packets to send again, in order. Those that have since been acknowledged are skipped.
    lost: VecDeque<PacketId>,
    paused: Vec<Paused>,
    /// The packet to send as a tail-loss probe, which needs no room in a window.
    probe: Option<PacketId>,
    /// When the wait for the next tail-loss probe began.
    quiet_since: Ticks,
    /// How many tail-loss probes have been sent since anything was acknowledged.
    probes: u32,
    /// How many timeouts there have been since anything was acknowledged.
    timeouts: u32,
    /// RACK's allowance for reordering, in 64ths of a round trip.
    reordering: u64,
    /// When RACK will next presume a packet lost, unless it is acknowledged first.
    rack_deadline: Option<Ticks>,
    /// The completions that the ULP has not yet taken.
    pub completions: VecDeque<Completion>,
}

impl Sender {
    pub fn new(bases: [u32; 2], swift: Swift) -> Self {
        Self {
            spaces: bases.map(|base| PsnSpace { base, ..PsnSpace::default() }),
            swift,
            retransmissions: 0,
            history: VecDeque::new(),
            lost: VecDeque::new(),
            paused: Vec::new(),
            probe: None,
            quiet_since: 0,
            probes: 0,
            timeouts: 0,
            reordering: 0,
            rack_deadline: None,
            completions: VecDeque::new(),
        }
    }

    /// Finds a packet, unless the base has passed it.
    pub fn packet(&mut self, PacketId { window, psn }: PacketId) -> Option<&mut Outgoing> {
        let space = &mut self.spaces[window as usize];
        space.packets.get_mut(psn.wrapping_sub(space.base) as usize)
    }

    /// Whether the windows have room for a new packet.
    pub fn has_room(&self, kind: Kind) -> bool {
        let space = &self.spaces[kind.window() as usize];
        (space.packets.len() as u32) < kind.window().size()
            && (kind == Kind::PullData || space.requests < self.swift.ncwnd)
    }

    /// Gives a new packet its PSN.
    pub fn add(&mut self, packet: Outgoing) -> PacketId {
        let space = &mut self.spaces[packet.kind.window() as usize];
        space.requests += u32::from(packet.kind != Kind::PullData);
        space.packets.push_back(packet);
        let psn = space.base.wrapping_add(space.packets.len() as u32 - 1);
        PacketId { window: packet.kind.window(), psn }
    }

    fn is_waiting(&mut self, id: PacketId) -> bool {
        self.packet(id).is_some_and(|packet| packet.state == State::Waiting)
    }

    /// Takes the packet to send as a tail-loss probe, if one is due.
    pub fn take_probe(&mut self) -> Option<PacketId> {
        self.probe.take().filter(|&id| self.is_waiting(id))
    }

    /// Whether a packet waits to be sent again.
    pub fn has_lost(&mut self) -> bool {
        while let Some(&id) = self.lost.front()
            && !self.is_waiting(id)
        {
            self.lost.pop_front();
        }
        !self.lost.is_empty()
    }

    /// Takes the next packet to send again.
    pub fn take_lost(&mut self) -> Option<PacketId> {
        if self.has_lost() { self.lost.pop_front() } else { None }
    }

    /// Marks a packet as in flight on `flow`. Returns whether it should ask for an immediate ACK.
    pub fn mark_in_flight(&mut self, now: Ticks, id: PacketId, flow: usize) -> bool {
        if self.oldest().is_none() {
            self.quiet_since = now;
        }
        let packet = self.packet(id).expect("the packet is waiting");
        packet.state = State::InFlight;
        packet.flow = flow as u8;
        packet.transmissions = packet.transmissions.saturating_add(1);
        let again = packet.transmissions > 1;
        let kind = packet.kind;
        self.retransmissions += u64::from(again);
        self.swift.sent(now, flow) || again || !self.has_room(kind)
    }

    /// Records the time of sending that the packet bears, which is known only once it is sealed.
    pub fn record_send_time(&mut self, id: PacketId, sent: Ticks) {
        self.packet(id).expect("the packet is flying").sent = sent;
        self.history.push_back(Transmission { id, sent });
    }

    /// Returns the packet of a transmission, unless the transmission is obsolete.
    fn current(&mut self, Transmission { id, sent }: Transmission) -> Option<Outgoing> {
        self.packet(id).filter(|packet| packet.is_outstanding() && packet.sent == sent).copied()
    }

    /// Returns the oldest transmission that is not obsolete, and forgets those before it.
    fn oldest(&mut self) -> Option<Transmission> {
        while let Some(&transmission) = self.history.front()
            && self.current(transmission).is_none()
        {
            self.history.pop_front();
        }
        self.history.front().copied()
    }

    /// Stops counting an outstanding packet against its flow, so that it can be sent again.
    fn take_out_of_flight(&mut self, id: PacketId) -> &mut Outgoing {
        let flow = self.packet(id).expect("the packet is out").flow;
        self.swift.flows[usize::from(flow)].in_flight -= 1;
        let packet = self.packet(id).expect("the packet is out");
        packet.state = State::Waiting;
        packet.presumed_lost = false;
        packet
    }

    /// Whether `bases` acknowledges only what has been sent.
    pub fn are_valid_bases(&self, bases: [u32; 2]) -> bool {
        let is_valid = |(space, base): (&PsnSpace, u32)| {
            base.wrapping_sub(space.base) as i32 <= space.packets.len() as i32
        };
        self.spaces.iter().zip(bases).all(is_valid)
    }

    /// Acknowledges every packet below `bases`, which [`Self::are_valid_bases`] must have passed.
    /// Returns false, and does nothing, if either base is older than the known one.
    pub fn advance(&mut self, now: Ticks, bases: [u32; 2]) -> bool {
        self.advance_with_echo(now, bases, None)
    }

    /// Like [`Self::advance`], with the `echo` of an ACK that was not piggybacked.
    fn advance_with_echo(&mut self, now: Ticks, bases: [u32; 2], echo: Option<Echo>) -> bool {
        let steps = [0, 1].map(|window| bases[window].wrapping_sub(self.spaces[window].base));
        if steps.iter().any(|&step| (step as i32) < 0) {
            return false;
        }
        for window in Window::BOTH {
            for _ in 0..steps[window as usize] {
                self.acknowledge(now, window, 0, echo);
                let space = &mut self.spaces[window as usize];
                space.packets.pop_front();
                space.base = space.base.wrapping_add(1);
            }
        }
        true
    }

    /// Marks the packet at `index` from the base as acknowledged, and completes its transaction.
    fn acknowledge(&mut self, now: Ticks, window: Window, index: u32, echo: Option<Echo>) {
        let space = &mut self.spaces[window as usize];
        let Some(entry) = space.packets.get_mut(index as usize) else { return };
        let packet = *entry;
        if std::mem::replace(&mut entry.state, State::Acknowledged) == State::Acknowledged {
            return;
        }
        space.requests -= u32::from(packet.kind != Kind::PullData);
        let flow = &mut self.swift.flows[usize::from(packet.flow)];
        flow.in_flight -= u32::from(packet.is_outstanding());
        if packet.transmissions == 1 {
            flow.delivered = flow.delivered.max(packet.sent);
        }
        // An ACK that echoes a time before the retransmission shows that the original arrived.
        let too_soon = echo.is_some_and(|echo| echo.flow == packet.flow && echo.t1 < packet.sent);
        if packet.presumed_lost && (too_soon || !packet.is_outstanding()) {
            self.reordering = (self.reordering + REORDER_STEP).min(MAX_REORDERING);
        } else if packet.presumed_lost {
            self.reordering = self.reordering.saturating_sub(1);
        }
        self.swift.acknowledged(packet.flow.into());
        self.quiet_since = now;
        self.probes = 0;
        self.timeouts = 0;
        match packet.resync {
            None if packet.kind != Kind::PushData => {}
            None => self.completions.push_back(Completion::Pushed(packet.token)),
            Some(ResyncCode::LOCAL_XLR) => {}
            Some(code) => self.completions.push_back(Completion::Failed(code)),
        }
    }

    /// Takes a BACK, EACK or NACK that left at `t3` by the peer's clock.
    pub fn take_ack(&mut self, now: Ticks, ack: &Ack, t3: u32) {
        // A packet of a burst may bear a time just ahead of the clock, so this may be negative.
        let rtt = i64::from((now as u32).wrapping_sub(ack.t1) as i32);
        let t1 = now.saturating_add_signed(-rtt);
        let echo = Some(Echo { flow: ack.flow, t1 });
        if !self.advance_with_echo(now, ack.bases, echo) {
            return;
        }
        match ack.detail {
            Detail::Back => {}
            Detail::Eack(bitmaps) => self.take_bitmaps(now, &bitmaps, echo),
            Detail::Nack(nack) => self.take_nack(now, nack),
        }
        let flow = &mut self.swift.flows[usize::from(ack.flow)];
        flow.delivered = flow.delivered.max(t1.min(now + millis(1)));
        let delay = rtt - i64::from(t3.wrapping_sub(ack.t2));
        self.swift.sample(now, ack, delay.max(0) as Ticks);
    }

    /// Takes an EACK's bitmaps. If a window's OWN flag is set, its packets that have been in flight
    /// for a round trip are sent again.
    fn take_bitmaps(&mut self, now: Ticks, bitmaps: &Bitmaps, echo: Option<Echo>) {
        let rtt = self.rtt();
        for window in Window::BOTH {
            let PsnSpace { base, ref packets, .. } = self.spaces[window as usize];
            for index in 0..packets.len() as u32 {
                let packet = &mut self.spaces[window as usize].packets[index as usize];
                if bitmaps.acknowledged[window as usize] >> index & 1 != 0 {
                    self.acknowledge(now, window, index, echo);
                    continue;
                }
                if packet.state != State::InFlight {
                    continue;
                }
                if window == Window::Data && bitmaps.data_received >> index & 1 != 0 {
                    packet.state = State::Received;
                } else if bitmaps.out_of_window[window as usize] && now >= packet.sent + rtt {
                    let id = PacketId { window, psn: base.wrapping_add(index) };
                    self.take_out_of_flight(id);
                    self.lost.push_back(id);
                }
            }
        }
    }

    /// Pauses the packet that a NACK refuses, or replaces it with a Resync if the refusal is final.
    fn take_nack(&mut self, now: Ticks, nack: Nack) {
        let id = PacketId { window: nack.window, psn: nack.psn };
        if !self.packet(id).is_some_and(|packet| packet.is_outstanding() && packet.resync.is_none())
        {
            return;
        }
        let code = match nack.code {
            NackCode::OUT_OF_RESOURCES => {
                self.swift.cut_ncwnd(now, 0.0);
                return self.pause(id, now + self.rtt());
            }
            NackCode::NOT_READY => return self.pause(id, now + self.rto().max(nack.rnr_time())),
            NackCode::XLR_DROP => ResyncCode::REMOTE_XLR,
            NackCode::COMPLETE_IN_ERROR => ResyncCode::COMPLETE_IN_ERROR,
            NackCode::NON_RECOVERABLE => ResyncCode::NON_RECOVERABLE,
            NackCode::INVALID_CID => ResyncCode::INVALID_CID,
            _ => return,
        };
        self.take_out_of_flight(id).resync = Some(code);
        self.lost.push_back(id);
    }

    fn pause(&mut self, id: PacketId, until: Ticks) {
        self.take_out_of_flight(id).timeouts = 0;
        self.paused.push(Paused { id, until });
    }

    fn rtt(&self) -> Ticks {
        self.swift.rtt().unwrap_or(INITIAL_RTT)
    }

    fn rto(&self) -> Ticks {
        ((4 * self.rtt()).max(MIN_RTO) << self.timeouts.min(8)).min(MAX_RTO)
    }

    /// When the next tail-loss probe is due. They go at doubling intervals, until the first
    /// timeout.
    fn probe_deadline(&self) -> Option<Ticks> {
        let wait = (2 * self.rtt() + ACK_DELAY + PROBE_SLACK) << self.probes;
        (self.timeouts == 0 && wait < self.rto()).then_some(self.quiet_since + wait)
    }

    /// When [`Self::expire`] next has something to do.
    pub fn deadline(&mut self) -> Option<Ticks> {
        let resume = self.paused.iter().map(|paused| paused.until).min();
        let Some(Transmission { sent, .. }) = self.oldest() else { return resume };
        earliest([resume, self.rack_deadline, self.probe_deadline(), Some(sent + self.rto())])
    }

    /// Finds what is to be sent again. Returns false if even a Resync has run out of retries.
    pub fn expire(&mut self, now: Ticks) -> bool {
        let resumed = self.paused.extract_if(.., |paused| paused.until <= now);
        self.lost.extend(resumed.map(|paused| paused.id));
        self.detect_losses(now);
        let Some(Transmission { id, sent }) = self.oldest() else { return true };
        if now >= sent + self.rto() {
            return self.time_out(now);
        }
        if self.probe_deadline().is_some_and(|deadline| now >= deadline) {
            self.take_out_of_flight(id);
            if let Some(unsent) = self.probe.replace(id) {
                self.lost.push_back(unsent);
            }
            self.quiet_since = now;
            self.probes += 1;
            if self.probes > 1 {
                self.swift.try_next_flow();
            }
        }
        true
    }

    /// Runs RACK, which presumes a packet lost if a later one has arrived, and it has had time to
    /// arrive too.
    fn detect_losses(&mut self, now: Ticks) {
        self.rack_deadline = None;
        // This drops the obsolete transmissions at the front.
        self.oldest();
        let newest = self.swift.flows.iter().map(|flow| flow.delivered).max().unwrap_or(0);
        for index in 0..self.history.len() {
            let transmission @ Transmission { id, sent } = self.history[index];
            if sent >= newest {
                break;
            }
            let packet =
                self.current(transmission).filter(|packet| packet.state == State::InFlight);
            let Some(packet) = packet else { continue };
            let flow = &self.swift.flows[usize::from(packet.flow)];
            let rtt = if flow.rtt == 0 { self.rtt() } else { flow.rtt.max(flow.delay) };
            // Being overtaken by another flow is weaker evidence, since that flow takes another
            // path.
            let allowance = if sent < flow.delivered { 0 } else { rtt / 2 + PROBE_SLACK };
            let reordering = (rtt * self.reordering / 64).max(self.swift.jitter.allowance());
            let deadline = sent + rtt + reordering + allowance;
            if now < deadline {
                self.rack_deadline = earliest([self.rack_deadline, Some(deadline)]);
                continue;
            }
            self.take_out_of_flight(id).presumed_lost = true;
            self.lost.push_back(id);
            self.swift.lost(now, packet.flow.into());
        }
    }

    /// Handles a retransmission timeout. Returns false if a Resync has run out of retries.
    fn time_out(&mut self, now: Ticks) -> bool {
        let rto = self.rto();
        self.timeouts += 1;
        self.swift.timed_out(now, self.timeouts);
        // The oldest goes first, so that it is the one whose retries run out.
        let mut position = 0;
        while let Some(Transmission { id, sent }) = self.oldest()
            && (now >= sent + rto || self.timeouts > 1)
        {
            let packet = self.take_out_of_flight(id);
            packet.timeouts += 1;
            if packet.timeouts >= RETRY_LIMIT {
                packet.timeouts = 0;
                if packet.resync.replace(ResyncCode::RETRIES_EXHAUSTED).is_some() {
                    return false;
                }
            }
            self.lost.insert(position, id);
            position += 1;
        }
        true
    }
}
