//! Adding targets, finding them again, and the routes to them.

use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use uuid::Uuid;
use vhost_nvme_remote::discovery::{Paths, Rendezvous};
use vhost_nvme_remote::falcon::{HostCertificate, Psp};
use vhost_nvme_remote::initiator::{self, Control, FalconAccess, Host, Route, TargetUrl};
use vhost_nvme_remote::tcp::{HostOptions, TlsMode};

use super::cancellable::Cancellable;
use super::{HostFlags, Plan, Site, certificates};
use crate::cancel;
use crate::catalog::{State, TargetRecord};
use crate::sync::lock;
use crate::volume::MAX_TARGETS;

/// The setting that says where the certificates for remote Falcon targets are.
const FLEET: &str = "fleet";
/// What the names of the NVMe/TCP flags have before them, as settings.
const TCP: &str = "tcp.";

#[derive(Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Transport {
    /// NVMe over Falcon, on UDP
    #[default]
    Falcon,
    /// NVMe/TCP
    Tcp,
}

/// PSP's versions, in the order of their codes.
#[derive(Clone, Copy, Default, clap::ValueEnum, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Seal {
    /// Encrypt and authenticate
    #[default]
    Gcm,
    /// The same, with a 256-bit key
    Gcm256,
    /// Only authenticate. An encrypted volume's data stays secret, but not its addresses
    Gmac,
    /// The same, with a 256-bit key
    Gmac256,
}

/// How this run reaches its targets.
#[derive(Default)]
pub struct Reach {
    /// For the directory's own.
    pub transport: Transport,
    pub seal: Seal,
    /// Where the fleet's certificates are, if not where they last were.
    pub fleet: Option<PathBuf>,
    /// What changes of how NVMe/TCP targets are reached.
    pub tcp: HostFlags,
    /// The discovery controllers, if not those of the last run.
    pub discovery: Option<Vec<Rendezvous>>,
}

/// What has been read from files, which may be pipes that can be read only once.
#[derive(Default)]
pub(super) struct Credentials {
    fleet: Option<HostCertificate>,
    pub(super) own: Option<HostCertificate>,
    tcp: Option<HostOptions>,
}

impl Site {
    /// The NVMe/TCP flags of this run, over those of earlier ones.
    fn tcp_flags(&self) -> Result<HostFlags> {
        HostFlags::from_settings(&self.reach.tcp.merge(self.settings.settings(TCP)?)?)
    }

    pub(super) fn tcp_options(&self) -> Result<HostOptions> {
        let mut known = lock(&self.credentials);
        let options = known.tcp.take().map_or_else(|| self.tcp_flags()?.load(), Ok)?;
        Ok(known.tcp.insert(options).clone())
    }

    pub(super) fn fleet_dir(&self) -> Result<Option<PathBuf>> {
        Ok(self.reach.fleet.clone().or(self.stored_path(FLEET)?))
    }

    fn route_to(&self, url: &TargetUrl, own: bool, namespace: Uuid, host: Host) -> Result<Route> {
        let (mut falcon, mut tcp) = (None, HostOptions::default());
        match (url, own) {
            (TargetUrl::Tcp { .. }, true) => tcp = self.tcp_flags()?.for_own(),
            (TargetUrl::Tcp { .. }, false) => tcp = self.tcp_options()?,
            (_, true) => {
                falcon = Some(
                    lock(&self.credentials).own.clone().context("its own targets are stopped")?,
                );
            }
            (_, false) => {
                let mut known = lock(&self.credentials);
                let read = || {
                    certificates::host(&self.fleet_dir()?.ok_or(initiator::Error::NoCertificate)?)
                };
                falcon = Some(known.fleet.take().map_or_else(read, Ok)?);
                known.fleet.clone_from(&falcon);
            }
        }
        let discovered = if own {
            None
        } else if !namespace.is_nil() {
            self.discovered_paths(url, namespace)?
        } else if tcp.security.tls == TlsMode::Permitted {
            // A probe asks who is at one address, so it must not be led to another.
            self.discovered_paths(url, namespace)?.map(Paths::without_addresses)
        } else {
            None
        };
        let psp = Psp::ALL[self.reach.seal as usize];
        let falcon = falcon.map(|certificate| FalconAccess { certificate, psp });
        Ok(Route { url: url.clone(), host, namespace, falcon, tcp, discovered })
    }

    pub fn route(&self, target: &TargetRecord, host: Host) -> Result<Route> {
        let route = self.route_to(&target.url, target.own, target.namespace, host);
        route.with_context(|| format!("target {}", target.url))
    }

