//! The steps of a discard on another maker's target.
//!
//! A target may ignore a deallocation, so the blocks are zeroed first. Dataset Management then
//! gives their space back. Deallocated blocks read as all zeros or as all ones, and some targets,
//! SPDK's among them, do not say which. There a Compare follows each Dataset Management. It looks at
//! the middle block, which is among those deallocated whatever the target's granularity.

use vhost_nvme_spec::Status;

use super::namespace::Abilities;
use crate::Tcmd;

/// What a discard's commands in flight do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Step {
    /// Zeroes all the blocks.
    Zero,
    /// Deallocates the next part with a Dataset Management.
    Deallocate,
    /// Compares the middle block of that part with zeros.
    Check,
    /// Zeroes the deallocated blocks again, because they did not read as zeros.
    ZeroAgain,
}

/// How far a discard has come.
#[derive(Clone, Copy, Debug)]
pub(super) struct Discard {
    whole: Tcmd,
    step: Step,
    /// How many blocks have been deallocated and checked.
    done: u32,
    /// How many blocks the latest Dataset Management names. They follow those that are done.
    in_progress: u32,
    has_failed_check: bool,
}

impl Discard {
    /// Starts a discard, whose first step is to zero all of `whole`.
    pub(super) fn new(whole: Tcmd) -> Self {
        Self { whole, step: Step::Zero, done: 0, in_progress: 0, has_failed_check: false }
    }

    pub(super) fn step(&self) -> Step {
        self.step
    }

    /// Whether a failure of the present step is a failure of the discard.
    pub(super) fn is_zeroing(&self) -> bool {
        matches!(self.step, Step::Zero | Step::ZeroAgain)
    }

    /// Takes the status of a Dataset Management, which is only a hint, or of a Compare.
    pub(super) fn note(&mut self, status: Status) {
        self.has_failed_check |= self.step == Step::Check && status != Status::SUCCESS;
    }

    /// Moves on from a step that has ended. Returns the blocks of the next, if there is one.
    pub(super) fn advance(&mut self, abilities: &mut Abilities) -> Option<Tcmd> {
        match self.step {
            Step::ZeroAgain => None,
            Step::Deallocate if abilities.must_check_deallocation => {
                self.step = Step::Check;
                Some(self.part(self.done + self.in_progress / 2, 1))
            }
            Step::Check if self.has_failed_check => {
                if abilities.max_deallocation.is_some() {
                    abilities.max_deallocation = None;
                    tracing::warn!(
                        "the deallocated blocks of namespace {} do not read as zeros, so \
                         discards will only zero them, and free no space",
                        abilities.info.id
                    );
                }
                self.step = Step::ZeroAgain;
                Some(self.part(0, self.done + self.in_progress))
            }
            Step::Zero | Step::Deallocate | Step::Check => {
                self.done += self.in_progress;
                self.in_progress = (self.whole.blocks - self.done).min(abilities.max_deallocation?);
                self.step = Step::Deallocate;
                (self.in_progress > 0).then(|| self.part(self.done, self.in_progress))
            }
        }
    }

    fn part(&self, skipped: u32, blocks: u32) -> Tcmd {
        Tcmd { lba: self.whole.lba.plus(skipped.into()), blocks, ..self.whole }
    }
}
