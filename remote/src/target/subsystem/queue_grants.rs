//! How many I/O queues a host is granted. Each queue is a TCP connection, and Linux asks for one
//! for each of its cores, so the grants shrink as the connections run out.

use super::{Binding, Subsystem};
use crate::target::controller::IO_QUEUES;

/// The most NVMe/TCP connections. It leaves room for the store's files under the usual limit of
/// 1,024 descriptors.
pub(in crate::target) const MAX_CONNECTIONS: usize = 512;

/// A host gets at most one in this many of the connections that are left.
const SHARE: usize = 6;

impl Subsystem {
    /// Decides on a Set Features for Number of Queues, whose dword 11 is `request`.
    pub(super) fn grant_queues(&mut self, binding: Binding, request: u32) {
        // Queues that are promised count too, since several hosts may be connecting at once.
        let others = self.controllers.iter().filter(|&(&id, _)| id != binding.controller);
        let taken: usize = others.map(|(_, controller)| controller.queues_needed()).sum();
        let share = MAX_CONNECTIONS.saturating_sub(taken) / SHARE;
        let granted = share.clamp(1, IO_QUEUES.into()) as u16;

        let Some(controller) = self.controllers.get_mut(&binding.controller) else { return };
        if controller.has_io_queues() {
            return;
        }
        controller.grant_queues(granted);
        let wanted = (request as u16).saturating_add(1).min(IO_QUEUES);
        if granted < wanted && self.throttle.allow() {
            tracing::info!(
                "host {:?} gets {granted} I/O queues, since other hosts have {taken} of the \
                 {MAX_CONNECTIONS} connections",
                controller.host.nqn
            );
        }
    }
}
