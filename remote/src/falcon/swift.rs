//! Congestion control: Swift's two windows, pacing, and PLB (Falcon section 10).

use super::time::{Ticks, micros, millis};
use super::{FLOWS, PATHS};

const MIN_FCWND: f32 = 0.01;
const MAX_FCWND: f32 = 128.0;
/// The flows together start with the 32 packets of Google's simulator.
const FIRST_FCWND: f32 = 32.0 / FLOWS as f32;
const MAX_NCWND: u32 = 256;
const FIRST_NCWND: u32 = 64;
const BETA: f32 = 0.8;
/// What is left of a window after the largest cut.
const MAX_CUT: f32 = 0.5;
const TARGET_BUFFER_LEVEL: u8 = 15;

/// Software takes its timestamps late, so the target is 40 times that of hardware.
const BASE_DELAY: Ticks = millis(1);
/// Flow scaling adds up to this many base delays, between these two windows.
const SCALING_RANGE: f32 = 4.0;
const SCALING_WINDOWS: [f32; 2] = [0.1, MAX_FCWND];
/// How long the least delay is remembered, at least.
const LEAST_DELAY_LIFE: Ticks = millis(10_000);
const LONGEST_GAP: Ticks = millis(100);

/// This many timeouts in a row leave the least window.
const TIMEOUT_LIMIT: u32 = 3;
/// A flow changes its path after this many congested rounds, or lost packets, in a row.
const PLB_ROUNDS: u8 = 5;
const PLB_LOSSES: u8 = 4;

#[derive(Clone, Debug, Default)]
pub(super) struct Flow {
    pub path: u8,
    fcwnd: f32,
    pub in_flight: u32,
    /// Packets acknowledged since the last sample of the delay.
    acked: u32,
    /// The smoothed round trip, without the time that ACKs were held.
    pub rtt: Ticks,
    /// The last sample of the same.
    pub delay: Ticks,
    /// When the latest packet that is known to have arrived was sent.
    pub delivered: Ticks,
    /// Packets sent since the last that asked for an ACK.
    unsampled: u32,
    last_cut: Ticks,
    next_send: Ticks,
    round: Round,
    losses: u8,
}

/// What PLB counts.
#[derive(Clone, Debug, Default)]
struct Round {
    acked: u32,
    congested: u32,
    congested_before: u8,
}

impl Flow {
    fn room(&self, now: Ticks) -> f32 {
        if now < self.next_send { 0.0 } else { self.fcwnd.floor().max(1.0) - self.in_flight as f32 }
    }

    fn set_fcwnd(&mut self, fcwnd: f32) {
        self.fcwnd = fcwnd.clamp(MIN_FCWND, MAX_FCWND);
    }

    /// Multiplies the window, at most once in a round trip.
    fn cut(&mut self, now: Ticks, factor: f32) {
        if now >= self.last_cut + self.rtt {
            self.set_fcwnd(self.fcwnd * factor.max(MAX_CUT));
            self.last_cut = now;
        }
    }
}

pub(super) struct Swift {
    pub flows: [Flow; FLOWS],
    /// The flow that sent last. It goes on while it has room, so that packets leave in trains.
    current: usize,
    pub ncwnd: u32,
    last_ncwnd_change: Ticks,
    /// The least delay in this period and in the one before. It stands in for the hop count.
    least_delay: [Ticks; 2],
    period_start: Ticks,
    random: fastrand::Rng,
}

impl Swift {
    pub fn new(seed: u64) -> Self {
        let flow = |path| Flow { path: path as u8, fcwnd: FIRST_FCWND, ..Flow::default() };
        Self {
            flows: std::array::from_fn(flow),
            current: 0,
            ncwnd: FIRST_NCWND,
            last_ncwnd_change: 0,
            least_delay: [Ticks::MAX; 2],
            period_start: 0,
            random: fastrand::Rng::with_seed(seed),
        }
    }

    /// The connection's fabric window: the sum of its flows'.
    pub fn fcwnd(&self) -> u32 {
        self.flows.iter().map(|flow| flow.fcwnd).sum::<f32>().ceil() as u32
    }

    /// The longest round trip of the flows, once one has been measured.
    pub fn rtt(&self) -> Option<Ticks> {
        let recent = |flow: &&Flow| flow.in_flight > 0 && flow.rtt > 0;
        let any = || self.flows.iter().map(|flow| flow.rtt).max().filter(|&rtt| rtt > 0);
        self.flows.iter().filter(recent).map(|flow| flow.rtt).max().or_else(any)
    }

    pub fn current(&self) -> usize {
        self.current
    }

    /// The flow for the next packet, if one has room.
    pub fn choose(&mut self, now: Ticks) -> Option<usize> {
        let room = |flow: usize| self.flows[flow].room(now);
        if room(self.current) < 1.0 {
            let widest = (0..FLOWS).max_by(|&a, &b| room(a).total_cmp(&room(b)));
            self.current = widest.filter(|&flow| room(flow) >= 1.0)?;
        }
        Some(self.current)
    }

    /// When pacing next lets a flow send.
    pub fn paced_until(&self, now: Ticks) -> Option<Ticks> {
        self.flows.iter().map(|flow| flow.next_send).filter(|&at| at > now).min()
    }

