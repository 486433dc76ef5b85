//! The discovery controller, as the NVMe/TCP server sees it.

use std::time::Instant;

use vhost_nvme_spec::fabrics::ConnectData;
use vhost_nvme_transport::fabrics::{
    Binding, ConnectRequest, Origin, Outcome, Progress, QueueToken, Reply, Service, Signal,
    Submission,
};
use vhost_nvme_transport::tcp::kickstart::{Request, Response};
use vhost_nvme_transport::tcp::server::DiscoveryService;
use zerocopy::FromBytes;

use super::{Answer, Controller};

impl Service for Controller {
    fn connect(
        &mut self,
        token: QueueToken,
        origin: &Origin,
        submission: &Submission<'_>,
        now: Instant,
    ) -> Result<Binding, Outcome> {
        let request = ConnectRequest::parse(submission)?;
        let id = self.associate(token.0, *origin, &request, now)?;
        Ok(request.bind(token, id))
    }

    fn submit(
        &mut self,
        binding: Binding,
        submission: Submission<'_>,
        now: Instant,
        reply: &mut dyn Reply,
    ) -> Progress {
        let Submission { command, data, room } = submission;
        let Some(Answer { status, result, data }) =
            self.answer(binding.token.0, &command, data, room, now)
        else {
            return Progress::Held;
        };
        if !data.is_empty() {
            reply.buffer(data.len()).copy_from_slice(&data);
        }
        Progress::Done(Outcome { status, result }, data.len())
    }

    fn disconnect(&mut self, binding: Binding) {
        self.end_association(binding.token.0);
    }
}

impl DiscoveryService for Controller {
    fn is_named_in(&self, data: &[u8]) -> bool {
        ConnectData::read_from_bytes(data).is_ok_and(|data| self.is_named(&data))
    }

    fn is_central(&self) -> bool {
        self.profile.central
    }

    fn kickstart(&mut self, request: &Request, origin: &Origin, proven: bool) -> Response {
        self.take_kickstart(request, origin, proven)
    }

    /// Enforces timeouts, and frees the logs that nobody is reading.
    fn tick(&mut self, now: Instant) {
        self.transfers.expire(now);
        for (&queue, association) in &mut self.associations {
            if association.tick(now) {
                self.signals.push_back((queue, Signal::End));
            }
        }
    }

    fn take_signal(&mut self) -> Option<(QueueToken, Signal)> {
        self.signals.pop_front().map(|(queue, signal)| (QueueToken(queue), signal))
    }
}
