//! A daemon's side of discovery. It registers the host with discovery controllers, follows their
//! logs and referrals, and keeps the addresses of the daemon's targets. Those addresses stay in use
//! when a controller is lost.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use uuid::Uuid;
use vhost_nvme_spec::discovery::{Attribute, Entry as Wire, Task as Action};
use vhost_nvme_sys::sync::lock;
use vhost_nvme_transport as transport;
use vhost_nvme_transport::tcp::HostOptions;
use vhost_nvme_transport::{Host, TargetUrl, address};

use crate::client::{Client, ClientConfig};
use crate::entry::{Entry, FALCON};
use crate::mdns::Mdns;
use crate::task::{Task, TaskContext, explain};
use crate::{Error, Rendezvous, files, mdns};

const FILE: &str = "discovery.json";
/// The longest chain of referrals that is followed.
const MAX_DEPTH: usize = 8;
/// The most controllers that are followed in all.
const MAX_CONTROLLERS: usize = 64;

/// The part of the state that is saved in the directory, and so survives a restart. Its maps are
/// indexed by [`key_of`].
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Memory {
    /// The controllers that the operator named.
    controllers: Vec<Rendezvous>,
    /// The addresses that discovery last gave for each target in use.
    paths: BTreeMap<String, Vec<String>>,
    /// Those of each target's addresses whose entries require TLS, if it has any such.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    tls_required: BTreeMap<String, Vec<String>>,
}

/// An entry of a controller's log, as this host can use it.
struct Listed {
    entry: Entry,
    /// Its host and port. A link-local address has this host's interface.
    authority: String,
    /// Whether the controller is at the same IP address, which is therefore known to be in reach.
    is_at_controller: bool,
}

impl Listed {
    fn new(client: &Client, entry: Entry) -> Option<Self> {
        let address = client.locate(&entry)?;
        let is_at_controller = address.ip() == client.address().ip();
        Some(Self { entry, authority: address::authority(address), is_at_controller })
    }

    /// Whether the central controller has lost its connection to whoever registered the entry.
    fn is_disconnected(&self) -> bool {
        self.entry.eflags & Wire::EFLAGS_NO_CDC_CONNECTIVITY != 0
    }

    fn is_referral(&self) -> bool {
        (self.entry.subtype, self.entry.trtype) == (Wire::SUBTYPE_REFERRAL, Wire::TRTYPE_TCP)
    }
}

/// A discovery controller that is being followed.
#[derive(Default)]
struct Source {
    _task: Option<Task>,
    /// Its log as last read, or `None` if it has not been read yet.
    entries: Option<Vec<Listed>>,
    /// Why the last attempt to read its log failed.
    failure: Option<String>,
}

#[derive(Default)]
struct State {
    memory: Memory,
    /// The controllers that mDNS has shown, by their instances' names.
    announced: BTreeMap<String, SocketAddr>,
    /// The controllers that are being followed, by host and port.
    sources: BTreeMap<String, Source>,
    /// Whether the warning has been logged that some referrals are not followed.
    overflows: bool,
    /// Whether the [`Finder`] has been dropped, after which updates are ignored.
    stopped: bool,
}

/// What a [`Finder`] shares with its threads and its [`Paths`].
struct Shared {
    client_config: ClientConfig,
    path: PathBuf,
    /// What the file holds. It is `None`, and nothing is saved, until [`Finder::remember`] is
    /// called.
    saved: Mutex<Option<Memory>>,
    state: Mutex<State>,
    /// Is notified when `state` changes.
    changed: Condvar,
}

/// Follows some discovery controllers, on a thread for each, until it is dropped.
pub struct Finder {
    shared: Arc<Shared>,
    mdns: Option<Mdns>,
}

/// One target's addresses, as discovery last gave them.
#[derive(Clone)]
pub struct Paths {
    shared: Arc<Shared>,
    key: String,
    gives_addresses: bool,
}

impl Paths {
    /// Makes [`Paths::get`] return nothing, for a route that must keep to its URL's addresses.
    /// [`Paths::requires_tls`] still answers.
    #[must_use]
    pub fn without_addresses(self) -> Self {
        Self { gives_addresses: false, ..self }
    }

    /// The host and port of each path, the likeliest to work first.
    pub fn get(&self) -> Vec<String> {
        let state = lock(&self.shared.state);
        match state.memory.paths.get(&self.key) {
            Some(known) if self.gives_addresses => known.clone(),
            _ => Vec::new(),
        }
    }

    /// Whether the entry for `address` requires TLS. An address that has no entry may be another
    /// name for one that has, so it requires TLS if any of the target's entries does.
    pub fn requires_tls(&self, address: &str) -> bool {
        let memory = &lock(&self.shared.state).memory;
        let has_it = |list: &Vec<String>| list.iter().any(|it| it == address);
        let is_listed = memory.paths.get(&self.key).is_some_and(has_it);
        memory.tls_required.get(&self.key).is_some_and(|required| has_it(required) || !is_listed)
    }
}

