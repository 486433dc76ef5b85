//! The receiving half of packet delivery: which PSNs have arrived, and when to say so (Falcon
//! section 9.2).

use super::FLOWS;
use super::security::Stamp;
use super::time::{Ticks, micros};
use super::wire::{Ack, Bitmaps, Detail, Nack, Window};

/// An ACK waits at most this long, or for this many packets, for a packet to ride on.
pub(super) const ACK_DELAY: Ticks = micros(250);
const ACK_PACKETS: u32 = 16;

/// The latest packet of one of the peer's flows.
#[derive(Clone, Copy, Default)]
struct Arrival {
    t1: u32,
    t2: u32,
    unreported: bool,
}

pub(super) struct Receiver {
    /// By window, as the next two are.
    bases: [u32; 2],
    /// The ULP takes or refuses a push at once, so received and acknowledged are the same.
    bitmaps: [u128; 2],
    out_of_window: [bool; 2],
    arrivals: [Arrival; FLOWS],
    unreported: u32,
    /// Whether an ACK of its own is due now, even if another packet carries the bases.
    urgent: bool,
    deadline: Option<Ticks>,
    nacks: Vec<(u8, Nack)>,
    pub buffer_level: u8,
    /// The path of a duplicate. Our ACKs may be getting lost on theirs, so the next take this one.
    pub detour: Option<u8>,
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
            detour: None,
        }
    }

    /// Notes a packet's arrival, and says whether it is new and inside its window.
    pub fn admit(&mut self, now: Ticks, stamp: Stamp, window: Window, psn: u32) -> bool {
        let (arrival, t1) = (&mut self.arrivals[usize::from(stamp.flow)], stamp.sent as u32);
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
            self.detour = Some(stamp.path);
        }
        is_new
    }

    /// Acknowledges the packet that has just been admitted.
    pub fn acknowledge(&mut self, window: Window, psn: u32, ack_request: bool) {
        let (base, bitmap) = (&mut self.bases[window as usize], &mut self.bitmaps[window as usize]);
        // The sender needs to hear at once of a hole, and of its being filled.
        self.urgent |= ack_request || *bitmap != 0 || psn != *base;
        *bitmap |= 1 << psn.wrapping_sub(*base);
        let run = bitmap.trailing_ones();
        (*base, *bitmap) = (base.wrapping_add(run), bitmap.unbounded_shr(run));
    }

    /// Refuses it instead. If it comes again, it is new again.
    pub fn refuse(&mut self, flow: u8, nack: Nack) {
        if self.nacks.len() < Window::Data.size() as usize {
            self.nacks.push((flow, nack));
        }
    }

    fn needs_eack(&self) -> bool {
        self.bitmaps != [0; 2] || self.out_of_window != [false; 2]
    }

    fn reported(&mut self) {
        (self.unreported, self.urgent, self.deadline) = (0, false, None);
        (self.out_of_window, self.detour) = ([false; 2], None);
    }

    /// The bases, for a packet that is about to leave.
    pub fn piggyback(&mut self) -> [u32; 2] {
        if self.deadline.is_some() && !self.urgent && !self.needs_eack() {
            self.arrivals.iter_mut().for_each(|arrival| arrival.unreported = false);
            self.reported();
        }
        self.bases
    }

    pub fn deadline(&self) -> Option<Ticks> {
        self.deadline
    }

    /// The next NACK or ACK that is due. Each flow gets an ACK, since each needs its own times.
    pub fn next_ack(&mut self, now: Ticks) -> Option<Ack> {
        let (flow, detail) = if let Some((flow, nack)) = self.nacks.pop() {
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
