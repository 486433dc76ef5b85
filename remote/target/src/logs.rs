//! The log pages. All controllers share them, and they start empty with the process.

use vhost_nvme_spec::admin::{self, LogRequest};
use vhost_nvme_spec::log::{Effects, ErrorEntry, FirmwareSlots, Page, Smart};
use vhost_nvme_spec::nvm::{self, IoDword};
use vhost_nvme_spec::{Command, NSID_ALL, Status, padded};
use vhost_nvme_transport::extension;
use vhost_nvme_transport::fabrics::Outcome;
use zerocopy::IntoBytes;

pub(crate) const ERROR_ENTRIES: usize = 16;
pub(crate) const FIRMWARE: &str = env!("CARGO_PKG_VERSION");

#[derive(Clone, Copy, Default)]
struct Traffic {
    commands: u64,
    /// The data that they moved, in units of 512 bytes.
    data: u64,
}

#[derive(Default)]
pub(crate) struct Logs {
    /// The latest errors, newest first.
    errors: [ErrorEntry; ERROR_ENTRIES],
    media_errors: u64,
    reads: Traffic,
    writes: Traffic,
}

impl Logs {
    /// Counts an I/O command that succeeded.
    pub fn count(&mut self, command: &Command, block_size: usize) {
        let traffic = match nvm::Opcode(command.opcode) {
            nvm::Opcode::READ => &mut self.reads,
            nvm::Opcode::WRITE => &mut self.writes,
            _ => return,
        };
        let blocks = u64::from(IoDword::from_bits(command.cdw12).blocks_z()) + 1;
        traffic.commands += 1;
        traffic.data += blocks * (block_size as u64 / 512);
    }

    /// Records a command that failed, and returns the LBA at which it did.
    pub fn record_error(&mut self, qid: u16, command: &Command, outcome: Outcome) -> u64 {
        let index = outcome.result.saturating_sub(1);
        let lba = if qid == 0 { 0 } else { command.slba().wrapping_add(index) };
        self.media_errors += u64::from(outcome.status.is_integrity_error());
        let error_count = self.errors[0].error_count + 1;
        self.errors.rotate_right(1);
        self.errors[0] = ErrorEntry {
            error_count,
            sqid: qid,
            cid: command.cid,
            status_phase: outcome.status.field(),
            location: u16::MAX,
            lba,
            nsid: command.nsid,
            ..ErrorEntry::default()
        };
        lba
    }

    /// Answers Get Log Page into `answer`, which has the length that the command asks for.
    pub fn read(&self, command: &Command, answer: &mut [u8]) -> Result<(), Status> {
        let request = LogRequest::parse(command);
        let mut copy = |log: &[u8]| {
            let offset = usize::try_from(request.offset).ok().filter(|offset| offset % 4 == 0);
            let rest = offset.and_then(|offset| log.get(offset..)).ok_or(Status::INVALID_FIELD)?;
            let (filled, beyond) = answer.split_at_mut(rest.len().min(answer.len()));
            filled.copy_from_slice(&rest[..filled.len()]);
            beyond.fill(0);
            Ok(())
        };
        match request.page {
            Page::ERROR => copy(self.errors.as_bytes()),
            Page::SMART if matches!(command.nsid, 0 | NSID_ALL) => copy(self.smart().as_bytes()),
            Page::SMART => Err(Status::INVALID_FIELD),
            Page::FIRMWARE_SLOT => {
                let mut slots = FirmwareSlots { active: 1, ..FirmwareSlots::default() };
                slots.revisions[0] = padded(FIRMWARE, b' ');
                copy(slots.as_bytes())
            }
            Page::COMMAND_EFFECTS => copy(effects().as_bytes()),
            _ => Err(Status::INVALID_LOG_PAGE),
        }
    }

    fn smart(&self) -> Smart {
        Smart {
            available_spare: 100,
            data_units_read: [self.reads.data.div_ceil(1000), 0],
            data_units_written: [self.writes.data.div_ceil(1000), 0],
            host_reads: [self.reads.commands, 0],
            host_writes: [self.writes.commands, 0],
            media_errors: [self.media_errors, 0],
            error_log_entries: [self.errors[0].error_count, 0],
            ..Smart::default()
        }
    }
}

fn effects() -> Effects {
    use admin::Opcode as Admin;
    use nvm::Opcode as Io;
    const CHANGES: u32 = Effects::SUPPORTED | Effects::CHANGES_BLOCKS;
    let mut effects = Effects::default();
    for opcode in [
        Admin::GET_LOG_PAGE,
        Admin::IDENTIFY,
        Admin::ABORT,
        Admin::SET_FEATURES,
        Admin::GET_FEATURES,
        Admin::ASYNC_EVENT_REQUEST,
        Admin::KEEP_ALIVE,
        extension::FENCE,
        extension::ALLOCATE,
        extension::GRANT,
        extension::SEEK,
        extension::CHECK_ROOM,
        extension::ACCEPT_ROLLBACK,
    ] {
        effects.admin[usize::from(opcode.0)] = Effects::SUPPORTED;
    }
    effects.admin[usize::from(extension::RELEASE.0)] = CHANGES;
    for opcode in [Io::FLUSH, Io::READ] {
        effects.io[usize::from(opcode.0)] = Effects::SUPPORTED;
    }
    for opcode in [Io::WRITE, Io::WRITE_ZEROES, Io::DATASET_MANAGEMENT] {
        effects.io[usize::from(opcode.0)] = CHANGES;
    }
    effects
}
