//! Get Log Page (section 5.14).

use vhost_nvme_spec::admin::{self, EventType, LogRequest};
use vhost_nvme_spec::log::{Effects, ErrorEntry, FirmwareSlots, Page};
use vhost_nvme_spec::{Command, Completion, NSID_ALL, Status, nvm};
use vhost_nvme_volume::{Fault, MAX_TRANSFER};
use zerocopy::IntoBytes;

use super::identify::firmware_revision;
use super::journaled_state::JournaledState;
use super::namespace_changes;
use super::transfer::Cursor;
use crate::Health;
use crate::guest_memory::GuestMemory;

/// The longest log.
const LOG_SIZE: usize = 4096;

/// The Commands Supported and Effects log. Every command that is implemented must be listed here.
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

/// The error log's entry for a command that has failed, given its completion.
pub(super) fn command_error(completion: &Completion, nsid: u32, fault: Fault) -> ErrorEntry {
    ErrorEntry {
        sqid: completion.sq_id,
        cid: completion.cid,
        status_phase: completion.status_phase,
        location: u16::MAX,
        lba: fault.lba.map_or(0, |lba| lba.0),
        nsid,
        ..ErrorEntry::default()
    }
}

/// The error log's entry for an error that belongs to no command.
pub(super) fn controller_error(status: Status) -> ErrorEntry {
    ErrorEntry {
        sqid: u16::MAX,
        cid: u16::MAX,
        status_phase: status.field(),
        location: u16::MAX,
        ..ErrorEntry::default()
    }
}

/// Get Log Page. Unless the guest asks to retain it, reading a log clears the event that led to it.
pub(super) fn get_page(
    command: &Command,
    state: &mut JournaledState,
    health: &Health,
    manages_namespaces: bool,
    memory: &GuestMemory,
) -> Result<(), Status> {
    let request = LogRequest::parse(command);
    let send = |log: &[u8]| send_log(command, request, log, memory);
    let event_type = match request.page {
        Page::ERROR => {
            send(state.errors.as_bytes())?;
            Some(EventType::ERROR)
        }
        // The counters are the controller's, not one namespace's.
        Page::SMART if !matches!(command.nsid, 0 | NSID_ALL) => return Err(Status::INVALID_FIELD),
        Page::SMART => {
            send(health.log(state.live.features.critical_warning()).as_bytes())?;
            Some(EventType::SMART)
        }
        Page::FIRMWARE_SLOT => {
            let mut log = FirmwareSlots { active: 1, ..FirmwareSlots::default() };
            log.revisions[0] = firmware_revision();
            send(log.as_bytes())?;
            None
        }
        Page::CHANGED_NAMESPACES => {
            let mut list = [0u32; LOG_SIZE / 4];
            for (entry, nsid) in list.iter_mut().zip(namespace_changes::list(&state.live)) {
                *entry = nsid;
            }
            send(list.as_bytes())?;
            Some(EventType::NOTICE)
        }
        Page::COMMAND_EFFECTS => {
            send(effects(manages_namespaces).as_bytes())?;
            None
        }
        _ => return Err(Status::INVALID_LOG_PAGE),
    };
    if let Some(event_type) = event_type
        && !request.retain_event
    {
        let live = state.live_mut();
        live.events.clear(event_type);
        if event_type == EventType::NOTICE {
            live.changed_namespaces.fill(0);
        }
    }
    Ok(())
}

/// Sends the part of `log` that was asked for, and zeros past its end.
fn send_log(
    command: &Command,
    request: LogRequest,
    log: &[u8],
    memory: &GuestMemory,
) -> Result<(), Status> {
    let LogRequest { offset, length, .. } = request;
    if !offset.is_multiple_of(4) || offset >= log.len() as u64 || length > MAX_TRANSFER.into() {
        return Err(Status::INVALID_FIELD);
    }
    let (log, length) = (&log[offset as usize..], length as usize);
    let mut cursor = Cursor::data(memory, command, length)?;
    cursor.write(&log[..length.min(log.len())])?;
    for sent in (log.len()..length).step_by(LOG_SIZE) {
        cursor.write(&[0; LOG_SIZE][..LOG_SIZE.min(length - sent)])?;
    }
    Ok(())
}
