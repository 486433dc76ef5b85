//! Controller registers, which fabrics call properties (section 3.1).

use bitfield_struct::bitfield;

/// The version register's value for NVMe 1.4.
pub const VERSION_1_4: u32 = 0x0001_0400;

open_enum! {
    /// A register's offset.
    pub Register: u32 {
        CAP = 0x00,
        CAP_HIGH = 0x04,
        VS = 0x08,
        CC = 0x14,
        CSTS = 0x1c,
        AQA = 0x24,
        ASQ = 0x28,
        ASQ_HIGH = 0x2c,
        ACQ = 0x30,
        ACQ_HIGH = 0x34,
    }
}

/// Controller Capabilities.
#[bitfield(u64)]
pub struct Cap {
    /// The most entries in a queue, less one.
    pub mqes_z: u16,
    /// Whether queues must be physically contiguous.
    pub cqr: bool,
    #[bits(7)]
    _arbitration: u8,
    /// The longest wait for CSTS.RDY to change, in units of 500 ms.
    pub timeout: u8,
    #[bits(5)]
    _stride_and_subsystem_reset: u8,
    /// Whether the NVM command set is supported.
    pub css_nvm: bool,
    #[bits(10)]
    _other_command_sets: u16,
    /// The smallest memory page is 4 KiB shifted left by this.
    #[bits(4)]
    pub mpsmin: u8,
    #[bits(12)]
    _rest: u16,
}

/// Controller Configuration.
#[bitfield(u32)]
pub struct Cc {
    /// Enable.
    pub en: bool,
    #[bits(3)]
    _reserved: u8,
    /// The command set; 0 is NVM.
    #[bits(3)]
    pub css: u8,
    /// The memory page is 4 KiB shifted left by this.
    #[bits(4)]
    pub mps: u8,
    /// The arbitration mechanism; 0 is round robin.
    #[bits(3)]
    pub ams: u8,
    /// Shutdown notification: 1 is normal and 2 abrupt.
    #[bits(2)]
    pub shn: u8,
    /// The size of an I/O submission queue entry, as a power of two.
    #[bits(4)]
    pub iosqes: u8,
    /// The size of an I/O completion queue entry, as a power of two.
    #[bits(4)]
    pub iocqes: u8,
    _rest: u8,
}

/// Controller Status.
#[bitfield(u32)]
pub struct Csts {
    /// Ready.
    pub rdy: bool,
    /// Controller Fatal Status.
    pub cfs: bool,
    /// [`SHUTDOWN_OCCURRING`], [`SHUTDOWN_COMPLETE`] or 0.
    #[bits(2)]
    pub shst: u8,
    #[bits(28)]
    _rest: u32,
}

/// In CSTS.SHST: the controller is still shutting down.
pub const SHUTDOWN_OCCURRING: u8 = 1;
/// In CSTS.SHST: power can be removed.
pub const SHUTDOWN_COMPLETE: u8 = 2;

/// A submission queue entry's size, as a power of two.
pub const SQES: u8 = 6;
/// A completion queue entry's size, as a power of two.
pub const CQES: u8 = 4;
