//! Namespace Management and Namespace Attachment (sections 5.19 and 5.20).
//!
//! The controller checks a command, and the daemon carries it out. A guest can touch only the
//! namespaces that it made.

use uuid::Uuid;
use vhost_nvme_spec::admin::{FormatDword, Opcode};
use vhost_nvme_spec::identify::{self, Namespace};
use vhost_nvme_spec::{Command, NSID_ALL, Status};
use vhost_nvme_volume::{GuestFormat, MAX_NAMESPACES, Refusal, VolumeEngine};
use zerocopy::IntoBytes;

use super::transfer::Cursor;
use crate::guest_memory::GuestMemory;
use crate::{NamespaceError, NamespaceQuota, NamespaceRequest};

// The values of the select field, in both commands.
const CREATE_OR_ATTACH: u32 = 0;
const DELETE_OR_DETACH: u32 = 1;

/// A namespace that the guest made, and so may change.
struct OwnNamespace {
    volume: Uuid,
    is_active: bool,
}

impl OwnNamespace {
    fn find(nsid: u32, engine: &VolumeEngine) -> Result<Self, Status> {
        let volume = engine.volume(engine.slot(nsid)?.ok_or(Status::INVALID_FIELD)?);
        if !volume.guests_own {
            return Err(Status::OPERATION_DENIED);
        }
        Ok(Self { volume: volume.id, is_active: volume.active })
    }
}

/// Turns one command at a time into a [`NamespaceRequest`], and keeps that request's result.
#[derive(Default)]
pub(super) struct NamespaceManagement {
    quota: NamespaceQuota,
    /// The request, until the daemon takes it.
    request: Option<NamespaceRequest>,
    /// Whether a request is outstanding. It may outlast its command, if the guest resets.
    is_busy: bool,
    result: Option<Result<u32, Status>>,
}

impl NamespaceManagement {
    pub(super) fn quota(&self) -> NamespaceQuota {
        self.quota
    }

    pub(super) fn set_quota(&mut self, quota: NamespaceQuota) {
        self.quota = quota;
    }

    /// Whether the guest may use the two commands at all.
    pub(super) fn is_supported(&self) -> bool {
        self.quota.quota > 0
    }

    /// The bytes of the quota that are left.
    pub(super) fn free_bytes(&self, engine: &VolumeEngine) -> u64 {
        let own = engine.allocated().filter(|&nsid| engine.volume(nsid).guests_own);
        own.map(|nsid| engine.capacity(nsid)).fold(self.quota.quota, u64::saturating_sub)
    }

    pub(super) fn take_request(&mut self) -> Option<NamespaceRequest> {
        self.request.take()
    }

    /// Records how the request ended: dword 0 of its completion, or why it failed.
    pub(super) fn set_result(&mut self, result: Result<u32, NamespaceError>) {
        self.result = Some(result.map_err(|error| match error {
            NamespaceError::NoSpace => Status::NAMESPACE_INSUFFICIENT_CAPACITY,
            NamespaceError::NoIdentifier => Status::NAMESPACE_ID_UNAVAILABLE,
            NamespaceError::Internal => Status::INTERNAL_ERROR,
        }));
    }

    /// Takes the result, if it has come. Another command can start after that.
    pub(super) fn take_result(&mut self) -> Option<Result<u32, Status>> {
        let result = self.result.take()?;
        self.is_busy = false;
        Some(result)
    }

    /// Checks a command, and makes the request for it.
    pub(super) fn start(
        &mut self,
        command: &Command,
        memory: &GuestMemory,
        engine: &VolumeEngine,
    ) -> Result<(), Refusal> {
        if !self.is_supported() {
            return Err(Status::INVALID_OPCODE.into());
        } else if self.is_busy {
            return Err(Refusal::Busy);
        }
        let request = match (Opcode(command.opcode), command.cdw10 & 0xf) {
            (Opcode::NAMESPACE_MANAGEMENT, CREATE_OR_ATTACH) => {
                self.creation(command, memory, engine)?
            }
            (Opcode::NAMESPACE_MANAGEMENT, DELETE_OR_DETACH) if command.nsid == NSID_ALL => {
                let all = engine.allocated().map(|nsid| OwnNamespace::find(nsid.get(), engine));
                NamespaceRequest::Delete(all.flatten().map(|own| own.volume).collect())
            }
            (Opcode::NAMESPACE_MANAGEMENT, DELETE_OR_DETACH) => {
                NamespaceRequest::Delete(vec![OwnNamespace::find(command.nsid, engine)?.volume])
            }
            (_, select @ (CREATE_OR_ATTACH | DELETE_OR_DETACH)) => {
                activation(command, select == CREATE_OR_ATTACH, memory, engine)?
            }
            _ => return Err(Status::INVALID_FIELD.into()),
        };
        self.request = Some(request);
        self.is_busy = true;
        Ok(())
    }

    /// The request for a Namespace Management that creates a namespace.
    fn creation(
        &self,
        command: &Command,
        memory: &GuestMemory,
        engine: &VolumeEngine,
    ) -> Result<NamespaceRequest, Status> {
        let mut wanted = Namespace::default();
        Cursor::data(memory, command, identify::SIZE)?.read(wanted.as_mut_bytes())?;
        let dword = FormatDword::new()
            .with_lbaf(wanted.flbas & Namespace::FLBAS_INDEX)
            .with_extended(wanted.flbas & Namespace::FLBAS_EXTENDED != 0)
            .with_protection(wanted.dps & Namespace::DPS_TYPE)
            .with_pi_first(wanted.dps & Namespace::DPS_FIRST != 0);
        let format = GuestFormat::new(dword, self.quota.protected).ok_or(Status::INVALID_FORMAT)?;
        let bytes = wanted.nsze.saturating_mul(self.quota.block_size.into());
        let is_other_command_set = command.cdw11 >> 24 != 0;
        if bytes == 0 || wanted.ncap > wanted.nsze || wanted.nmic != 0 || is_other_command_set {
            Err(Status::INVALID_FIELD)
        } else if wanted.ncap < wanted.nsze {
            Err(Status::THIN_PROVISIONING_NOT_SUPPORTED)
        } else if bytes > self.free_bytes(engine) {
            Err(Status::NAMESPACE_INSUFFICIENT_CAPACITY)
        } else if engine.allocated().count() == MAX_NAMESPACES {
            Err(Status::NAMESPACE_ID_UNAVAILABLE)
        } else {
            Ok(NamespaceRequest::Create { bytes, format })
        }
    }
}

/// The request for a Namespace Attachment, which attaches if `active` and detaches otherwise.
fn activation(
    command: &Command,
    active: bool,
    memory: &GuestMemory,
    engine: &VolumeEngine,
) -> Result<NamespaceRequest, Status> {
    let own = OwnNamespace::find(command.nsid, engine)?;
    // The list of controllers must name exactly one, which is controller 0.
    let mut count_and_first = [0u16; 2];
    Cursor::data(memory, command, identify::SIZE)?.read(count_and_first.as_mut_bytes())?;
    match (own.is_active, active) {
        _ if count_and_first != [1, 0] => Err(Status::CONTROLLER_LIST_INVALID),
        (true, true) => Err(Status::NAMESPACE_ALREADY_ATTACHED),
        (false, false) => Err(Status::NAMESPACE_NOT_ATTACHED),
        _ => Ok(NamespaceRequest::SetActive { volume: own.volume, active }),
    }
}
