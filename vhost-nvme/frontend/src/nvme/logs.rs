//! Get Log Page (section 5.14).

use std::mem::offset_of;

use vhost_nvme_spec::admin::{self, EventType, LogRequest};
use vhost_nvme_spec::log::{Effects, ErrorEntry, FirmwareSlots, Page};
use vhost_nvme_spec::{Command, Completion, NSID_ALL, Status, nvm};
use vhost_nvme_volume::{Fault, MAX_TRANSFER};
use zerocopy::IntoBytes;

use super::Controller;
use super::identify::firmware_revision;
use super::sharing::Place;
use super::state::State;
use super::transfer::Cursor;

/// The longest log.
const LOG_SIZE: usize = 4096;

fn effects(manages_namespaces: bool) -> Effects {
    use admin::Opcode as Admin;
    use nvm::Opcode as Nvm;
    let mut log = Effects::default();
    for opcode in [
        Admin::DELETE_SQ,
        Admin::CREATE_SQ,
        Admin::GET_LOG_PAGE,
        Admin::DELETE_CQ,
        Admin::CREATE_CQ,
        Admin::IDENTIFY,
        Admin::ABORT,
        Admin::SET_FEATURES,
        Admin::GET_FEATURES,
        Admin::ASYNC_EVENT_REQUEST,
        Admin::DOORBELL_BUFFER_CONFIG,
    ] {
        log.admin[usize::from(opcode.0)] = Effects::SUPPORTED;
    }
    log.admin[usize::from(Admin::FORMAT_NVM.0)] = Effects::SUPPORTED
        | Effects::CHANGES_BLOCKS
        | Effects::CHANGES_NAMESPACE
        | Effects::EXCLUSIVE_IN_NAMESPACE;
    if manages_namespaces {
        let changes = Effects::SUPPORTED | Effects::CHANGES_INVENTORY;
        log.admin[usize::from(Admin::NAMESPACE_MANAGEMENT.0)] = changes | Effects::CHANGES_BLOCKS;
        log.admin[usize::from(Admin::NAMESPACE_ATTACHMENT.0)] = changes;
    }
    for opcode in [Nvm::FLUSH, Nvm::READ, Nvm::COMPARE, Nvm::VERIFY] {
        log.io[usize::from(opcode.0)] = Effects::SUPPORTED;
    }
    for opcode in [Nvm::WRITE, Nvm::WRITE_ZEROES, Nvm::DATASET_MANAGEMENT] {
        log.io[usize::from(opcode.0)] = Effects::SUPPORTED | Effects::CHANGES_BLOCKS;
    }
    log
}

impl Controller {
    /// Adds what another worker has logged, oldest first.
    pub(super) fn adopt_errors(&mut self, member: &State) {
        let state = &mut *self.state;
        for entry in member.errors.iter().rev().filter(|entry| entry.error_count != 0) {
            state.errors.rotate_right(1);
            state.errors[0] =
                ErrorEntry { error_count: state.health.errors + entry.error_count, ..*entry };
        }
        state.health.errors += member.health.errors;
        state.health.media_errors += member.health.media_errors;
    }

    /// Adds an entry to the error log, for a command's completion and namespace or for none.
    pub(super) fn log_error(&mut self, command: Option<(&Completion, u32)>, fault: Fault) {
        self.place.iter().for_each(Place::note_error);
        self.dirt.add(offset_of!(State, errors)..offset_of!(State, live));
        let state = &mut *self.state;
        state.health.errors += 1;
        state.health.media_errors += u64::from(fault.status.is_integrity_error());
        let (sqid, cid, status_phase, nsid) = match command {
            Some((entry, nsid)) => (entry.sq_id, entry.cid, entry.status_phase, nsid),
            None => (u16::MAX, u16::MAX, fault.status.field(), 0),
        };
        state.errors.rotate_right(1);
        state.errors[0] = ErrorEntry {
            error_count: state.health.errors,
            sqid,
            cid,
            status_phase,
            location: u16::MAX,
            lba: fault.lba.map_or(0, |lba| lba.0),
            nsid,
            ..ErrorEntry::default()
        };
    }

    pub(super) fn get_log_page(&mut self, command: &Command) -> Result<(), Status> {
        let request = LogRequest::parse(command);
        let send = |log: &[u8]| self.send_log(command, request, log);
        let event = match request.page {
            Page::ERROR => send(self.state.errors.as_bytes()).map(|()| Some(EventType::ERROR)),
            // The counters are the controller's, not one namespace's.
            Page::SMART if !matches!(command.nsid, 0 | NSID_ALL) => Err(Status::INVALID_FIELD),
            Page::SMART => {
                let log = self.health().log(self.state.live.features.critical_warning());
                send(log.as_bytes()).map(|()| Some(EventType::SMART))
            }
            Page::FIRMWARE_SLOT => {
                let mut log = FirmwareSlots { active: 1, ..FirmwareSlots::default() };
                log.revisions[0] = firmware_revision();
                send(log.as_bytes()).map(|()| None)
            }
            Page::CHANGED_NAMESPACES => {
                let mut list = [0u32; LOG_SIZE / 4];
                let changed = self.changed_namespaces();
                list.iter_mut().zip(changed).for_each(|(entry, nsid)| *entry = nsid);
                send(list.as_bytes()).map(|()| Some(EventType::NOTICE))
            }
            Page::COMMAND_EFFECTS => {
                send(effects(self.management.is_offered()).as_bytes()).map(|()| None)
            }
            _ => Err(Status::INVALID_LOG_PAGE),
        };
        if let Some(kind) = event?.filter(|_| !request.retain_event) {
            self.state.live.events.clear(kind);
            if kind == EventType::NOTICE {
                self.state.live.changed_namespaces.fill(0);
            }
        }
        Ok(())
    }

    /// Sends the part of `log` that was asked for, and zeros past its end.
    fn send_log(&self, command: &Command, request: LogRequest, log: &[u8]) -> Result<(), Status> {
        let LogRequest { offset, length, .. } = request;
        if !offset.is_multiple_of(4) || offset >= log.len() as u64 || length > MAX_TRANSFER.into() {
            return Err(Status::INVALID_FIELD);
        }
        let (log, length) = (&log[offset as usize..], length as usize);
        let mut cursor = Cursor::data(&self.memory, command, length)?;
        cursor.write(&log[..length.min(log.len())])?;
        for sent in (log.len()..length).step_by(LOG_SIZE) {
            cursor.write(&[0; LOG_SIZE][..LOG_SIZE.min(length - sent)])?;
        }
        Ok(())
    }
}
