//! One host's discovery controller: its properties, features and events.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use vhost_nvme_spec::admin::{EventType, Feature, FeatureDword, Select};
use vhost_nvme_spec::fabrics::{Connect, Kind, Property};
use vhost_nvme_spec::registers::{Cap, Cc, Csts, Register, SHUTDOWN_COMPLETE};
use vhost_nvme_spec::{Command, Status};
use vhost_nvme_transport::fabrics::{Origin, Signal};

use super::{LOGS, Log};
use crate::page::Page;

pub(super) const QUEUE_ENTRIES: u16 = 128;
pub(super) const EVENT_REQUESTS: usize = 4;
pub(super) const VERSION: u32 = 0x2_0000;
/// In OAES and in Asynchronous Event Configuration: each log's notice.
pub(super) const NOTICES: [u32; 2] = [1 << 31, 1 << 30];
/// How long a host that asked for no keep-alive may be silent.
const IDLE_LIMIT: Duration = Duration::from_secs(120);
/// How long a log is kept for the rest of its pieces.
const PAGE_LIFE: Duration = Duration::from_secs(2);

/// A host's dealings with one log.
#[derive(Default)]
pub(super) struct Reading {
    /// What it was last told, unless what it may see has changed since.
    pub generation: Option<u64>,
    /// The generation in the last header that it read.
    pub begun: Option<u64>,
    pub page: Option<(Page, Instant)>,
    /// How often it has read the header in the present generation.
    pub header_reads: u32,
    /// Whether it has read the log past zoning.
    pub wide: bool,
    /// Whether a notice waits to be sent, and whether one was and the log is still to be read.
    pub pending: bool,
    pub masked: bool,
}

pub(super) struct Association {
    pub id: u16,
    pub host: String,
    pub origin: Origin,
    /// Whether the host is a discovery controller itself.
    pub is_controller: bool,
    /// Whether it asked for our unique name, not the well-known one.
    pub by_own_name: bool,
    pub has_arrived: bool,
    pub last_command: Instant,
    pub readings: [Reading; 2],
    configuration: Cc,
    keep_alive_ms: u32,
    notices: u32,
    event_requests: VecDeque<u16>,
}

impl Association {
    pub fn new(
        id: u16,
        host: String,
        origin: Origin,
        connect: &Connect,
        by_own_name: bool,
        now: Instant,
    ) -> Self {
        Self {
            id,
            host,
            origin,
            is_controller: connect.cattr & Connect::FROM_DISCOVERY_CONTROLLER != 0,
            by_own_name,
            has_arrived: false,
            last_command: now,
            readings: Default::default(),
            configuration: Cc::new(),
            keep_alive_ms: connect.kato,
            notices: 0,
            event_requests: VecDeque::new(),
        }
    }

    pub fn is_ready(&self) -> bool {
        self.configuration.en()
    }

    /// Frees logs that it has stopped reading, and says whether its host has been silent too long.
    pub fn tick(&mut self, now: Instant) -> bool {
        for reading in &mut self.readings {
            reading.page.take_if(|(_, read)| now.duration_since(*read) > PAGE_LIFE);
        }
        let asked = Duration::from_millis(self.keep_alive_ms.into());
        now.duration_since(self.last_command) > if asked.is_zero() { IDLE_LIMIT } else { asked }
    }

