//! Get Log Page.

use std::sync::Arc;
use std::time::{Duration, Instant};

use vhost_nvme_spec::admin::{Feature, LogRequest, Opcode};
use vhost_nvme_spec::discovery::option::{ALL_HOSTS, ALL_SUBSYSTEMS, EXTENDED, PORT_LOCAL};
use vhost_nvme_spec::log::{Effects, Page as Id};
use vhost_nvme_spec::{Command, Status};
use zerocopy::IntoBytes;

use super::association::{Association, CachedPage};
use super::{Controller, Log};
use crate::entry::{Entry, FALCON};
use crate::page::Page;

/// In dword 14: the offset counts entries, not bytes.
const OFFSET_IS_INDEX: u32 = 1 << 23;
/// In the Supported Log Pages log: the log is supported, and so is such an offset.
const SUPPORTED: u32 = 1 << 0;
const INDEXED: u32 = 1 << 1;

const COMMANDS: [Opcode; 11] = [
    Opcode::GET_LOG_PAGE,
    Opcode::IDENTIFY,
    Opcode::ABORT,
    Opcode::SET_FEATURES,
    Opcode::GET_FEATURES,
    Opcode::ASYNC_EVENT_REQUEST,
    Opcode::KEEP_ALIVE,
    Opcode::DISCOVERY_INFORMATION,
    // Only a central controller has these.
    Opcode::ZONING_RECEIVE,
    Opcode::ZONING_LOOKUP,
    Opcode::ZONING_SEND,
];

/// A log of dwords, in which those at `supported` have their lowest bit set.
fn table(dwords: usize, supported: impl IntoIterator<Item = u8>) -> Vec<u32> {
    let mut table = vec![0; dwords];
    for index in supported {
        table[usize::from(index)] = SUPPORTED;
    }
    table
}

impl Controller {
    /// The options of a log that this host may use. Others are ignored.
    fn options(&self, association: &Association, log: Log) -> u8 {
        let (central, zoned) = (self.profile.central, self.profile.zoned);
        let is_admin = self.profile.is_admin(&association.host);
        match log {
            Log::Subsystems if !central => EXTENDED | PORT_LOCAL | ALL_SUBSYSTEMS,
            Log::Subsystems if is_admin || !zoned => EXTENDED | ALL_SUBSYSTEMS,
            Log::Subsystems => EXTENDED,
            Log::Hosts if is_admin || central && !zoned => ALL_HOSTS,
            Log::Hosts => 0,
        }
    }

    /// Whether a central controller that reads the Discovery log has yet to take in its last
    /// change. One has done so when it has read the header before and after the entries, and paused.
    pub fn is_being_pulled(&self, now: Instant) -> bool {
        const PAUSE: Duration = Duration::from_millis(100);
        self.associations.values().filter(|it| it.is_controller).any(|association| {
            let state = &association.logs[Log::Subsystems as usize];
            let has_read = state.generation.is_some() && state.header_reads >= 2;
            !has_read || association.keep_alive.silence(now) < PAUSE
        })
    }

    /// Executes Get Log Page, and returns its data.
    pub(super) fn log(
        &mut self,
        queue: u64,
        command: &Command,
        room: usize,
        now: Instant,
    ) -> Result<Vec<u8>, Status> {
        let request = LogRequest::parse(command);
        if request.length != room as u64 {
            return Err(Status::DATA_SGL_LENGTH_INVALID);
        }
        let table = match request.page {
            Id::DISCOVERY => return self.read(queue, Log::Subsystems, command, now),
            Id::HOST_DISCOVERY => return self.read(queue, Log::Hosts, command, now),
            Id::SUPPORTED => {
                let mut table =
                    table(256, [Id::SUPPORTED.0, Id::COMMAND_EFFECTS.0, Id::FEATURE_EFFECTS.0]);
                for (id, log) in
                    [(Id::DISCOVERY, Log::Subsystems), (Id::HOST_DISCOVERY, Log::Hosts)]
                {
                    let options = u32::from(self.options(&self.associations[&queue], log));
                    table[usize::from(id.0)] = options << 16 | INDEXED | SUPPORTED;
                }
                table
            }
            Id::COMMAND_EFFECTS => {
                let count = COMMANDS.len() - if self.profile.central { 0 } else { 3 };
                table(size_of::<Effects>() / 4, COMMANDS[..count].iter().map(|opcode| opcode.0))
            }
            Id::FEATURE_EFFECTS => {
                table(256, [Feature::ASYNC_EVENT_CONFIG.0, Feature::KEEP_ALIVE_TIMER.0])
            }
            _ => return Err(Status::INVALID_LOG_PAGE),
        };
        let in_bytes = request.offset.is_multiple_of(4) && command.cdw14 & OFFSET_IS_INDEX == 0;
        let rest = table.as_bytes().get(request.offset as usize..).filter(|_| in_bytes);
        let mut bytes = rest.ok_or(Status::INVALID_FIELD)?.to_vec();
        bytes.resize(room, 0);
        Ok(bytes)
    }

