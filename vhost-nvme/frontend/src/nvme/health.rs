//! The counters behind the SMART log. The catalog keeps them across restarts.

use std::time::Duration;

use vhost_nvme_spec::log::Smart;

use crate::Health;

/// The temperature that is reported, in kelvins. There is no sensor, but the field is mandatory.
pub(super) const TEMPERATURE: u16 = 300;

impl Health {
    /// Counts time for which the controller has been powered, and perhaps busy.
    pub(super) fn add_time(&mut self, time: Duration, busy: bool) {
        let nanoseconds = time.as_nanos() as u64;
        self.powered_nanoseconds += nanoseconds;
        self.busy_nanoseconds += if busy { nanoseconds } else { 0 };
    }

    /// The counters of commands that succeeded, which each member of a crew keeps for itself.
    pub(super) fn io_counters(&self) -> [u64; 4] {
        [self.sectors_read, self.sectors_written, self.reads, self.writes]
    }

    pub(super) fn add_io_counters(
        &mut self,
        [sectors_read, sectors_written, reads, writes]: [u64; 4],
    ) {
        self.sectors_read += sectors_read;
        self.sectors_written += sectors_written;
        self.reads += reads;
        self.writes += writes;
    }

    /// Counts an unsafe shutdown, if the controller was enabled and has not been shut down.
    pub(super) fn power_lost(&mut self) {
        self.unsafe_shutdowns += std::mem::take(&mut self.needs_shutdown);
    }

    /// The SMART / Health Information log page.
    pub(super) fn log(&self, critical_warning: u8) -> Smart {
        let seconds = |nanoseconds| Duration::from_nanos(nanoseconds).as_secs();
        Smart {
            critical_warning,
            temperature: TEMPERATURE.to_le_bytes(),
            available_spare: 100,
            data_units_read: [self.sectors_read.div_ceil(1000), 0],
            data_units_written: [self.sectors_written.div_ceil(1000), 0],
            host_reads: [self.reads, 0],
            host_writes: [self.writes, 0],
            busy_minutes: [seconds(self.busy_nanoseconds) / 60, 0],
            power_cycles: [self.power_cycles, 0],
            power_on_hours: [seconds(self.powered_nanoseconds) / 3600, 0],
            unsafe_shutdowns: [self.unsafe_shutdowns, 0],
            media_errors: [self.media_errors, 0],
            error_log_entries: [self.errors, 0],
            ..Smart::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_reported_in_whole_minutes_and_hours() {
        let mut health = Health::default();
        health.add_time(Duration::from_secs(150), true);
        health.add_time(Duration::from_secs(7100), false);
        let log = health.log(0);
        assert_eq!((log.busy_minutes, log.power_on_hours), ([2, 0], [2, 0]));
    }
}
