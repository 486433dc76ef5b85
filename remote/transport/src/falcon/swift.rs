//! Congestion control (Falcon section 10).
//!
//! Swift sizes each flow's fcwnd by the delay that ACKs measure, and paces a flow whose window is
//! under one packet. It sizes the connection's ncwnd by the receiver's buffer level. Protective
//! Load Balancing (PLB) moves a flow that stays congested to another path.

use super::jitter::Jitter;
use super::time::{Ticks, micros, millis};
use super::wire::Ack;
use super::{FLOWS, PATHS, Side};

const MIN_FCWND: f32 = 0.01;
const MAX_FCWND: f32 = 128.0;
/// The flows together start with the 32 packets of Google's simulator.
const INITIAL_FCWND: f32 = 32.0 / FLOWS as f32;
const MAX_NCWND: u32 = 256;
const INITIAL_NCWND: u32 = 64;
/// How sharply a window is cut when the delay exceeds its target.
const BETA: f32 = 0.8;
/// The fraction of a window that is left after the largest cut.
const MAX_CUT: f32 = 0.5;
/// Random loss does not cut a window below this. With this much in each flow, the receiver's window
/// has room for what is sent while a loss is repaired.
const SAFE_FCWND: f32 = 14.0;
/// The highest loss rate that counts as random. A higher one is taken for a queue's overflow.
const RANDOM_LOSS: f32 = 0.025;
/// The weight of one packet in the loss rate, which so averages about 500 packets.
const LOSS_WEIGHT: f32 = 1.0 / 512.0;
/// ncwnd grows while the receiver's buffer level is below this, and shrinks above it.
const TARGET_BUFFER_LEVEL: u8 = 15;

/// The base of the target delay. Software takes its timestamps late, so it is 40 times that of
/// hardware.
const BASE_DELAY: Ticks = millis(1);
/// Flow scaling adds up to this many base delays to the target of a small window.
const SCALING_RANGE: f32 = 4.0;
/// The windows at which flow scaling adds the most, and nothing.
const SCALING_WINDOWS: [f32; 2] = [0.1, MAX_FCWND];
/// How long the least delay is remembered, at least.
const LEAST_DELAY_LIFE: Ticks = millis(10_000);
/// The least delay is believed to be the path's after this many samples and round trips of evidence.
const PATH_EVIDENCE: u64 = 16;
/// With less than this in all its windows, a connection is starving.
const STARVING: f32 = 1.5;
/// The target delay dips by a quarter for this long, 17 ms, and then is normal for as long. All the
/// connections of one storage target time this by its clock, so any queue that they share rises and
/// falls, and cannot be mistaken for the path's own delay.
const DIP_DURATION: Ticks = 1 << 17;
/// The longest that pacing makes a flow wait between packets.
const MAX_PACING_GAP: Ticks = millis(100);

/// This many timeouts in a row reduce a window to [`MIN_FCWND`].
const TIMEOUT_LIMIT: u32 = 3;
/// A flow changes its path after this many congested rounds, or lost packets, in a row.
const PLB_ROUNDS: u8 = 5;
const PLB_LOSSES: u8 = 4;

/// One of a connection's flows. They share the PSNs, but each has its own fcwnd and path.
#[derive(Clone, Debug, Default)]
pub(super) struct Flow {
    pub path: u8,
    fcwnd: f32,
    pub in_flight: u32,
    /// Packets acknowledged since the last sample of the delay.
    acked: u32,
    /// The smoothed round trip, without the time that ACKs were held.
    pub rtt: Ticks,
    /// The latest sample of that round trip.
    pub delay: Ticks,
    /// When the latest packet that is known to have arrived was sent.
    pub delivered: Ticks,
    /// Packets sent since the last that asked for an ACK.
    unsampled: u32,
    /// When the window was last cut.
    last_cut: Ticks,
    /// When pacing lets the next packet go.
    next_send: Ticks,
    round: Round,
    /// How many packets in a row have been lost.
    losses: u8,
}

