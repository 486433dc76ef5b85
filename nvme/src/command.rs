//! Submission and completion queue entries (sections 4.2, 4.4 and 4.6).

use crate::status::{self, Status};

/// The namespace identifier that means every namespace.
pub const NSID_ALL: u32 = u32::MAX;

wire_struct! {
    /// A submission queue entry.
    pub Command [64] {
        pub opcode: u8,
        /// FUSE in bits 1:0 and PSDT in bits 7:6.
        pub flags: u8,
        pub cid: u16,
        pub nsid: u32,
        pub cdw2: u32,
        pub cdw3: u32,
        pub mptr: u64,
        /// Two PRP entries, or one SGL descriptor.
        pub dptr: [u64; 2],
        pub cdw10: u32,
        pub cdw11: u32,
        pub cdw12: u32,
        pub cdw13: u32,
        pub cdw14: u32,
        pub cdw15: u32,
    }
}

open_enum! {
    /// The PSDT field: how a command's data and metadata pointers are read.
    pub DataPointer: u8 {
        PRP = 0,
        SGL_METADATA_BUFFER = 1,
        SGL_METADATA_SEGMENT = 2,
    }
}

impl Command {
    /// Whether this is half of a fused operation.
    #[must_use]
    pub fn is_fused(&self) -> bool {
        self.flags & 0b11 != 0
    }

    /// The PSDT field.
    #[must_use]
    pub fn data_pointer(&self) -> DataPointer {
        DataPointer(self.flags >> 6)
    }

    /// The data pointer, read as an SGL descriptor.
    #[must_use]
    pub fn sgl(&self) -> SglDescriptor {
        zerocopy::transmute!(self.dptr)
    }

    /// Makes the data pointer an SGL descriptor, as fabrics require.
    pub fn set_sgl(&mut self, kind: SglKind, length: u32) {
        self.flags = DataPointer::SGL_METADATA_BUFFER.0 << 6;
        self.dptr = zerocopy::transmute!(SglDescriptor { length, kind, ..Default::default() });
    }

    /// The starting LBA of an NVM command.
    #[must_use]
    pub fn slba(&self) -> u64 {
        u64::from(self.cdw11) << 32 | u64::from(self.cdw10)
    }

    /// Sets the starting LBA of an NVM command.
    pub fn set_slba(&mut self, lba: u64) {
        (self.cdw10, self.cdw11) = (lba as u32, (lba >> 32) as u32);
    }
}

open_enum! {
    /// An SGL descriptor's type (high four bits) and subtype (low four).
    pub SglKind: u8 {
        DATA_BLOCK = 0x00,
        IN_CAPSULE = 0x01,
        SEGMENT = 0x20,
        LAST_SEGMENT = 0x30,
        TRANSPORT = 0x5a,
    }
}

wire_struct! {
    /// One entry of a scatter gather list.
    pub SglDescriptor [16] {
        pub address: u64,
        pub length: u32,
        pub reserved: [u8; 3],
        pub kind: SglKind,
    }
}

wire_struct! {
    /// A completion queue entry.
    pub Completion [16] {
        pub dw0: u32,
        pub dw1: u32,
        pub sq_head: u16,
        pub sq_id: u16,
        pub cid: u16,
        /// The phase tag in bit 0, and the status field above it.
        pub status_phase: u16,
    }
}

impl Completion {
    /// In `status_phase`: the error log says more about this command.
    pub const MORE: u16 = 1 << 14;
    /// In `status_phase`: sending the command again would fail again.
    pub const DO_NOT_RETRY: u16 = status::DO_NOT_RETRY;

    /// The status code and its type, without the retry and log hints.
    #[must_use]
    pub fn status(&self) -> Status {
        Status(self.status_phase >> 1 & 0x7ff)
    }
}
