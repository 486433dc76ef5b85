//! Congestion control: Swift's two windows, pacing, and PLB (Falcon section 10).

use super::jitter::Jitter;
use super::time::{Ticks, micros, millis};
use super::wire::Ack;
use super::{FLOWS, PATHS, Side};

const MIN_FCWND: f32 = 0.01;
const MAX_FCWND: f32 = 128.0;
/// The flows together start with the 32 packets of Google's simulator.
const FIRST_FCWND: f32 = 32.0 / FLOWS as f32;
const MAX_NCWND: u32 = 256;
const FIRST_NCWND: u32 = 64;
const BETA: f32 = 0.8;
/// What is left of a window after the largest cut.
const MAX_CUT: f32 = 0.5;
/// With this much in each flow, the receiver's window has room for what is sent while a loss is
/// repaired.
const SAFE_FCWND: f32 = 14.0;
/// Loss at a higher rate than this is taken for overflow. The rate averages about 500 packets.
const RANDOM_LOSS: f32 = 0.025;
const LOSS_WEIGHT: f32 = 1.0 / 512.0;
const TARGET_BUFFER_LEVEL: u8 = 15;

/// Software takes its timestamps late, so the target is 40 times that of hardware.
const BASE_DELAY: Ticks = millis(1);
/// Flow scaling adds up to this many base delays, between these two windows.
const SCALING_RANGE: f32 = 4.0;
const SCALING_WINDOWS: [f32; 2] = [0.1, MAX_FCWND];
/// How long the least delay is remembered, at least.
const LEAST_DELAY_LIFE: Ticks = millis(10_000);
/// The least delay is believed to be the path's after this many samples and round trips of evidence.
const PATH_EVIDENCE: u64 = 16;
/// With less than this in all its windows, a connection is starving.
const STARVING: f32 = 1.5;
/// For this long, 17 ms, the target is a quarter lower, and then for as long it is not. All of a
/// target's connections go by its clock, so any queue of theirs swings.
const TIDE: Ticks = 1 << 17;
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
    fn unused(&self) -> f32 {
        (self.fcwnd as u32).max(1) as f32 - self.in_flight as f32
    }

    fn room(&self, now: Ticks) -> f32 {
        if now < self.next_send { 0.0 } else { self.unused() }
    }

    /// The additive increase. It is less for small windows, since many flows have those together.
    fn increment(&self) -> f32 {
        (self.fcwnd.sqrt() / 4.0).clamp(0.1, 1.0)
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

/// The delay of the empty path, which stands in for Swift's hop count.
///
/// The least delay seen will not do. For a latecomer it includes the others' queue, and would let
/// it push them out. But the floor of such a queue swings, and yields when windows shrink.
#[derive(Default)]
struct PathDelay {
    believed: Ticks,
    /// In this period and in the one before.
    least: [Ticks; 2],
    period_start: Ticks,
    /// When this half of a tide began, and its least delay.
    spell: (Ticks, Ticks),
    /// When the delay last behaved like a queue, its floor then, and the samples since.
    doubted: Ticks,
    level: Ticks,
    samples: u64,
}

impl PathDelay {
    fn least(&self) -> Ticks {
        self.least[0].min(self.least[1])
    }

    fn sample(&mut self, now: Ticks, delay: Ticks, jitter: Ticks, starving: bool) {
        if now - self.period_start >= LEAST_DELAY_LIFE {
            (self.least, self.period_start) = ([delay, self.least[0]], now);
        }
        self.least[0] = self.least[0].min(delay);
        let least = self.least();
        let floor = self.spell.1.min(delay);
        self.spell.1 = floor;
        if self.samples == 0 || now - self.spell.0 >= (TIDE / 2).max(2 * least) {
            let steady = floor.max(self.level) <= least + least / 16 + jitter;
            if self.samples == 0 || !starving && !steady {
                (self.doubted, self.level, self.samples) = (now, floor, 0);
            }
            self.spell = (now, Ticks::MAX);
        }
        self.samples += 1;
        let proven = self.samples > PATH_EVIDENCE
            && self.spell.0 - self.doubted > (PATH_EVIDENCE * least).max(2 * TIDE);
        if proven {
            self.believed = least;
        } else if least + least / 8 < self.believed {
            self.believed = 0;
        }
    }
}

pub(super) struct Swift {
    pub flows: [Flow; FLOWS],
    side: Side,
    /// The flow that sent last. It goes on while it has room, so that packets leave in trains.
    current: usize,
    pub ncwnd: u32,
    last_ncwnd_change: Ticks,
    path_delay: PathDelay,
    pub jitter: Jitter,
    loss_rate: f32,
    random: fastrand::Rng,
}

impl Swift {
    pub fn new(side: Side, seed: u64) -> Self {
        let flow = |path| Flow { path: path as u8, fcwnd: FIRST_FCWND, ..Flow::default() };
        Self {
            flows: std::array::from_fn(flow),
            side,
            current: 0,
            ncwnd: FIRST_NCWND,
            last_ncwnd_change: 0,
            path_delay: PathDelay {
                least: [Ticks::MAX; 2],
                spell: (0, Ticks::MAX),
                ..PathDelay::default()
            },
            jitter: Jitter::default(),
            loss_rate: 0.0,
            random: fastrand::Rng::with_seed(seed),
        }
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

    /// A probe has gone unanswered, so the current flow's path may be dead.
    pub fn try_next_flow(&mut self) {
        self.current = (self.current + 1) % FLOWS;
    }

    /// Whether the windows together have room.
    fn has_room(&self) -> bool {
        self.flows.iter().map(Flow::unused).sum::<f32>() >= 1.0
    }

    /// The flow for the next packet, if one has room. In the middle of a burst, a flow with a
    /// large window borrows the others' room, since a change of path costs a system call.
    pub fn choose(&mut self, now: Ticks, mid_burst: bool) -> Option<usize> {
        let room = |flow: usize| self.flows[flow].room(now);
        let borrows = mid_burst && self.flows[self.current].fcwnd >= FIRST_FCWND;
        if !self.has_room() {
            return None;
        } else if room(self.current) < 1.0 && !borrows {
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
        self.flows[flow].in_flight += 1;
        let is_full = !self.has_room();
        let flow = &mut self.flows[flow];
        if flow.fcwnd < 1.0 {
            flow.next_send = now + ((flow.rtt as f32 / flow.fcwnd) as Ticks).min(LONGEST_GAP);
        }
        flow.unsampled += 1;
        let ask = flow.rtt == 0
            || flow.fcwnd <= 2.0
            || is_full
            || flow.unused() == 0.0
            || flow.unsampled >= 16;
        if ask {
            flow.unsampled = 0;
        }
        ask
    }

    pub fn acknowledged(&mut self, flow: usize) {
        // The floor keeps it clear of subnormal numbers, which are slow.
        self.loss_rate = (self.loss_rate * (1.0 - LOSS_WEIGHT)).max(1e-6);
        let flow = &mut self.flows[flow];
        (flow.acked, flow.losses) = (flow.acked.saturating_add(1), 0);
    }

    fn target_delay(&self, fcwnd: f32, target_clock: u32) -> f32 {
        let path = self.path_delay.believed;
        let base = BASE_DELAY.max(path / 2) as f32;
        let [small, large] = SCALING_WINDOWS.map(|window| window.sqrt().recip());
        let scaling = ((fcwnd.sqrt().recip() - large) / (small - large)).clamp(0.0, 1.0);
        let tide = if Ticks::from(target_clock) & TIDE == 0 { 1.0 } else { 0.75 };
        (path + self.jitter.allowance()) as f32 + tide * base * (1.0 + SCALING_RANGE * scaling)
    }

    /// Takes the delay that an ACK measured for its flow.
    pub fn sample(&mut self, now: Ticks, ack: &Ack, delay: Ticks) {
        let index = usize::from(ack.flow);
        let target_clock = if self.side == Side::Target { ack.t1 } else { ack.t2 };
        let delay = delay.clamp(micros(1), millis(1000));
        let target = self.target_delay(self.flows[index].fcwnd, target_clock);
        let fcwnd: f32 = self.flows.iter().map(|flow| flow.fcwnd).sum();
        let starving = fcwnd < STARVING && delay as f32 > 0.75 * target;
        self.path_delay.sample(now, delay, self.jitter.allowance(), starving);

        let flow = &mut self.flows[index];
        // One late sample is as likely to be the scheduler's doing as the fabric's.
        // A small window's samples are too far apart to wait for a second.
        let before = std::mem::replace(&mut flow.delay, delay);
        let filtered = if flow.fcwnd < 2.0 { delay } else { delay.min(before) };
        flow.rtt = if flow.rtt == 0 { delay } else { (3 * flow.rtt + filtered) / 4 };
        let (acked, filtered) = (std::mem::take(&mut flow.acked).min(128), filtered as f32);
        if filtered <= target {
            flow.set_fcwnd(flow.fcwnd + flow.increment() * acked as f32 / flow.fcwnd.max(1.0));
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
        match ack.buffer_level {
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

    /// RACK found a packet lost while others arrive. The window gives up half an increment, and
    /// what it has standing in a queue. Random loss then leaves the link busy, and an overflow is relieved.
    pub fn lost(&mut self, now: Ticks, index: usize) {
        let flow = &mut self.flows[index];
        let unqueued = 1.25 * self.path_delay.least() as f32 + self.jitter.allowance() as f32;
        let unqueued = unqueued / flow.delay as f32;
        self.loss_rate += LOSS_WEIGHT;
        let safe = if self.loss_rate < RANDOM_LOSS { SAFE_FCWND } else { 0.0 };
        let factor = unqueued.max(safe / flow.fcwnd);
        if factor < 1.0 {
            flow.cut(now, factor);
        }
        flow.set_fcwnd((flow.fcwnd - flow.increment() / 2.0).max(flow.fcwnd * MAX_CUT));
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
