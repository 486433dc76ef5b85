//! A target's part in discovery: the entries that its direct controller lists, and its registration
//! with central controllers.

mod registrar;

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use uuid::Uuid;
use vhost_nvme_sys::sync::lock;
use vhost_nvme_transport::Host;
use vhost_nvme_transport::address::Machine;
use vhost_nvme_transport::tcp::{HostOptions, Security};

use self::registrar::Registrar;
use crate::client::ClientConfig;
use crate::controller::{Controller, Profile};
use crate::listing::{CommonFields, Listing, Ports};
use crate::mdns::{Mdns, ResolvedService};
use crate::task::Task;
use crate::{Error, Rendezvous, mdns};

/// How often the machine's addresses are checked for changes, if the target listens on all of them.
const SCAN_INTERVAL: Duration = Duration::from_secs(1);
/// The most central controllers that are taken from mDNS.
const MAX_CENTRALS: usize = 8;

/// How a target makes itself known.
#[derive(Clone, Debug, Default)]
pub struct Announcement {
    /// Another address for its discovery controller, which is also on each NVMe/TCP port.
    pub listen: Option<SocketAddr>,
    /// The address by which hosts reach it, if not the one that it listens on.
    pub advertise: Option<IpAddr>,
    /// The central controllers to stay registered with.
    pub register: Vec<Rendezvous>,
    /// Whether those controllers are asked to read its log, instead of being sent the entries.
    pub pull: bool,
    /// Whether it answers mDNS queries.
    pub mdns: bool,
}

/// What the target's event loop shares with its threads.
#[derive(Default)]
struct Shared {
    /// What the target lists. Each change makes a new `Arc`, so that comparing pointers detects it.
    listing: Mutex<Arc<Listing>>,
    /// The NQNs of the central controllers that may pull, the latest first.
    centrals: Arc<Mutex<Vec<String>>>,
    /// Those of `centrals` that are connected.
    pulling: Mutex<Vec<String>>,
    /// How many registrars are connected to a central controller, and so may have entries to
    /// de-register there.
    pushing: AtomicUsize,
}

impl Shared {
    fn listing(&self) -> Arc<Listing> {
        lock(&self.listing).clone()
    }

    /// Whether `listing` has been replaced.
    fn has_changed_from(&self, listing: &Arc<Listing>) -> bool {
        !Arc::ptr_eq(&lock(&self.listing), listing)
    }

    /// Updates the listing if the machine's addresses have changed.
    fn set_machine(&self, machine: Machine) {
        let mut listing = lock(&self.listing);
        if listing.machine != machine {
            *listing = Arc::new(Listing { machine, ..Listing::clone(&listing) });
        }
    }

    /// Lets the central controller `nqn` pull. If the list is full, the oldest is dropped from it.
    fn trust(&self, nqn: &str) {
        let mut centrals = lock(&self.centrals);
        centrals.retain(|known| known != nqn);
        centrals.insert(0, nqn.to_owned());
        centrals.truncate(4 * MAX_CENTRALS);
    }
}

/// A target's part in discovery: it keeps the target's own controller up to date, and the target
/// registered with central controllers.
pub struct Direct {
    common: CommonFields,
    client_config: ClientConfig,
    /// If there are any, only these hosts and the trusted central controllers may connect.
    allowed: Vec<String>,
    /// Whether hosts are admitted only on loopback addresses.
    pub closed: bool,
    shared: Arc<Shared>,
    /// The thread that watches the machine's addresses, if the listing depends on them.
    scanner: Option<Task>,
    registrars: Vec<Task>,
    mdns: Option<Mdns>,
}

impl Direct {
    /// Prepares discovery for the subsystem `nqn`, which holds `namespace`. It lists nothing until
    /// [`Direct::list`] is called.
    pub fn new(
        nqn: &str,
        namespace: Uuid,
        security: Security,
        allowed: &[String],
        closed: bool,
    ) -> Self {
        // The discovery controller needs an NQN that survives restarts. It cannot use the
        // namespace's UUID as it is, since the subsystem may be named after that.
        let name = Uuid::from_u128(namespace.as_u128() ^ 0xdd_c000);
        let common = CommonFields::new(nqn, namespace, &security);
        let options = HostOptions { security, ..HostOptions::default() };
        Self {
            common,
            client_config: ClientConfig {
                host: Host { name, id: name },
                is_controller: true,
                options,
            },
            allowed: allowed.to_vec(),
            closed,
            shared: Arc::default(),
            scanner: None,
            registrars: Vec::new(),
            mdns: None,
        }
    }

    /// The TLS and authentication that the target requires of its NVMe/TCP hosts.
    pub fn security(&self) -> &Security {
        &self.client_config.options.security
    }

