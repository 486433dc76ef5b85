//! Connect, which makes an association or adds a queue to one (NVMe over Fabrics section 3.3).

use std::mem::offset_of;
use std::time::Instant;

use vhost_nvme_spec::Status;
use vhost_nvme_spec::fabrics::{self, Connect, ConnectData};
use vhost_nvme_transport::fabrics::{
    Binding, ConnectRequest, ControllerId, Outcome, QueueToken, Submission,
};

use super::Subsystem;
use crate::controller::{Controller, Host, QUEUE_ENTRIES};

/// The name in a field, if that is terminated, not empty and UTF-8.
fn nqn(field: &[u8]) -> Option<&str> {
    let length = field.iter().position(|&byte| byte == 0)?;
    str::from_utf8(&field[..length]).ok().filter(|_| (1..=fabrics::NQN_MAX).contains(&length))
}

impl Subsystem {
    /// Takes the first command of a queue.
    pub(super) fn connect_queue(
        &mut self,
        token: QueueToken,
        submission: &Submission<'_>,
        now: Instant,
    ) -> Result<Binding, Outcome> {
        let request = ConnectRequest::parse(submission)?;
        request.check_format()?;
        let host = self.admit(&request.data)?;
        request.check_queue_size(QUEUE_ENTRIES)?;
        let connect = &request.command;
        let id = if connect.qid == 0 {
            request.check_takes_any_controller()?;
            self.associate(Controller::new(host.clone(), connect.kato, now))?
        } else {
            ControllerId(request.data.cntlid)
        };
        let controller = self.controllers.get_mut(&id).filter(|controller| controller.host == host);
        let controller =
            controller.ok_or(ConnectRequest::invalid_data(offset_of!(ConnectData, cntlid)))?;
        if connect.qid != 0 && !controller.is_ready() {
            return Err(Status::COMMAND_SEQUENCE_ERROR.into());
        }
        if connect.qid > controller.granted_queues() {
            return Err(ConnectRequest::invalid_field(offset_of!(Connect, qid)));
        }
        match &mut controller.queues[usize::from(connect.qid)] {
            Some(_) => return Err(Status::COMMAND_SEQUENCE_ERROR.into()),
            free => *free = Some(token),
        }
        Ok(request.bind(token, id))
    }

    /// Makes an association that is ready at once, with an admin queue and one I/O queue, for a
    /// transport that has no Connect.
    pub(crate) fn attach(
        &mut self,
        tokens: [QueueToken; 2],
        host_nqn: &[u8],
        id: [u8; 16],
        keep_alive_ms: u32,
        now: Instant,
    ) -> Result<[Binding; 2], Status> {
        let host = nqn(host_nqn).filter(|_| keep_alive_ms > 0);
        let host = self.allow(host.ok_or(fabrics::INVALID_PARAMETERS)?, id)?;
        let mut controller = Controller::new(host, keep_alive_ms, now);
        controller.enable();
        controller.queues[..2].copy_from_slice(&tokens.map(Some));
        let controller = self.associate(controller)?;
        Ok([0, 1].map(|qid| Binding {
            token: tokens[usize::from(qid)],
            controller,
            qid,
            entries: QUEUE_ENTRIES,
            flow_control: false,
            app_tag_counts: true,
        }))
    }

    /// Checks that the host wants this subsystem, and may have it.
    fn admit(&mut self, data: &ConnectData) -> Result<Host, Outcome> {
        let host = nqn(&data.hostnqn)
            .ok_or(ConnectRequest::invalid_data(offset_of!(ConnectData, hostnqn)))?;
        let wanted = nqn(&data.subnqn).unwrap_or_default();
        if wanted != self.nqn() {
            if self.log_limiter.allow() {
                tracing::warn!("host {host:?} asked for {wanted:?}, but this is {:?}", self.nqn());
            }
            return Err(ConnectRequest::invalid_data(offset_of!(ConnectData, subnqn)));
        }
        Ok(self.allow(host, data.hostid)?)
    }

    /// Checks a host against the list of allowed ones, if there is a list.
    fn allow(&mut self, host: &str, id: [u8; 16]) -> Result<Host, Status> {
        if !self.allowed_hosts.is_empty() && !self.allowed_hosts.iter().any(|nqn| nqn == host) {
            if self.log_limiter.allow() {
                tracing::warn!("host {host:?} was refused; --allow-host admits a host");
            }
            return Err(fabrics::INVALID_HOST);
        }
        Ok(Host { nqn: host.to_owned(), id })
    }

    /// Begins an association, by giving its controller an identifier.
    fn associate(&mut self, controller: Controller) -> Result<ControllerId, Status> {
        let id = self.controller_ids.allocate(|id| self.controllers.contains_key(&id))?;
        tracing::debug!("host {:?} has controller {}", controller.host.nqn, id.0);
        self.controllers.insert(id, controller);
        Ok(id)
    }
}