impl std::fmt::Debug for Paths {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.key)
    }
}

/// The key that identifies an entry's target and transport. For Falcon it has the namespace, since
/// Falcon's URLs have no NQN.
fn key_of(entry: &Entry) -> Option<String> {
    match (entry.subtype, entry.trtype) {
        (Wire::SUBTYPE_NVM, Wire::TRTYPE_TCP) => Some(format!("tcp {}", entry.nqn)),
        (Wire::SUBTYPE_NVM, FALCON) => Some(format!("falcon {}", entry.namespace()?)),
        _ => None,
    }
}

impl State {
    /// The controllers to follow: those that were named or found by mDNS, and those to which their
    /// logs refer. Also returns whether a limit left any out.
    fn reachable(&self) -> (BTreeSet<String>, bool) {
        let named = self.memory.controllers.iter().filter(|it| **it != Rendezvous::Mdns);
        let mut level: Vec<_> = named
            .map(ToString::to_string)
            .chain(self.announced.values().map(ToString::to_string))
            .collect();
        let (mut reached, mut overflows) = (BTreeSet::new(), false);
        for depth in 0..=MAX_DEPTH + 1 {
            for authority in std::mem::take(&mut level) {
                if reached.contains(&authority) {
                    continue;
                } else if depth > MAX_DEPTH || reached.len() == MAX_CONTROLLERS {
                    overflows = true;
                    continue;
                }
                if let Some(Source { entries: Some(entries), .. }) = self.sources.get(&authority) {
                    let referrals = entries.iter().filter(|it| it.is_referral());
                    level.extend(referrals.map(|it| it.authority.clone()));
                }
                reached.insert(authority);
            }
        }
        (reached, overflows)
    }

    /// The entries of every log.
    fn listed(&self) -> impl Iterator<Item = &Listed> {
        self.sources.values().flat_map(|source| source.entries.iter().flatten())
    }

    /// The entries of each target that is listed, one for each address.
    fn targets(&self) -> BTreeMap<String, Vec<&Listed>> {
        let mut targets = BTreeMap::<_, Vec<_>>::new();
        for listed in self.listed() {
            if let Some(key) = key_of(&listed.entry) {
                targets.entry(key).or_default().push(listed);
            }
        }
        for entries in targets.values_mut() {
            let mut seen = BTreeSet::new();
            // Sort the addresses that are known to be in reach first, so that truncating keeps
            // them.
            entries.sort_by_key(|it| (it.is_disconnected(), !it.is_at_controller, it.entry.portid));
            entries.retain(|it| seen.insert(&it.authority));
            entries.truncate(TargetUrl::MAX_PATHS);
            entries.sort_by_key(|it| (it.is_disconnected(), it.entry.portid));
        }
        targets
    }

    /// Updates the addresses of the targets in use from the logs. A target that no log lists keeps
    /// its last addresses.
    fn update_paths(&mut self) {
        let targets = self.targets();
        let mut memory = self.memory.clone();
        for (key, known) in &mut memory.paths {
            let Some(entries) = targets.get(key) else { continue };
            let found = addresses(entries);
            if !known.is_empty() && BTreeSet::from_iter(&found) != BTreeSet::from_iter(&*known) {
                tracing::info!("discovery now has {key:?} at {}", found.join(", "));
            }
            *known = found;
            let mut secured = entries.clone();
            secured.retain(|it| it.entry.requires_tls());
            if secured.is_empty() {
                memory.tls_required.remove(key);
            } else {
                memory.tls_required.insert(key.clone(), addresses(&secured));
            }
        }
        self.memory = memory;
    }

    /// Whether a referral to the controller at `authority` requires TLS.
    fn referral_requires_tls(&self, authority: &str) -> bool {
        self.listed()
            .any(|it| it.is_referral() && it.authority == authority && it.entry.requires_tls())
    }

    /// Whether every controller has been read, or has failed.
    fn has_heard_from_all(&self) -> bool {
        !self.sources.is_empty()
            && self.sources.values().all(|it| it.entries.is_some() || it.failure.is_some())
    }
}

fn addresses(entries: &[&Listed]) -> Vec<String> {
    entries.iter().map(|it| it.authority.clone()).collect()
}

