//! NVMe's numbers, with the values and structure offsets of SPDK's `include/spdk/nvme_spec.h`.
#![allow(missing_docs, reason = "the specification's names need no gloss")]

/// The memory page size that the driver selects.
pub const PAGE: usize = 4096;
/// The namespace id that means every namespace.
pub const ALL_NAMESPACES: u32 = u32::MAX;

/// Offsets in BAR 0, and the fields of two registers.
pub mod register {
    pub const CAP: u64 = 0x00;
    pub const VS: u64 = 0x08;
    pub const CC: u64 = 0x14;
    pub const CSTS: u64 = 0x1c;
    pub const AQA: u64 = 0x24;
    pub const ASQ: u64 = 0x28;
    pub const ACQ: u64 = 0x30;
    pub const DOORBELLS: u64 = 0x1000;

    /// Enabled, with entries of 64 and 16 bytes.
    pub const CC_ENABLE: u32 = 1 | 6 << 16 | 4 << 20;
    pub const CC_SHUTDOWN: u32 = 1 << 14;
    pub const CSTS_READY: u32 = 1;
    pub const CSTS_FATAL: u32 = 2;
    pub const CSTS_SHUTDOWN_COMPLETE: u32 = 2 << 2;
}

pub mod admin {
    pub const DELETE_SQ: u8 = 0x00;
    pub const CREATE_SQ: u8 = 0x01;
    pub const GET_LOG_PAGE: u8 = 0x02;
    pub const DELETE_CQ: u8 = 0x04;
    pub const CREATE_CQ: u8 = 0x05;
    pub const IDENTIFY: u8 = 0x06;
    pub const ABORT: u8 = 0x08;
    pub const SET_FEATURES: u8 = 0x09;
    pub const GET_FEATURES: u8 = 0x0a;
    pub const ASYNC_EVENT: u8 = 0x0c;
    pub const DOORBELL_BUFFER: u8 = 0x7c;
    pub const FORMAT: u8 = 0x80;
}

/// I/O opcodes, and the flags of dword 12.
pub mod nvm {
    pub const FLUSH: u8 = 0x00;
    pub const WRITE: u8 = 0x01;
    pub const READ: u8 = 0x02;
    pub const COMPARE: u8 = 0x05;
    pub const WRITE_ZEROES: u8 = 0x08;
    pub const DATASET_MANAGEMENT: u8 = 0x09;
    pub const VERIFY: u8 = 0x0c;

    pub const CHECK_REF_TAG: u32 = 1 << 26;
    pub const CHECK_APP_TAG: u32 = 1 << 27;
    pub const CHECK_GUARD: u32 = 1 << 28;
    pub const PRACT: u32 = 1 << 29;
    pub const FUA: u32 = 1 << 30;
}

/// What Identify returns.
pub mod cns {
    pub const NAMESPACE: u32 = 0;
    pub const CONTROLLER: u32 = 1;
    pub const ACTIVE_NAMESPACES: u32 = 2;
    pub const DESCRIPTORS: u32 = 3;
}

pub mod feature {
    pub const ARBITRATION: u32 = 0x01;
    pub const POWER_MANAGEMENT: u32 = 0x02;
    pub const TEMPERATURE_THRESHOLD: u32 = 0x04;
    pub const ERROR_RECOVERY: u32 = 0x05;
    pub const VOLATILE_WRITE_CACHE: u32 = 0x06;
    pub const NUMBER_OF_QUEUES: u32 = 0x07;
    pub const INTERRUPT_COALESCING: u32 = 0x08;
    pub const INTERRUPT_VECTOR: u32 = 0x09;
    pub const WRITE_ATOMICITY: u32 = 0x0a;
    pub const ASYNC_EVENTS: u32 = 0x0b;
}

pub mod log {
    pub const ERROR: u32 = 1;
    pub const SMART: u32 = 2;
    pub const FIRMWARE_SLOT: u32 = 3;
}

/// The last byte of an SGL descriptor.
pub mod sgl {
    pub const DATA: u8 = 0x00;
    pub const SEGMENT: u8 = 0x20;
    pub const LAST_SEGMENT: u8 = 0x30;
    pub const KEYED_DATA: u8 = 0x40;
}

/// A status code type in the high byte, and a status code in the low one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Status(pub u16);

macro_rules! statuses {
    ($($name:ident = $value:literal,)*) => {
        impl Status {
            $(pub const $name: Self = Self($value);)*
        }

        impl std::fmt::Debug for Status {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                match self.0 {
                    $($value => f.write_str(stringify!($name)),)*
                    other => write!(f, "status {other:#05x}"),
                }
            }
        }
    };
}

