//! Formatting a volume, in an order that a crash at any point can resume.
//!
//! The catalog first records the new format and key, marked as erasing. Only when every chunk is
//! cleared and flushed does the mark go. A volume found with the mark is erased again.

use uuid::Uuid;
use vhost_nvme_crypto::xts::Xts;
use vhost_nvme_transport::Op;

use super::icmd::Waiter;
use super::{Extent, GuestFormat, GuestLba, Nsid, VolumeEngine};

/// A change for the catalog. [`VolumeEngine::recorded`] takes the answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FormatRecord {
    Begin { volume: Uuid, format: GuestFormat, new_key: bool },
    End { volume: Uuid },
}

/// The steps of a format, in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Step {
    Begin { format: GuestFormat, new_key: bool },
    Erase,
    Flush,
    End,
    Serve,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    Serving,
    /// A format can take this step.
    Due(Step),
    /// A format waits for a step to end, and then takes this one.
    Before(Step),
    /// A step failed, and the format is about to end.
    Failing,
    /// The volume may be half erased, so it serves nothing until a format succeeds.
    Failed,
}

impl Phase {
    pub(super) fn step_ended(&mut self, succeeded: bool) {
        if let Self::Before(next) = *self {
            *self = if succeeded { Self::Due(next) } else { Self::Failing };
        }
    }
}

impl VolumeEngine {
    /// Whether a namespace is about to be closed or changed, so that no format may start.
    pub fn is_held(&self, nsid: Nsid) -> bool {
        self.namespaces[nsid].held || self.namespaces[nsid].paused
    }

    /// Starts to format a namespace that is not being formatted. Its other commands wait.
    pub fn format(&mut self, nsid: Nsid, format: GuestFormat, new_key: bool) {
        self.start_at(nsid, Step::Begin { format, new_key });
    }

    /// Finishes a format that an earlier process began.
    pub(super) fn resume_format(&mut self, nsid: Nsid) {
        self.start_at(nsid, Step::Erase);
    }

    fn start_at(&mut self, nsid: Nsid, step: Step) {
        self.namespaces[nsid].phase = Phase::Due(step);
        self.formatting += 1;
    }

    pub fn is_formatting(&self) -> bool {
        self.formatting > 0
    }

    pub fn format_failed(&self, nsid: Nsid) -> bool {
        self.namespaces[nsid].phase == Phase::Failed
    }

    /// The next change for the catalog.
    pub fn next_record(&mut self) -> Option<FormatRecord> {
        self.records.pop()
    }

    /// Takes the catalog's answer: the new cipher if one was asked for, or that it failed.
    pub fn recorded(&mut self, record: FormatRecord, answer: Result<Option<Xts>, ()>) {
        let (FormatRecord::Begin { volume, .. } | FormatRecord::End { volume }) = record;
        let Some(nsid) = self.find(volume) else { return };
        let namespace = &mut self.namespaces[nsid];
        namespace.phase.step_ended(answer.is_ok());
        if let (FormatRecord::Begin { format, .. }, Ok(cipher)) = (record, answer) {
            let volume = &mut namespace.volume;
            volume.format = format;
            volume.codec.cipher = cipher.or(volume.codec.cipher.take());
        }
    }

    /// Takes the steps that are due. Returns whether there were any.
    pub fn advance_formats(&mut self) -> bool {
        let nsids: Vec<_> = if self.is_formatting() { self.allocated().collect() } else { vec![] };
        nsids.into_iter().filter(|&nsid| self.take_step(nsid)).count() > 0
    }

    fn take_step(&mut self, nsid: Nsid) -> bool {
        let namespace = &mut self.namespaces[nsid];
        let (waiter, volume) = (Waiter::Format(nsid), namespace.volume.id);
        match namespace.phase {
            Phase::Due(_) if namespace.in_flight > 0 || self.icmds.is_full() => return false,
            Phase::Due(Step::Begin { format, new_key }) => {
                namespace.phase = Phase::Before(Step::Erase);
                self.records.push(FormatRecord::Begin { volume, format, new_key });
            }
            Phase::Due(Step::Erase) => {
                namespace.phase = Phase::Before(Step::Flush);
                let whole = Extent { lba: GuestLba(0), blocks: namespace.volume.blocks };
                self.clear(nsid, Op::Deallocate, whole, waiter);
            }
            Phase::Due(Step::Flush) => {
                namespace.phase = Phase::Before(Step::End);
                self.flush_for(Some(nsid), waiter);
            }
            Phase::Due(Step::End) => {
                namespace.phase = Phase::Before(Step::Serve);
                self.records.push(FormatRecord::End { volume });
            }
            Phase::Due(Step::Serve) => {
                namespace.phase = Phase::Serving;
                self.formatting -= 1;
            }
            Phase::Failing => {
                tracing::error!(
                    volume = namespace.volume.name,
                    "a format failed, so the volume is offline; format it again, or restart"
                );
                namespace.phase = Phase::Failed;
                self.formatting -= 1;
            }
            Phase::Serving | Phase::Before(_) | Phase::Failed => return false,
        }
        true
    }
}
