//! The sending half of packet delivery: what is unacknowledged, and when to send it again (Falcon
//! section 9.1, with RACK-TLP).

use std::collections::VecDeque;

use super::receiver::ACK_DELAY;
use super::swift::Swift;
use super::time::{Ticks, earliest, micros, millis};
use super::wire::{Ack, Bitmaps, Detail, Kind, Nack, NackCode, ResyncCode, Window};

/// The round trip that is assumed until one has been measured.
const FIRST_RTT: Ticks = millis(10);
/// A busy host can leave the peer unscheduled for about this long.
const MIN_RTO: Ticks = millis(20);
const MAX_RTO: Ticks = millis(1000);
/// After this many timeouts, about 5 s, a packet is abandoned. Its Resync has as many again.
const RETRY_LIMIT: u8 = 10;
/// What a probe allows for the peer's waking up.
const PROBE_SLACK: Ticks = micros(100);
/// RACK allows for reordering in 64ths of a round trip: this many more each time that it proves
/// wrong, and one fewer each time that it does not.
const REORDER_STEP: u64 = 16;
const MAX_REORDERING: u64 = 128;

/// The ULP's name for a transaction. It gives the payload each time that the packet is sent.
pub type Token = u32;

/// The end of a push, or the failure of any transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Completion {
    Pushed(Token),
    Failed(ResyncCode),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Flying,
    /// The peer has it, but its ULP has not yet accepted it.
    Received,
    /// It waits to be sent, for the first time or again.
    Waiting,
    Acknowledged,
}

#[derive(Clone, Copy)]
pub(super) struct Outgoing {
    pub kind: Kind,
    pub token: Token,
    pub rsn: u32,
    /// What a pull asks for.
    pub length: u16,
    /// Why a Resync goes in its place.
    pub resync: Option<ResyncCode>,
    state: State,
    flow: u8,
    sent: Ticks,
    transmissions: u8,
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

    fn is_out(&self) -> bool {
        matches!(self.state, State::Flying | State::Received)
    }
}

/// Where a packet is.
pub(super) type Place = (Window, u32);

#[derive(Default)]
struct Space {
    base: u32,
    /// From the base on.
    packets: VecDeque<Outgoing>,
    /// The unacknowledged packets that ncwnd limits.
    requests: u32,
}

pub(super) struct Sender {
    /// By window.
    spaces: [Space; 2],
    pub swift: Swift,
    pub retransmissions: u64,
    /// Transmissions, oldest first. One is obsolete once its packet is not out, or has left again.
    history: VecDeque<(Place, Ticks)>,
    lost: VecDeque<Place>,
    /// Packets that were refused for now, and when each may go again.
    paused: Vec<(Place, Ticks)>,
    /// The tail-loss probe, which needs no room in a window.
    probe: Option<Place>,
    /// When the silence began that a probe would break, and how many have tried.
    quiet_since: Ticks,
    probes: u32,
    /// Timeouts since anything was acknowledged.
    timeouts: u32,
    reordering: u64,
    rack_deadline: Option<Ticks>,
    pub completions: VecDeque<Completion>,
}

