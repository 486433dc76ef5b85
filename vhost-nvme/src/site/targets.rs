//! Choosing a directory's targets, and finding them again.

use std::net::Ipv4Addr;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use uuid::Uuid;
use vhost_nvme_remote::falcon::{Fleet, HostCertificate, Psp, TargetCertificate};
use vhost_nvme_remote::initiator::{self, FalconAccess, Route, TargetUrl};
use vhost_nvme_remote::target::{self, Config, Storage};
use vhost_nvme_remote::tcp::{HostOptions, Security};

use super::{Access, HostFlags, Site, Target, certificates, create_durably};
use crate::catalog::TargetRecord;
use crate::volume::MAX_TARGETS;

const OWN_TARGETS: usize = 2;
/// They are thin, so this costs nothing.
const OWN_CAPACITY: u64 = 256 << 40;
/// Where the certificates for the directory's own targets are.
const OWN_CERTIFICATES: &str = "certificates";

#[derive(Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Transport {
    /// NVMe over Falcon, on UDP
    #[default]
    Falcon,
    /// NVMe/TCP
    Tcp,
}

/// How this run reaches its targets.
#[derive(Default)]
pub struct Reach {
    /// For the directory's own.
    pub transport: Transport,
    pub psp: Psp,
    /// Where the fleet's certificates are, if not where they last were.
    pub fleet: Option<PathBuf>,
    /// What changes of how NVMe/TCP targets are reached.
    pub tcp: HostFlags,
    /// Whether a new target may hold data.
    pub overwrite: bool,
}

impl Target {
    /// The bytes of data and of metadata in each block.
    pub fn format(&self) -> (u32, u32) {
        (self.record.block_size, self.record.metadata)
    }
}

impl Site {
    /// Chooses the targets for a directory's first volume: those at `urls`, or else its own.
    pub fn choose_targets(&mut self, urls: &[TargetUrl], block_size: Option<u32>) -> Result<()> {
        ensure!(urls.len() <= MAX_TARGETS, "a directory can use at most {MAX_TARGETS} targets");
        if !self.catalog.volumes()?.is_empty() {
            self.find_targets(&[])?;
            self.roll_back()?;
            self.own_targets.close()?;
        }
        let (mut targets, tcp) = (Vec::new(), self.tcp_options(urls.iter())?);
        for index in 0..if urls.is_empty() { OWN_TARGETS } else { urls.len() } {
            let target = match urls.get(index) {
                Some(url) => self.probe(url, self.access_to(url, false)?, &tcp)?,
                None => self.start_own(index, Some(OWN_CAPACITY), block_size)?,
            };
            check_match(&target, &targets, block_size)?;
            if !target.record.own && !self.reach.overwrite {
                self.check_vacant(&target).with_context(|| format!("target {}", target.name))?;
            }
            targets.push(target);
        }
        self.adopt(targets)
    }

    /// Finds the targets that the catalog names. Those at `moved` have new addresses. No other
    /// remote target need be up yet.
    pub fn find_targets(&mut self, moved: &[TargetUrl]) -> Result<()> {
        let mut targets = Vec::new();
        let stored = self.catalog.targets()?;
        let remote = stored.iter().filter(|record| !record.own).map(|record| &record.url);
        let tcp = self.tcp_options(remote.chain(moved))?;
        for (index, record) in stored.iter().cloned().enumerate() {
            targets.push(if record.own && self.access == Access::Sole {
                self.restart_own(index, &record)?
            } else {
                // One that is about to move may be leaving its certificates behind.
                let falcon = self.access_to(&record.url, record.own).unwrap_or_default();
                let tcp = if record.own { HostOptions::default() } else { tcp.clone() };
                Target { name: record.url.to_string(), record, falcon, tcp }
            });
        }
        for url in moved {
            // Targets may have swapped addresses, so even a known one is asked who is there.
            let known = stored.iter().any(|target| target.url == *url);
            let found = match self.access_to(url, false) {
                _ if known && stored.len() == 1 => continue,
                access => access.and_then(|falcon| self.probe(url, falcon, &tcp)),
            };
            if known && found.is_err() {
                continue;
            }
            let found = found?;
            match targets
                .iter_mut()
                .find(|target| target.record.namespace == found.record.namespace)
            {
                None if known => {}
                Some(target) => {
                    let (expected, format) = (target.format(), found.format());
                    if format != expected {
                        let error = initiator::Error::Reformatted { expected, found: format };
                        return Err(error).context(format!("target {url}"));
                    }
                    *target = found;
                }
                None => bail!(
                    "target {url} is not one of those that {:?} was made with; drop that \
                     --target, or choose another directory",
                    self.dir
                ),
            }
        }
        self.adopt(targets)
    }

