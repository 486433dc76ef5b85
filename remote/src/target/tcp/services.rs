//! What a connection's commands go to: the subsystem, or the discovery controller.

use std::time::Instant;

use vhost_nvme_spec::fabrics::Connect;

use super::outbox::Outbox;
use crate::discovery::{self, Answer, Origin};
use crate::target::operation::Outcome;
use crate::target::subsystem::{Binding, Progress, QueueToken, Reply, Submission, Subsystem};

/// What Connect made of a queue.
#[derive(Clone, Copy, Debug)]
pub(super) struct Bound {
    pub qid: u16,
    pub entries: u16,
    pub flow_control: bool,
    /// Absent if the queue is the discovery controller's.
    pub subsystem: Option<Binding>,
}

pub(super) struct Services<'a> {
    subsystem: Option<&'a mut Subsystem>,
    pub discovery: &'a mut discovery::Controller,
}

impl<'a> Services<'a> {
    pub fn new(
        subsystem: &'a mut Option<&mut Subsystem>,
        discovery: &'a mut discovery::Controller,
    ) -> Self {
        Self { subsystem: subsystem.as_deref_mut(), discovery }
    }

    /// Whether an I/O queue may submit now.
    pub fn has_room(&self, bound: Option<Bound>) -> bool {
        match (&self.subsystem, bound.and_then(|bound| bound.subsystem)) {
            (Some(subsystem), Some(binding)) => subsystem.has_room_for(binding),
            _ => true,
        }
    }

    pub fn foresee(&self, firsts: impl Iterator<Item = u64>) {
        if let Some(subsystem) = &self.subsystem {
            subsystem.foresee(firsts);
        }
    }

    /// Takes a queue's command. A Connect that succeeds is [`Progress::Done`], and sets `bound`.
    pub fn submit(
        &mut self,
        (token, origin, bound): (QueueToken, &Origin, &mut Option<Bound>),
        submission: Submission<'_>,
        now: Instant,
        outbox: &mut Outbox,
    ) -> Progress {
        let is_subsystems = match bound {
            Some(bound) => bound.subsystem.is_some(),
            None => origin.port_id.is_some() && !self.discovery.is_named_in(submission.data),
        };
        if let Some(subsystem) = self.subsystem.as_mut().filter(|_| is_subsystems) {
            let binding = bound.and_then(|bound| bound.subsystem);
            return match subsystem.submit(token, binding, submission, now, outbox) {
                Progress::Connected(
                    binding @ Binding { qid, entries, flow_control, .. },
                    outcome,
                ) => {
                    *bound = Some(Bound { qid, entries, flow_control, subsystem: Some(binding) });
                    Progress::Done(outcome, 0)
                }
                other => other,
            };
        }
        let Submission { command, data, room } = submission;
        let answer = match bound {
            Some(_) => self.discovery.submit(token.0, &command, data, room, now),
            None => Some(self.discovery.connect(token.0, *origin, &command, data, now)),
        };
        let Some(Answer { status, result, data }) = answer else { return Progress::Held };
        let outcome = Outcome { status, result };
        if bound.is_none() && outcome.is_success() {
            let connect: Connect = zerocopy::transmute!(command);
            let flow_control = connect.cattr & Connect::DISABLE_SQ_FLOW_CONTROL == 0;
            let entries = connect.sqsize_z + 1;
            *bound = Some(Bound { qid: 0, entries, flow_control, subsystem: None });
        }
        if !data.is_empty() {
            outbox.buffer(data.len()).copy_from_slice(&data);
        }
        Progress::Done(outcome, data.len())
    }

    pub fn disconnect(&mut self, token: QueueToken, bound: Bound) {
        match (bound.subsystem, &mut self.subsystem) {
            (Some(binding), Some(subsystem)) => subsystem.disconnect(binding),
            _ => self.discovery.disconnect(token.0),
        }
    }
}
