//! A controller's properties, which on a fabric take the place of PCIe's registers.

use vhost_nvme_spec::fabrics::{Kind, Property};
use vhost_nvme_spec::registers::{Cap, Cc, Csts, Register};
use vhost_nvme_spec::{Command, Status};

/// The bits of a command's attributes that give the property's size, and their two values.
const SIZE: u8 = 7;
const FOUR_BYTES: u8 = 0;
const EIGHT_BYTES: u8 = 1;

/// How long a host is to wait for the controller to become ready, in units of 500 ms.
const READY_TIMEOUT: u8 = 30;

/// CAP, VS, CC and CSTS. The host writes CC, and the controller answers by changing CSTS.
pub struct Properties {
    capabilities: Cap,
    version: u32,
    configuration: Cc,
    /// CSTS.
    pub status: Csts,
}

/// What a Property Get or a Property Set did.
pub enum PropertyAccess {
    /// It read this value.
    Read(u64),
    /// It wrote CC. The controller is to act on that, and update [`Properties::status`].
    Configured {
        /// What CC was.
        old: Cc,
        /// What it is now.
        new: Cc,
    },
}

impl Properties {
    /// Those of a controller that is disabled, and whose queues may have `queue_entries` entries.
    pub fn new(version: u32, queue_entries: u16) -> Self {
        let capabilities = Cap::new()
            .with_mqes_z(queue_entries - 1)
            .with_cqr(true)
            .with_timeout(READY_TIMEOUT)
            .with_css_nvm(true);
        Self { capabilities, version, configuration: Cc::new(), status: Csts::new() }
    }

    /// Enables the controller and makes it ready, for a transport that has no properties.
    pub fn enable(&mut self) {
        self.configuration = Cc::new().with_en(true);
        self.status = Csts::new().with_rdy(true);
    }

    /// Whether the controller takes commands other than fabrics commands.
    pub fn is_ready(&self) -> bool {
        self.status.rdy()
    }

    /// Executes a fabrics command of a connected admin queue, where only Property Get and Property
    /// Set are valid. The transport has dealt with authentication.
    pub fn execute(&mut self, command: &Command) -> Result<PropertyAccess, Status> {
        let Property { kind, offset, attrib, value, .. } = zerocopy::transmute!(*command);
        match (kind, offset, attrib & SIZE) {
            (Kind::PROPERTY_GET, _, size) => self.read(offset, size).map(PropertyAccess::Read),
            (Kind::PROPERTY_SET, Register::CC, FOUR_BYTES) => {
                let new = Cc::from_bits(value as u32);
                let old = std::mem::replace(&mut self.configuration, new);
                Ok(PropertyAccess::Configured { old, new })
            }
            (Kind::PROPERTY_SET, ..) => Err(Status::INVALID_FIELD),
            (Kind::CONNECT, ..) => Err(Status::COMMAND_SEQUENCE_ERROR),
            _ => Err(Status::INVALID_OPCODE),
        }
    }

    fn read(&self, offset: Register, size: u8) -> Result<u64, Status> {
        match (offset, size) {
            (Register::CAP, EIGHT_BYTES) => Ok(self.capabilities.into_bits()),
            (Register::VS, FOUR_BYTES) => Ok(self.version.into()),
            (Register::CC, FOUR_BYTES) => Ok(self.configuration.into_bits().into()),
            (Register::CSTS, FOUR_BYTES) => Ok(self.status.into_bits().into()),
            _ => Err(Status::INVALID_FIELD),
        }
    }
}
