//! The config file of `vhost-nvme serve`. docs/vhost-nvme.toml describes every key.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Context, Result, anyhow, ensure};
use serde::de::Error;
use serde::{Deserialize, Deserializer};
use vhost_nvme_catalog::{CatalogState, Etcd, EtcdConfig};
use vhost_nvme_frontend::crew::Workers;
use vhost_nvme_remote::discovery::Rendezvous;
use vhost_nvme_remote::initiator::TargetUrl;
use vhost_nvme_remote::target::Tuning;
use vhost_nvme_sys::text;

use crate::node::{
    CatalogLocation, ConnectOptions, PspMode, StateDir, TcpConfig, Transport, certificates,
    check_key_file, check_name, is_known, key_file,
};
use crate::size::Size;

const MAX_LENGTH: u64 = 1 << 20;

/// A value that is written as a TOML string and parsed with `FromStr`, ignoring surrounding spaces.
pub struct Parsed<T>(pub T);

impl<'de, T: FromStr<Err: std::fmt::Display>> Deserialize<'de> for Parsed<T> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        String::deserialize(from)?.trim().parse().map(Self).map_err(D::Error::custom)
    }
}

/// The contents of a config file.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    pub dir: PathBuf,
    pub name: Option<Parsed<String>>,
    pub key_file: Option<PathBuf>,
    #[serde(default)]
    pub targets: Vec<Parsed<TargetUrl>>,
    #[serde(default)]
    discovery: Vec<Rendezvous>,
    certificates: Option<PathBuf>,
    pub block_size: Option<u32>,
    pub target_cache: Option<Parsed<Size>>,
    #[serde(default)]
    transport: Transport,
    #[serde(default)]
    psp: PspMode,
    #[serde(default = "default_io_timeout")]
    pub io_timeout_seconds: u32,
    #[serde(default)]
    pub poll: bool,
    #[serde(default)]
    pub workers: Workers,
    pub metrics: Option<Parsed<SocketAddr>>,
    #[serde(default)]
    tcp: TcpConfig,
    pub etcd: Option<EtcdConfig>,
    /// The config file's directory, which relative paths start from.
    #[serde(skip)]
    folder: PathBuf,
}

fn default_io_timeout() -> u32 {
    600
}

fn locate(folder: &Path, path: &Path) -> PathBuf {
    folder.join(path.to_string_lossy().trim())
}

/// Describes a TOML error. It names the line but does not quote it, since a key may have been
/// pasted there.
fn explain(text: &str, error: &toml::de::Error) -> anyhow::Error {
    let message = text::printable(&error.message().replace('\n', "; "));
    let Some(before) = error.span().and_then(|span| text.get(..span.start)) else {
        return anyhow!(message);
    };
    let number = before.matches('\n').count();
    let line = text.lines().nth(number).unwrap_or_default();
    let is_odd = |c: &char| !c.is_ascii() && !c.is_alphabetic() || c.is_control() && *c != '\t';
    let hint = line.split('#').next().unwrap_or_default().chars().find(is_odd).map(|odd| {
        format!("; the line has the character U+{:04X}, so type it again", u32::from(odd))
    });
    anyhow!("line {}: {message}{}", number + 1, hint.unwrap_or_default())
}

