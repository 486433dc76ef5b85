//! What a device counts for its guest's health reports. The catalog keeps it across restarts.

use vhost_nvme_spec::wire_struct;

wire_struct! {
    /// A device's counters over its whole life.
    pub Health [88] {
        /// Data read, in units of 512 bytes.
        pub sectors_read: u64,
        pub sectors_written: u64,
        pub reads: u64,
        pub writes: u64,
        pub busy_nanoseconds: u64,
        pub powered_nanoseconds: u64,
        pub power_cycles: u64,
        pub unsafe_shutdowns: u64,
        pub media_errors: u64,
        pub errors: u64,
        /// 1 from when the controller is enabled until it is shut down.
        pub needs_shutdown: u64,
    }
}
