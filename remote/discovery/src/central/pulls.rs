//! Pull registration, in which the central controller reads a direct controller's log and registers
//! its entries. Each such controller is a *source*, and has a thread that follows its log.

use std::collections::{HashMap, HashSet};
use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use vhost_nvme_spec::discovery::{Entry as Wire, option};
use vhost_nvme_transport::Error;
use vhost_nvme_transport::tcp::TlsMode;

use super::LoopHandle;
use crate::client::{Client, ClientConfig};
use crate::controller::Controller;
use crate::entry::Entry;
use crate::registry::{Entity, Holder};
use crate::task::{Task, TaskContext};

const MAX_SOURCES: u64 = 1024;
/// The most sources that have asked to be pulled but have yet to be read.
const MAX_PENDING: usize = 64;
/// How long such a source is tried before it is given up.
const PENDING_TIMEOUT: Duration = Duration::from_secs(30);
/// The pause before the first connection to a source. A target admits this controller only once it
/// has learned its name, from the answer to its kickstart.
const START_DELAY: Duration = Duration::from_millis(50);

/// The sources that a central controller pulls from.
pub(super) struct Pulls {
    client_config: ClientConfig,
    event_loop: LoopHandle,
    max_sources: usize,
    /// The thread of each source.
    sources: HashMap<SocketAddr, Task>,
    /// The sources that have asked to be pulled and have not been read since, and when each asked.
    pending: HashMap<SocketAddr, Instant>,
    /// The sources that the operator named. They are never given up.
    configured: HashSet<SocketAddr>,
}

impl Pulls {
    /// `descriptors` is how many connections it may have open, which limits the sources.
    pub fn new(client_config: ClientConfig, event_loop: LoopHandle, descriptors: u64) -> Self {
        Self {
            client_config,
            event_loop,
            max_sources: descriptors.min(MAX_SOURCES) as usize,
            sources: HashMap::new(),
            pending: HashMap::new(),
            configured: HashSet::new(),
        }
    }

    /// Whether a target that pushes its entries must prove that it has a key.
    fn has_keys(&self) -> bool {
        let security = &self.client_config.options.security;
        security.tls == TlsMode::Required || !security.host_keys.is_empty()
    }

