//! The controller that a host gets for as long as its association lasts: its queues, properties
//! and features.

use std::time::{Duration, Instant};

use uuid::Uuid;
use vhost_nvme_spec::admin::{Feature, FeatureDword, Select};
use vhost_nvme_spec::registers::{Cc, Csts, SHUTDOWN_COMPLETE, SHUTDOWN_OCCURRING, VERSION_1_4};
use vhost_nvme_spec::{Command, Status};
use vhost_nvme_store::Caller;
use vhost_nvme_transport::fabrics::{
    Binding, EventRequests, KeepAliveTimer, Properties, PropertyAccess, QueueToken,
};

use crate::quota::StoreQuota;

/// The most entries in a queue.
pub(crate) const QUEUE_ENTRIES: u16 = 1024;
/// The most I/O queues of one controller.
pub(crate) const IO_QUEUES: u16 = 64;
/// How often timeouts are checked.
pub(crate) const KEEP_ALIVE_STEP: Duration = Duration::from_millis(500);

/// Who is at the other end of an association.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Host {
    pub nqn: String,
    pub id: [u8; 16],
}

/// The features' values, as Get Features returns them.
#[derive(Clone, Copy)]
struct Features {
    arbitration: u32,
    power: u32,
    /// The upper threshold and then the lower. There is no sensor, so neither is ever crossed.
    temperature: [u32; 2],
    error_recovery: u32,
    write_cache: u32,
    queues: u32,
    write_atomicity: u32,
    events: u32,
    keep_alive_ms: u32,
}

impl Features {
    const DEFAULT: Self = Self {
        arbitration: 0,
        power: 0,
        temperature: [0xffff, 0],
        error_recovery: 0,
        write_cache: 1,
        queues: (IO_QUEUES as u32 - 1) * 0x1_0001,
        write_atomicity: 0,
        events: 0,
        keep_alive_ms: 0,
    };

    /// A feature's value, and the bits of it that a host can set.
    fn field(&mut self, feature: Feature, cdw11: u32) -> Result<(&mut u32, u32), Status> {
        Ok(match feature {
            Feature::ARBITRATION => (&mut self.arbitration, 0xffff_ff07),
            Feature::POWER_MANAGEMENT => (&mut self.power, 0xe0),
            Feature::TEMPERATURE_THRESHOLD => {
                let threshold = self.temperature.get_mut((cdw11 >> 20 & 3) as usize);
                (threshold.ok_or(Status::INVALID_FIELD)?, 0xffff)
            }
            Feature::ERROR_RECOVERY => (&mut self.error_recovery, 0xffff),
            Feature::VOLATILE_WRITE_CACHE => (&mut self.write_cache, 1),
            Feature::NUMBER_OF_QUEUES => (&mut self.queues, 0),
            Feature::WRITE_ATOMICITY => (&mut self.write_atomicity, 1),
            Feature::ASYNC_EVENT_CONFIG => (&mut self.events, 0xff),
            Feature::KEEP_ALIVE_TIMER => (&mut self.keep_alive_ms, u32::MAX),
            _ => return Err(Status::INVALID_FIELD),
        })
    }
}

/// What the subsystem must do to complete a Property Get or a Property Set.
pub(crate) enum PropertyEffect {
    /// It need only answer with this result.
    Answer(u64),
    /// The I/O queues are to be dropped.
    Reset,
    /// The store is to be flushed, and then [`Controller::finish_shutdown`] called.
    Shutdown,
}

/// The state of one host's association.
pub(crate) struct Controller {
    pub host: Host,
    /// Its connected queues, by queue identifier. The first is the admin queue.
    pub queues: [Option<QueueToken>; IO_QUEUES as usize + 1],
    /// The epoch that its host gave in Fence. A host that fences is one of ours, and so also
    /// notices when the cache epoch changes.
    pub writer_epoch: Option<u64>,
    /// Who the store takes its commands to be from, when it checks who holds a chunk.
    pub caller: Caller,
    /// How much of the store its commands hold.
    pub quota: StoreQuota,
    /// How many I/O queues it may have.
    granted_queues: u16,
    /// How many of those its host has said that it wants.
    wanted_queues: u16,
    properties: Properties,
    features: Features,
    keep_alive: KeepAliveTimer,
    event_requests: EventRequests,
}

impl Controller {
    pub fn new(host: Host, keep_alive_ms: u32, now: Instant) -> Self {
        let digest = openssl::sha::sha256(&[&host.id, host.nqn.as_bytes()].concat());
        let holder = Uuid::from_bytes(std::array::from_fn(|index| digest[index]));
        Self {
            quota: StoreQuota::default(),
            granted_queues: IO_QUEUES,
            wanted_queues: 0,
            caller: Caller { holder, confined: false, writer_epoch: None },
            host,
            queues: [None; _],
            keep_alive: KeepAliveTimer::start(now, None),
            writer_epoch: None,
            properties: Properties::new(VERSION_1_4, QUEUE_ENTRIES),
            features: Features { keep_alive_ms, ..Features::DEFAULT },
            event_requests: EventRequests::default(),
        }
    }

    /// Sets how many I/O queues it may have, before its host has asked for any.
    pub fn grant_queues(&mut self, count: u16) {
        self.granted_queues = count;
        self.features.queues = u32::from(count - 1) * 0x1_0001;
    }

