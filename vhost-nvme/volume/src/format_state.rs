//! Where a namespace stands with regard to formatting. [`crate::format`] takes the steps.

use crate::GuestFormat;

/// The steps of a format, in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FormatStep {
    /// Has the catalog record the new format and key, and mark the volume as erasing.
    Begin { format: GuestFormat, new_key: bool },
    /// Deallocates every block.
    Erase,
    /// Makes the deallocation durable.
    Flush,
    /// Has the catalog remove the mark.
    End,
    /// Lets the guest's commands start again.
    Serve,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FormatState {
    /// No format is running, and the last one, if any, succeeded.
    Serving,
    /// A format can take this step.
    Due(FormatStep),
    /// A format waits for the previous step to end, and then takes this one.
    Before(FormatStep),
    /// A step failed, and the format is about to end.
    Failing,
    /// The volume may be half erased, so it serves nothing until a format succeeds. A volume that
    /// has been revoked is put in this state too.
    Failed,
}

impl FormatState {
    /// Whether a format has started and has not ended.
    pub(crate) fn is_running(self) -> bool {
        !matches!(self, Self::Serving | Self::Failed)
    }

    /// The state after the step that was under way has ended.
    pub(crate) fn after_step(self, succeeded: bool) -> Self {
        match self {
            Self::Before(next) if succeeded => Self::Due(next),
            Self::Before(_) => Self::Failing,
            other => other,
        }
    }
}