impl Config {
    /// Reads the file's bytes, for [`Self::parse`].
    pub fn read(path: &Path) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let read =
            File::open(path).and_then(|file| file.take(MAX_LENGTH + 1).read_to_end(&mut bytes));
        read.map(|_| bytes).with_context(|| format!("cannot read the config {path:?}"))
    }

    /// Parses and checks the bytes that were read from `path`. It changes nothing, and contacts
    /// nobody.
    pub fn parse(path: &Path, bytes: &[u8]) -> Result<Self> {
        let parse = || {
            ensure!(bytes.len() as u64 <= MAX_LENGTH, "it is over 1 MiB; name a TOML file");
            let text = text::decode(bytes).context("it is not text; save it as UTF-8")?;
            let config: Self = toml::from_str(&text).map_err(|error| explain(&text, &error))?;
            config.checked(std::path::absolute(path)?.with_file_name(""))
        };
        parse().with_context(|| format!("cannot use the config {path:?}"))
    }

    /// Resolves the paths against `folder`, and checks the values.
    fn checked(mut self, folder: PathBuf) -> Result<Self> {
        ensure!(!self.dir.to_string_lossy().trim().is_empty(), "dir is empty; name a directory");
        let mut paths =
            vec![Some(&mut self.dir), self.key_file.as_mut(), self.certificates.as_mut()];
        if let Some(EtcdConfig { ca_file, certificate_file, key_file, .. }) = &mut self.etcd {
            paths.extend([ca_file, certificate_file, key_file].map(Option::as_mut));
        }
        for path in paths.into_iter().flatten() {
            ensure!(
                !path.to_string_lossy().trim().starts_with('~'),
                "{path:?} starts with ~, which only a shell knows; write the path in full"
            );
            *path = locate(&folder, path);
        }
        self.folder = folder;
        self.name.as_ref().map_or(Ok(()), |name| check_name(&name.0))?;
        ensure!(matches!(self.block_size, None | Some(512 | 4096)), "block_size is 4096 or 512");
        ensure!(
            self.target_cache.as_ref().is_none_or(|size| size.0.0 >= Tuning::LEAST_CACHE),
            "target_cache is too small; give at least {}",
            Size(Tuning::LEAST_CACHE)
        );
        let has_falcon = self.targets.iter().any(|it| matches!(it.0, TargetUrl::Falcon { .. }));
        ensure!(
            self.certificates.is_some() || !has_falcon,
            "a Falcon target needs `certificates`: the directory that `vhost-nvme certificates` made"
        );
        ensure!(
            self.key_file.is_some() || self.etcd.is_none(),
            "hosts that share a catalog need the same key; make one with `openssl rand -hex 32`, \
             and name its file as key_file"
        );
        self.etcd.as_ref().map(Etcd::new).transpose()?;
        Ok(self)
    }

    /// Checks that the keys and certificates can be read. A daemon reads them only when it needs
    /// them.
    pub fn check_files(&self) -> Result<()> {
        self.key_file.as_deref().map(key_file::read).transpose()?;
        self.certificates.as_deref().map(certificates::host).transpose()?;
        self.connect_options().tcp.load().map(drop)
    }

    /// Checks the settings that only describe a new catalog, and so must agree with one that
    /// exists.
    pub fn check_catalog(&self, state: &CatalogState) -> Result<()> {
        let Some((stored, _)) = state.block_format() else { return Ok(()) };
        ensure!(
            self.block_size.is_none_or(|wanted| wanted == stored),
            "the catalog's targets have blocks of {stored} bytes, and that cannot change; drop \
             block_size from the config, or choose another directory"
        );
        Ok(())
    }

    /// Compares the config with what its directory holds, as a daemon does when it starts.
    pub fn check_directory(&self) -> Result<()> {
        if let Err(error) = std::fs::read_dir(&self.dir)
            && error.kind() == ErrorKind::PermissionDenied
        {
            tracing::warn!("{:?} was not compared with the config: {error}", self.dir);
            return Ok(());
        }
        let Some(state) = StateDir::inspect(&self.dir, self.catalog_location())? else {
            return Ok(());
        };
        self.check_catalog(&state)?;
        // A pipe cannot be read twice, and `check_files` has read it.
        if let Some(path) = self.key_file.as_deref().filter(|path| path.is_file()) {
            check_key_file(path, &state.keys).context("key_file is wrong")?;
        }
        for Parsed(url) in &self.targets {
            if !state.targets.is_empty() && !is_known(&state, url) {
                tracing::warn!(
                    "target {url} is used only if it is one of the catalog's that has moved; \
                     `vhost-nvme target add` adds a new one"
                );
            }
        }
        Ok(())
    }

    pub fn catalog_location(&self) -> CatalogLocation<'_> {
        self.etcd.as_ref().map_or(CatalogLocation::Sqlite, CatalogLocation::Etcd)
    }

    pub fn connect_options(&self) -> ConnectOptions {
        let tcp = self.tcp.clone().flags(|path| locate(&self.folder, path));
        let fleet = self.certificates.clone();
        let discovery = Some(self.discovery.clone());
        ConnectOptions { transport: self.transport, psp: self.psp, fleet, tcp, discovery }
    }
}