/// What PLB counts in one round, which is a window's worth of acknowledged packets.
#[derive(Clone, Debug, Default)]
struct Round {
    acked: u32,
    /// How many of those were acknowledged while the delay was over its target.
    congested: u32,
    /// How many rounds in a row were congested before this one.
    congested_before: u8,
}

impl Flow {
    /// How many more packets the window allows. It is negative if the flow has borrowed room.
    fn unused(&self) -> f32 {
        (self.fcwnd as u32).max(1) as f32 - self.in_flight as f32
    }

    /// How many packets the window and pacing allow now.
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

/// Estimates the delay of the empty path, which stands in for Swift's hop count.
///
/// The least delay seen is not enough. For a connection that starts late it includes the others'
/// queue, and would let that connection push them out. But the floor of such a queue rises and
/// falls, and drops when windows shrink. So the least delay is believed only once the delay has
/// kept coming back to it, or has starved the connection.
#[derive(Default)]
struct PathDelay {
    /// The estimate, or zero while there is too little evidence for one.
    estimate: Ticks,
    /// The least delay in this period of [`LEAST_DELAY_LIFE`], and in the one before.
    least: [Ticks; 2],
    period_start: Ticks,
    /// When this interval began. An interval lasts half a [`DIP_DURATION`], or two round trips if that is
    /// longer.
    interval_start: Ticks,
    /// The least delay in this interval.
    interval_least: Ticks,
    /// When the delay last behaved like a queue, which restarts the gathering of evidence.
    evidence_since: Ticks,
    /// The least delay in the interval that ended then.
    level: Ticks,
    /// How many samples have been taken since then.
    samples: u64,
}

impl PathDelay {
    fn least(&self) -> Ticks {
        self.least[0].min(self.least[1])
    }

    fn sample(&mut self, now: Ticks, delay: Ticks, jitter: Ticks, starving: bool) {
        if now - self.period_start >= LEAST_DELAY_LIFE {
            self.least = [delay, self.least[0]];
            self.period_start = now;
        }
        self.least[0] = self.least[0].min(delay);
        let least = self.least();
        let floor = self.interval_least.min(delay);
        self.interval_least = floor;
        if self.samples == 0 || now - self.interval_start >= (DIP_DURATION / 2).max(2 * least) {
            let steady = floor.max(self.level) <= least + least / 16 + jitter;
            if self.samples == 0 || !starving && !steady {
                self.evidence_since = now;
                self.level = floor;
                self.samples = 0;
            }
            self.interval_start = now;
            self.interval_least = Ticks::MAX;
        }
        self.samples += 1;
        let proven = self.samples > PATH_EVIDENCE
            && self.interval_start - self.evidence_since
                > (PATH_EVIDENCE * least).max(2 * DIP_DURATION);
        if proven {
            self.estimate = least;
        } else if least + least / 8 < self.estimate {
            self.estimate = 0;
        }
    }
}

/// The congestion control of one end's outgoing packets.
pub(super) struct Swift {
    pub flows: [Flow; FLOWS],
    side: Side,
    /// The flow that sent last. It goes on while it has room, so that consecutive packets share a
    /// path and a system call.
    current: usize,
    pub ncwnd: u32,
    last_ncwnd_change: Ticks,
    path_delay: PathDelay,
    pub jitter: Jitter,
    /// A moving average of the share of packets that are lost.
    loss_rate: f32,
    random: fastrand::Rng,
}

impl Swift {
    pub fn new(side: Side, seed: u64) -> Self {
        let flow = |path| Flow { path: path as u8, fcwnd: INITIAL_FCWND, ..Flow::default() };
        Self {
            flows: std::array::from_fn(flow),
            side,
            current: 0,
            ncwnd: INITIAL_NCWND,
            last_ncwnd_change: 0,
            path_delay: PathDelay {
                least: [Ticks::MAX; 2],
                interval_least: Ticks::MAX,
                ..PathDelay::default()
            },
            jitter: Jitter::default(),
            loss_rate: 0.0,
            random: fastrand::Rng::with_seed(seed),
        }
    }