    /// Notes a packet's departure, and says whether it should ask for an ACK.
    pub fn sent(&mut self, now: Ticks, flow: usize) -> bool {
        let flow = &mut self.flows[flow];
        flow.in_flight += 1;
        if flow.fcwnd < 1.0 {
            flow.next_send = now + ((flow.rtt as f32 / flow.fcwnd) as Ticks).min(LONGEST_GAP);
        }
        flow.unsampled += 1;
        let ask =
            flow.rtt == 0 || flow.fcwnd <= 2.0 || flow.room(now) < 1.0 || flow.unsampled >= 16;
        if ask {
            flow.unsampled = 0;
        }
        ask
    }

    pub fn acknowledged(&mut self, flow: usize) {
        let flow = &mut self.flows[flow];
        (flow.acked, flow.losses) = (flow.acked.saturating_add(1), 0);
    }

    fn target_delay(&self, fcwnd: f32) -> f32 {
        let least = self.least_delay[0].min(self.least_delay[1]);
        let base = BASE_DELAY.max(least + least / 4) as f32;
        let [small, large] = SCALING_WINDOWS.map(|window| window.sqrt().recip());
        let scaling = ((fcwnd.sqrt().recip() - large) / (small - large)).clamp(0.0, 1.0);
        base * (1.0 + SCALING_RANGE * scaling)
    }

    /// Takes what an ACK measured for a flow.
    pub fn sample(&mut self, now: Ticks, index: usize, delay: Ticks, buffer_level: u8) {
        let delay = delay.clamp(micros(1), millis(1000));
        if now - self.period_start >= LEAST_DELAY_LIFE {
            (self.least_delay, self.period_start) = ([delay, self.least_delay[0]], now);
        }
        self.least_delay[0] = self.least_delay[0].min(delay);
        let target = self.target_delay(self.flows[index].fcwnd);

        let flow = &mut self.flows[index];
        // One late sample is as likely to be the scheduler's doing as the fabric's.
        let filtered = delay.min(std::mem::replace(&mut flow.delay, delay));
        flow.rtt = if flow.rtt == 0 { delay } else { (3 * flow.rtt + filtered) / 4 };
        let (acked, filtered) = (std::mem::take(&mut flow.acked).min(128), filtered as f32);
        if filtered <= target {
            flow.set_fcwnd(flow.fcwnd + acked as f32 / flow.fcwnd.max(1.0));
        } else {
            flow.cut(now, 1.0 - BETA * (filtered - target) / filtered);
        }

        let round = &mut flow.round;
        round.acked += acked;
        round.congested += if filtered > target * 1.01 { acked } else { 0 };
        if round.acked >= (flow.fcwnd.ceil() as u32).min(self.ncwnd) {
            let congested = 2 * round.congested >= round.acked;
            let congested_before = if congested { round.congested_before + 1 } else { 0 };
            *round = Round { congested_before, ..Round::default() };
            if congested_before >= PLB_ROUNDS {
                self.repath(index);
            }
        }
        match buffer_level {
            ..TARGET_BUFFER_LEVEL => self.change_ncwnd(now, self.ncwnd + 1),
            level => self.cut_ncwnd(now, f32::from(TARGET_BUFFER_LEVEL) / f32::from(level)),
        }
    }

    pub fn cut_ncwnd(&mut self, now: Ticks, factor: f32) {
        self.change_ncwnd(now, (self.ncwnd as f32 * factor.max(MAX_CUT)) as u32);
    }

    fn change_ncwnd(&mut self, now: Ticks, ncwnd: u32) {
        if now >= self.last_ncwnd_change + self.flows[self.current].rtt {
            (self.ncwnd, self.last_ncwnd_change) = (ncwnd.clamp(1, MAX_NCWND), now);
        }
    }

    /// RACK found a packet lost while others arrive. The window loses that one packet: random
    /// loss then costs little, and an overflowing queue takes away just what did not fit.
    pub fn lost(&mut self, index: usize) {
        let flow = &mut self.flows[index];
        flow.set_fcwnd((flow.fcwnd - 1.0).max(flow.fcwnd * MAX_CUT));
        flow.losses += 1;
        if flow.losses >= PLB_LOSSES {
            self.repath(index);
        }
    }

    /// The retransmission timer ran out, for the `count`th time in a row.
    pub fn timed_out(&mut self, now: Ticks, count: u32) {
        for index in 0..FLOWS {
            let flow = &mut self.flows[index];
            if flow.in_flight > 0 {
                flow.cut(now, MAX_CUT);
                if count >= TIMEOUT_LIMIT {
                    flow.set_fcwnd(MIN_FCWND);
                }
                self.repath(index);
            }
        }
    }

    /// Moves a flow to a path that none has.
    fn repath(&mut self, index: usize) {
        let mut free = (0..PATHS as u8).filter(|&path| self.flows.iter().all(|f| f.path != path));
        let path = free.nth(self.random.usize(..PATHS - FLOWS)).expect("paths outnumber flows");
        let flow = &mut self.flows[index];
        (flow.path, flow.round, flow.losses) = (path, Round::default(), 0);
    }
}
