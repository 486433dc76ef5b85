//! The client of a discovery controller, which registers entries and reads the log. Everything here
//! blocks.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use vhost_nvme_spec::admin::{Feature, Opcode};
use vhost_nvme_spec::discovery::{Task, option};
use vhost_nvme_spec::identify::Controller;
use vhost_nvme_spec::log::Page;
use vhost_nvme_spec::{Command, Status};
use vhost_nvme_transport::extension::bare;
use vhost_nvme_transport::fabrics::{MAX_DISCOVERY_TRANSFER, fields};
use vhost_nvme_transport::tcp::HostOptions;
use vhost_nvme_transport::tcp::host::AdminQueue;
use vhost_nvme_transport::{Error, Host, address};

use crate::entry::Entry;
use crate::task::TaskContext;
use crate::{entry, page, registration};

/// The bit for Discovery Log Page Change notices, in OAES and in the event configuration.
const CHANGE_NOTICE: u32 = 1 << 31;
/// How often the log is read if its controller sends no change notices.
const POLL_INTERVAL: Duration = Duration::from_secs(10);
/// The least time between two reads of a log that is being followed.
const MIN_READ_INTERVAL: Duration = Duration::from_millis(50);
/// How often a log may change while it is being read before that is an error.
const ATTEMPTS: u32 = 20;

/// The identity and the options with which a client connects.
#[derive(Clone, Debug)]
pub(crate) struct ClientConfig {
    pub host: Host,
    /// Whether the client is itself a discovery controller.
    pub is_controller: bool,
    pub options: HostOptions,
}

/// An association with a discovery controller.
pub(crate) struct Client {
    queue: AdminQueue,
    /// The client's own NQN, under which it registers.
    nqn: String,
}

impl Client {
    pub fn connect(authority: &str, client_config: &ClientConfig) -> Result<Self, Error> {
        let queue = AdminQueue::connect(
            authority,
            client_config.host,
            client_config.is_controller,
            &client_config.options,
        )?;
        Ok(Self { queue, nqn: client_config.host.nqn() })
    }

    /// The controller's type (DCTYPE): direct, central, or 0 if it does not report one.
    pub fn kind(&self) -> u8 {
        self.queue.controller.dctype
    }

    /// The connection's address family (ADRFAM).
    pub fn family(&self) -> u8 {
        fields::family(self.queue.address.ip())
    }

    /// This end's IP address on the connection.
    pub fn local_ip(&self) -> IpAddr {
        self.queue.local
    }

    /// The controller's address.
    pub fn address(&self) -> SocketAddr {
        self.queue.address
    }

    /// The address at which this machine reaches an entry of the controller's log. A link-local
    /// address is taken to be on the same link as the controller.
    pub fn locate(&self, entry: &Entry) -> Option<SocketAddr> {
        Some(address::on_link(entry.address()?, self.queue.link))
    }

    pub fn is_central(&self) -> bool {
        self.kind() == Controller::DCTYPE_CENTRAL
    }

    /// The controller's NQN, unless it has only the well-known discovery NQN.
    pub fn unique_name(&self) -> Option<&str> {
        let name = entry::nqn(&self.queue.controller.subnqn);
        name.filter(|&name| name.starts_with("nqn.") && name != vhost_nvme_spec::discovery::NQN)
    }

    /// Registers, de-registers or updates `entries`, by a Discovery Information Management command.
    pub fn manage(&mut self, task: Task, entries: &[&Entry]) -> Result<(), Error> {
        let command = Command { cdw10: task.0.into(), ..bare(Opcode::DISCOVERY_INFORMATION) };
        let data = &mut registration::encode(&self.nqn, entries);
        self.queue.put("a registration", command, data).map_err(|error| match error {
            Error::Refused { status: Status::ACCESS_DENIED, .. } => Error::Unsuitable(
                "another has registered the same name and address; if that one is gone, remove it \
                 there with `vhost-nvme discovery forget`"
                    .into(),
            ),
            Error::Refused { status: Status::INSUFFICIENT_DISCOVERY_RESOURCES, .. } => {
                Error::Unsuitable(
                    "it has no room for a registration; raise its --max-entries".into(),
                )
            }
            other => other,
        })
    }

    fn get_log(
        &mut self,
        page: Page,
        options: u8,
        offset: u64,
        buffer: &mut [u8],
    ) -> Result<(), Error> {
        let dwords_z = (buffer.len() / 4 - 1) as u32;
        let command = Command {
            cdw10: dwords_z << 16 | u32::from(options) << 8 | u32::from(page.0),
            cdw12: offset as u32,
            ..bare(Opcode::GET_LOG_PAGE)
        };
        self.queue.get("Get Log Page", command, buffer)
    }

    /// Returns those of the `wanted` options of the Discovery log that the controller supports.
    /// Extended entries (EXTDLPE) are always wanted.
    pub fn options(&mut self, wanted: u8) -> Result<u8, Error> {
        // The options came with DCTYPE, in TP 8010. An older controller need not have the log that
        // lists them, and Ceph's closes the connection if it is asked.
        if self.kind() == 0 {
            return Ok(0);
        }
        let mut supported = [0; 1024];
        match self.get_log(Page::SUPPORTED, 0, 0, &mut supported) {
            Err(Error::Refused { .. }) => Ok(0),
            read => read.and(Ok(
                supported[4 * usize::from(Page::DISCOVERY.0) + 2] & (wanted | option::EXTENDED)
            )),
        }
    }

    /// Reads the whole Discovery log, as it was at one moment. Entries for hosts, and those without
    /// a valid address, are left out.
    pub fn read(&mut self, options: u8) -> Result<Vec<Entry>, Error> {
        let mdts = self.queue.controller.mdts;
        let piece = if (1..6).contains(&mdts) { 4096 << mdts } else { MAX_DISCOVERY_TRANSFER };
        for attempt in 0..ATTEMPTS {
            let get =
                |offset, buffer: &mut [u8]| self.get_log(Page::DISCOVERY, options, offset, buffer);
            if let Some(mut entries) = page::read_whole(piece, get)? {
                entries.retain_mut(|entry| {
                    !entry.is_host() && entry.normalize_address(self.queue.address.ip())
                });
                return Ok(entries);
            }
            std::thread::sleep(MIN_READ_INTERVAL * attempt / 4);
        }
        Err(Error::Unsuitable("its log changes faster than it can be read".into()))
    }

    /// Keeps the association alive for about half a second.
    pub fn idle(&mut self) -> Result<(), Error> {
        self.queue.idle(false).map(drop)
    }

    /// Calls `take` with the log, now and after each change, until the task is dropped. `wanted` is
    /// as for [`Self::options`].
    pub fn follow(
        &mut self,
        wanted: u8,
        context: &mut TaskContext,
        mut take: impl FnMut(&Self, Vec<Entry>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let options = self.options(wanted)?;
        let events = self.queue.controller.oaes & CHANGE_NOTICE != 0;
        if events {
            let (cdw10, cdw11) = (Feature::ASYNC_EVENT_CONFIG.0.into(), CHANGE_NOTICE);
            self.queue
                .run("Set Features", Command { cdw10, cdw11, ..bare(Opcode::SET_FEATURES) })?;
        }
        loop {
            let entries = self.read(options)?;
            take(self, entries)?;
            context.log_recovery();
            let read = Instant::now();
            while context.is_wanted()
                && self.queue.idle(events)?.is_none()
                && (events || read.elapsed() < POLL_INTERVAL)
            {}
            if !context.sleep(MIN_READ_INTERVAL.saturating_sub(read.elapsed())) {
                return Ok(());
            }
        }
    }
}