impl Shared {
    /// Applies `change` to the state. Then starts and stops threads to match, and saves the file.
    fn update(self: &Arc<Self>, change: impl FnOnce(&mut State)) {
        let mut state = lock(&self.state);
        if state.stopped {
            return;
        }
        change(&mut state);
        let (reachable, overflows) = state.reachable();
        if overflows && !state.overflows {
            state.overflows = true;
            tracing::warn!(
                "some referrals are not followed: they lead over 8 deep, or to over 64 controllers"
            );
        }
        state.sources.retain(|authority, _| reachable.contains(authority));
        for authority in reachable {
            state.sources.entry(authority).or_insert_with_key(|authority| {
                match self.watch(authority.clone()) {
                    Ok(task) => Source { _task: Some(task), ..Source::default() },
                    Err(error) => Source { failure: Some(error.to_string()), ..Source::default() },
                }
            });
        }
        state.update_paths();
        drop(state);
        if let Err(error) = self.save() {
            tracing::warn!("{error}");
        }
        self.changed.notify_all();
    }

    /// Saves the [`Memory`] if it has changed. The state is not locked during the write, so dialers
    /// do not wait for it.
    fn save(&self) -> Result<(), Error> {
        let Some(saved) = &mut *lock(&self.saved) else { return Ok(()) };
        let memory = lock(&self.state).memory.clone();
        if memory != *saved {
            files::save(&self.path, &memory)?;
            *saved = memory;
        }
        Ok(())
    }

    /// Starts a thread that follows the controller at `authority`.
    fn watch(self: &Arc<Self>, authority: String) -> std::io::Result<Task> {
        let shared = self.clone();
        Task::spawn(format!("discovery controller {authority}"), move |mut context| {
            context.retry(|context| {
                shared.follow(&authority, context).inspect_err(|error| {
                    let mut state = lock(&shared.state);
                    if let Some(source) = state.sources.get_mut(&authority) {
                        source.failure = Some(explain(error));
                    }
                    shared.changed.notify_all();
                })
            });
        })
    }

    /// Connects to a controller, registers this host there, and copies each version of its log into
    /// the state.
    fn follow(
        self: &Arc<Self>,
        authority: &str,
        context: &mut TaskContext,
    ) -> Result<(), transport::Error> {
        let mut client_config = self.client_config.clone();
        if lock(&self.state).referral_requires_tls(authority) {
            client_config.options.insist_on_tls();
        }
        let mut client = Client::connect(authority, &client_config)?;
        if client.kind() != 0 {
            // Its address is left for the controller to fill in.
            let entry = Entry {
                trtype: Wire::TRTYPE_TCP,
                adrfam: client.family(),
                nqn: self.client_config.host.nqn(),
                attributes: vec![(
                    Attribute::HOST_IDENTIFIER,
                    self.client_config.host.id.as_bytes().to_vec(),
                )],
                ..Entry::default()
            };
            match client.manage(Action::REGISTER, &[&entry]) {
                // A host that is not registered can still read the log.
                Err(
                    error @ (transport::Error::Refused { .. } | transport::Error::Unsuitable(_)),
                ) => {
                    tracing::info!(
                        "this host is not registered with {authority}: {}",
                        explain(&error)
                    );
                }
                other => other?,
            }
        }
        client.follow(0, context, |client, entries| {
            let entries = entries.into_iter().filter_map(|entry| Listed::new(client, entry));
            let entries = entries.collect();
            self.update(|state| {
                if let Some(source) = state.sources.get_mut(authority) {
                    source.entries = Some(entries);
                    source.failure = None;
                }
            });
            Ok(())
        })
    }
}

impl Finder {
    /// The controllers that were last named for `dir`.
    pub fn remembered(dir: &Path) -> Result<Vec<Rendezvous>, Error> {
        Ok(files::load::<Memory>(&dir.join(FILE))?.unwrap_or_default().controllers)
    }

    /// Erases what `dir` remembers of discovery, so that a daemon there no longer uses it.
    pub fn forget(dir: &Path) -> Result<(), Error> {
        if Self::remembered(dir)?.is_empty() {
            Ok(())
        } else {
            files::save(&dir.join(FILE), &Memory::default())
        }
    }

    /// Starts to follow `controllers`, beginning with the addresses that were saved in `dir`. It
    /// does not wait for any controller.
    pub fn start(
        dir: &Path,
        controllers: &[Rendezvous],
        host: Host,
        options: HostOptions,
    ) -> Result<Self, Error> {
        let path = dir.join(FILE);
        let saved: Memory = files::load(&path)?.unwrap_or_default();
        let memory = Memory { controllers: controllers.to_vec(), ..saved };
        let shared = Arc::new(Shared {
            client_config: ClientConfig { host, is_controller: false, options },
            path,
            saved: Mutex::new(None),
            state: Mutex::new(State { memory, ..State::default() }),
            changed: Condvar::new(),
        });
        let mut finder = Self { shared: shared.clone(), mdns: None };
        shared.update(|_| {});
        if controllers.contains(&Rendezvous::Mdns) {
            finder.mdns.insert(Mdns::start()?).browse(mdns::CENTRAL, move |name, resolved| {
                // A controller that withdraws its announcement is treated like one that fails: the
                // targets that it listed may well still be there.
                let Some(resolved) = resolved else { return };
                shared.update(|state| {
                    if state.announced.len() < MAX_CONTROLLERS
                        || state.announced.contains_key(&name)
                    {
                        state.announced.insert(name, resolved.address);
                    }
                });
            })?;
        }
        Ok(finder)
    }