    /// Begins an association with a target, under the host identifier `id`.
    pub fn control(&self, target: &TargetRecord, id: Uuid) -> Result<Box<dyn Control>> {
        ensure!(!target.lost, "it has been removed as lost");
        let route = self.route_to(&target.url, target.own, target.namespace, self.identity(id))?;
        let control = Cancellable::connect(route)?;
        control.info().check_format(target.format())?;
        Ok(control)
    }

    /// How messages refer to a target.
    pub fn target_name(&self, index: usize, target: &TargetRecord) -> String {
        match (target.own, self.memory) {
            (true, true) => format!("{index} in memory"),
            (true, false) => format!("{:?}", self.own_dir(index)),
            (false, _) => target.url.to_string(),
        }
    }

    /// `url` with the NQN that it may lack.
    fn full_url(&self, url: &TargetUrl) -> Result<TargetUrl> {
        if !url.lacks_nqn() {
            return Ok(url.clone());
        }
        let (host, tcp) = (self.identity(Uuid::new_v4()), self.tcp_options()?);
        let (url, namespace) = (url.clone(), Uuid::nil());
        let route = Route { url, host, namespace, falcon: None, tcp, discovered: None };
        Ok(cancel::blocking(move || route.full_url())??)
    }

    /// Asks who is at `url`.
    pub(super) fn probe(&self, url: &TargetUrl, own: bool) -> Result<TargetRecord> {
        let url = &self.full_url(url).with_context(|| format!("target {url}"))?;
        let ask = || {
            let route = self.route_to(url, own, Uuid::nil(), self.identity(Uuid::new_v4()))?;
            let is_falcon = route.falcon.is_some();
            let mut control = Cancellable::connect(route)?;
            if is_falcon {
                // That probes the path.
                control.open()?;
            }
            anyhow::Ok(control.info())
        };
        let info = ask().with_context(|| format!("target {url}"))?;
        Ok(TargetRecord {
            namespace: info.id,
            own,
            native: info.is_native(),
            url: url.clone(),
            block_size: info.block_size,
            metadata: info.metadata,
            blocks: info.blocks,
            draining: false,
            lost: false,
            label_block: info.blocks.saturating_sub(1),
            label_covered: false,
        })
    }

    /// Adds the targets at `urls`, all or none, and notes the new addresses of those it knows.
    /// Unless `overwrite` is set, a new one must hold nothing of value. Nothing is written to
    /// them unless they could hold the volume of `plan`.
    pub fn add_targets(
        &self,
        urls: &[TargetUrl],
        block_size: Option<u32>,
        overwrite: bool,
        plan: Option<Plan>,
    ) -> Result<()> {
        ensure!(urls.len() <= MAX_TARGETS, "a catalog can have at most {MAX_TARGETS} targets");
        let (state, mut found) = (self.catalog.refresh()?, Vec::<TargetRecord>::new());
        let is_new = |target: &TargetRecord| place_of(&state, target).is_none();
        for url in urls {
            let target = self.probe(url, false)?;
            if let Some(twin) = found.iter().find(|other| other.namespace == target.namespace) {
                bail!(
                    "{} and {url} are the same target; name each once, with a comma between its \
                     addresses",
                    twin.url
                );
            }
            if is_new(&target) {
                check_match(&target, state.targets.values().chain(&found), block_size)?;
            }
            if is_new(&target) && !overwrite {
                self.check_vacant(&target).with_context(|| format!("target {url}"))?;
            }
            found.push(target);
        }
        let mut trial = State::clone(&state);
        found.iter().try_for_each(|target| record(&mut trial, target))?;
        plan.map_or(Ok(()), |plan| plan.rehearse(&mut trial))?;
        for target in found.iter().filter(|target| !target.native && is_new(target)) {
            cancel::check()?;
            self.label(target)
                .with_context(|| format!("cannot clear space on target {}", target.url))?;
        }
        cancel::check()?;
        self.catalog.change(|state| {
            for target in &found {
                record(state, target)?;
                take_back(state, target);
            }
            Ok(())
        })
    }

