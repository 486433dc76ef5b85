//! Finding, reading and remembering the host's certificates and NVMe/TCP keys.

use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result};
use vhost_nvme_remote::falcon::HostCertificate;
use vhost_nvme_remote::initiator;
use vhost_nvme_remote::tcp::HostOptions;
use vhost_nvme_sys::sync::lock;

use super::certificates;
use super::state_dir::StateDir;
use super::tcp_flags::HostFlags;

/// The setting that says where the certificates for remote Falcon targets are.
const FLEET: &str = "fleet";

/// The prefix of the settings that hold the NVMe/TCP flags.
const TCP: &str = "tcp.";

/// What has been read from files. It is kept because a file may be a pipe, which can be read only
/// once.
#[derive(Default)]
struct Loaded {
    /// The certificate for remote Falcon targets.
    fleet: Option<HostCertificate>,
    /// The certificate for the directory's own targets.
    own: Option<HostCertificate>,
    tcp: Option<HostOptions>,
}

/// The certificates and keys with which this host proves itself to targets. What this run was given
/// takes precedence over what earlier runs remembered.
pub(super) struct Credentials {
    loaded: Mutex<Loaded>,
    fleet: Option<PathBuf>,
    tcp: HostFlags,
    dir: Arc<StateDir>,
}

impl Credentials {
    pub(super) fn new(fleet: Option<PathBuf>, tcp: HostFlags, dir: &Arc<StateDir>) -> Self {
        Self { fleet, tcp, dir: dir.clone(), loaded: Mutex::default() }
    }

    /// The NVMe/TCP flags of this run, laid over those of earlier ones.
    fn tcp_flags(&self) -> Result<HostFlags> {
        HostFlags::from_settings(&self.tcp.merge(self.dir.settings().settings(TCP)?)?)
    }

    /// The options for remote NVMe/TCP targets. The key files are read on the first call.
    pub(super) fn tcp_options(&self) -> Result<HostOptions> {
        let mut known = lock(&self.loaded);
        if let Some(options) = &known.tcp {
            return Ok(options.clone());
        }
        Ok(known.tcp.insert(self.tcp_flags()?.load()?).clone())
    }

    /// The folder with the certificates for remote Falcon targets, if one is known.
    pub(super) fn fleet_dir(&self) -> Result<Option<PathBuf>> {
        Ok(self.fleet.clone().or(self.dir.stored_path(FLEET)?))
    }

    /// The options for the directory's own targets, if they speak NVMe/TCP.
    pub(super) fn own_tcp_options(&self) -> Result<HostOptions> {
        Ok(self.tcp_flags()?.for_own())
    }

    /// Whether this run's flags ask for TLS or DH-HMAC-CHAP.
    pub(super) fn asks_for_tcp_security(&self) -> bool {
        self.tcp.security.protect()
    }

    /// The host's certificate for remote Falcon targets.
    pub(super) fn fleet_certificate(&self) -> Result<HostCertificate> {
        let mut loaded = lock(&self.loaded);
        if let Some(certificate) = &loaded.fleet {
            return Ok(certificate.clone());
        }
        let dir = self.fleet_dir()?.ok_or(initiator::Error::NoCertificate)?;
        Ok(loaded.fleet.insert(certificates::host(&dir)?).clone())
    }

    /// The host's certificate for the directory's own targets.
    pub(super) fn own_certificate(&self) -> Result<HostCertificate> {
        lock(&self.loaded).own.clone().context("its own targets are stopped")
    }

    pub(super) fn set_own_certificate(&self, certificate: HostCertificate) {
        lock(&self.loaded).own = Some(certificate);
    }

    /// Stores where this run's certificates and keys are, so that later runs need not be told.
    pub(super) fn remember(&self) -> Result<()> {
        let settings = self.dir.settings();
        if let Some(given) = &self.fleet {
            certificates::host(given)?;
            settings.set_setting(FLEET, Some(self.dir.lasting_path(given)?.into()))?;
        }
        settings.set_settings(TCP, &self.tcp.merge(settings.settings(TCP)?)?)
    }
}