    /// Saves the controllers and the targets' addresses in the directory, now and after each
    /// change.
    pub fn remember(&self) -> Result<(), Error> {
        let saved = files::load(&self.shared.path)?.unwrap_or_default();
        lock(&self.shared.saved).get_or_insert(saved);
        self.shared.save()
    }

    /// Waits until every controller's log has been read or has failed, but for no longer than
    /// `timeout`. Returns whether that happened.
    pub fn wait_for_controllers(&self, timeout: Duration) -> bool {
        let state = lock(&self.shared.state);
        let waited =
            self.shared.changed.wait_timeout_while(state, timeout, |it| !it.has_heard_from_all());
        let (state, _) = waited.unwrap_or_else(PoisonError::into_inner);
        state.has_heard_from_all()
    }

    /// The earlier name of [`Finder::wait_for_controllers`].
    pub fn settle(&self, timeout: Duration) -> bool {
        self.wait_for_controllers(timeout)
    }

    /// Returns a URL for each target that is listed and connected to its controller. A target that
    /// has both transports gets its Falcon URL if `falcon` is true. It is an error if there is no
    /// target, or if a named controller's log has not been read.
    pub fn targets(&self, falcon: bool) -> Result<Vec<TargetUrl>, Error> {
        let state = lock(&self.shared.state);
        let refuse = |why: String| Err(Error::Refused(why));
        let named = state.memory.controllers.iter().map(ToString::to_string);
        for (authority, source) in named.filter_map(|it| state.sources.get_key_value(&it)) {
            if source.entries.is_none() {
                let why =
                    source.failure.as_deref().unwrap_or("it does not answer; check the address");
                return refuse(format!("discovery controller {authority}: {why}"));
            }
        }
        let mut targets: Vec<_> = state.targets().into_values().collect();
        targets.retain(|entries| entries.first().is_some_and(|it| !it.is_disconnected()));
        // Only the first of a namespace's transports is kept below, and Falcon's keys sort first.
        if !falcon {
            targets.sort_by_key(|entries| entries[0].entry.trtype == FALCON);
        }
        let mut seen = BTreeSet::new();
        targets.retain(|entries| {
            entries[0].entry.namespace().is_none_or(|namespace| seen.insert(namespace))
        });
        let url = |entries: &Vec<&Listed>| match (&entries[0].entry, addresses(entries).join(",")) {
            (Entry { trtype: FALCON, .. }, authority) => {
                format!("falcon://{authority}").parse().ok()
            }
            (Entry { nqn, .. }, authority) => format!("tcp://{authority}/{nqn}").parse().ok(),
        };
        let urls: Vec<_> = targets.iter().filter_map(url).collect();
        match (urls.is_empty(), state.sources.is_empty()) {
            (false, _) => {
                let names: Vec<_> = urls.iter().map(ToString::to_string).collect();
                tracing::info!("discovery shows {}", names.join(" "));
                Ok(urls)
            }
            (_, true) => refuse(
                "mDNS shows no central controller; start one with --mdns, or give its address"
                    .into(),
            ),
            _ => refuse(format!(
                "discovery shows this host no target that is running; start targets with --register, \
                 and activate a zone that has them and host {}",
                self.shared.client_config.host.nqn()
            )),
        }
    }

    /// Starts to track the addresses of the target that was at `url` and holds `namespace`.
    pub fn track(&self, url: &TargetUrl, namespace: Uuid) -> Paths {
        let key = match url {
            TargetUrl::Falcon { .. } => format!("falcon {namespace}"),
            TargetUrl::Tcp { nqn, .. } => format!("tcp {nqn}"),
        };
        if !lock(&self.shared.state).memory.paths.contains_key(&key) {
            self.shared.update(|state| _ = state.memory.paths.entry(key.clone()).or_default());
        }
        Paths { shared: self.shared.clone(), key, gives_addresses: true }
    }
}

impl Drop for Finder {
    fn drop(&mut self) {
        let mut state = lock(&self.shared.state);
        state.stopped = true;
        state.sources.clear();
        drop(state);
        // The process may end before the thread that has just learned something has saved it.
        if let Err(error) = self.shared.save() {
            tracing::warn!("{error}");
        }
    }
}
