//! The admin command set (section 5).

use bitfield_struct::bitfield;

/// The result of Abort when the command was not aborted.
pub const NOT_ABORTED: u32 = 1;

open_enum! {
    /// An admin command's opcode.
    pub Opcode: u8 {
        DELETE_SQ = 0x00,
        CREATE_SQ = 0x01,
        GET_LOG_PAGE = 0x02,
        DELETE_CQ = 0x04,
        CREATE_CQ = 0x05,
        IDENTIFY = 0x06,
        ABORT = 0x08,
        SET_FEATURES = 0x09,
        GET_FEATURES = 0x0a,
        ASYNC_EVENT_REQUEST = 0x0c,
        NAMESPACE_MANAGEMENT = 0x0d,
        NAMESPACE_ATTACHMENT = 0x15,
        KEEP_ALIVE = 0x18,
        DISCOVERY_INFORMATION = 0x21,
        ZONING_RECEIVE = 0x22,
        ZONING_LOOKUP = 0x25,
        ZONING_SEND = 0x29,
        DOORBELL_BUFFER_CONFIG = 0x7c,
        FORMAT_NVM = 0x80,
    }
}

open_enum! {
    /// A feature identifier (section 5.21.1).
    pub Feature: u8 {
        ARBITRATION = 0x01,
        POWER_MANAGEMENT = 0x02,
        TEMPERATURE_THRESHOLD = 0x04,
        ERROR_RECOVERY = 0x05,
        VOLATILE_WRITE_CACHE = 0x06,
        NUMBER_OF_QUEUES = 0x07,
        INTERRUPT_COALESCING = 0x08,
        INTERRUPT_VECTOR_CONFIG = 0x09,
        WRITE_ATOMICITY = 0x0a,
        ASYNC_EVENT_CONFIG = 0x0b,
        KEEP_ALIVE_TIMER = 0x0f,
    }
}

impl Feature {
    /// A bit of a feature's capabilities: each namespace has its own value.
    pub const PER_NAMESPACE: u32 = 1 << 1;
    /// A bit of a feature's capabilities: Set Features can change it.
    pub const CHANGEABLE: u32 = 1 << 2;
}

open_enum! {
    /// Which value of a feature Get Features asks for.
    pub Select: u8 {
        CURRENT = 0,
        DEFAULT = 1,
        SAVED = 2,
        CAPABILITIES = 3,
    }
}

open_enum! {
    /// The type of an asynchronous event (section 5.2).
    pub EventType: u8 {
        ERROR = 0,
        SMART = 1,
        NOTICE = 2,
    }
}

open_enum! {
    /// The Secure Erase Settings of Format NVM.
    pub SecureErase: u8 {
        NONE = 0,
        USER_DATA = 1,
        CRYPTOGRAPHIC = 2,
    }
}

/// Dword 10 of Get Features and Set Features.
#[bitfield(u32)]
pub struct FeatureDword {
    /// A [`Feature`].
    pub fid: u8,
    /// A [`Select`], in Get Features.
    #[bits(3)]
    pub select: u8,
    #[bits(20)]
    _reserved: u32,
    /// Whether the value is to outlive a reset, in Set Features.
    pub save: bool,
}

/// Dword 11 of Create I/O Completion Queue and Create I/O Submission Queue.
#[bitfield(u32)]
pub struct CreateQueueDword {
    /// Whether the queue is physically contiguous.
    pub contiguous: bool,
    /// Whether a completion queue interrupts.
    pub interrupts: bool,
    #[bits(14)]
    _reserved: u16,
    /// A completion queue's interrupt vector, or a submission queue's completion queue.
    pub peer: u16,
}

/// Dword 10 of Format NVM.
#[bitfield(u32)]
pub struct FormatDword {
    /// Which LBA format.
    #[bits(4)]
    pub lbaf: u8,
    /// Whether metadata travels inside an extended LBA.
    pub extended: bool,
    /// The protection type, or 0 for none.
    #[bits(3)]
    pub protection: u8,
    /// Whether PI is the first eight bytes of metadata, not the last.
    pub pi_first: bool,
    /// A [`SecureErase`].
    #[bits(3)]
    pub secure_erase: u8,
    #[bits(20)]
    _reserved: u32,
}

/// The parameters of Get Log Page.
#[derive(Clone, Copy, Debug)]
pub struct LogRequest {
    /// Which log.
    pub page: crate::log::Page,
    /// Whether an event reported through this log stays masked.
    pub retain_event: bool,
    /// Where in the log to start, in bytes.
    pub offset: u64,
    /// How many bytes to return.
    pub length: u64,
}

impl LogRequest {
    /// Reads the parameters from a Get Log Page command.
    #[must_use]
    pub fn parse(command: &crate::Command) -> Self {
        let dwords_z = u64::from(command.cdw11 & 0xffff) << 16 | u64::from(command.cdw10 >> 16);
        Self {
            page: crate::log::Page(command.cdw10 as u8),
            retain_event: command.cdw10 & 1 << 15 != 0,
            offset: u64::from(command.cdw13) << 32 | u64::from(command.cdw12),
            length: (dwords_z + 1) * 4,
        }
    }
}
