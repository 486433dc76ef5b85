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

use super::Controller;
use super::transfer::Cursor;
use crate::{NamespaceError, NamespaceQuota, NamespaceRequest};

/// The select field, for both commands.
const CREATE_OR_ATTACH: u32 = 0;
const DELETE_OR_DETACH: u32 = 1;

#[derive(Default)]
pub(super) struct Management {
    pub(super) offer: NamespaceQuota,
    request: Option<NamespaceRequest>,
    /// Whether a request is out. It may outlast its command, if the guest resets.
    is_busy: bool,
    answer: Option<Result<u32, Status>>,
}

impl Management {
    pub(super) fn is_offered(&self) -> bool {
        self.offer.quota > 0
    }

    /// The bytes of the quota that are left.
    pub(super) fn free(&self, engine: &VolumeEngine) -> u64 {
        let own = engine.allocated().filter(|&nsid| engine.volume(nsid).guests_own);
        own.map(|nsid| engine.capacity(nsid)).fold(self.offer.quota, u64::saturating_sub)
    }
}

fn own_volume(number: u32, engine: &VolumeEngine) -> Result<(Uuid, bool), Status> {
    let volume = engine.volume(engine.slot(number)?.ok_or(Status::INVALID_FIELD)?);
    volume.guests_own.then_some((volume.id, volume.active)).ok_or(Status::OPERATION_DENIED)
}

impl Controller {
    pub fn set_namespace_quota(&mut self, offer: NamespaceQuota) {
        self.management.offer = offer;
    }

    pub fn take_namespace_request(&mut self) -> Option<NamespaceRequest> {
        self.management.request.take()
    }

    /// Takes the outcome of the last request: dword 0 of its completion, or why it failed.
    pub fn complete_namespace_request(&mut self, answer: Result<u32, NamespaceError>) {
        self.management.answer = Some(answer.map_err(|failure| match failure {
            NamespaceError::NoSpace => Status::NAMESPACE_INSUFFICIENT_CAPACITY,
            NamespaceError::NoIdentifier => Status::NAMESPACE_ID_UNAVAILABLE,
            NamespaceError::Internal => Status::INTERNAL_ERROR,
        }));
    }

    pub(super) fn start_management(
        &mut self,
        command: &Command,
        engine: &VolumeEngine,
    ) -> Result<(), Refusal> {
        if !self.management.is_offered() {
            return Err(Status::INVALID_OPCODE.into());
        } else if self.management.is_busy {
            return Err(Refusal::Busy);
        }
        let request = match (Opcode(command.opcode), command.cdw10 & 0xf) {
            (Opcode::NAMESPACE_MANAGEMENT, CREATE_OR_ATTACH) => self.creation(command, engine)?,
            (Opcode::NAMESPACE_MANAGEMENT, DELETE_OR_DETACH) if command.nsid == NSID_ALL => {
                let all = engine.allocated().map(|nsid| own_volume(nsid.get(), engine));
                NamespaceRequest::Delete(all.flatten().map(|(id, _)| id).collect())
            }
            (Opcode::NAMESPACE_MANAGEMENT, DELETE_OR_DETACH) => {
                NamespaceRequest::Delete(vec![own_volume(command.nsid, engine)?.0])
            }
            (_, select @ (CREATE_OR_ATTACH | DELETE_OR_DETACH)) => {
                self.activation(command, select == CREATE_OR_ATTACH, engine)?
            }
            _ => return Err(Status::INVALID_FIELD.into()),
        };
        (self.management.request, self.management.is_busy) = (Some(request), true);
        self.state.live.management = *command;
        Ok(())
    }

    fn creation(
        &self,
        command: &Command,
        engine: &VolumeEngine,
    ) -> Result<NamespaceRequest, Status> {
        let (mut wanted, offer) = (Namespace::default(), self.management.offer);
        Cursor::data(&self.memory, command, identify::SIZE)?.read(wanted.as_mut_bytes())?;
        let dword = FormatDword::new()
            .with_lbaf(wanted.flbas & Namespace::FLBAS_INDEX)
            .with_extended(wanted.flbas & Namespace::FLBAS_EXTENDED != 0)
            .with_protection(wanted.dps & Namespace::DPS_TYPE)
            .with_pi_first(wanted.dps & Namespace::DPS_FIRST != 0);
        let format = GuestFormat::new(dword, offer.protected).ok_or(Status::INVALID_FORMAT)?;
        let bytes = wanted.nsze.saturating_mul(offer.block_size.into());
        let is_other_command_set = command.cdw11 >> 24 != 0;
        if bytes == 0 || wanted.ncap > wanted.nsze || wanted.nmic != 0 || is_other_command_set {
            Err(Status::INVALID_FIELD)
        } else if wanted.ncap < wanted.nsze {
            Err(Status::THIN_PROVISIONING_NOT_SUPPORTED)
        } else if bytes > self.management.free(engine) {
            Err(Status::NAMESPACE_INSUFFICIENT_CAPACITY)
        } else if engine.allocated().count() == MAX_NAMESPACES {
            Err(Status::NAMESPACE_ID_UNAVAILABLE)
        } else {
            Ok(NamespaceRequest::Create { bytes, format })
        }
    }

    fn activation(
        &self,
        command: &Command,
        active: bool,
        engine: &VolumeEngine,
    ) -> Result<NamespaceRequest, Status> {
        let (id, was_active) = own_volume(command.nsid, engine)?;
        let mut count_and_first = [0u16; 2];
        Cursor::data(&self.memory, command, identify::SIZE)?
            .read(count_and_first.as_mut_bytes())?;
        match (was_active, active) {
            _ if count_and_first != [1, 0] => Err(Status::CONTROLLER_LIST_INVALID),
            (true, true) => Err(Status::NAMESPACE_ALREADY_ATTACHED),
            (false, false) => Err(Status::NAMESPACE_NOT_ATTACHED),
            _ => Ok(NamespaceRequest::SetActive { volume: id, active }),
        }
    }

    /// Completes the command once it is answered, unless a reset came first. Returns whether it
    /// was answered.
    pub(super) fn finish_management(&mut self) -> bool {
        let Some(answer) = self.management.answer.take() else { return false };
        self.management.is_busy = false;
        let command = std::mem::take(&mut self.state.live.management);
        if command.opcode != 0 {
            self.complete(0, &command, answer.map_err(Into::into));
        }
        true
    }
}
