//! How much of the delay is noise. A queue keeps packets in order, so the time by which they
//! overtake each other on one path is no sign of congestion.

use super::PATHS;
use super::security::Stamp;
use super::time::{Ticks, millis};

/// The mean is over about this many packets.
const SPAN: u32 = 256;
/// A straggler counts as no later than this.
const LATEST: Ticks = millis(20);

#[derive(Default)]
pub(super) struct Jitter {
    /// For each path, the latest packet by the peer's clock: when it was sent, and when it arrived.
    newest: [Option<(Ticks, Ticks)>; PATHS],
    /// By how much more than that one a packet is delayed.
    mean: f32,
    samples: u32,
}

impl Jitter {
    pub fn arrived(&mut self, now: Ticks, Stamp { sent, path, .. }: Stamp) {
        let newest = self.newest[usize::from(path)].get_or_insert((sent, now));
        // A stamp has 47 bits, and wraps.
        let gap = (sent.wrapping_sub(newest.0) << 17) as i64 >> 17;
        let lateness = if gap < 0 {
            (gap.unsigned_abs() + now.saturating_sub(newest.1)).min(LATEST)
        } else {
            *newest = (sent, now);
            // Packets that are far apart stay in order whatever the jitter.
            if gap as f32 >= self.mean {
                return;
            }
            0
        };
        self.samples = (self.samples + 1).min(SPAN);
        self.mean += (lateness as f32 - self.mean) / self.samples as f32;
    }

    /// What it may add to a round trip, if the way out is like the way back.
    pub fn allowance(&self) -> Ticks {
        (3.0 * self.mean) as Ticks
    }
}
