//! A host's side of a discovery controller. Everything here blocks.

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

const CHANGE_NOTICE: u32 = 1 << 31;
/// How often a log is read if its controller has no events, and the least time between two reads.
const POLL_INTERVAL: Duration = Duration::from_secs(10);
const MIN_READ_INTERVAL: Duration = Duration::from_millis(50);
/// How often a log may change under its reader before that is an error.
const ATTEMPTS: u32 = 20;

/// Who connects, and how.
#[derive(Clone, Debug)]
pub(crate) struct ClientConfig {
    pub host: Host,
    /// Whether it is a discovery controller itself.
    pub is_controller: bool,
    pub options: HostOptions,
}

pub(crate) struct Client {
    queue: AdminQueue,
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

    /// DCTYPE.
    pub fn kind(&self) -> u8 {
        self.queue.controller.dctype
    }

    /// The connection's ADRFAM.
    pub fn family(&self) -> u8 {
        fields::family(self.queue.address.ip())
    }

    /// The address of ours that the controller sees.
    pub fn local_ip(&self) -> IpAddr {
        self.queue.local
    }

    /// The controller's.
    pub fn address(&self) -> SocketAddr {
        self.queue.address
    }

    /// Where this machine finds what an entry of the controller's names. A link-local address is
    /// taken to be on the same link as the controller.
    pub fn locate(&self, entry: &Entry) -> Option<SocketAddr> {
        Some(address::on_link(entry.address()?, self.queue.link))
    }

    pub fn is_central(&self) -> bool {
        self.kind() == Controller::DCTYPE_CENTRAL
    }

    /// The controller's name, if it has one of its own.
    pub fn unique_name(&self) -> Option<&str> {
        let name = entry::nqn(&self.queue.controller.subnqn);
        name.filter(|&name| name.starts_with("nqn.") && name != vhost_nvme_spec::discovery::NQN)
    }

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

    /// Those of the Discovery log's options that the controller has, of `wanted` and EXTDLPE.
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

    /// The whole Discovery log, as it was at one moment.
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

    /// Hands over the log now and after each change, until the duty ends.
    pub fn follow(
        &mut self,
        wanted: u8,
        context: &mut TaskContext,
        mut take: impl FnMut(&Self, Vec<Entry>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let (options, events) =
            (self.options(wanted)?, self.queue.controller.oaes & CHANGE_NOTICE != 0);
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
