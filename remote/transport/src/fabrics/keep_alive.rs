//! Finds the hosts that have gone silent.

use std::time::{Duration, Instant};

/// One association's Keep Alive timer. Any command restarts it, not only Keep Alive.
#[derive(Debug)]
pub struct KeepAliveTimer {
    last_command: Instant,
    idle_limit: Option<Duration>,
}

impl KeepAliveTimer {
    /// Starts the timer. `idle_limit` is the timeout for a host that asks for none. Without it,
    /// such a host may be silent for ever.
    pub fn start(now: Instant, idle_limit: Option<Duration>) -> Self {
        Self { last_command: now, idle_limit }
    }

    /// Notes that a command has arrived.
    pub fn restart(&mut self, now: Instant) {
        self.last_command = now;
    }

    /// How long the host has been silent.
    pub fn silence(&self, now: Instant) -> Duration {
        now.duration_since(self.last_command)
    }

    /// Whether the host has been silent for too long. `timeout_ms` is the value of its Keep Alive
    /// Timer feature, in which zero asks for no timeout.
    pub fn has_expired(&self, timeout_ms: u32, now: Instant) -> bool {
        let timeout = match timeout_ms {
            0 => self.idle_limit,
            _ => Some(Duration::from_millis(timeout_ms.into())),
        };
        timeout.is_some_and(|timeout| self.silence(now) > timeout)
    }
}