statuses! {
    SUCCESS = 0x000,
    INVALID_OPCODE = 0x001,
    INVALID_FIELD = 0x002,
    DATA_TRANSFER_ERROR = 0x004,
    ABORTED_BY_REQUEST = 0x007,
    ABORTED_SQ_DELETION = 0x008,
    INVALID_NAMESPACE = 0x00b,
    COMMAND_SEQUENCE_ERROR = 0x00c,
    INVALID_SGL_SEGMENT = 0x00d,
    INVALID_SGL_COUNT = 0x00e,
    DATA_SGL_LENGTH_INVALID = 0x00f,
    SGL_TYPE_INVALID = 0x011,
    INVALID_PRP_OFFSET = 0x013,
    LBA_OUT_OF_RANGE = 0x080,
    CAPACITY_EXCEEDED = 0x081,
    COMPLETION_QUEUE_INVALID = 0x100,
    INVALID_QUEUE_IDENTIFIER = 0x101,
    INVALID_QUEUE_SIZE = 0x102,
    ASYNC_EVENT_LIMIT_EXCEEDED = 0x105,
    INVALID_INTERRUPT_VECTOR = 0x108,
    INVALID_LOG_PAGE = 0x109,
    INVALID_FORMAT = 0x10a,
    INVALID_QUEUE_DELETION = 0x10c,
    FEATURE_NOT_SAVEABLE = 0x10d,
    INVALID_PROTECTION_INFO = 0x181,
    WRITE_FAULT = 0x280,
    UNRECOVERED_READ_ERROR = 0x281,
    GUARD_CHECK_ERROR = 0x282,
    APP_TAG_CHECK_ERROR = 0x283,
    REF_TAG_CHECK_ERROR = 0x284,
    COMPARE_FAILURE = 0x285,
}

/// A field of a data structure.
#[derive(Clone, Copy, Debug)]
pub struct Field {
    offset: usize,
    length: usize,
}

impl Field {
    /// The field's bytes in `structure`.
    #[must_use]
    pub fn bytes(self, structure: &[u8]) -> &[u8] {
        &structure[self.offset..][..self.length]
    }

    /// The field as a little-endian number.
    #[must_use]
    pub fn of(self, structure: &[u8]) -> u64 {
        let wide = self.bytes(structure).iter().rfold(0, |sum, byte| sum << 8 | u128::from(*byte));
        wide.try_into().expect("no counter is this large")
    }

    /// The field as text, without its padding.
    #[must_use]
    pub fn text(self, structure: &[u8]) -> &str {
        str::from_utf8(self.bytes(structure)).unwrap().trim_end_matches([' ', '\0'])
    }
}

macro_rules! structures {
    ($($structure:ident { $($name:ident: $offset:literal + $length:literal),* $(,)? })*) => {$(
        pub mod $structure {
            use super::Field;
            $(pub const $name: Field = Field { offset: $offset, length: $length };)*
        }
    )*};
}

structures! {
    controller {
        VID: 0 + 2, SN: 4 + 20, MN: 24 + 40, FR: 64 + 8, MDTS: 77 + 1, VER: 80 + 4, TYPE: 111 + 1,
        OACS: 256 + 2, AERL: 259 + 1, ELPE: 262 + 1, WCTEMP: 266 + 2, CCTEMP: 268 + 2,
        SQES: 512 + 1, CQES: 513 + 1, NN: 516 + 4, ONCS: 520 + 2, FNA: 524 + 1, VWC: 525 + 1,
        SGLS: 536 + 4, SUBNQN: 768 + 256,
    }
    namespace {
        NSZE: 0 + 8, NCAP: 8 + 8, NUSE: 16 + 8, NLBAF: 25 + 1, FLBAS: 26 + 1, MC: 27 + 1,
        DPC: 28 + 1, DPS: 29 + 1, DLFEAT: 33 + 1, NGUID: 104 + 16, EUI64: 120 + 8,
        LBAF0_MS: 128 + 2, LBAF0_LBADS: 130 + 1, LBAF1_MS: 132 + 2, LBAF1_LBADS: 134 + 1,
    }
    smart {
        CRITICAL_WARNING: 0 + 1, TEMPERATURE: 1 + 2, UNITS_READ: 32 + 16, UNITS_WRITTEN: 48 + 16,
        READS: 64 + 16, WRITES: 80 + 16, POWER_CYCLES: 112 + 16, UNSAFE_SHUTDOWNS: 144 + 16,
        MEDIA_ERRORS: 160 + 16, ERROR_ENTRIES: 176 + 16,
    }
    error_entry {
        COUNT: 0 + 8, SQID: 8 + 2, CID: 10 + 2, STATUS: 12 + 2, LBA: 16 + 8, NSID: 24 + 4,
    }
    firmware_slots {
        ACTIVE: 0 + 1, REVISION_1: 8 + 8,
    }
}