    /// The NVMe/TCP flags of this run, over those of earlier ones.
    fn tcp_flags(&self) -> Result<HostFlags> {
        HostFlags::from_settings(&self.reach.tcp.merge(self.catalog.tcp_flags()?)?)
    }

    /// The options for those of the `remote` targets that use NVMe/TCP.
    fn tcp_options<'a>(
        &self,
        mut remote: impl Iterator<Item = &'a TargetUrl>,
    ) -> Result<HostOptions> {
        if remote.any(|url| matches!(url, TargetUrl::Tcp { .. })) {
            return self.tcp_flags()?.load();
        }
        ensure!(
            !self.reach.tcp.security.protect(),
            "TLS and DH-HMAC-CHAP are for targets at tcp:// URLs; give one with --target, or drop \
             those flags"
        );
        Ok(HostOptions::default())
    }

    /// The certificate for a target, if its URL calls for one.
    fn access_to(&self, url: &TargetUrl, own: bool) -> Result<Option<FalconAccess>> {
        let fleet =
            self.reach.fleet.clone().or(self.record.fleet.as_ref().map(|at| self.dir.join(at)));
        let dir = match url {
            TargetUrl::Tcp { .. } => return Ok(None),
            _ if own => self.dir.join(OWN_CERTIFICATES),
            _ => fleet.ok_or(initiator::Error::NoCertificate).context(format!("target {url}"))?,
        };
        Ok(Some(FalconAccess { certificate: certificates::host(&dir)?, psp: self.reach.psp }))
    }

    fn own_certificates(&self) -> Result<(HostCertificate, TargetCertificate)> {
        if self.memory {
            let Fleet { host, target } = Fleet::generate()?;
            let host = HostCertificate::from_pem(host.as_bytes())?;
            return Ok((host, TargetCertificate::from_pem(target.as_bytes())?));
        }
        let dir = self.dir.join(OWN_CERTIFICATES);
        certificates::ensure_own(&dir)?;
        Ok((certificates::host(&dir)?, certificates::target(&dir)?))
    }

    fn adopt(&mut self, mut targets: Vec<Target>) -> Result<()> {
        for target in targets.iter_mut().filter(|target| target.falcon.is_none()) {
            target.falcon = self.access_to(&target.record.url, target.record.own)?;
        }
        if let Some(given) = &self.reach.fleet {
            certificates::host(given)?;
            let (path, dir) = (std::path::absolute(given)?, std::path::absolute(&self.dir)?);
            let lasting = path.strip_prefix(dir).unwrap_or(&path);
            if self.record.fleet.as_deref() != Some(lasting) {
                self.catalog.set_fleet(lasting)?;
                self.record.fleet = Some(lasting.into());
            }
        }
        let stored = self.catalog.tcp_flags()?;
        let flags = self.reach.tcp.merge(stored.clone())?;
        if flags != stored {
            self.catalog.set_tcp_flags(&flags)?;
        }
        let records: Vec<_> = targets.iter().map(|target| target.record.clone()).collect();
        if records != self.catalog.targets()? {
            self.catalog.set_targets(&records)?;
        }
        self.targets = targets;
        Ok(())
    }

    fn own_dir(&self, index: usize) -> PathBuf {
        self.dir.join("targets").join(index.to_string())
    }

    fn restart_own(&mut self, index: usize, stored: &TargetRecord) -> Result<Target> {
        let (dir, restore) = (self.own_dir(index), "restore the directory from a backup");
        ensure!(dir.exists(), "{dir:?} held part of the volumes, and is gone; {restore}");
        let target = self.start_own(index, None, None)?;
        ensure!(target.record.namespace == stored.namespace, "{dir:?} holds other data; {restore}");
        Ok(target)
    }

    fn start_own(
        &mut self,
        index: usize,
        capacity: Option<u64>,
        block_size: Option<u32>,
    ) -> Result<Target> {
        let dir = self.own_dir(index);
        let (storage, name) = if self.memory {
            (Storage::Memory, format!("{index} in memory"))
        } else {
            create_durably(&dir).with_context(|| format!("cannot make {dir:?}"))?;
            (Storage::Files(dir.clone()), format!("{dir:?}"))
        };
        let is_falcon = self.reach.transport == Transport::Falcon;
        let (ours, its) = is_falcon.then(|| self.own_certificates()).transpose()?.unzip();
        let address = (Ipv4Addr::LOCALHOST, 0).into();
        let target = target::Target::open(Config {
            storage,
            capacity,
            block_size,
            metadata: None,
            nqn: None,
            // Other users can reach loopback, but cannot read this name from the catalog.
            allowed_hosts: vec![self.record.writer().nqn()],
            tcp: Vec::from_iter((!is_falcon).then_some(address)),
            open: false,
            security: Security::default(),
            falcon: its.map(|certificate| (address, certificate)),
        })?;
        let url = target.urls().remove(0);
        self.own_targets.start(target)?;
        let falcon = ours.map(|certificate| FalconAccess { certificate, psp: self.reach.psp });
        let target = self.probe(&url, falcon, &self.tcp_flags()?.for_own())?;
        Ok(Target { record: TargetRecord { own: true, ..target.record }, name, ..target })
    }

    fn probe(
        &self,
        url: &TargetUrl,
        falcon: Option<FalconAccess>,
        tcp: &HostOptions,
    ) -> Result<Target> {
        let host = self.record.manager();
        let route =
            Route { url: url.clone(), host, namespace: Uuid::nil(), falcon, tcp: tcp.clone() };
        let ask = || {
            let mut control = route.connect()?;
            if route.falcon.is_some() {
                // That probes the path.
                control.open()?;
            }
            Ok::<_, initiator::Error>(control.info())
        };
        let info = ask().with_context(|| format!("target {url}"))?;
        let record = TargetRecord {
            namespace: info.id,
            own: false,
            native: info.is_native(),
            url: url.clone(),
            block_size: info.block_size,
            metadata: info.metadata,
        };
        Ok(Target { record, name: url.to_string(), falcon: route.falcon, tcp: route.tcp })
    }
}

/// Checks that a target can share volumes with those chosen before it.
fn check_match(target: &Target, earlier: &[Target], block_size: Option<u32>) -> Result<()> {
    let (name, record) = (&target.name, &target.record);
    if let Some(wanted) = block_size.filter(|&wanted| wanted != record.block_size) {
        bail!(
            "target {name} has blocks of {} bytes, not {wanted}; drop --block-size, or make the \
             target with the same",
            record.block_size
        );
    }
    for other in earlier {
        ensure!(
            other.record.namespace != record.namespace,
            "{} and {name} are the same target; name each once, with a comma between its addresses",
            other.name
        );
        ensure!(
            other.format() == target.format(),
            "targets {} and {name} differ; make both with the same --block-size and --metadata",
            other.name
        );
    }
    Ok(())
}
