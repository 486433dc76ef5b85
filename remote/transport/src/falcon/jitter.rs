//! Estimates how much of the delay is noise.
//!
//! A queue keeps packets in order, so the time by which they overtake each other on one path is no
//! sign of congestion. Swift and RACK both allow for it.

use super::PATHS;
use super::security::Stamp;
use super::time::{Ticks, millis};

/// The mean is over about this many packets.
const MEAN_PACKETS: u32 = 256;
/// The cap on one packet's lateness, so that a straggler does not dominate the mean.
const MAX_LATENESS: Ticks = millis(20);

/// The times of a packet that has arrived.
#[derive(Clone, Copy)]
struct Arrival {
    /// When it was sent, by the peer's clock.
    sent: Ticks,
    /// When it arrived, by ours.
    received: Ticks,
}

/// The mean lateness of the packets that one end receives.
#[derive(Default)]
pub(super) struct Jitter {
    /// For each path, the packet that was sent last of those that have arrived.
    newest: [Option<Arrival>; PATHS],
    /// How much longer a packet takes than the newest on its path, on average.
    mean: f32,
    samples: u32,
}

impl Jitter {
    /// Records the arrival of a packet.
    pub fn arrived(&mut self, now: Ticks, Stamp { sent, path, .. }: Stamp) {
        let arrival = Arrival { sent, received: now };
        let newest = self.newest[usize::from(path)].get_or_insert(arrival);
        // A stamp has 47 bits, and wraps.
        let gap = (sent.wrapping_sub(newest.sent) << 17) as i64 >> 17;
        let lateness = if gap < 0 {
            (gap.unsigned_abs() + now.saturating_sub(newest.received)).min(MAX_LATENESS)
        } else {
            *newest = arrival;
            // Packets that are far apart stay in order whatever the jitter.
            if gap as f32 >= self.mean {
                return;
            }
            0
        };
        self.samples = (self.samples + 1).min(MEAN_PACKETS);
        self.mean += (lateness as f32 - self.mean) / self.samples as f32;
    }

    /// What jitter may add to a round trip, assuming that both directions are alike.
    pub fn allowance(&self) -> Ticks {
        (3.0 * self.mean) as Ticks
    }
}
