//! Get Features and Set Features (section 5.21). No value can be saved.

use vhost_nvme_spec::admin::{Feature, FeatureDword, Select};
use vhost_nvme_spec::log::Smart;
use vhost_nvme_spec::{Command, NSID_ALL, Status, wire_struct};
use vhost_nvme_volume::{MAX_NAMESPACES, VolumeEngine};

use super::QUEUES;
use super::events::{Event, Events};
use super::health::TEMPERATURE;

/// The temperature that Identify calls too warm, in kelvins.
pub(super) const WARNING_TEMPERATURE: u16 = 343;
/// The recommended arbitration burst, as a power of two.
pub(super) const BURST_SHIFT: u8 = 5;

/// Number of Queues always grants every queue, in both halves and counted from zero.
const ALL_QUEUES: u32 = (QUEUES as u32 - 2) * 0x1_0001;

/// The bit of Asynchronous Event Configuration that asks for notices of changed namespaces.
const NAMESPACE_NOTICES: u32 = 1 << 8;

wire_struct! {
    /// The current value of each feature.
    pub(super) Features [624] {
        arbitration: u32,
        power: u32,
        write_cache: u32,
        /// Interrupt coalescing is only advice. The controller ignores it, and interrupts once for
        /// each batch.
        coalescing: u32,
        atomicity: u32,
        event_config: u32,
        /// The over-temperature threshold, and then the under-temperature one.
        temperature: [u16; 2],
        recovery_time: [u16; MAX_NAMESPACES],
        coalescing_disabled: [u8; QUEUES],
        reserved: [u8; 19],
    }
}

impl Features {
    pub(super) fn new() -> Self {
        let temperature = [WARNING_TEMPERATURE, 0];
        Self { arbitration: BURST_SHIFT.into(), write_cache: 1, temperature, ..Self::default() }
    }

    /// How many commands are taken from one queue before the next has its turn.
    pub(super) fn burst(&self) -> usize {
        1 << (self.arbitration & 0b111)
    }

    pub(super) fn write_cache(&self) -> bool {
        self.write_cache != 0
    }

    pub(super) fn namespace_notices(&self) -> bool {
        self.event_config & NAMESPACE_NOTICES != 0
    }

    pub(super) fn critical_warning(&self) -> u8 {
        let [over, under] = self.temperature;
        if TEMPERATURE >= over || TEMPERATURE <= under { Smart::WARNING_TEMPERATURE } else { 0 }
    }

    /// The warnings that are both present and to be reported as events.
    fn alarms(&self) -> u8 {
        self.critical_warning() & self.event_config as u8
    }

    /// The value of the feature that a Get Features names.
    fn value(&self, command: &Command, engine: &VolumeEngine) -> Result<u32, Status> {
        let dword = command.cdw11;
        Ok(match Feature(command.cdw10 as u8) {
            Feature::ARBITRATION => self.arbitration,
            Feature::POWER_MANAGEMENT => self.power,
            Feature::TEMPERATURE_THRESHOLD => {
                dword & 0x3f_0000 | u32::from(self.temperature[threshold(dword, &[0])?])
            }
            Feature::ERROR_RECOVERY => {
                self.recovery_time[engine.nsid(command.nsid)?.index()].into()
            }
            Feature::VOLATILE_WRITE_CACHE => self.write_cache,
            Feature::NUMBER_OF_QUEUES => ALL_QUEUES,
            Feature::INTERRUPT_COALESCING => self.coalescing,
            Feature::INTERRUPT_VECTOR_CONFIG => {
                u32::from(self.coalescing_disabled[vector(dword)?]) << 16 | dword & 0xffff
            }
            Feature::WRITE_ATOMICITY => self.atomicity,
            Feature::ASYNC_EVENT_CONFIG => self.event_config,
            _ => return Err(Status::INVALID_FIELD),
        })
    }
}

/// Which threshold a dword names, if its sensor is one of `sensors`.
fn threshold(dword: u32, sensors: &[u32]) -> Result<usize, Status> {
    let which = dword >> 20 & 0b11;
    let valid = which < 2 && sensors.contains(&(dword >> 16 & 0xf));
    valid.then_some(which as usize).ok_or(Status::INVALID_FIELD)
}