    /// The address that it lists in place of those that it listens on.
    pub fn advertised(&self) -> Option<IpAddr> {
        self.shared.listing().ports.advertise
    }

    /// Makes the discovery controller for the target's NVMe/TCP server.
    pub fn controller(&self) -> Controller {
        let (nqn, admins) = (self.client_config.host.nqn(), self.shared.centrals.clone());
        Controller::new(Profile {
            nqn,
            allowed: self.allowed.clone(),
            admins,
            ..Profile::default()
        })
    }

    /// Lists these ports from now on.
    pub fn list(&mut self, ports: Ports) -> io::Result<()> {
        let follows = ports.depend_on_machine();
        let machine = if follows { Machine::look()? } else { Machine::default() };
        let listing = Listing { common: self.common.clone(), ports, machine };
        *lock(&self.shared.listing) = Arc::new(listing);
        let shared = self.shared.clone();
        let watch = || {
            Task::spawn("this machine's addresses".into(), move |mut context| {
                while context.sleep(SCAN_INTERVAL) {
                    match Machine::look() {
                        Ok(machine) => shared.set_machine(machine),
                        Err(error) => context.log_failure(error.to_string()),
                    }
                }
            })
        };
        self.scanner = follows.then(watch).transpose()?;
        Ok(())
    }

    /// Gives `controller` the present listing, and records which central controllers are connected
    /// to it to pull.
    pub fn refresh(&mut self, controller: &mut Controller) {
        controller.set_listing(self.shared.listing());
        let mut centrals = lock(&self.shared.centrals).clone();
        centrals.retain(|nqn| controller.is_connected(nqn));
        *lock(&self.shared.pulling) = centrals;
    }

    /// Lists nothing from now on. Registrars then de-register, and those who pull find an empty log.
    pub fn withdraw(&mut self) {
        self.scanner = None;
        *lock(&self.shared.listing) = Arc::default();
    }

    /// Whether a registrar is still connected and has yet to de-register.
    pub fn is_pushing(&self) -> bool {
        self.shared.pushing.load(Ordering::SeqCst) > 0
    }

    /// Starts to register with central controllers and to answer mDNS, as `announcement` says.
    /// `listeners` are the addresses of the target's own discovery controller.
    pub fn announce(
        &mut self,
        announcement: &Announcement,
        mut listeners: Vec<SocketAddr>,
    ) -> Result<(), String> {
        let &Announcement { advertise, ref register, pull, mdns, .. } = announcement;
        if listeners.is_empty() && (pull || mdns) {
            return Err(
                "--pull and --mdns need an NVMe/TCP port; add --discovery-listen ADDR".into()
            );
        }
        let first = listeners.first().copied();
        for address in &mut listeners {
            address.set_ip(advertise.unwrap_or(address.ip()));
        }
        if !register.is_empty() {
            tracing::info!("this target registers as {}", self.client_config.host.nqn());
        }
        let registrar = Registrar {
            client_config: self.client_config.clone(),
            shared: self.shared.clone(),
            namespace: self.common.namespace,
            pull_from: pull.then_some(listeners),
        };
        let browses = register.contains(&Rendezvous::Mdns);
        let start = move || {
            for central in register {
                if let Rendezvous::Address(authority) = central {
                    self.registrars.push(registrar.start(authority.clone())?);
                }
            }
            if !mdns && !browses {
                return Ok(());
            }
            let responder = self.mdns.insert(Mdns::start()?);
            if let Some(address) = first
                && (mdns || pull)
            {
                let service = if pull && browses { mdns::PULL_ME } else { mdns::ANY };
                responder.announce(service, &self.client_config.host.nqn(), address)?;
            }
            if browses { responder.browse(mdns::CENTRAL, on_mdns_event(registrar)) } else { Ok(()) }
        };
        start().map_err(|error: Error| error.to_string())
    }
}

/// Returns the callback for mDNS browsing. It registers with each central controller that announces
/// itself, or lets that controller pull.
fn on_mdns_event(registrar: Registrar) -> impl FnMut(String, Option<ResolvedService>) {
    let mut running = BTreeMap::<String, (SocketAddr, io::Result<Task>)>::new();
    move |name, resolved| match resolved {
        None => drop(running.remove(&name)),
        Some(ResolvedService { nqn, .. }) if registrar.pull_from.is_some() => {
            if let Some(nqn) = &nqn {
                registrar.shared.trust(nqn);
            }
        }
        Some(ResolvedService { address, .. }) => {
            running.retain(|known, (at, task)| *known != name || *at == address && task.is_ok());
            if running.len() < MAX_CENTRALS {
                running
                    .entry(name)
                    .or_insert_with(|| (address, registrar.start(address.to_string())));
            }
        }
    }
}
