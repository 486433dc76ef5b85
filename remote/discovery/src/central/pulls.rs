//! Pull registration: a thread for each direct controller, which follows its log.

use std::collections::{HashMap, HashSet};
use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use vhost_nvme_spec::discovery::{Entry as Wire, option};
use vhost_nvme_transport::Error;
use vhost_nvme_transport::tcp::TlsMode;

use super::Post;
use crate::client::{Caller, Client};
use crate::controller::Controller;
use crate::entry::Entry;
use crate::registry::{Entity, Holder};
use crate::task::{Duty, Task};

const MAX_SOURCES: u64 = 1024;
/// The most sources that have asked but have yet to be read, and how long each is tried.
const MAX_ON_TRIAL: usize = 64;
const TRIAL: Duration = Duration::from_secs(30);
/// A target admits us only once it has our name, from the answer to its kickstart.
const HEAD_START: Duration = Duration::from_millis(50);

pub(super) struct Pulls {
    caller: Caller,
    post: Post,
    most: usize,
    sources: HashMap<SocketAddr, Task>,
    on_trial: HashMap<SocketAddr, Instant>,
    /// Those that the operator named.
    configured: HashSet<SocketAddr>,
}

impl Pulls {
    pub fn new(caller: Caller, post: Post, descriptors: u64) -> Self {
        let (sources, on_trial, configured) = Default::default();
        Self {
            caller,
            post,
            most: descriptors.min(MAX_SOURCES) as usize,
            sources,
            on_trial,
            configured,
        }
    }

    /// Whether those who push must prove that they have a key.
    fn has_keys(&self) -> bool {
        let security = &self.caller.options.security;
        security.tls == TlsMode::Required || !security.host_keys.is_empty()
    }

    /// Why requests are refused, if a pull would let in those whom a push keeps out.
    fn ban(&self) -> Option<&'static str> {
        let security = &self.caller.options.security;
        let by_tls = security.tls == TlsMode::Required && !security.tls_keys.is_empty();
        let is_proven = by_tls || !security.target_keys.is_empty();
        (self.has_keys() && !is_proven).then_some(
            "a target that is pulled must prove itself; give both ends --chap-target-key-file",
        )
    }

    /// Starts on the sources of an earlier run, and on the `configured` ones.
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
        stored.chain(configured.iter().copied()).try_for_each(|address| self.start(address))?;
        controller.kickstart_ban = self.ban();
        self.take_kickstarts(controller);
        Ok(())
    }

    fn room(&self) -> usize {
        self.most
            .saturating_sub(self.sources.len())
            .min(MAX_ON_TRIAL.saturating_sub(self.on_trial.len()))
    }

    pub fn take_kickstarts(&mut self, controller: &mut Controller) {
        controller.kickstarts.drain(..).for_each(|address| self.request(address));
        controller.kickstart_room = self.room();
    }

    /// Pulls afresh from a controller that has asked for it.
    pub fn request(&mut self, address: SocketAddr) {
        let is_new = !self.sources.contains_key(&address);
        let is_recent =
            self.on_trial.get(&address).is_some_and(|since| since.elapsed() < TRIAL / 30);
        if self.ban().is_some() || is_new && self.room() == 0 || is_recent {
            return;
        }
        match self.start(address) {
            Ok(()) => drop(self.on_trial.insert(address, Instant::now())),
            Err(error) => tracing::warn!("cannot pull from {address}: {error}"),
        }
    }

    fn start(&mut self, address: SocketAddr) -> io::Result<()> {
        let (caller, post) = (self.caller.clone(), self.post.clone());
        let task = Task::spawn(format!("the target at {address}"), move |mut duty| {
            if duty.sleep(HEAD_START) {
                duty.persist(|duty| {
                    let pulled = pull(address, &caller, &post, duty);
                    // If the duty has ended, its successor speaks for the address.
                    if duty.goes_on() {
                        post.call(move |controller, _| {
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
        self.on_trial.retain(|_, since| now.duration_since(*since) < TRIAL);
        self.sources.retain(|address, _| {
            let (holder, registry) = (Holder::Pulled(*address), &controller.registry);
            registry.connected.contains(&holder)
                || registry.of_holder(&holder).next().is_some()
                || self.on_trial.contains_key(address)
                || self.configured.contains(address)
        });
    }

    /// Takes what was read at `address`, from a controller that may have a `name`.
    fn accept(
        &mut self,
        controller: &mut Controller,
        (address, name): (SocketAddr, Option<String>),
        entries: Vec<Entry>,
    ) -> Result<(), String> {
        let (id, holder) = (name.unwrap_or_else(|| address.to_string()), Holder::Pulled(address));
        if !self.sources.contains_key(&address) {
            return Err("it took too long".into());
        } else if !self.configured.contains(&address) && !controller.profile.admits(&id) {
            let flag = if id.starts_with("nqn.") { "--allow-host" } else { "--pull" };
            return Err(format!("it is not admitted; give {flag} {id:?}"));
        }
        // A target that has moved is believed, unless its name is in use or was proven by a key.
        let registry = &controller.registry;
        if let Some(old) = registry.entity(&id).filter(|old| old.holder != holder)
            && (registry.is_connected(old)
                || matches!(old.holder, Holder::Pushed(_)) && self.has_keys())
        {
            return Err(format!(
                "another has registered as {id:?}; if that one is gone, run `vhost-nvme discovery forget`"
            ));
        }
        // Whatever answered here before is gone.
        let before = registry.of_holder(&holder).next().map(|record| (*record.entity).clone());
        let replaced = before.filter(|old| old.id != id).map(|old| (old, Vec::new()));
        let entity = Entity { id, name: String::new(), holder: holder.clone() };
        for (entity, entries) in replaced.into_iter().chain([(entity, entries)]) {
            controller.set_connected(holder.clone(), true);
            controller.replace(entity, entries).map_err(|error| error.to_string())?;
        }
        self.on_trial.remove(&address);
        Ok(())
    }
}

fn pull(address: SocketAddr, caller: &Caller, post: &Post, duty: &mut Duty) -> Result<(), Error> {
    let mut client = Client::connect(&address.to_string(), caller)?;
    let name = client.unique_name().map(str::to_owned);
    if name == Some(caller.host.nqn()) {
        return Err(Error::Unsuitable("that is this controller's own address".into()));
    }
    client.follow(option::ALL_SUBSYSTEMS, duty, |_, mut entries| {
        entries
            .retain(|entry| [Wire::SUBTYPE_NVM, Wire::SUBTYPE_REFERRAL].contains(&entry.subtype));
        entries.iter_mut().for_each(|entry| entry.eflags &= !Wire::EFLAGS_NO_CDC_CONNECTIVITY);
        let source = (address, name.clone());
        let accepted =
            post.call(move |controller, pulls| pulls.accept(controller, source, entries));
        accepted.unwrap_or(Ok(())).map_err(Error::Unsuitable)
    })
}
