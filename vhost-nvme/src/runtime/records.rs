//! Between the catalog's records and the data path's own types, which know nothing of each other.

use vhost_nvme_catalog::{HealthRecord, Limits as LimitsRecord};
use vhost_nvme_frontend::Health;
use vhost_nvme_volume::Limits;

/// The limits that the volume engine is to apply.
pub(super) fn limits_from(record: LimitsRecord) -> Limits {
    Limits {
        iops: record.iops,
        bandwidth: record.bandwidth,
        burst_seconds: record.burst_seconds,
        latency_microseconds: record.latency_microseconds,
        read_errors: record.read_errors,
        write_errors: record.write_errors,
    }
}

/// The counters with which a device starts.
pub(super) fn health_from(record: HealthRecord) -> Health {
    Health {
        sectors_read: record.sectors_read,
        sectors_written: record.sectors_written,
        reads: record.reads,
        writes: record.writes,
        busy_nanoseconds: record.busy_nanoseconds,
        powered_nanoseconds: record.powered_nanoseconds,
        power_cycles: record.power_cycles,
        unsafe_shutdowns: record.unsafe_shutdowns,
        media_errors: record.media_errors,
        errors: record.errors,
        needs_shutdown: record.needs_shutdown,
    }
}

/// The counters to store.
pub(super) fn health_record(health: Health) -> HealthRecord {
    HealthRecord {
        sectors_read: health.sectors_read,
        sectors_written: health.sectors_written,
        reads: health.reads,
        writes: health.writes,
        busy_nanoseconds: health.busy_nanoseconds,
        powered_nanoseconds: health.powered_nanoseconds,
        power_cycles: health.power_cycles,
        unsafe_shutdowns: health.unsafe_shutdowns,
        media_errors: health.media_errors,
        errors: health.errors,
        needs_shutdown: health.needs_shutdown,
    }
}
