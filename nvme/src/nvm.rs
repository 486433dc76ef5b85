//! The NVM command set (section 6).

use bitfield_struct::bitfield;

open_enum! {
    /// An NVM command's opcode.
    pub Opcode: u8 {
        FLUSH = 0x00,
        WRITE = 0x01,
        READ = 0x02,
        COMPARE = 0x05,
        WRITE_ZEROES = 0x08,
        DATASET_MANAGEMENT = 0x09,
        VERIFY = 0x0c,
    }
}

/// Dword 12 of Read, Write, Compare, Verify and Write Zeroes.
///
/// Dword 14 holds the first reference tag. Dword 15 holds the application tag, with its mask in
/// the high half.
#[bitfield(u32)]
pub struct IoDword {
    /// The number of blocks, less one.
    pub blocks_z: u16,
    #[bits(9)]
    _reserved: u16,
    /// Whether Write Zeroes should deallocate.
    pub deallocate: bool,
    /// PRCHK bit 0: check the reference tag.
    pub check_ref_tag: bool,
    /// PRCHK bit 1: check the application tag.
    pub check_app_tag: bool,
    /// PRCHK bit 2: check the guard.
    pub check_guard: bool,
    /// PRACT: the controller makes PI on writes and strips it on reads.
    pub pract: bool,
    /// Force Unit Access.
    pub fua: bool,
    /// Limited Retry.
    pub limited_retry: bool,
}

/// In dword 11 of Dataset Management: deallocate the ranges. Dword 10 has their count, from zero.
pub const DSM_DEALLOCATE: u32 = 1 << 2;

/// The most ranges that one Dataset Management command names.
pub const DSM_MAX_RANGES: usize = 256;

wire_struct! {
    /// One range of a Dataset Management command.
    pub DsmRange [16] {
        pub attributes: u32,
        pub blocks: u32,
        pub lba: u64,
    }
}
