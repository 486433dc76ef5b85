//! Submission and completion queue entries.

use super::spec::{Status, admin, nvm};

/// A submission queue entry. Nothing is checked, so that tests can build bad ones.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Command([u32; 16]);

impl Command {
    /// An entry that is zero but for its opcode.
    pub fn new(opcode: u8) -> Self {
        Self([0; 16]).or(0, opcode.into())
    }

    /// A command on `blocks` blocks of namespace 1.
    pub fn blocks(opcode: u8, lba: u64, blocks: usize) -> Self {
        Self::new(opcode).nsid(1).qword(10, lba).or(12, blocks as u32 - 1)
    }

    /// Flush, of namespace 1.
    pub fn flush() -> Self {
        Self::new(nvm::FLUSH).nsid(1)
    }

    /// Identify.
    pub fn identify(cns: u32, nsid: u32) -> Self {
        Self::new(admin::IDENTIFY).nsid(nsid).or(10, cns)
    }

    /// Get Log Page, for the whole controller.
    pub fn get_log(page: u32, length: usize) -> Self {
        Self::new(admin::GET_LOG_PAGE).nsid(u32::MAX).or(10, page | (length as u32 / 4 - 1) << 16)
    }

    /// Get Features.
    pub fn get_feature(feature: u32) -> Self {
        Self::new(admin::GET_FEATURES).or(10, feature)
    }

    /// Set Features.
    pub fn set_feature(feature: u32, value: u32) -> Self {
        Self::new(admin::SET_FEATURES).or(10, feature).or(11, value)
    }

    /// Create I/O Completion Queue: contiguous, with interrupts.
    pub fn create_cq(id: u16, entries: u32, address: u64, vector: u16) -> Self {
        Self::create(admin::CREATE_CQ, id, entries, address).or(11, u32::from(vector) << 16 | 2)
    }

    /// Create I/O Submission Queue: contiguous.
    pub fn create_sq(id: u16, entries: u32, address: u64, cq: u16) -> Self {
        Self::create(admin::CREATE_SQ, id, entries, address).or(11, u32::from(cq) << 16)
    }

    fn create(opcode: u8, id: u16, entries: u32, address: u64) -> Self {
        Self::new(opcode).prp(address, 0).or(10, (entries - 1) << 16 | u32::from(id)).or(11, 1)
    }

    /// Sets bits in a dword.
    pub fn or(mut self, dword: usize, bits: u32) -> Self {
        self.0[dword] |= bits;
        self
    }

    /// Sets flags of an I/O command.
    pub fn flags(self, flags: u32) -> Self {
        self.or(12, flags)
    }

    /// Replaces the namespace id.
    pub fn nsid(mut self, nsid: u32) -> Self {
        self.0[1] = nsid;
        self
    }

    /// Sets the metadata pointer.
    pub fn metadata(self, address: u64) -> Self {
        self.qword(4, address)
    }

    /// Sets the data pointer to two PRP entries.
    pub fn prp(self, first: u64, second: u64) -> Self {
        self.qword(6, first).qword(8, second)
    }

    /// Sets the data pointer to an SGL descriptor.
    pub fn sgl(self, kind: u8, address: u64, length: usize) -> Self {
        self.or(0, 1 << 14).prp(address, u64::from(kind) << 56 | length as u64)
    }

    /// Encodes a descriptor for an SGL segment.
    #[must_use]
    pub fn sgl_descriptor(kind: u8, address: u64, length: usize) -> [u8; 16] {
        (u128::from(kind) << 120 | (length as u128) << 64 | u128::from(address)).to_le_bytes()
    }

    fn qword(mut self, dword: usize, value: u64) -> Self {
        self.0[dword] = value as u32;
        self.0[dword + 1] = (value >> 32) as u32;
        self
    }

    pub(super) fn encode(self, cid: u16) -> [[u8; 4]; 16] {
        self.or(0, u32::from(cid) << 16).0.map(u32::to_le_bytes)
    }
}

/// A completion queue entry.
#[derive(Clone, Copy, Debug)]
pub struct Completion {
    /// Dword 0.
    pub result: u32,
    /// How far the controller has read the submission queue.
    pub sq_head: u16,
    /// The command's queue.
    pub sq: u16,
    /// The command's id.
    pub cid: u16,
    /// How the command ended.
    pub status: Status,
    /// Whether the error log says more.
    pub more: bool,
    /// Whether a retry would fail too.
    pub do_not_retry: bool,
}

impl Completion {
    pub(super) fn decode([result, _, queue, last]: [u32; 4]) -> Self {
        Self {
            result,
            sq_head: queue as u16,
            sq: (queue >> 16) as u16,
            cid: last as u16,
            status: Status((last >> 17) as u16 & 0x7ff),
            more: last >> 30 & 1 == 1,
            do_not_retry: last >> 31 == 1,
        }
    }

    /// Asserts success, and returns dword 0.
    #[track_caller]
    pub fn ok(self) -> u32 {
        assert_eq!(self.status, Status::SUCCESS);
        self.result
    }
}