fn vector(dword: u32) -> Result<usize, Status> {
    Some(usize::from(dword as u16)).filter(|&vector| vector < QUEUES).ok_or(Status::INVALID_FIELD)
}

impl Features {
    /// Get Features. Returns dword 0 of the completion.
    pub(super) fn get(&self, command: &Command, engine: &VolumeEngine) -> Result<u32, Status> {
        let dword = FeatureDword::from(command.cdw10);
        let current = self.value(command, engine);
        match Select(dword.select()) {
            Select::CURRENT => current,
            Select::DEFAULT | Select::SAVED => Self::new().value(command, engine),
            Select::CAPABILITIES if Feature(dword.fid()) == Feature::ERROR_RECOVERY => {
                Ok(Feature::CHANGEABLE | Feature::PER_NAMESPACE)
            }
            Select::CAPABILITIES => current.map(|_| Feature::CHANGEABLE),
            _ => Err(Status::INVALID_FIELD),
        }
    }

    /// Set Features. Returns dword 0 of the completion, and raises an event in `events` if the
    /// change sets off a temperature alarm.
    pub(super) fn set(
        &mut self,
        command: &Command,
        has_io_queues: bool,
        events: &mut Events,
        engine: &VolumeEngine,
    ) -> Result<u32, Status> {
        const ALL_SENSORS: u32 = 0xf;
        const UNWRITTEN_BLOCK_ERRORS: u32 = 1 << 16;
        let (selector, dword) = (FeatureDword::from(command.cdw10), command.cdw11);
        let feature = Feature(selector.fid());
        if selector.save() {
            return Err(Status::FEATURE_NOT_SAVEABLE);
        }
        if feature != Feature::ERROR_RECOVERY && !matches!(command.nsid, 0 | NSID_ALL) {
            engine.nsid(command.nsid)?;
            return Err(Status::FEATURE_NOT_NAMESPACE_SPECIFIC);
        }
        let alarms = self.alarms();
        match feature {
            Feature::ARBITRATION => self.arbitration = dword & 0xffff_ff07,
            // There is one power state.
            Feature::POWER_MANAGEMENT if dword & 0x1f == 0 => self.power = dword & 0xff,
            Feature::TEMPERATURE_THRESHOLD => {
                self.temperature[threshold(dword, &[0, ALL_SENSORS])?] = dword as u16;
            }
            Feature::ERROR_RECOVERY if dword & UNWRITTEN_BLOCK_ERRORS == 0 => match command.nsid {
                NSID_ALL => self.recovery_time.fill(dword as u16),
                nsid => self.recovery_time[engine.nsid(nsid)?.index()] = dword as u16,
            },
            Feature::VOLATILE_WRITE_CACHE => self.write_cache = dword & 1,
            Feature::NUMBER_OF_QUEUES if has_io_queues => {
                return Err(Status::COMMAND_SEQUENCE_ERROR);
            }
            Feature::NUMBER_OF_QUEUES if dword as u16 != u16::MAX && dword >> 16 != 0xffff => {
                return Ok(ALL_QUEUES);
            }
            Feature::INTERRUPT_COALESCING => self.coalescing = dword & 0xffff,
            Feature::INTERRUPT_VECTOR_CONFIG => {
                self.coalescing_disabled[vector(dword)?] = (dword >> 16 & 1) as u8;
            }
            Feature::WRITE_ATOMICITY => self.atomicity = dword & 1,
            Feature::ASYNC_EVENT_CONFIG => self.event_config = dword & (0xff | NAMESPACE_NOTICES),
            _ => return Err(Status::INVALID_FIELD),
        }
        if self.alarms() & !alarms != 0 {
            events.raise(Event::TEMPERATURE);
        }
        Ok(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::assert_layout;

    #[test]
    fn the_layout_is_the_one_that_earlier_workers_left() {
        assert_layout!(Features, 624, {
            arbitration: 0, power: 4, write_cache: 8, coalescing: 12, atomicity: 16,
            event_config: 20, temperature: 24, recovery_time: 28, coalescing_disabled: 540,
        });
    }
}
