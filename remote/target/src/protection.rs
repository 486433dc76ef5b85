//! Protection type 1, in the last eight bytes of each block's metadata (NVMe 1.4 section 8.3).

use vhost_nvme_crypto::pi::{Expected, Mismatch, Pi, crc16};
use vhost_nvme_spec::nvm::IoDword;
use vhost_nvme_spec::{Command, Status};
use vhost_nvme_store::{Blocks, Geometry, Lba, ZeroTags};

/// The application tag that turns a block's checks off.
const ESCAPE: u16 = 0xffff;

/// What a command asks for its blocks' PI. The default asks nothing.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Protection {
    /// What the PI of the first block must be.
    expected: Expected,
    /// The first block's reference tag, if PRACT is set.
    generate_from: Option<u32>,
    /// Whether the application tag counts up from block to block, as the reference tag does.
    /// Only an unwritten block then escapes the checks.
    pub app_tag_counts: bool,
}

/// A block that failed its check.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Failure {
    /// Counted from the command's first block.
    pub index: u64,
    pub field: Mismatch,
}

impl Failure {
    pub fn status(self) -> Status {
        match self.field {
            Mismatch::Guard => Status::GUARD_CHECK_ERROR,
            Mismatch::AppTag => Status::APP_TAG_CHECK_ERROR,
            Mismatch::RefTag => Status::REF_TAG_CHECK_ERROR,
        }
    }
}

impl Protection {
    pub fn parse(command: &Command, geometry: Geometry) -> Result<Self, Status> {
        let flags = IoDword::from_bits(command.cdw12);
        if geometry.metadata == 0 {
            return Ok(Self::default());
        }
        if flags.check_ref_tag() && command.cdw14 != command.slba() as u32 {
            return Err(Status::INVALID_PROTECTION_INFO);
        }
        let expected = Expected {
            guard: flags.check_guard(),
            app_tag: command.cdw15 as u16,
            app_mask: if flags.check_app_tag() { (command.cdw15 >> 16) as u16 } else { 0 },
            ref_tag: flags.check_ref_tag().then_some(command.cdw14),
        };
        let generate_from = flags.pract().then_some(command.cdw14);
        Ok(Self { expected, generate_from, app_tag_counts: false })
    }

    fn app_tag(&self, index: u64) -> u16 {
        self.expected.app_tag.wrapping_add(if self.app_tag_counts { index as u16 } else { 0 })
    }

    /// The PI of the blocks that Write Zeroes writes, if PRACT asks for any.
    pub fn zero_tags(&self) -> Option<ZeroTags> {
        self.generate_from.map(|ref_tag| ZeroTags { app_tag: self.expected.app_tag, ref_tag })
    }

    /// Fills in the PI of `blocks`, if PRACT asks for that. Says whether it did.
    pub fn generate(&self, geometry: Geometry, blocks: &mut [u8]) -> bool {
        let Some(first_tag) = self.generate_from else { return false };
        for (index, block) in (0..).zip(blocks.chunks_exact_mut(geometry.stride())) {
            let (covered, pi) = block.split_at_mut(geometry.stride() - Pi::SIZE);
            let (app_tag, ref_tag) = (self.app_tag(index), first_tag.wrapping_add(index as u32));
            pi.copy_from_slice(&Pi { guard: crc16(covered), app_tag, ref_tag }.to_bytes());
        }
        true
    }

    /// Makes the checks that PRCHK asks for.
    pub fn check(&self, geometry: Geometry, first: Lba, blocks: &[u8]) -> Result<(), Failure> {
        if self.expected == Expected::default() {
            return Ok(());
        }
        for (index, block) in (0..).zip(blocks.chunks_exact(geometry.stride())) {
            let (data, metadata) = block.split_at(geometry.block_size);
            if let Some((pi, expected)) = self.expectation(first, index, data, metadata) {
                let covered = &block[..block.len() - Pi::SIZE];
                pi.check(covered, &expected).map_err(|field| Failure { index, field })?;
            }
        }
        Ok(())
    }

    /// Like [`Self::check`], for blocks whose metadata is stored apart from their data.
    pub fn check_separate(&self, first: Lba, blocks: Blocks<'_>) -> Result<(), Failure> {
        if self.expected == Expected::default() {
            return Ok(());
        }
        for (index, (data, metadata)) in (0..).zip(blocks.iter()) {
            if let Some((pi, expected)) = self.expectation(first, index, data, metadata) {
                // The guard covers the data and then eight bytes of metadata. XORing the data's CRC
                // into the first two of those gives the same CRC as if they followed the data.
                let so_far = if expected.guard { u64::from(crc16(data)) << 48 } else { 0 };
                let rest = metadata.first_chunk().expect("only blocks with metadata are checked");
                let covered = (u64::from_be_bytes(*rest) ^ so_far).to_be_bytes();
                pi.check(&covered, &expected).map_err(|field| Failure { index, field })?;
            }
        }
        Ok(())
    }

    /// A block's PI and what that must be, unless the block escapes its checks.
    fn expectation(
        &self,
        first: Lba,
        index: u64,
        data: &[u8],
        metadata: &[u8],
    ) -> Option<(Pi, Expected)> {
        let pi = Pi::from_bytes(*metadata.last_chunk()?);
        // Our hosts tag each block with its LBA, so one block in 65,536 has the escape by chance.
        let by_chance = self.app_tag_counts || (first.0 + index) as u16 == ESCAPE;
        let is_unwritten =
            || metadata.iter().all(|&byte| byte == 0xff) && data.iter().all(|&byte| byte == 0);
        if pi.app_tag == ESCAPE && (!by_chance || is_unwritten()) {
            return None;
        }
        let ref_tag = self.expected.ref_tag.map(|tag| tag.wrapping_add(index as u32));
        Some((pi, Expected { ref_tag, app_tag: self.app_tag(index), ..self.expected }))
    }
}