    /// The reason to refuse every request for a pull, if there is one. That is so if a push needs a
    /// key and a pull would not, since a pull would then let in those whom a push keeps out.
    fn refusal(&self) -> Option<&'static str> {
        let security = &self.client_config.options.security;
        let by_tls = security.tls == TlsMode::Required && !security.tls_keys.is_empty();
        let is_proven = by_tls || !security.target_keys.is_empty();
        (self.has_keys() && !is_proven).then_some(
            "a target that is pulled must prove itself; give both ends --chap-target-key-file",
        )
    }

    /// Starts to pull from the sources of an earlier run, and from the `configured` ones.
    pub fn resume(
        &mut self,
        controller: &mut Controller,
        configured: &[SocketAddr],
    ) -> io::Result<()> {
        self.configured.extend(configured);
        let stored = controller.registry.entities().filter_map(|entity| match entity.holder {
            Holder::Pulled(address) => Some(address),
            _ => None,
        });
        for address in stored.chain(configured.iter().copied()) {
            self.start(address)?;
        }
        controller.kickstart_ban = self.refusal();
        self.take_kickstarts(controller);
        Ok(())
    }

    /// How many more new sources may ask to be pulled now.
    fn room(&self) -> usize {
        self.max_sources
            .saturating_sub(self.sources.len())
            .min(MAX_PENDING.saturating_sub(self.pending.len()))
    }

    /// Acts on the kickstarts that `controller` has received, and tells it how many more to accept.
    pub fn take_kickstarts(&mut self, controller: &mut Controller) {
        for address in controller.kickstarts.drain(..) {
            self.request(address);
        }
        controller.kickstart_room = self.room();
    }

    /// Pulls afresh from a controller that has asked for it.
    pub fn request(&mut self, address: SocketAddr) {
        let is_new = !self.sources.contains_key(&address);
        let is_recent =
            self.pending.get(&address).is_some_and(|since| since.elapsed() < PENDING_TIMEOUT / 30);
        if self.refusal().is_some() || is_new && self.room() == 0 || is_recent {
            return;
        }
        match self.start(address) {
            Ok(()) => {
                self.pending.insert(address, Instant::now());
            }
            Err(error) => tracing::warn!("cannot pull from {address}: {error}"),
        }
    }

    /// Starts a thread that pulls from `address`, in place of any that does so already.
    fn start(&mut self, address: SocketAddr) -> io::Result<()> {
        let (client_config, event_loop) = (self.client_config.clone(), self.event_loop.clone());
        let task = Task::spawn(format!("the target at {address}"), move |mut context| {
            if context.sleep(START_DELAY) {
                context.retry(|context| {
                    let pulled = pull(address, &client_config, &event_loop, context);
                    // If this task has been dropped, another may have replaced it, and that one
                    // reports whether the source is connected.
                    if context.is_wanted() {
                        event_loop.call(move |controller, _| {
                            controller.set_connected(Holder::Pulled(address), false)
                        });
                    }
                    pulled
                });
            }
        });
        self.sources.insert(address, task?);
        Ok(())
    }

    /// Stops pulling an entity, unless the operator named its address.
    pub fn stop(&mut self, controller: &mut Controller, id: &str) {
        if let Some(&Entity { holder: Holder::Pulled(address), .. }) =
            controller.registry.entity(id)
            && !self.configured.contains(&address)
        {
            self.sources.remove(&address);
            controller.set_connected(Holder::Pulled(address), false);
        }
    }

    /// Gives up on sources that are out of reach and have nothing registered.
    pub fn prune(&mut self, controller: &mut Controller, now: Instant) {
        self.pending.retain(|_, since| now.duration_since(*since) < PENDING_TIMEOUT);
        self.sources.retain(|address, _| {
            let (holder, registry) = (Holder::Pulled(*address), &controller.registry);
            registry.connected.contains(&holder)
                || registry.of_holder(&holder).next().is_some()
                || self.pending.contains_key(address)
                || self.configured.contains(address)
        });
    }

    /// Registers the `entries` that were read at `address`. The source is identified by its unique
    /// `name`, or by its address if it has none.
    fn accept(
        &mut self,
        controller: &mut Controller,
        address: SocketAddr,
        name: Option<String>,
        entries: Vec<Entry>,
    ) -> Result<(), String> {
        let id = name.unwrap_or_else(|| address.to_string());
        let holder = Holder::Pulled(address);
        if !self.sources.contains_key(&address) {
            return Err("it took too long".into());
        } else if !self.configured.contains(&address) && !controller.profile.admits(&id) {
            let flag = if id.starts_with("nqn.") { "--allow-host" } else { "--pull" };
            return Err(format!("it is not admitted; give {flag} {id:?}"));
        }
        // A known name at a new address is taken to be a target that has moved, unless the name's
        // holder is still connected or proved itself with a key.
        let registry = &controller.registry;
        if let Some(old) = registry.entity(&id).filter(|old| old.holder != holder)
            && (registry.is_connected(old)
                || matches!(old.holder, Holder::Pushed(_)) && self.has_keys())
        {
            return Err(format!(
                "another has registered as {id:?}; if that one is gone, run `vhost-nvme discovery forget`"
            ));
        }
        // If another entity was pulled from this address before, it is gone, so its entries are
        // removed.
        let before = registry.of_holder(&holder).next().map(|record| (*record.entity).clone());
        let replaced = before.filter(|old| old.id != id).map(|old| (old, Vec::new()));
        let entity = Entity { id, name: String::new(), holder: holder.clone() };
        for (entity, entries) in replaced.into_iter().chain([(entity, entries)]) {
            controller.set_connected(holder.clone(), true);
            controller.replace(entity, entries).map_err(|error| error.to_string())?;
        }
        self.pending.remove(&address);
        Ok(())
    }
}

/// Connects to a source, and hands its log to the event loop now and after each change.
fn pull(
    address: SocketAddr,
    client_config: &ClientConfig,
    event_loop: &LoopHandle,
    context: &mut TaskContext,
) -> Result<(), Error> {
    let mut client = Client::connect(&address.to_string(), client_config)?;
    let name = client.unique_name().map(str::to_owned);
    if name == Some(client_config.host.nqn()) {
        return Err(Error::Unsuitable("that is this controller's own address".into()));
    }
    client.follow(option::ALL_SUBSYSTEMS, context, |_, mut entries| {
        entries
            .retain(|entry| [Wire::SUBTYPE_NVM, Wire::SUBTYPE_REFERRAL].contains(&entry.subtype));
        for entry in &mut entries {
            entry.eflags &= !Wire::EFLAGS_NO_CDC_CONNECTIVITY;
        }
        let name = name.clone();
        let accepted = event_loop
            .call(move |controller, pulls| pulls.accept(controller, address, name, entries));
        accepted.unwrap_or(Ok(())).map_err(Error::Unsuitable)
    })
}
