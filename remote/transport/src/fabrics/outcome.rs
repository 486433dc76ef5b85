//! What a controller puts in a command's completion.

use vhost_nvme_spec::Status;

/// How a command ended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Outcome {
    /// The status code.
    pub status: Status,
    /// Dwords 0 and 1 of the completion.
    pub result: u64,
}

impl Outcome {
    /// A success with this result.
    pub fn success(result: u64) -> Self {
        Self { status: Status::SUCCESS, result }
    }

    /// A failure that one block caused, `index` blocks into the command.
    pub fn at_block(status: Status, index: u64) -> Self {
        Self { status, result: index + 1 }
    }

    /// Whether the status is success.
    pub fn is_success(self) -> bool {
        self.status == Status::SUCCESS
    }
}

impl From<Status> for Outcome {
    fn from(status: Status) -> Self {
        Self { status, result: 0 }
    }
}