    /// The longest round trip of the flows that have packets in flight, or else of any flow. It is
    /// `None` until one has been measured.
    pub fn rtt(&self) -> Option<Ticks> {
        let recent = |flow: &&Flow| flow.in_flight > 0 && flow.rtt > 0;
        let any = || self.flows.iter().map(|flow| flow.rtt).max().filter(|&rtt| rtt > 0);
        self.flows.iter().filter(recent).map(|flow| flow.rtt).max().or_else(any)
    }

    /// The flow that sent last.
    pub fn current(&self) -> usize {
        self.current
    }

    /// Moves to the next flow. A tail-loss probe has gone unanswered, so this flow's path may be
    /// dead.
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
        let borrows = mid_burst && self.flows[self.current].fcwnd >= INITIAL_FCWND;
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

    /// Counts a packet against `flow`. Returns whether it should ask for an immediate ACK.
    pub fn sent(&mut self, now: Ticks, flow: usize) -> bool {
        self.flows[flow].in_flight += 1;
        let is_full = !self.has_room();
        let flow = &mut self.flows[flow];
        if flow.fcwnd < 1.0 {
            flow.next_send = now + ((flow.rtt as f32 / flow.fcwnd) as Ticks).min(MAX_PACING_GAP);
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

    /// Notes that a packet of `flow` has been acknowledged.
    pub fn acknowledged(&mut self, flow: usize) {
        // The floor keeps it clear of subnormal numbers, which are slow.
        self.loss_rate = (self.loss_rate * (1.0 - LOSS_WEIGHT)).max(1e-6);
        let flow = &mut self.flows[flow];
        flow.acked = flow.acked.saturating_add(1);
        flow.losses = 0;
    }

    /// The delay above which a window of `fcwnd` is cut. `target_clock` is the time at the storage
    /// target, which decides whether the dip applies.
    fn target_delay(&self, fcwnd: f32, target_clock: u32) -> f32 {
        let path = self.path_delay.estimate;
        let base = BASE_DELAY.max(path / 2) as f32;
        let [small, large] = SCALING_WINDOWS.map(|window| window.sqrt().recip());
        let scaling = ((fcwnd.sqrt().recip() - large) / (small - large)).clamp(0.0, 1.0);
        let dip = if Ticks::from(target_clock) & DIP_DURATION == 0 { 1.0 } else { 0.75 };
        (path + self.jitter.allowance()) as f32 + dip * base * (1.0 + SCALING_RANGE * scaling)
    }

    /// Adjusts the windows by an ACK, and by the `delay` that it measured for its flow.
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
        let acked = std::mem::take(&mut flow.acked).min(128);
        let filtered = filtered as f32;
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

    /// Multiplies ncwnd by `factor`, or by [`MAX_CUT`] if that leaves more.
    pub fn cut_ncwnd(&mut self, now: Ticks, factor: f32) {
        self.change_ncwnd(now, (self.ncwnd as f32 * factor.max(MAX_CUT)) as u32);
    }

    /// Sets ncwnd, at most once in a round trip.
    fn change_ncwnd(&mut self, now: Ticks, ncwnd: u32) {
        if now >= self.last_ncwnd_change + self.flows[self.current].rtt {
            self.ncwnd = ncwnd.clamp(1, MAX_NCWND);
            self.last_ncwnd_change = now;
        }
    }

    /// Responds to a loss that RACK found while other packets arrive.
    ///
    /// The window gives up half an increment, and whatever it has standing in a queue. Random loss
    /// then leaves the link busy, whereas an overflowing queue is relieved.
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

    /// Responds to the `count`th retransmission timeout in a row.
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

    /// Moves a flow to a random path that no flow is using.
    fn repath(&mut self, index: usize) {
        let mut free = (0..PATHS as u8).filter(|&path| self.flows.iter().all(|f| f.path != path));
        let path = free.nth(self.random.usize(..PATHS - FLOWS)).expect("paths outnumber flows");
        let flow = &mut self.flows[index];
        flow.path = path;
        flow.round = Round::default();
        flow.losses = 0;
    }
}