    /// Notes which of the catalog's targets are at `urls` now, and returns the URLs of others. No
    /// target at an address that is known need be up.
    pub fn find_targets(&self, urls: &[TargetUrl]) -> Result<Vec<TargetUrl>> {
        let (state, mut moved, mut others) = (self.catalog.cached(), Vec::new(), Vec::new());
        for url in urls {
            // Targets may have swapped addresses, so even a known one is asked who is there.
            let known = state.targets.values().any(|target| url.stands_for(&target.url));
            // So is one whose NQN is left out, since that may have changed.
            if known && state.targets.len() == 1 && !url.lacks_nqn() {
                continue;
            }
            match self.probe(url, false) {
                Ok(target) if place_of(&state, &target).is_some() => moved.push(target),
                _ if known => {}
                found => others.push(found?.url),
            }
        }
        self.catalog.change(|state| moved.iter().try_for_each(|target| record(state, target)))?;
        Ok(others)
    }

    /// Checks that this run's NVMe/TCP keys are of use for a target, either known or at `urls`.
    pub fn check_tcp_flags(&self, urls: &[TargetUrl]) -> Result<()> {
        let state = self.catalog.cached();
        let mut remote = state.targets.values().filter(|it| !it.own).map(|it| &it.url).chain(urls);
        ensure!(
            !self.reach.tcp.security.protect()
                || remote.any(|it| matches!(it, TargetUrl::Tcp { .. }))
                || self.uses_discovery()?,
            "TLS and DH-HMAC-CHAP are for targets at tcp:// URLs; give one with --target, or drop \
             those flags"
        );
        Ok(())
    }

    /// Checks that there is a route to every target, and remembers how for later runs.
    pub fn remember_reach(&self) -> Result<()> {
        let state = self.catalog.cached();
        for target in state.targets.values() {
            self.route(target, self.identity(Uuid::nil()))?;
        }
        self.remember_discovery()?;
        if let Some(given) = &self.reach.fleet {
            certificates::host(given)?;
            self.settings.set_setting(FLEET, Some(self.lasting_path(given)?.into()))?;
        }
        self.settings.set_settings(TCP, &self.reach.tcp.merge(self.settings.settings(TCP)?)?)
    }
}

fn place_of(state: &State, target: &TargetRecord) -> Option<usize> {
    state.targets.iter().find(|(_, known)| known.namespace == target.namespace).map(|it| *it.0)
}

/// Undoes the loss of a target that has turned up again. Every write to it has failed meanwhile.
pub(super) fn take_back(state: &mut State, target: &TargetRecord) {
    let known = state.targets.values_mut().find(|it| it.namespace == target.namespace);
    if let Some(known) = known.filter(|known| known.lost) {
        (known.lost, known.draining) = (false, false);
    }
}

/// Adds a target to the catalog, or notes its address.
pub(super) fn record(state: &mut State, target: &TargetRecord) -> Result<()> {
    if let Some(known) = state.targets.values_mut().find(|it| it.namespace == target.namespace) {
        let (expected, found) = (known.format(), target.format());
        if found != expected {
            let error = initiator::Error::Reformatted { expected, found };
            return Err(error).context(format!("target {}", target.url));
        }
        (known.url, known.own, known.blocks) = (target.url.clone(), target.own, target.blocks);
        return Ok(());
    }
    check_match(target, state.targets.values(), None)?;
    // A place is used again as late as can be, since a VMM may keep a note about its last target.
    let next = state.targets.keys().next_back().map_or(0, |last| last + 1);
    let free = (next..MAX_TARGETS).chain(0..next).filter(|it| !state.targets.contains_key(it));
    // So may a volume that was drained from it, and that note must not pass for this target's.
    let is_noted =
        |index: &usize| state.volumes.values().any(|it| it.moved_from.contains_key(index));
    let free = free.min_by_key(is_noted);
    let free = free.with_context(|| format!("a catalog can have at most {MAX_TARGETS} targets"))?;
    for volume in state.volumes.values_mut() {
        volume.moved_from.remove(&free);
    }
    state.targets.insert(free, target.clone());
    Ok(())
}

/// Checks that a target can share volumes with others.
fn check_match<'a>(
    target: &TargetRecord,
    mut others: impl Iterator<Item = &'a TargetRecord>,
    block_size: Option<u32>,
) -> Result<()> {
    let url = &target.url;
    if let Some(wanted) = block_size.filter(|&wanted| wanted != target.block_size) {
        bail!(
            "target {url} has blocks of {} bytes, not {wanted}; drop --block-size, or make the \
             target with the same",
            target.block_size
        );
    }
    others.find(|other| other.format() != target.format()).map_or(Ok(()), |other| {
        bail!(
            "targets {} and {url} differ; make both with the same --block-size and --metadata",
            other.url
        )
    })
}
