//! Falcon's unit of time, and the clock and timer that drive the engines, which read no clock
//! themselves.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::{Duration, Instant};

use rustix::time::{Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec};

/// A time or a duration in units of 2^17 ps, which is 131.072 ns.
pub type Ticks = u64;

/// Converts microseconds to ticks.
pub const fn micros(count: u64) -> Ticks {
    (count * 1_000_000) >> 17
}

/// Converts milliseconds to ticks.
pub const fn millis(count: u64) -> Ticks {
    micros(count * 1000)
}

/// Converts ticks to a duration. It rounds up, so that a wait never ends before its deadline.
pub fn duration(ticks: Ticks) -> Duration {
    Duration::from_nanos(((u128::from(ticks) << 17) / 1000) as u64 + 1)
}

/// The earliest of some deadlines.
pub fn earliest<const N: usize>(deadlines: [Option<Ticks>; N]) -> Option<Ticks> {
    deadlines.into_iter().flatten().min()
}

/// A clock whose descriptor becomes readable at a deadline.
pub struct Alarm {
    start: Instant,
    timer: OwnedFd,
    /// The time for which the alarm is set.
    armed: Option<Ticks>,
    /// Whether the descriptor is still readable from the last ring.
    ringing: bool,
    /// Whether the thread watches the deadline itself, so that the descriptor stays quiet.
    is_watched: bool,
}

impl Alarm {
    /// Starts a clock at zero, with no alarm set.
    pub fn new() -> io::Result<Self> {
        let flags = TimerfdFlags::CLOEXEC | TimerfdFlags::NONBLOCK;
        let timer = rustix::time::timerfd_create(TimerfdClockId::Monotonic, flags)?;
        Ok(Self { start: Instant::now(), timer, armed: None, ringing: false, is_watched: false })
    }

    /// The time since the clock started.
    pub fn now(&self) -> Ticks {
        ((self.start.elapsed().as_nanos() * 1000) >> 17) as Ticks
    }

    /// Makes the alarm ring at `deadline` or before. Deadlines mostly move later, so ringing early
    /// now and then is cheaper than a system call for each change.
    pub fn ring_by(&mut self, deadline: Option<Ticks>) -> io::Result<()> {
        // Setting the timer clears it too.
        let ringing = std::mem::take(&mut self.ringing);
        if self.is_watched {
            self.armed = earliest([self.armed, deadline]);
        }
        let Some(deadline) = deadline.filter(|&at| self.armed.is_none_or(|armed| at < armed))
        else {
            if ringing {
                // This fails only if it is clear already.
                let _ = rustix::io::read(&self.timer, &mut [0; 8]);
            }
            return Ok(());
        };
        let wait = duration(deadline.saturating_sub(self.now()));
        let it_value = Timespec::try_from(wait).map_err(io::Error::other)?;
        let once = Itimerspec { it_interval: Timespec::default(), it_value };
        rustix::time::timerfd_settime(&self.timer, TimerfdTimerFlags::empty(), &once)?;
        self.armed = Some(deadline);
        Ok(())
    }

    /// Returns when the alarm is due. From now on the descriptor stays quiet, and the caller must
    /// watch the time and call [`Self::take_due`].
    ///
    /// A busy thread reads the clock anyway, whereas each ring costs an interrupt and the setting
    /// of a hardware timer. In a virtual machine, both are exits to the hypervisor.
    pub fn watch(&mut self) -> Option<Instant> {
        self.is_watched = true;
        self.armed.map(|at| self.start + duration(at))
    }

    /// Says whether a watched alarm's time has come. If so, call [`Self::ring_by`] with every
    /// deadline again.
    pub fn take_due(&mut self) -> bool {
        let is_due = self.is_watched && self.armed.is_some_and(|at| at <= self.now());
        if is_due {
            self.armed = None;
        }
        is_due
    }

    /// Notes that the descriptor has become readable. Afterwards, call [`Self::ring_by`] with every
    /// deadline again.
    pub fn silence(&mut self) {
        self.armed = None;
        self.ringing = true;
    }
}

impl AsFd for Alarm {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.timer.as_fd()
    }
}