    pub fn granted_queues(&self) -> u16 {
        self.granted_queues
    }

    /// Whether a queue is still one of its own.
    pub fn has_queue(&self, binding: Binding) -> bool {
        self.queues[usize::from(binding.qid)] == Some(binding.token)
    }

    /// Whether its host has any I/O queue.
    pub fn has_io_queues(&self) -> bool {
        self.queues[1..].iter().any(Option::is_some)
    }

    /// How many queues it has or has been promised, with its admin queue.
    pub fn queues_needed(&self) -> usize {
        let promised = 1 + usize::from(self.wanted_queues.min(self.granted_queues));
        promised.max(self.queues.iter().flatten().count())
    }

    /// Makes it ready at once, for a transport that has no properties.
    pub fn enable(&mut self) {
        self.properties.enable();
    }

    pub fn is_ready(&self) -> bool {
        self.properties.is_ready()
    }

    pub fn caches_writes(&self) -> bool {
        self.features.write_cache != 0
    }

    /// Notes that its host has sent a command, and so is alive.
    pub fn note_command(&mut self, now: Instant) {
        self.keep_alive.restart(now);
    }

    /// Whether the host has been silent for longer than its keep-alive timeout.
    pub fn has_expired(&self, now: Instant) -> bool {
        self.keep_alive.has_expired(self.features.keep_alive_ms, now)
    }

    /// Holds an Asynchronous Event Request for ever, since the target has no event to report.
    pub fn hold_event_request(&mut self, cid: u16) -> Result<(), Status> {
        self.event_requests.hold(cid)
    }

    /// Executes a Property Get or a Property Set.
    pub fn access_property(&mut self, command: &Command) -> Result<PropertyEffect, Status> {
        Ok(match self.properties.execute(command)? {
            PropertyAccess::Read(value) => PropertyEffect::Answer(value),
            PropertyAccess::Configured { old, new } => self.configure(old, new),
        })
    }

    /// Acts on a write to CC.
    fn configure(&mut self, old: Cc, new: Cc) -> PropertyEffect {
        if old.en() && !new.en() {
            self.properties.status = Csts::new();
            self.event_requests.clear();
            let Features { keep_alive_ms, queues, .. } = self.features;
            self.features = Features { keep_alive_ms, queues, ..Features::DEFAULT };
            return PropertyEffect::Reset;
        }
        if new.en() && !old.en() {
            let supported = new.css() == 0 && new.mps() == 0 && new.ams() == 0;
            self.properties.status = Csts::new().with_rdy(supported).with_cfs(!supported);
        }
        if new.shn() != 0 && old.shn() == 0 {
            self.properties.status.set_shst(SHUTDOWN_OCCURRING);
            return PropertyEffect::Shutdown;
        }
        PropertyEffect::Answer(0)
    }

    /// Ends a shutdown that is under way, as complete if the store was `flushed` and otherwise as
    /// fatal.
    pub fn finish_shutdown(&mut self, flushed: bool) {
        match (self.properties.status.shst(), flushed) {
            (SHUTDOWN_OCCURRING, true) => self.properties.status.set_shst(SHUTDOWN_COMPLETE),
            (SHUTDOWN_OCCURRING, false) => self.properties.status.set_cfs(true),
            _ => {}
        }
    }

    /// Executes Get Features.
    pub fn feature(&self, command: &Command) -> Result<u32, Status> {
        let dword = FeatureDword::from_bits(command.cdw10);
        let select = Select(dword.select());
        let mut features =
            if select == Select::CURRENT { self.features } else { Features::DEFAULT };
        let (value, _) = features.field(Feature(dword.fid()), command.cdw11)?;
        match select {
            Select::CURRENT | Select::DEFAULT | Select::SAVED => Ok(*value),
            Select::CAPABILITIES => Ok(Feature::CHANGEABLE),
            _ => Err(Status::INVALID_FIELD),
        }
    }

    /// Executes Set Features.
    pub fn set_feature(&mut self, command: &Command) -> Result<u32, Status> {
        let (dword, wanted) = (FeatureDword::from_bits(command.cdw10), command.cdw11);
        let feature = Feature(dword.fid());
        let has_io_queues = self.has_io_queues();
        let (value, mask) = self.features.field(feature, wanted)?;
        match feature {
            _ if dword.save() => Err(Status::FEATURE_NOT_SAVEABLE),
            // There is one power state.
            Feature::POWER_MANAGEMENT if wanted & 0x1f != 0 => Err(Status::INVALID_FIELD),
            // Reading a deallocated block cannot be made an error.
            Feature::ERROR_RECOVERY if wanted & 1 << 16 != 0 => Err(Status::INVALID_FIELD),
            Feature::NUMBER_OF_QUEUES if wanted as u16 == u16::MAX || wanted >> 16 == 0xffff => {
                Err(Status::INVALID_FIELD)
            }
            Feature::NUMBER_OF_QUEUES if has_io_queues => Err(Status::COMMAND_SEQUENCE_ERROR),
            Feature::NUMBER_OF_QUEUES => {
                self.wanted_queues = wanted as u16 + 1;
                Ok(*value)
            }
            _ => {
                *value = wanted & mask;
                Ok(0)
            }
        }
    }
}
