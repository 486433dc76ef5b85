//! Formatting a volume, in an order that can be resumed after a crash at any point.
//!
//! The catalog first records the new format and key, and marks the volume as erasing. The mark is
//! removed only when every chunk has been cleared and flushed. A volume that is opened with the
//! mark is erased again.

use uuid::Uuid;
use vhost_nvme_crypto::xts::Xts;
use vhost_nvme_transport::Op;

use crate::dispatcher::Dispatcher;
use crate::format_state::{FormatState, FormatStep};
use crate::icmd::Waiter;
use crate::namespace::Namespace;
use crate::namespace_table::NamespaceTable;
use crate::{Extent, GuestFormat, GuestLba, Nsid};

/// A change that a format needs the catalog to store before it can go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FormatRecord {
    /// Stores the new format, and marks the volume as erasing.
    Begin {
        /// The volume's UUID.
        volume: Uuid,
        /// The format that the guest has asked for.
        format: GuestFormat,
        /// Whether the volume is also to get a new key.
        new_key: bool,
    },
    /// Removes the mark.
    End {
        /// The volume's UUID.
        volume: Uuid,
    },
}

/// Takes the steps of the formats that are running. Each namespace holds its own [`FormatState`].
#[derive(Default)]
pub(crate) struct Formats {
    /// How many namespaces are being formatted.
    running: usize,
    /// The records that have yet to be sent to the catalog.
    records: Vec<FormatRecord>,
}

impl Formats {
    /// Starts a format at `step`, on a namespace that is not being formatted.
    pub(crate) fn start(&mut self, namespace: &mut Namespace, step: FormatStep) {
        namespace.set_format_state(FormatState::Due(step));
        self.running += 1;
    }

    /// Ends a namespace's format, if it has one, and leaves the namespace offline in either case.
    pub(crate) fn take_offline(&mut self, namespace: &mut Namespace) {
        if namespace.format_state().is_running() {
            self.running -= 1;
        }
        namespace.set_format_state(FormatState::Failed);
    }

    pub(crate) fn any_running(&self) -> bool {
        self.running > 0
    }

    pub(crate) fn next_record(&mut self) -> Option<FormatRecord> {
        self.records.pop()
    }

    /// Takes the catalog's answer to `record`: the new cipher if one was asked for, or a failure.
    pub(crate) fn take_answer(
        namespaces: &mut NamespaceTable,
        record: FormatRecord,
        answer: Result<Option<Xts>, ()>,
    ) {
        let (FormatRecord::Begin { volume, .. } | FormatRecord::End { volume }) = record;
        let Some(nsid) = namespaces.find(volume) else { return };
        namespaces[nsid].end_format_step(answer.is_ok());
        if let (FormatRecord::Begin { format, .. }, Ok(cipher)) = (record, answer) {
            namespaces[nsid].set_format(format, cipher);
        }
    }

    /// Takes the steps that are due. Returns whether there were any.
    pub(crate) fn advance(&mut self, dispatcher: &mut Dispatcher) -> bool {
        if !self.any_running() {
            return false;
        }
        let nsids: Vec<_> = dispatcher.namespaces().nsids().collect();
        let mut progress = false;
        for nsid in nsids {
            progress |= self.take_step(nsid, dispatcher);
        }
        progress
    }

    fn take_step(&mut self, nsid: Nsid, dispatcher: &mut Dispatcher) -> bool {
        let is_full = dispatcher.icmds().is_full();
        let namespace = &mut dispatcher.namespaces_mut()[nsid];
        let volume = namespace.volume().id;
        match namespace.format_state() {
            FormatState::Due(_) if namespace.has_commands() || is_full => return false,
            FormatState::Due(FormatStep::Begin { format, new_key }) => {
                namespace.set_format_state(FormatState::Before(FormatStep::Erase));
                self.records.push(FormatRecord::Begin { volume, format, new_key });
            }
            FormatState::Due(FormatStep::Erase) => {
                namespace.set_format_state(FormatState::Before(FormatStep::Flush));
                let whole = Extent { lba: GuestLba(0), blocks: namespace.volume().blocks };
                dispatcher.clear(nsid, Op::Deallocate, whole, Waiter::Format(nsid));
            }
            FormatState::Due(FormatStep::Flush) => {
                namespace.set_format_state(FormatState::Before(FormatStep::End));
                dispatcher.flush(Some(nsid), Waiter::Format(nsid));
            }
            FormatState::Due(FormatStep::End) => {
                namespace.set_format_state(FormatState::Before(FormatStep::Serve));
                self.records.push(FormatRecord::End { volume });
            }
            FormatState::Due(FormatStep::Serve) => {
                namespace.set_format_state(FormatState::Serving);
                self.running -= 1;
            }
            FormatState::Failing => {
                tracing::error!(
                    volume = namespace.volume().name,
                    "a format failed, so the volume is offline; format it again, or restart"
                );
                self.take_offline(namespace);
            }
            FormatState::Serving | FormatState::Before(_) | FormatState::Failed => return false,
        }
        true
    }
}
