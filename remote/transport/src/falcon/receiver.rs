//! The receiving half of packet delivery: which PSNs have arrived, and when to say so (Falcon
//! section 9.2).

use super::FLOWS;
use super::security::Stamp;
use super::time::{Ticks, micros};
use super::wire::{Ack, Bitmaps, Detail, Nack, Window};

/// The longest that an ACK waits for a packet on which it can be piggybacked.
pub(super) const ACK_DELAY: Ticks = micros(250);
/// An ACK stops waiting once it would cover this many packets.
const ACK_PACKETS: u32 = 16;

/// The latest packet of one of the peer's flows.
#[derive(Clone, Copy, Default)]
struct Arrival {
    /// When it was sent, by the peer's clock.
    t1: u32,
    /// When it arrived, by ours.
    t2: u32,
    /// Whether no ACK has covered it yet.
    unreported: bool,
}

/// A NACK that waits to be sent.
struct PendingNack {
    /// The flow of the packet that it refuses.
    flow: u8,
    nack: Nack,
}

/// The receive windows of one end, and the ACKs and NACKs that it owes.
pub(super) struct Receiver {
    /// The base PSN of each window, indexed by [`Window`].
    bases: [u32; 2],
    /// For each window, bit n is set if the base plus n has been acknowledged. The ULP accepts or
    /// refuses a push at once, so no separate bitmap of received packets is needed.
    bitmaps: [u128; 2],
    /// The OWN flag of each window: whether a packet beyond it has arrived since the last ACK.
    out_of_window: [bool; 2],
    arrivals: [Arrival; FLOWS],
    /// How many packets have arrived since the last ACK.
    unreported: u32,
    /// Whether an ACK of its own is due now, even if another packet carries the bases.
    urgent: bool,
    /// When the ACK coalescing timer runs out.
    deadline: Option<Ticks>,
    nacks: Vec<PendingNack>,
    /// How full the ULP is, from 0 to 31.
    pub buffer_level: u8,
    /// The path by which a duplicate came. A duplicate suggests that our ACKs are lost on their
    /// usual path, so the next ones take this path.
    pub ack_path: Option<u8>,
}

impl Receiver {
    pub fn new(bases: [u32; 2]) -> Self {
        Self {
            bases,
            bitmaps: [0; 2],
            out_of_window: [false; 2],
            arrivals: Default::default(),
            unreported: 0,
            urgent: false,
            deadline: None,
            nacks: Vec::new(),
            buffer_level: 0,
            ack_path: None,
        }
    }

    /// Notes a packet's arrival, and says whether it is new and inside its window.
    pub fn admit(&mut self, now: Ticks, stamp: Stamp, window: Window, psn: u32) -> bool {
        let arrival = &mut self.arrivals[usize::from(stamp.flow)];
        let t1 = stamp.sent as u32;
        if !arrival.unreported || t1.wrapping_sub(arrival.t1) as i32 > 0 {
            *arrival = Arrival { t1, t2: now as u32, unreported: true };
        }
        self.unreported += 1;
        self.deadline.get_or_insert(now + ACK_DELAY);
        let offset = psn.wrapping_sub(self.bases[window as usize]);
        let inside = offset < window.size();
        self.out_of_window[window as usize] |= !inside && offset as i32 > 0;
        let is_new = inside && self.bitmaps[window as usize] >> offset & 1 == 0;
        if !is_new {
            self.ack_path = Some(stamp.path);
        }
        is_new
    }

    /// Acknowledges the packet that has just been admitted.
    pub fn acknowledge(&mut self, window: Window, psn: u32, ack_request: bool) {
        let base = &mut self.bases[window as usize];
        let bitmap = &mut self.bitmaps[window as usize];
        // The sender needs to hear at once of a hole, and of its being filled.
        self.urgent |= ack_request || *bitmap != 0 || psn != *base;
        *bitmap |= 1 << psn.wrapping_sub(*base);
        let run = bitmap.trailing_ones();
        *base = base.wrapping_add(run);
        *bitmap = bitmap.unbounded_shr(run);
    }

    /// Refuses the packet that has just been admitted. If it comes again, it counts as new.
    pub fn refuse(&mut self, flow: u8, nack: Nack) {
        if self.nacks.len() < Window::Data.size() as usize {
            self.nacks.push(PendingNack { flow, nack });
        }
    }

    /// Whether there is more to report than the bases.
    fn needs_eack(&self) -> bool {
        self.bitmaps != [0; 2] || self.out_of_window != [false; 2]
    }

    /// Resets what an ACK has now reported.
    fn reported(&mut self) {
        self.unreported = 0;
        self.urgent = false;
        self.deadline = None;
        self.out_of_window = [false; 2];
        self.ack_path = None;
    }

    /// Returns the bases for a packet that is about to leave. If they say all that there is to say,
    /// the pending ACK is cancelled.
    pub fn piggyback(&mut self) -> [u32; 2] {
        if self.deadline.is_some() && !self.urgent && !self.needs_eack() {
            for arrival in &mut self.arrivals {
                arrival.unreported = false;
            }
            self.reported();
        }
        self.bases
    }

    /// When the pending ACK must be sent, if there is one.
    pub fn deadline(&self) -> Option<Ticks> {
        self.deadline
    }

    /// The next NACK or ACK that is due. Each flow gets an ACK, since each needs its own times.
    pub fn next_ack(&mut self, now: Ticks) -> Option<Ack> {
        let (flow, detail) = if let Some(PendingNack { flow, nack }) = self.nacks.pop() {
            (flow, Detail::Nack(nack))
        } else if self.deadline? > now && !self.urgent && self.unreported < ACK_PACKETS {
            return None;
        } else if let Some(flow) = self.arrivals.iter().position(|arrival| arrival.unreported) {
            self.arrivals[flow].unreported = false;
            let (acknowledged, out_of_window) = (self.bitmaps, self.out_of_window);
            let bitmaps = Bitmaps { acknowledged, data_received: acknowledged[1], out_of_window };
            (flow as u8, if self.needs_eack() { Detail::Eack(bitmaps) } else { Detail::Back })
        } else {
            self.reported();
            return None;
        };
        let Arrival { t1, t2, .. } = self.arrivals[usize::from(flow)];
        Some(Ack { bases: self.bases, t1, t2, buffer_level: self.buffer_level, flow, detail })
    }
}
