//! Which targets have been answering commands.

use vhost_nvme_volume::TargetSet;

/// Notes each target's answers, for the periodic health check and for probes.
#[derive(Default)]
pub(super) struct Activity {
    /// The targets that have ended a command since the last periodic check.
    answered: TargetSet,
    /// The targets that have ended no command since the last probe began.
    unanswered_probe: TargetSet,
}

impl Activity {
    /// Notes that a target has ended a command.
    pub(super) fn note_answer(&mut self, target: usize) {
        self.answered.insert(target);
        self.unanswered_probe.remove(target);
    }

    /// The targets that have ended a command since the last call.
    pub(super) fn take_answered(&mut self) -> TargetSet {
        std::mem::take(&mut self.answered)
    }

    pub(super) fn begin_probe(&mut self) {
        self.unanswered_probe = TargetSet::ALL;
    }

    /// The targets that have ended no command since [`Activity::begin_probe`].
    pub(super) fn unanswered_probe(&self) -> TargetSet {
        self.unanswered_probe
    }
}