    pub fn property(&mut self, command: &Command) -> Result<u64, Status> {
        let Property { kind, offset, attrib, value, .. } = zerocopy::transmute!(*command);
        let shutdown = if self.configuration.shn() == 0 { 0 } else { SHUTDOWN_COMPLETE };
        let status = Csts::new().with_rdy(self.is_ready()).with_shst(shutdown);
        let capabilities =
            Cap::new().with_mqes_z(QUEUE_ENTRIES - 1).with_cqr(true).with_timeout(30);
        Ok(match (kind, offset, attrib & 7) {
            (Kind::PROPERTY_GET, Register::CAP, 1) => capabilities.with_css_nvm(true).into_bits(),
            (Kind::PROPERTY_GET, Register::VS, 0) => VERSION.into(),
            (Kind::PROPERTY_GET, Register::CC, 0) => self.configuration.into_bits().into(),
            (Kind::PROPERTY_GET, Register::CSTS, 0) => status.into_bits().into(),
            (Kind::PROPERTY_SET, Register::CC, 0) => {
                self.configuration = Cc::from_bits(value as u32);
                if !self.is_ready() {
                    (self.notices, self.event_requests, self.readings) = Default::default();
                }
                0
            }
            (Kind::PROPERTY_GET | Kind::PROPERTY_SET, ..) => return Err(Status::INVALID_FIELD),
            (Kind::CONNECT, ..) => return Err(Status::COMMAND_SEQUENCE_ERROR),
            _ => return Err(Status::INVALID_OPCODE),
        })
    }

    /// Get Features, or Set Features if `sets`.
    pub fn feature(&mut self, command: &Command, sets: bool) -> Result<u32, Status> {
        let dword = FeatureDword::from_bits(command.cdw10);
        let (value, mask) = match Feature(dword.fid()) {
            Feature::ASYNC_EVENT_CONFIG => (&mut self.notices, NOTICES[0] | NOTICES[1]),
            Feature::KEEP_ALIVE_TIMER => (&mut self.keep_alive_ms, u32::MAX),
            _ => return Err(Status::INVALID_FIELD),
        };
        match (sets, Select(dword.select())) {
            (true, _) if dword.save() => Err(Status::FEATURE_NOT_SAVEABLE),
            (true, _) => {
                *value = command.cdw11 & mask;
                Ok(0)
            }
            (_, Select::CURRENT) => Ok(*value),
            (_, Select::DEFAULT | Select::SAVED) => Ok(0),
            (_, Select::CAPABILITIES) => Ok(Feature::CHANGEABLE),
            _ => Err(Status::INVALID_FIELD),
        }
    }

    pub fn hold_event_request(&mut self, cid: u16) -> Result<(), Status> {
        if self.event_requests.len() == EVENT_REQUESTS {
            return Err(Status::ASYNC_EVENT_LIMIT_EXCEEDED);
        }
        self.event_requests.push_back(cid);
        Ok(())
    }

    /// Notes that what its host may see of a log has changed.
    pub fn outdate(&mut self, log: Log) {
        let reading = &mut self.readings[log as usize];
        (reading.generation, reading.page) = (None, None);
        reading.pending |= self.notices & NOTICES[log as usize] != 0;
    }

    /// An event that can be reported now.
    pub fn take_event(&mut self) -> Option<Signal> {
        let is_due =
            |&log: &Log| self.readings[log as usize].pending && !self.readings[log as usize].masked;
        let log = LOGS.into_iter().find(is_due)? as usize;
        let cid = self.event_requests.pop_front()?;
        (self.readings[log].pending, self.readings[log].masked) = (false, true);
        let (information, page) = [(0xf0, 0x70), (0xf1, 0x71)][log];
        Some(Signal::Event {
            cid,
            result: u32::from_le_bytes([EventType::NOTICE.0, information, page, 0]),
        })
    }
}

#[cfg(test)]
mod tests {
    use vhost_nvme_transport::testing::loopback_origin;

    use super::*;

    #[test]
    fn a_silent_host_is_dropped_even_if_it_asked_for_no_keep_alive() {
        let origin = loopback_origin(None);
        let start = Instant::now();
        for (kato, seconds) in [(5000, 5), (0, 120)] {
            let connect = Connect { kato, ..Connect::default() };
            let mut association =
                Association::new(1, "nqn.a".into(), origin, &connect, false, start);
            assert!(!association.tick(start + Duration::from_secs(seconds)));
            assert!(association.tick(start + Duration::from_secs(seconds + 1)));
        }
    }
}
