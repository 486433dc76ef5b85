//! How many I/O queues a host is granted. Each queue is a TCP connection, and Linux asks for one
//! for each of its cores, so the grants shrink as the connections run out.

use vhost_nvme_transport::fabrics::Binding;
use vhost_nvme_transport::tcp::server::MAX_CONNECTIONS;

use super::Subsystem;
use crate::controller::IO_QUEUES;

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
        if granted < wanted && self.log_limiter.allow() {
            tracing::info!(
                "host {:?} gets {granted} I/O queues, since other hosts have {taken} of the \
                 {MAX_CONNECTIONS} connections",
                controller.host.nqn
            );
        }
    }
}
