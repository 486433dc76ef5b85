//! Status codes (section 4.6.1).

/// The Do Not Retry bit of a completion's status field.
pub(crate) const DO_NOT_RETRY: u16 = 1 << 15;

open_enum! {
    /// A status code, with its type in bits 10:8.
    pub Status: u16 {
        SUCCESS = 0x000,
        INVALID_OPCODE = 0x001,
        INVALID_FIELD = 0x002,
        COMMAND_ID_CONFLICT = 0x003,
        DATA_TRANSFER_ERROR = 0x004,
        INTERNAL_ERROR = 0x006,
        ABORT_REQUESTED = 0x007,
        INVALID_NAMESPACE = 0x00b,
        COMMAND_SEQUENCE_ERROR = 0x00c,
        INVALID_SGL_SEGMENT = 0x00d,
        INVALID_SGL_COUNT = 0x00e,
        DATA_SGL_LENGTH_INVALID = 0x00f,
        METADATA_SGL_LENGTH_INVALID = 0x010,
        SGL_TYPE_INVALID = 0x011,
        PRP_OFFSET_INVALID = 0x013,
        OPERATION_DENIED = 0x015,
        SGL_OFFSET_INVALID = 0x016,
        WRITE_PROTECTED = 0x020,
        TRANSIENT_TRANSPORT_ERROR = 0x022,
        LBA_OUT_OF_RANGE = 0x080,
        CAPACITY_EXCEEDED = 0x081,
        NAMESPACE_NOT_READY = 0x082,
        FORMAT_IN_PROGRESS = 0x084,

        COMPLETION_QUEUE_INVALID = 0x100,
        INVALID_QUEUE_ID = 0x101,
        INVALID_QUEUE_SIZE = 0x102,
        ASYNC_EVENT_LIMIT_EXCEEDED = 0x105,
        INVALID_INTERRUPT_VECTOR = 0x108,
        INVALID_LOG_PAGE = 0x109,
        INVALID_FORMAT = 0x10a,
        INVALID_QUEUE_DELETION = 0x10c,
        FEATURE_NOT_SAVEABLE = 0x10d,
        FEATURE_NOT_NAMESPACE_SPECIFIC = 0x10f,
        NAMESPACE_INSUFFICIENT_CAPACITY = 0x115,
        NAMESPACE_ID_UNAVAILABLE = 0x116,
        NAMESPACE_ALREADY_ATTACHED = 0x118,
        NAMESPACE_NOT_ATTACHED = 0x11a,
        THIN_PROVISIONING_NOT_SUPPORTED = 0x11b,
        CONTROLLER_LIST_INVALID = 0x11c,
        INVALID_DISCOVERY_INFORMATION = 0x12f,
        ZONING_LOCKED = 0x130,
        ZONING_NOT_FOUND = 0x131,
        INSUFFICIENT_DISCOVERY_RESOURCES = 0x132,
        FUNCTION_DISABLED = 0x133,
        ZONE_GROUP_ORIGINATOR_INVALID = 0x134,
        INVALID_PROTECTION_INFO = 0x181,
        DISCOVER_RESTART = 0x190,

        WRITE_FAULT = 0x280,
        UNRECOVERED_READ_ERROR = 0x281,
        GUARD_CHECK_ERROR = 0x282,
        APP_TAG_CHECK_ERROR = 0x283,
        REF_TAG_CHECK_ERROR = 0x284,
        COMPARE_FAILURE = 0x285,
        ACCESS_DENIED = 0x286,

        ANA_INACCESSIBLE = 0x302,
        HOST_PATH_ERROR = 0x370,
    }
}

impl Status {
    /// The status field of a completion, shifted past the phase tag.
    ///
    /// Do Not Retry is set on every error except those after which a later attempt may succeed.
    #[must_use]
    pub fn field(self) -> u16 {
        let may_retry = matches!(
            self,
            Self::SUCCESS
                | Self::ABORT_REQUESTED
                | Self::TRANSIENT_TRANSPORT_ERROR
                | Self::FORMAT_IN_PROGRESS
                | Self::ZONING_LOCKED
                | Self::INSUFFICIENT_DISCOVERY_RESOURCES
                | Self::DISCOVER_RESTART
        );
        self.0 << 1 | if may_retry { 0 } else { DO_NOT_RETRY }
    }

    /// Whether the command might succeed on another path to the namespace.
    #[must_use]
    pub fn is_path_error(self) -> bool {
        self.0 >> 8 == 3
    }

    /// Whether its type is Media and Data Integrity Errors.
    #[must_use]
    pub fn is_media_error(self) -> bool {
        self.0 >> 8 == 2
    }

    /// Whether its meaning depends on the command's opcode.
    #[must_use]
    pub fn is_command_specific(self) -> bool {
        self.0 >> 8 == 1
    }

    /// Whether its meaning is up to the controller's maker.
    #[must_use]
    pub fn is_vendor_specific(self) -> bool {
        self.0 >> 8 == 7 || self.0 & 0xff >= 0xc0
    }

    /// Whether stored data could not be read back, or failed a check of its PI.
    #[must_use]
    pub fn is_integrity_error(self) -> bool {
        (Self::UNRECOVERED_READ_ERROR.0..=Self::REF_TAG_CHECK_ERROR.0).contains(&self.0)
    }
}
