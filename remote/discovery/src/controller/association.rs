//! One host's discovery controller: its properties, features and events.

use std::time::{Duration, Instant};

use vhost_nvme_spec::admin::{EventType, Feature, FeatureDword, Select};
use vhost_nvme_spec::fabrics::Connect;
use vhost_nvme_spec::registers::{Cc, Csts, SHUTDOWN_COMPLETE};
use vhost_nvme_spec::{Command, Status};
use vhost_nvme_transport::fabrics::{
    ControllerId, EventRequests, KeepAliveTimer, Origin, Properties, PropertyAccess, Signal,
};

use super::{LOGS, Log};
use crate::page::Page;

pub(super) const QUEUE_ENTRIES: u16 = 128;
pub(super) const VERSION: u32 = 0x2_0000;
/// The bit of each log's change notice, in OAES and in Asynchronous Event Configuration.
pub(super) const NOTICES: [u32; 2] = [1 << 31, 1 << 30];
/// How long a host that asked for no keep-alive may be silent.
const IDLE_LIMIT: Duration = Duration::from_secs(120);
/// How long a log is kept after a read, for the host to read the rest of it.
const PAGE_LIFE: Duration = Duration::from_secs(2);

/// A log as one host sees it, kept so that the pieces in which it is read fit together.
pub(super) struct CachedPage {
    pub page: Page,
    pub last_read: Instant,
}

/// How far one host has got with reading one log, and with being told of its changes.
#[derive(Default)]
pub(super) struct LogState {
    /// The generation that the host was last told, unless what it may see has changed since.
    pub generation: Option<u64>,
    /// The generation in the last header that it read.
    pub begun: Option<u64>,
    pub page: Option<CachedPage>,
    /// How often it has read the header in the present generation.
    pub header_reads: u32,
    /// Whether it has asked for, and been shown, the entries that zoning would hide.
    pub past_zoning: bool,
    /// Whether a notice of a change waits to be sent.
    pub pending: bool,
    /// Whether a notice was sent and the log has not been read since. No other is sent until it is.
    pub masked: bool,
}

/// The state of one host's controller.
pub(super) struct Association {
    pub id: ControllerId,
    pub host: String,
    pub origin: Origin,
    /// Whether the host is a discovery controller itself.
    pub is_controller: bool,
    /// Whether it asked for our unique name, not the well-known one.
    pub by_own_name: bool,
    /// Whether its host has been counted as connected.
    pub is_counted: bool,
    pub keep_alive: KeepAliveTimer,
    pub logs: [LogState; 2],
    properties: Properties,
    keep_alive_ms: u32,
    notices: u32,
    event_requests: EventRequests,
}

impl Association {
    pub fn new(
        id: ControllerId,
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
            is_counted: false,
            keep_alive: KeepAliveTimer::start(now, Some(IDLE_LIMIT)),
            logs: Default::default(),
            properties: Properties::new(VERSION, QUEUE_ENTRIES),
            keep_alive_ms: connect.kato,
            notices: 0,
            event_requests: EventRequests::default(),
        }
    }

    pub fn is_ready(&self) -> bool {
        self.properties.is_ready()
    }

    /// Frees logs that it has stopped reading, and says whether its host has been silent too long.
    pub fn tick(&mut self, now: Instant) -> bool {
        for state in &mut self.logs {
            state.page.take_if(|cached| now.duration_since(cached.last_read) > PAGE_LIFE);
        }
        self.keep_alive.has_expired(self.keep_alive_ms, now)
    }

    /// Executes a Property Get or a Property Set, and returns its result.
    pub fn property(&mut self, command: &Command) -> Result<u64, Status> {
        match self.properties.execute(command)? {
            PropertyAccess::Read(value) => Ok(value),
            PropertyAccess::Configured { new, .. } => {
                self.configure(new);
                Ok(0)
            }
        }
    }

    /// Acts on a write to CC. There is nothing to wait for, so CSTS follows it at once.
    fn configure(&mut self, configuration: Cc) {
        let shutdown = if configuration.shn() == 0 { 0 } else { SHUTDOWN_COMPLETE };
        self.properties.status = Csts::new().with_rdy(configuration.en()).with_shst(shutdown);
        if !configuration.en() {
            self.notices = 0;
            self.event_requests.clear();
            self.logs = Default::default();
        }
    }

    /// A feature's value, and the bits of it that a host can set.
    fn feature_field(&mut self, dword: FeatureDword) -> Result<(&mut u32, u32), Status> {
        match Feature(dword.fid()) {
            Feature::ASYNC_EVENT_CONFIG => Ok((&mut self.notices, NOTICES[0] | NOTICES[1])),
            Feature::KEEP_ALIVE_TIMER => Ok((&mut self.keep_alive_ms, u32::MAX)),
            _ => Err(Status::INVALID_FIELD),
        }
    }

    /// Executes Get Features.
    pub fn feature(&mut self, command: &Command) -> Result<u32, Status> {
        let dword = FeatureDword::from_bits(command.cdw10);
        let (value, _) = self.feature_field(dword)?;
        match Select(dword.select()) {
            Select::CURRENT => Ok(*value),
            Select::DEFAULT | Select::SAVED => Ok(0),
            Select::CAPABILITIES => Ok(Feature::CHANGEABLE),
            _ => Err(Status::INVALID_FIELD),
        }
    }

    /// Executes Set Features.
    pub fn set_feature(&mut self, command: &Command) -> Result<(), Status> {
        let dword = FeatureDword::from_bits(command.cdw10);
        let (value, mask) = self.feature_field(dword)?;
        if dword.save() {
            return Err(Status::FEATURE_NOT_SAVEABLE);
        }
        *value = command.cdw11 & mask;
        Ok(())
    }

    pub fn hold_event_request(&mut self, cid: u16) -> Result<(), Status> {
        self.event_requests.hold(cid)
    }

    /// Notes that what its host may see of a log has changed.
    pub fn invalidate(&mut self, log: Log) {
        let state = &mut self.logs[log as usize];
        state.generation = None;
        state.page = None;
        state.pending |= self.notices & NOTICES[log as usize] != 0;
    }

    /// An event that can be reported now.
    pub fn take_event(&mut self) -> Option<Signal> {
        let is_due =
            |&log: &Log| self.logs[log as usize].pending && !self.logs[log as usize].masked;
        let log = LOGS.into_iter().find(is_due)? as usize;
        let cid = self.event_requests.take()?;
        self.logs[log].pending = false;
        self.logs[log].masked = true;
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
                Association::new(ControllerId(1), "nqn.a".into(), origin, &connect, false, start);
            assert!(!association.tick(start + Duration::from_secs(seconds)));
            assert!(association.tick(start + Duration::from_secs(seconds + 1)));
        }
    }
}
