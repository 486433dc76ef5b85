//! Gives each new association its controller identifier.

use vhost_nvme_spec::{Status, fabrics};

use super::queue::ControllerId;

/// Gives identifiers out in turn, so that a late Connect for an association that has ended does
/// not find a newer controller under the same identifier.
#[derive(Debug, Default)]
pub struct ControllerIds {
    last: u16,
}

impl ControllerIds {
    /// The next identifier that is not in use. It fails with Controller Busy if all are.
    pub fn allocate(
        &mut self,
        is_in_use: impl Fn(ControllerId) -> bool,
    ) -> Result<ControllerId, Status> {
        let mut ids = (self.last + 1..=fabrics::LAST_CONTROLLER).chain(1..=self.last);
        self.last = ids.find(|&id| !is_in_use(ControllerId(id))).ok_or(fabrics::CONTROLLER_BUSY)?;
        Ok(ControllerId(self.last))
    }
}
