//! The messages of vfio-user 0.1, and the constants that it borrows from Linux's VFIO.

use vhost_nvme_spec::{open_enum, wire_struct};

open_enum! {
    /// What a message asks for. `RESUME` is not the protocol's: the supervisor sends it to end its
    /// replay of the VMM's messages.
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
    /// The start of every request and reply.
    pub Header [16] {
        pub id: u16,
        pub request: Request,
        /// The message's length, with this header.
        pub size: u32,
        pub flags: u32,
        pub errno: u32,
    }
}

impl Header {
    /// The flag bits that give the message's type.
    pub const TYPE: u32 = 0xf;
    /// The type of a reply.
    pub const REPLY: u32 = 1;
    /// The flag of a request that wants no reply.
    pub const NO_REPLY: u32 = 1 << 4;
    /// The flag of a reply whose request failed.
    pub const ERROR: u32 = 1 << 5;
}

wire_struct! {
    /// The body of the first request and of its reply. JSON capabilities follow, ending in a NUL.
    pub Version [4] {
        pub major: u16,
        pub minor: u16,
    }
}

wire_struct! {
    /// Adds a region of guest memory. A descriptor comes with it if the memory is shared.
    pub DmaMap [32] {
        pub argsz: u32,
        pub flags: u32,
        pub offset: u64,
        pub address: u64,
        pub size: u64,
    }
}

impl DmaMap {
    /// The flag of a region that the device may write to.
    pub const WRITE: u32 = 1 << 1;
}

wire_struct! {
    /// Removes regions of guest memory.
    pub DmaUnmap [24] {
        pub argsz: u32,
        pub flags: u32,
        pub address: u64,
        pub size: u64,
    }
}

impl DmaUnmap {
    /// The flag that asks which pages were written, which is not supported.
    pub const DIRTY_BITMAP: u32 = 1 << 0;
    /// The flags that remove every region. Linux and QEMU use bit 1, and the `vfio_user` crate bit
    /// 2.
    const ALL: u32 = 0b110;

    /// The addresses to unmap. Every region that they touch is removed.
    pub fn range(self) -> std::ops::Range<u64> {
        match self.flags & Self::ALL {
            0 => self.address..self.address.saturating_add(self.size),
            _ => 0..u64::MAX,
        }
    }
}

wire_struct! {
    /// What kind of device this is, and how many regions and kinds of interrupt it has.
    pub DeviceInfo [16] {
        pub argsz: u32,
        pub flags: u32,
        pub regions: u32,
        pub irqs: u32,
    }
}

impl DeviceInfo {
    /// The flag of a device that can be reset.
    pub const RESET: u32 = 1 << 0;
    /// The flag of a PCI device.
    pub const PCI: u32 = 1 << 1;
}

/// The index of the region that is BAR0.
pub const BAR0_REGION: u32 = 0;
/// The index of the region that is configuration space.
pub const CONFIG_REGION: u32 = 7;
/// How many regions a PCI device has.
pub const REGIONS: u32 = 9;
/// The index of the MSI-X interrupts.
pub const MSIX_IRQ: u32 = 2;
/// Signals an uncorrectable PCIe error. There never is one, but QEMU warns if it is missing.
pub const ERROR_IRQ: u32 = 3;
/// How many kinds of interrupt a PCI device has.
pub const IRQS: u32 = 5;

wire_struct! {
    /// The size of one of the device's regions, and how it can be reached.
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
    /// The flags of a region that can be read and written.
    pub const READ_WRITE: u32 = 0b11;
    /// The flag of a region that can be mapped.
    pub const MMAP: u32 = 1 << 2;
    /// The flag of a reply in which capabilities follow.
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
    /// How many interrupts of one kind the device has.
    pub IrqInfo [16] {
        pub argsz: u32,
        pub flags: u32,
        pub index: u32,
        pub count: u32,
    }
}

impl IrqInfo {
    /// The flag of interrupts that are signalled by eventfd.
    pub const EVENTFD: u32 = 1 << 0;
}

wire_struct! {
    /// Sets or removes the eventfds of a range of interrupts.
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
    /// Sets the eventfds that come with the message, or removes them if none comes.
    pub const TRIGGER_EVENTFD: u32 = Self::TRIGGER | 1 << 2;
}

wire_struct! {
    /// A read or a write of a region. The bytes follow in a write, and in the reply to a read.
    pub RegionAccess [16] {
        pub offset: u64,
        pub region: u32,
        pub count: u32,
    }
}