    /// Reads a piece of the Discovery log or of the Host Discovery log.
    fn read(
        &mut self,
        queue: u64,
        log: Log,
        command: &Command,
        now: Instant,
    ) -> Result<Vec<u8>, Status> {
        let (request, association) = (LogRequest::parse(command), &self.associations[&queue]);
        let flags = (command.cdw10 >> 8) as u8 & self.options(association, log);
        let past_zoning = flags & if log == Log::Hosts { ALL_HOSTS } else { ALL_SUBSYSTEMS } != 0;
        let state = &association.logs[log as usize];
        let generation = state.generation.unwrap_or(self.generations[log as usize]);
        let is_kept = state.page.as_ref().is_some_and(|cached| cached.page.flags == flags);
        let fresh = (!is_kept).then(|| self.page(association, log, generation, flags, past_zoning));

        let association = self.associations.get_mut(&queue).ok_or(Status::INTERNAL_ERROR)?;
        let state = &mut association.logs[log as usize];
        let page =
            fresh.or(state.page.take().map(|cached| cached.page)).ok_or(Status::INTERNAL_ERROR)?;
        let offset = match command.cdw14 & OFFSET_IS_INDEX {
            0 => Some(request.offset).filter(|&offset| offset <= page.length as u64),
            _ => page.offset_of(request.offset),
        };
        // nvme-cli gives up at Discover Restart, but starts again when it sees a new generation.
        // So that status is kept for a read which cannot be served.
        let bytes = match offset {
            Some(offset) if offset % 4 == 0 => {
                Ok(page.read(offset as usize, request.length as usize))
            }
            None if state.begun.is_some_and(|begun| begun != generation) => {
                Err(Status::DISCOVER_RESTART)
            }
            _ => Err(Status::INVALID_FIELD),
        };
        if state.generation.is_none() {
            state.header_reads = 0;
        }
        state.generation = Some(generation);
        state.page = Some(CachedPage { page, last_read: now });
        state.past_zoning |= past_zoning;
        if offset == Some(0) {
            state.begun = Some(generation);
            state.header_reads = state.header_reads.saturating_add(1);
        }
        if bytes.is_ok() && !request.retain_event {
            state.pending = false;
            state.masked = false;
        }
        self.subscribe(queue, log);
        bytes
    }

    /// Builds a log from the entries that this host may see.
    fn page(
        &self,
        association: &Association,
        log: Log,
        generation: u64,
        flags: u8,
        past_zoning: bool,
    ) -> Page {
        let extended = log == Log::Hosts || flags & EXTENDED != 0;
        let port = if flags & PORT_LOCAL == 0 { None } else { association.origin.port_id };
        let mut rows = self.rows(association, log, past_zoning);
        rows.retain(|(entry, _)| match entry.trtype {
            // It means nothing without its attribute, and every port presents it.
            FALCON => extended,
            _ => port.is_none_or(|port| entry.portid == port),
        });
        Page::new(generation, flags, extended, rows.into_iter())
    }

    /// Each entry that a reader may see, and whether whoever registered it is connected.
    fn rows(
        &self,
        association: &Association,
        log: Log,
        past_zoning: bool,
    ) -> Vec<(Arc<Entry>, bool)> {
        if let (Log::Subsystems, Some(listing)) = (log, &self.listing) {
            let local = association.origin.local;
            let entries = if association.is_controller {
                listing.entries_for_central(local)
            } else {
                listing.entries(Some(local))
            };
            return entries.into_iter().map(|entry| (Arc::new(entry), true)).collect();
        }
        let is_connected = |entity| !self.profile.central || self.registry.is_connected(entity);
        let records = self.visible(association, log, past_zoning).into_iter();
        records.map(|record| (record.entry.clone(), is_connected(&record.entity))).collect()
    }
}
