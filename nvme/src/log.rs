//! Log pages (section 5.14.1).

open_enum! {
    /// A log page identifier.
    pub Page: u8 {
        SUPPORTED = 0x00,
        ERROR = 0x01,
        SMART = 0x02,
        FIRMWARE_SLOT = 0x03,
        CHANGED_NAMESPACES = 0x04,
        COMMAND_EFFECTS = 0x05,
        ANA = 0x0c,
        FEATURE_EFFECTS = 0x12,
        DISCOVERY = 0x70,
        HOST_DISCOVERY = 0x71,
    }
}

wire_struct! {
    /// One entry of the Error Information log.
    pub ErrorEntry [64] {
        pub error_count: u64,
        pub sqid: u16,
        pub cid: u16,
        pub status_phase: u16,
        /// The byte of the command that was wrong, or all ones.
        pub location: u16,
        pub lba: u64,
        pub nsid: u32,
        pub reserved: [u8; 36],
    }
}

wire_struct! {
    /// The SMART / Health Information log. Its counters are 128 bits wide, low half first.
    pub Smart [512] {
        pub critical_warning: u8,
        /// The composite temperature, in kelvins.
        pub temperature: [u8; 2],
        pub available_spare: u8,
        pub spare_threshold: u8,
        pub percentage_used: u8,
        pub reserved6: [u8; 26],
        /// The data that hosts have read, in thousands of 512-byte units, rounded up.
        pub data_units_read: [u64; 2],
        pub data_units_written: [u64; 2],
        pub host_reads: [u64; 2],
        pub host_writes: [u64; 2],
        pub busy_minutes: [u64; 2],
        pub power_cycles: [u64; 2],
        pub power_on_hours: [u64; 2],
        pub unsafe_shutdowns: [u64; 2],
        pub media_errors: [u64; 2],
        pub error_log_entries: [u64; 2],
        pub reserved192: [u8; 320],
    }
}

impl Smart {
    /// In `critical_warning`: the temperature is past a threshold.
    pub const WARNING_TEMPERATURE: u8 = 1 << 1;
}

wire_struct! {
    /// The Firmware Slot Information log.
    pub FirmwareSlots [512] {
        pub active: u8,
        pub reserved1: [u8; 7],
        pub revisions: [[u8; 8]; 7],
        pub reserved64: [u8; 448],
    }
}

wire_struct! {
    /// The Commands Supported and Effects log, indexed by opcode.
    pub Effects [4096] {
        pub admin: [u32; 256],
        pub io: [u32; 256],
        pub reserved: [u8; 2048],
    }
}

impl Effects {
    /// The command is supported.
    pub const SUPPORTED: u32 = 1 << 0;
    /// The command may change the content of blocks.
    pub const CHANGES_BLOCKS: u32 = 1 << 1;
    /// The command may change what a namespace can do.
    pub const CHANGES_NAMESPACE: u32 = 1 << 2;
    /// It may add or remove namespaces.
    pub const CHANGES_INVENTORY: u32 = 1 << 3;
    /// No other command should be outstanding on the namespace.
    pub const EXCLUSIVE_IN_NAMESPACE: u32 = 1 << 16;
}

open_enum! {
    /// How a controller reaches the namespaces of an Asymmetric Namespace Access group.
    pub AnaState: u8 {
        OPTIMIZED = 1,
        NON_OPTIMIZED = 2,
    }
}

wire_struct! {
    /// The start of the ANA log. A descriptor for each group follows.
    pub AnaHeader [16] {
        pub change_count: u64,
        pub groups: u16,
        pub reserved: [u8; 6],
    }
}

wire_struct! {
    /// One group in the ANA log. Its namespaces follow, if they were asked for.
    pub AnaGroup [32] {
        pub id: u32,
        pub namespaces: u32,
        pub change_count: u64,
        /// The group's state, in the low four bits.
        pub state: AnaState,
        pub reserved: [u8; 15],
    }
}