impl Sender {
    pub fn new(bases: [u32; 2], swift: Swift) -> Self {
        Self {
            spaces: bases.map(|base| Space { base, ..Space::default() }),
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

    pub fn packet(&mut self, (window, psn): Place) -> Option<&mut Outgoing> {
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
    pub fn add(&mut self, packet: Outgoing) -> Place {
        let space = &mut self.spaces[packet.kind.window() as usize];
        space.requests += u32::from(packet.kind != Kind::PullData);
        space.packets.push_back(packet);
        (packet.kind.window(), space.base.wrapping_add(space.packets.len() as u32 - 1))
    }

    fn is_waiting(&mut self, place: Place) -> bool {
        self.packet(place).is_some_and(|packet| packet.state == State::Waiting)
    }

    pub fn take_probe(&mut self) -> Option<Place> {
        self.probe.take().filter(|&place| self.is_waiting(place))
    }

    /// Whether a packet waits to be sent again.
    pub fn has_lost(&mut self) -> bool {
        while let Some(&place) = self.lost.front()
            && !self.is_waiting(place)
        {
            self.lost.pop_front();
        }
        !self.lost.is_empty()
    }

    pub fn take_lost(&mut self) -> Option<Place> {
        self.has_lost().then(|| self.lost.pop_front())?
    }

    /// Counts a packet against a flow, and says whether it should ask for an ACK.
    pub fn departing(&mut self, now: Ticks, place: Place, flow: usize) -> bool {
        if self.oldest().is_none() {
            self.quiet_since = now;
        }
        let packet = self.packet(place).expect("the packet is waiting");
        (packet.state, packet.flow) = (State::Flying, flow as u8);
        packet.transmissions = packet.transmissions.saturating_add(1);
        let (again, kind) = (packet.transmissions > 1, packet.kind);
        self.retransmissions += u64::from(again);
        self.swift.sent(now, flow) || again || !self.has_room(kind)
    }

    /// Records the time that the packet bears.
    pub fn departed(&mut self, place: Place, sent: Ticks) {
        self.packet(place).expect("the packet is flying").sent = sent;
        self.history.push_back((place, sent));
    }

    /// The packet that a transmission was of, unless that is obsolete.
    fn current(&mut self, (place, sent): (Place, Ticks)) -> Option<Outgoing> {
        self.packet(place).filter(|packet| packet.is_out() && packet.sent == sent).copied()
    }

    fn oldest(&mut self) -> Option<(Place, Ticks)> {
        while let Some(&transmission) = self.history.front()
            && self.current(transmission).is_none()
        {
            self.history.pop_front();
        }
        self.history.front().copied()
    }

    /// Takes a packet that is out off its flow, so that it can be sent again.
    fn recall(&mut self, place: Place) -> &mut Outgoing {
        let flow = self.packet(place).expect("the packet is out").flow;
        self.swift.flows[usize::from(flow)].in_flight -= 1;
        let packet = self.packet(place).expect("the packet is out");
        (packet.state, packet.presumed_lost) = (State::Waiting, false);
        packet
    }

    /// Whether `bases` acknowledges only what has been sent.
    pub fn is_possible(&self, bases: [u32; 2]) -> bool {
        let possible = |(space, base): (&Space, u32)| {
            base.wrapping_sub(space.base) as i32 <= space.packets.len() as i32
        };
        self.spaces.iter().zip(bases).all(possible)
    }

    /// Takes bases that [`Self::is_possible`] has passed. Says whether they were the latest.
    pub fn advance(&mut self, now: Ticks, bases: [u32; 2], echo: Option<(u8, Ticks)>) -> bool {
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

    /// `echo` is the flow and the time of sending that the ACK reported.
    fn acknowledge(&mut self, now: Ticks, window: Window, index: u32, echo: Option<(u8, Ticks)>) {
        let space = &mut self.spaces[window as usize];
        let Some(entry) = space.packets.get_mut(index as usize) else { return };
        let packet = *entry;
        if std::mem::replace(&mut entry.state, State::Acknowledged) == State::Acknowledged {
            return;
        }
        space.requests -= u32::from(packet.kind != Kind::PullData);
        let flow = &mut self.swift.flows[usize::from(packet.flow)];
        flow.in_flight -= u32::from(packet.is_out());
        if packet.transmissions == 1 {
            flow.delivered = flow.delivered.max(packet.sent);
        }
        let too_soon = echo.is_some_and(|(flow, t1)| flow == packet.flow && t1 < packet.sent);
        if packet.presumed_lost && (too_soon || !packet.is_out()) {
            self.reordering = (self.reordering + REORDER_STEP).min(MAX_REORDERING);
        } else if packet.presumed_lost {
            self.reordering = self.reordering.saturating_sub(1);
        }
        self.swift.acknowledged(packet.flow.into());
        (self.quiet_since, self.probes, self.timeouts) = (now, 0, 0);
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
        let echo = Some((ack.flow, t1));
        if !self.advance(now, ack.bases, echo) {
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

    fn take_bitmaps(&mut self, now: Ticks, bitmaps: &Bitmaps, echo: Option<(u8, Ticks)>) {
        let rtt = self.rtt();
        for window in Window::BOTH {
            let Space { base, ref packets, .. } = self.spaces[window as usize];
            for index in 0..packets.len() as u32 {
                let packet = &mut self.spaces[window as usize].packets[index as usize];
                if bitmaps.acknowledged[window as usize] >> index & 1 != 0 {
                    self.acknowledge(now, window, index, echo);
                } else if packet.state != State::Flying {
                } else if window == Window::Data && bitmaps.data_received >> index & 1 != 0 {
                    packet.state = State::Received;
                } else if bitmaps.out_of_window[window as usize] && now >= packet.sent + rtt {
                    let place = (window, base.wrapping_add(index));
                    self.recall(place);
                    self.lost.push_back(place);
                }
            }
        }
    }

    fn take_nack(&mut self, now: Ticks, nack: Nack) {
        let place = (nack.window, nack.psn);
        if !self.packet(place).is_some_and(|packet| packet.is_out() && packet.resync.is_none()) {
            return;
        }
        let code = match nack.code {
            NackCode::OUT_OF_RESOURCES => {
                self.swift.cut_ncwnd(now, 0.0);
                return self.pause(place, now + self.rtt());
            }
            NackCode::NOT_READY => return self.pause(place, now + self.rto().max(nack.rnr_time())),
            NackCode::XLR_DROP => ResyncCode::REMOTE_XLR,
            NackCode::COMPLETE_IN_ERROR => ResyncCode::COMPLETE_IN_ERROR,
            NackCode::NON_RECOVERABLE => ResyncCode::NON_RECOVERABLE,
            NackCode::INVALID_CID => ResyncCode::INVALID_CID,
            _ => return,
        };
        self.recall(place).resync = Some(code);
        self.lost.push_back(place);
    }

    fn pause(&mut self, place: Place, until: Ticks) {
        self.recall(place).timeouts = 0;
        self.paused.push((place, until));
    }

    fn rtt(&self) -> Ticks {
        self.swift.rtt().unwrap_or(FIRST_RTT)
    }

    fn rto(&self) -> Ticks {
        ((4 * self.rtt()).max(MIN_RTO) << self.timeouts.min(8)).min(MAX_RTO)
    }

    /// Probes go at doubling intervals, until the first timeout.
    fn probe_deadline(&self) -> Option<Ticks> {
        let wait = (2 * self.rtt() + ACK_DELAY + PROBE_SLACK) << self.probes;
        (self.timeouts == 0 && wait < self.rto()).then_some(self.quiet_since + wait)
    }

    pub fn deadline(&mut self) -> Option<Ticks> {
        let resume = self.paused.iter().map(|&(_, until)| until).min();
        let Some((_, sent)) = self.oldest() else { return resume };
        earliest([resume, self.rack_deadline, self.probe_deadline(), Some(sent + self.rto())])
    }

    /// Finds what is to be sent again. Returns false if even a Resync has run out of retries.
    pub fn expire(&mut self, now: Ticks) -> bool {
        let resumed = self.paused.extract_if(.., |&mut (_, until)| until <= now);
        self.lost.extend(resumed.map(|(place, _)| place));
        self.detect_losses(now);
        let Some((place, sent)) = self.oldest() else { return true };
        if now >= sent + self.rto() {
            return self.time_out(now);
        }
        if self.probe_deadline().is_some_and(|deadline| now >= deadline) {
            self.recall(place);
            self.lost.extend(self.probe.replace(place));
            (self.quiet_since, self.probes) = (now, self.probes + 1);
            if self.probes > 1 {
                self.swift.try_next_flow();
            }
        }
        true
    }

    /// RACK: a packet is lost if a later one has arrived, and it has had time to.
    fn detect_losses(&mut self, now: Ticks) {
        self.rack_deadline = None;
        self.oldest();
        let newest = self.swift.flows.iter().map(|flow| flow.delivered).max().unwrap_or(0);
        for index in 0..self.history.len() {
            let transmission @ (place, sent) = self.history[index];
            if sent >= newest {
                break;
            }
            let packet = self.current(transmission).filter(|packet| packet.state == State::Flying);
            let Some(packet) = packet else { continue };
            let flow = &self.swift.flows[usize::from(packet.flow)];
            let rtt = if flow.rtt == 0 { self.rtt() } else { flow.rtt.max(flow.delay) };
            // Overtaking by another flow says less, for that takes another path.
            let allowance = if sent < flow.delivered { 0 } else { rtt / 2 + PROBE_SLACK };
            let reordering = (rtt * self.reordering / 64).max(self.swift.jitter.allowance());
            let deadline = sent + rtt + reordering + allowance;
            if now < deadline {
                self.rack_deadline = earliest([self.rack_deadline, Some(deadline)]);
                continue;
            }
            self.recall(place).presumed_lost = true;
            self.lost.push_back(place);
            self.swift.lost(now, packet.flow.into());
        }
    }

    fn time_out(&mut self, now: Ticks) -> bool {
        let rto = self.rto();
        self.timeouts += 1;
        self.swift.timed_out(now, self.timeouts);
        // The oldest goes first, so that it is the one whose retries run out.
        let mut position = 0;
        while let Some((place, sent)) = self.oldest()
            && (now >= sent + rto || self.timeouts > 1)
        {
            let packet = self.recall(place);
            packet.timeouts += 1;
            if packet.timeouts >= RETRY_LIMIT {
                packet.timeouts = 0;
                if packet.resync.replace(ResyncCode::RETRIES_EXHAUSTED).is_some() {
                    return false;
                }
            }
            self.lost.insert(position, place);
            position += 1;
        }
        true
    }
}
