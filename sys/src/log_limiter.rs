//! Keeps a guest or a peer from flooding the log.

use std::time::{Duration, Instant};

const BURST: u32 = 50;
const WINDOW: Duration = Duration::from_secs(10);

/// Lets 50 log lines through in every 10 seconds, and says how many it dropped.
#[derive(Debug, Default)]
pub struct LogLimiter {
    window_start: Option<Instant>,
    lines: u32,
}

impl LogLimiter {
    /// Whether to log one more line now.
    pub fn allow(&mut self) -> bool {
        self.allow_at(Instant::now())
    }

    fn allow_at(&mut self, now: Instant) -> bool {
        if self.window_start.is_none_or(|start| now.duration_since(start) >= WINDOW) {
            if self.lines > BURST {
                tracing::warn!("{} similar lines were left out of the log", self.lines - BURST);
            }
            *self = Self { window_start: Some(now), lines: 0 };
        }
        self.lines = self.lines.saturating_add(1);
        self.lines <= BURST
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_is_cut_until_the_next_window() {
        let (mut log_limiter, start) = (LogLimiter::default(), Instant::now());
        assert_eq!((0..1000).filter(|_| log_limiter.allow_at(start)).count(), 50);
        assert!(!log_limiter.allow_at(start + WINDOW / 2));
        assert!(log_limiter.allow_at(start + WINDOW));
    }
}
