//! The messages of vfio-user 0.1, and the constants that it borrows from Linux's VFIO.

use vhost_nvme_spec::{open_enum, wire_struct};

open_enum! {
    /// The last is not the protocol's. With it a relay ends its replay.
    pub Request: u16 {
        VERSION = 1,
        DMA_MAP = 2,
        DMA_UNMAP = 3,
        DEVICE_GET_INFO = 4,
        DEVICE_GET_REGION_INFO = 5,
        DEVICE_GET_IRQ_INFO = 7,
        DEVICE_SET_IRQS = 8,
        REGION_READ = 9,
        REGION_WRITE = 10,
        DEVICE_RESET = 13,
        RESUME = 0xfffe,
    }
}

wire_struct! {
    pub Header [16] {
        pub id: u16,
        pub request: Request,
        /// Includes this header.
        pub size: u32,
        pub flags: u32,
        pub errno: u32,
    }
}

impl Header {
    pub const TYPE: u32 = 0xf;
    pub const REPLY: u32 = 1;
    pub const NO_REPLY: u32 = 1 << 4;
    pub const ERROR: u32 = 1 << 5;
}

wire_struct! {
    /// JSON capabilities follow, ending in a NUL.
    pub Version [4] {
        pub major: u16,
        pub minor: u16,
    }
}

wire_struct! {
    pub DmaMap [32] {
        pub argsz: u32,
        pub flags: u32,
        pub offset: u64,
        pub address: u64,
        pub size: u64,
    }
}

impl DmaMap {
    pub const WRITE: u32 = 1 << 1;
}

wire_struct! {
    pub DmaUnmap [24] {
        pub argsz: u32,
        pub flags: u32,
        pub address: u64,
        pub size: u64,
    }
}

impl DmaUnmap {
    pub const DIRTY_BITMAP: u32 = 1 << 0;
    /// Linux and QEMU use bit 1, and the `vfio_user` crate bit 2.
    const ALL: u32 = 0b110;

    /// Every region that these addresses touch goes.
    pub fn range(self) -> std::ops::Range<u64> {
        match self.flags & Self::ALL {
            0 => self.address..self.address.saturating_add(self.size),
            _ => 0..u64::MAX,
        }
    }
}

wire_struct! {
    pub DeviceInfo [16] {
        pub argsz: u32,
        pub flags: u32,
        pub regions: u32,
        pub irqs: u32,
    }
}

impl DeviceInfo {
    pub const RESET: u32 = 1 << 0;
    pub const PCI: u32 = 1 << 1;
}

pub const BAR0_REGION: u32 = 0;
pub const CONFIG_REGION: u32 = 7;
pub const REGIONS: u32 = 9;
pub const MSIX_IRQ: u32 = 2;
/// Signals an uncorrectable PCIe error. There never is one, but QEMU warns if it is missing.
pub const ERROR_IRQ: u32 = 3;
pub const IRQS: u32 = 5;

wire_struct! {
    pub RegionInfo [32] {
        pub argsz: u32,
        pub flags: u32,
        pub index: u32,
        pub capability_offset: u32,
        pub size: u64,
        pub file_offset: u64,
    }
}

impl RegionInfo {
    pub const READ_WRITE: u32 = 0b11;
    pub const MMAP: u32 = 1 << 2;
    pub const CAPABILITIES: u32 = 1 << 3;
}

wire_struct! {
    /// The sparse mmap capability, with one area.
    pub SparseMmap [32] {
        pub id: u16,
        pub version: u16,
        pub next: u32,
        pub areas: u32,
        pub reserved: u32,
        pub offset: u64,
        pub size: u64,
    }
}

wire_struct! {
    pub IrqInfo [16] {
        pub argsz: u32,
        pub flags: u32,
        pub index: u32,
        pub count: u32,
    }
}

impl IrqInfo {
    pub const EVENTFD: u32 = 1 << 0;
}

wire_struct! {
    pub SetIrqs [20] {
        pub argsz: u32,
        pub flags: u32,
        pub index: u32,
        pub start: u32,
        pub count: u32,
    }
}

impl SetIrqs {
    const TRIGGER: u32 = 1 << 5;
    /// With a count of 0, this removes every eventfd.
    pub const TRIGGER_NONE: u32 = Self::TRIGGER | 1 << 0;
    pub const TRIGGER_EVENTFD: u32 = Self::TRIGGER | 1 << 2;
}

wire_struct! {
    /// The bytes follow in a write, and in the reply to a read.
    pub RegionAccess [16] {
        pub offset: u64,
        pub region: u32,
        pub count: u32,
    }
}
