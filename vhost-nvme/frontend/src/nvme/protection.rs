//! The protection information (PI) that a guest sees, in a format with metadata (section 8.3).

use vhost_nvme_crypto::pi::{Expected, Mismatch, Pi, crc16};
use vhost_nvme_spec::nvm::{IoDword, Opcode};
use vhost_nvme_spec::{Command, Status};
use vhost_nvme_volume::{Fault, GuestFormat, GuestLba, InnerPi};

/// What one command asks of its blocks' PI.
#[derive(Clone, Copy)]
pub(super) struct Protection {
    format: GuestFormat,
    dword: IoDword,
    first: GuestLba,
    ref_tag: u32,
    app_tag: u16,
    app_mask: u16,
}

impl Protection {
    pub(super) fn new(format: GuestFormat, command: &Command) -> Self {
        Self {
            format,
            dword: command.cdw12.into(),
            first: GuestLba(command.slba()),
            ref_tag: command.cdw14,
            app_tag: command.cdw15 as u16,
            app_mask: (command.cdw15 >> 16) as u16,
        }
    }

    /// The protection type, or 0 for none.
    fn kind(&self) -> u8 {
        self.format.dword().protection()
    }

    /// Checks that the request makes sense for the command and the protection type.
    pub(super) fn validate(&self, opcode: Opcode) -> Result<(), Status> {
        if self.is_generated() && matches!(opcode, Opcode::COMPARE | Opcode::VERIFY) {
            return Err(Status::INVALID_FIELD);
        }
        let checkable = match self.kind() {
            1 => self.ref_tag == self.first.0 as u32,
            kind => kind != 3,
        };
        let valid = checkable || !self.dword.check_ref_tag();
        valid.then_some(()).ok_or(Status::INVALID_PROTECTION_INFO)
    }

    /// Whether the controller makes and strips the PI, so that the guest sends and gets none.
    fn is_generated(&self) -> bool {
        self.kind() != 0 && self.dword.pract()
    }

    /// Whether metadata moves between guest and controller.
    pub(super) fn moves_metadata(&self) -> bool {
        self.format.has_metadata() && !self.is_generated()
    }

    /// Whether the metadata that moves follows each block, as opposed to having its own buffer.
    pub(super) fn is_extended(&self) -> bool {
        self.moves_metadata() && self.format.dword().extended()
    }

    /// Whether the metadata is the guest's own bytes, with no meaning here.
    pub(super) fn is_opaque(&self) -> bool {
        self.kind() == 0
    }

    fn ref_tag(&self, lba: GuestLba) -> u32 {
        let step = if self.kind() == 3 { 0 } else { lba.0 - self.first.0 };
        self.ref_tag.wrapping_add(step as u32)
    }

    /// The inner PI to store with a block, given the metadata that came with it.
    pub(super) fn for_write(
        &self,
        lba: GuestLba,
        data: &[u8],
        metadata: Option<InnerPi>,
    ) -> Result<Option<InnerPi>, Fault> {
        if self.is_generated() {
            let pi = Pi { guard: crc16(data), app_tag: self.app_tag, ref_tag: self.ref_tag(lba) };
            return Ok(Some(pi.to_bytes()));
        }
        metadata.map(|metadata| self.check(lba, data, metadata)).transpose()
    }

    /// The metadata of a block that was read, once it has passed the checks asked for.
    pub(super) fn for_read(
        &self,
        lba: GuestLba,
        data: &[u8],
        inner: Option<InnerPi>,
    ) -> Result<InnerPi, Fault> {
        let unwritten = if self.is_opaque() { [0; Pi::SIZE] } else { [0xff; Pi::SIZE] };
        self.check(lba, data, inner.unwrap_or(unwritten))
    }

    fn check(&self, lba: GuestLba, data: &[u8], metadata: InnerPi) -> Result<InnerPi, Fault> {
        let pi = Pi::from_bytes(metadata);
        let escaped = pi.app_tag == u16::MAX && (self.kind() != 3 || pi.ref_tag == u32::MAX);
        if self.is_opaque() || escaped {
            return Ok(metadata);
        }
        let expected = Expected {
            guard: self.dword.check_guard(),
            app_tag: self.app_tag,
            app_mask: if self.dword.check_app_tag() { self.app_mask } else { 0 },
            ref_tag: self.dword.check_ref_tag().then(|| self.ref_tag(lba)),
        };
        match pi.check(data, &expected) {
            Ok(()) => Ok(metadata),
            Err(Mismatch::Guard) => Err(Fault::at(lba, Status::GUARD_CHECK_ERROR)),
            Err(Mismatch::AppTag) => Err(Fault::at(lba, Status::APP_TAG_CHECK_ERROR)),
            Err(Mismatch::RefTag) => Err(Fault::at(lba, Status::REF_TAG_CHECK_ERROR)),
        }
    }
}
