//! The commands of a connected queue.

use std::time::Instant;

use vhost_nvme_spec::admin::{NOT_ABORTED, Opcode};
use vhost_nvme_spec::discovery::{self, Registration as Header, Task};
use vhost_nvme_spec::identify::{self, Cns, Controller as Identity};
use vhost_nvme_spec::{Command, Status, fabrics, padded};
use vhost_nvme_transport::fabrics::{EventRequests, MAX_DISCOVERY_TRANSFER};
use zerocopy::IntoBytes;

use super::association::{Association, NOTICES, QUEUE_ENTRIES, VERSION};
use super::{Answer, Controller, LOGS};
use crate::registration::Registration;
use crate::zoning::Sender;

impl Controller {
    /// Takes a command with its `data`, or `room` for some. One that is held has no answer yet.
    pub(super) fn answer(
        &mut self,
        queue: u64,
        command: &Command,
        data: &[u8],
        room: usize,
        now: Instant,
    ) -> Option<Answer> {
        let association = self.associations.get_mut(&queue)?;
        association.keep_alive.restart(now);
        if !std::mem::replace(&mut association.is_counted, true) {
            let host = association.host.clone();
            self.count_as_connected(queue, host);
        }
        let answer = self.execute(queue, command, data, room, now);
        self.report(queue);
        answer.unwrap_or_else(|status| Some(status.into()))
    }

    fn execute(
        &mut self,
        queue: u64,
        command: &Command,
        data: &[u8],
        room: usize,
        now: Instant,
    ) -> Result<Option<Answer>, Status> {
        let association = self.associations.get_mut(&queue).ok_or(Status::INTERNAL_ERROR)?;
        Ok(Some(match Opcode(command.opcode) {
            _ if command.is_fused() || room > MAX_DISCOVERY_TRANSFER => {
                return Err(Status::INVALID_FIELD);
            }
            Opcode(fabrics::OPCODE) => Answer::result(association.property(command)?),
            _ if !association.is_ready() => return Err(Status::COMMAND_SEQUENCE_ERROR),
            Opcode::KEEP_ALIVE => Answer::default(),
            Opcode::ABORT => Answer::result(NOT_ABORTED),
            Opcode::ASYNC_EVENT_REQUEST => {
                association.hold_event_request(command.cid)?;
                return Ok(None);
            }
            Opcode::GET_FEATURES => Answer::result(association.feature(command)?),
            Opcode::SET_FEATURES => {
                association.set_feature(command)?;
                for log in LOGS {
                    self.subscribe(queue, log);
                }
                Answer::default()
            }
            Opcode::IDENTIFY if Cns(command.cdw10 as u8) != Cns::CONTROLLER => {
                return Err(Status::INVALID_FIELD);
            }
            Opcode::IDENTIFY if room != identify::SIZE => {
                return Err(Status::DATA_SGL_LENGTH_INVALID);
            }
            Opcode::IDENTIFY => {
                let data = self.identify(&self.associations[&queue]).as_bytes().to_vec();
                Answer { data, ..Answer::default() }
            }
            Opcode::GET_LOG_PAGE => {
                Answer { data: self.log(queue, command, room, now)?, ..Answer::default() }
            }
            Opcode::DISCOVERY_INFORMATION => {
                let (host, sender) = (association.host.clone(), association.origin.peer.ip());
                let request = Registration::parse(Task(command.cdw10 as u8 & 0xf), data, sender)?;
                self.register(request, &host)?;
                Answer::default()
            }
            Opcode::ZONING_LOOKUP | Opcode::ZONING_SEND | Opcode::ZONING_RECEIVE
                if self.profile.central =>
            {
                self.zoning(queue, command, data, room, now)?
            }
            _ => return Err(Status::INVALID_OPCODE),
        }))
    }

    fn identify(&self, association: &Association) -> Identity {
        let (nqn, central) = (&self.profile.nqn, self.profile.central);
        // nvme-cli connects again under any other name that it finds here, for which it would need
        // another TLS key. So an ordinary host is given the name that it asked for.
        let unique = association.by_own_name || association.is_controller;
        Identity {
            sn: padded(&nqn.rsplit(':').next().unwrap_or_default().replace('-', ""), b' '),
            mn: padded("vhost-nvme discovery", b' '),
            fr: padded(env!("CARGO_PKG_VERSION"), b' '),
            mdts: (MAX_DISCOVERY_TRANSFER / 4096).ilog2() as u8,
            cntlid: association.id.0,
            ver: VERSION,
            oaes: NOTICES[0] | NOTICES[1],
            ctratt: Identity::CTRATT_LONG_HOST_ID | Identity::CTRATT_TRAFFIC_KEEPS_ALIVE,
            cntrltype: Identity::CNTRLTYPE_DISCOVERY,
            dctype: if central { Identity::DCTYPE_CENTRAL } else { Identity::DCTYPE_DIRECT },
            aerl_z: EventRequests::LIMIT - 1,
            lpa: Identity::LPA_EFFECTS | Identity::LPA_EXTENDED_DATA,
            kas: 5,
            maxcmd: QUEUE_ENTRIES,
            sgls: Identity::SGLS_BYTE_ALIGNED | Identity::SGLS_OFFSET | Identity::SGLS_TRANSPORT,
            subnqn: padded(if unique { nqn } else { discovery::NQN }, 0),
            msdbd: 1,
            ..Identity::default()
        }
    }

    fn register(&mut self, request: Registration, host: &str) -> Result<(), Status> {
        let permitted = match request.kind {
            Header::ETYPE_DIRECT if !self.profile.central => return Err(Status::INVALID_FIELD),
            Header::ETYPE_DIRECT => true,
            Header::ETYPE_HOST => request.entries.iter().all(|entry| entry.nqn == host),
            _ => self.profile.is_admin(host),
        };
        let planned =
            if permitted { self.registry.plan(request, host) } else { Err(Status::ACCESS_DENIED) };
        let change = planned.inspect_err(|status| {
            let why = match *status {
                Status::ACCESS_DENIED => "it names what belongs to another",
                Status::INSUFFICIENT_DISCOVERY_RESOURCES => "there is no room for it",
                _ => "it updates what is not registered",
            };
            if self.log_limiter.allow() {
                tracing::warn!("a registration by {host:?} was refused: {why}");
            }
        })?;
        self.commit(change).map_err(|error| self.failure(&error))
    }

    fn zoning(
        &mut self,
        queue: u64,
        command: &Command,
        data: &[u8],
        room: usize,
        now: Instant,
    ) -> Result<Answer, Status> {
        if !self.profile.zoned {
            return Err(Status::FUNCTION_DISABLED);
        }
        let nqn = &self.associations[&queue].host;
        let sender = Sender { queue, nqn, is_admin: self.profile.is_admin(nqn) };
        self.transfers.expire(now);
        let (key, next) = match Opcode(command.opcode) {
            Opcode::ZONING_LOOKUP => self.transfers.lookup(&mut self.zones, sender, data, now)?,
            Opcode::ZONING_SEND => (0, self.transfers.send(&self.zones, sender, command, data)?),
            _ => {
                let (data, result) = self.transfers.receive(&self.zones, sender, command, room)?;
                return Ok(Answer { data, ..Answer::result(result) });
            }
        };
        if let Some(next) = next {
            self.commit_zones(next).map_err(|error| self.failure(&error))?;
        }
        Ok(Answer::result(key))
    }
}
