//! The flags that set NVMe/TCP up, and the key files that they name.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::{Args, Parser, ValueEnum};
use serde::Deserialize;
use vhost_nvme_crypto::interchange::Purpose;
use vhost_nvme_crypto::psk::Derivation;
use vhost_nvme_remote::tcp::{Digests, Group, HostOptions, Keyring, Security, Suite, TlsMode};

/// Flags as the directory stores them: each name, without its dashes, and its value.
pub type Settings = BTreeMap<String, OsString>;

#[derive(Clone, Copy, ValueEnum, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Tls {
    Disabled,
    Permitted,
    Required,
}

#[derive(Clone, Copy, ValueEnum, Deserialize)]
#[serde(rename_all = "lowercase")]
enum TlsSuite {
    Aes128,
    Aes256,
}

#[derive(Clone, Copy, ValueEnum, Deserialize)]
#[serde(rename_all = "lowercase")]
enum TlsGroup {
    X25519,
    Secp256r1,
    Secp384r1,
}

#[derive(Clone, Copy, ValueEnum, Deserialize)]
#[serde(rename_all = "lowercase")]
enum TlsDerivation {
    /// As NVMe/TCP 1.2 has it
    Standard,
    /// As nvme-cli 2.13 does it
    Legacy,
    /// With the version-0 identity, as SPDK does it
    Version0,
}

#[derive(Clone, Copy, ValueEnum, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Digested {
    None,
    Header,
    Data,
    Both,
}

/// What a host and a target have in common.
#[derive(Args, Clone, Default)]
#[command(next_help_heading = "NVMe/TCP")]
pub struct SecurityFlags {
    /// The TLS key, or lines of a peer's NQN and its key; `vhost-nvme key tls` makes one
    #[arg(long, value_name = "FILE")]
    tls_key_file: Option<PathBuf>,
    /// Whether to use TLS. Without a TLS key, authentication makes one [default: required with
    /// --tls-key-file, or else disabled]
    #[arg(long, value_name = "MODE")]
    tls: Option<Tls>,
    /// The cipher suites to allow [default: all]
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    tls_suites: Vec<TlsSuite>,
    /// The key exchange groups to allow, most preferred first [default: all]
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    tls_groups: Vec<TlsGroup>,
    /// The DH-HMAC-CHAP key by which a host proves itself; `vhost-nvme key chap` makes one
    #[arg(long, value_name = "FILE")]
    chap_key_file: Option<PathBuf>,
    /// Another, by which the target proves itself in return
    #[arg(long, value_name = "FILE")]
    chap_target_key_file: Option<PathBuf>,
}

// A directory remembers these, so that `volume` and later runs reach its targets the same way.
#[derive(Parser, Clone, Default)]
#[command(no_binary_name = true, next_help_heading = "NVMe/TCP")]
pub struct HostFlags {
    #[command(flatten)]
    pub security: SecurityFlags,
    /// How the target derives its TLS keys [default: standard]
    #[arg(long, value_name = "WAY")]
    tls_derivation: Option<TlsDerivation>,
    /// What carries a CRC [default: none]
    #[arg(long, value_name = "PARTS")]
    digests: Option<Digested>,
    /// Forget the flags of this section that earlier runs gave
    #[arg(long)]
    reset_tcp: bool,
}

/// The `[tcp]` section of a config, whose keys are those flags.
#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct TcpConfig {
    tls_key_file: Option<PathBuf>,
    tls: Option<Tls>,
    tls_suites: Vec<TlsSuite>,
    tls_groups: Vec<TlsGroup>,
    chap_key_file: Option<PathBuf>,
    chap_target_key_file: Option<PathBuf>,
    tls_derivation: Option<TlsDerivation>,
    digests: Option<Digested>,
}

impl TcpConfig {
    /// The flags that say the same. `locate` finds each file.
    pub fn flags(self, locate: impl Fn(&Path) -> PathBuf) -> HostFlags {
        let security = SecurityFlags {
            tls_key_file: self.tls_key_file.as_deref().map(&locate),
            tls: self.tls,
            tls_suites: self.tls_suites,
            tls_groups: self.tls_groups,
            chap_key_file: self.chap_key_file.as_deref().map(&locate),
            chap_target_key_file: self.chap_target_key_file.as_deref().map(&locate),
        };
        let tls_derivation = self.tls_derivation;
        let digests = self.digests;
        HostFlags { security, tls_derivation, digests, reset_tcp: true }
    }
}

/// Reads the keys in the file that `flag` has named, if it was given.
fn keyring(path: Option<&Path>, flag: &str, purpose: Purpose) -> Result<Keyring> {
    let Some(path) = path else { return Ok(Keyring::default()) };
    // nvme-cli's flags take the key itself, and the messages below would quote it.
    ensure!(
        !Purpose::is_key_in(&path.to_string_lossy()),
        "{flag} takes the name of a file, not a key; put the key in a file"
    );
    let read = || {
        let text = vhost_nvme_sys::secret_file::read_text(path)?;
        anyhow::Ok(Keyring::parse(str::from_utf8(&text).context("it is not text")?, purpose)?)
    };
    let kind = if purpose == Purpose::Tls { "tls" } else { "chap" };
    read().with_context(|| {
        format!("cannot use {path:?}; give {flag} a file such as `vhost-nvme key {kind}` makes")
    })
}

/// The values as the command line spells them, with commas between, unless there are none.
fn words<'a, T: ValueEnum + 'a>(values: impl IntoIterator<Item = &'a T>) -> Option<OsString> {
    let values = values.into_iter().filter_map(T::to_possible_value);
    let names: Vec<_> = values.map(|value| value.get_name().to_owned()).collect();
    (!names.is_empty()).then(|| names.join(",").into())
}

/// The members of `all` that `chosen` names by position, each once, unless it names none.
fn pick<T: Copy + PartialEq>(all: &[T], chosen: impl Iterator<Item = usize>) -> Option<Vec<T>> {
    let mut picked = Vec::new();
    for value in chosen.map(|index| all[index]) {
        if !picked.contains(&value) {
            picked.push(value);
        }
    }
    (!picked.is_empty()).then_some(picked)
}

impl SecurityFlags {
    /// Whether they ask for any protection.
    pub fn protect(&self) -> bool {
        let files = [&self.tls_key_file, &self.chap_key_file, &self.chap_target_key_file];
        files.into_iter().any(Option::is_some) || !matches!(self.tls, None | Some(Tls::Disabled))
    }

    /// Reads the key files.
    pub fn load(&self) -> Result<Security> {
        let defaults = Security::default();
        let chap = Purpose::Chap;
        let suites = self.tls_suites.iter().map(|&suite| suite as usize);
        let groups = self.tls_groups.iter().map(|&group| group as usize);
        let security = Security {
            tls: match (self.tls, &self.tls_key_file) {
                (Some(Tls::Disabled), _) | (None, None) => TlsMode::Disabled,
                (Some(Tls::Permitted), _) => TlsMode::Permitted,
                (Some(Tls::Required), _) | (None, Some(_)) => TlsMode::Required,
            },
            suites: pick(&[Suite::Aes128, Suite::Aes256], suites).unwrap_or(defaults.suites),
            groups: pick(&[Group::X25519, Group::Secp256r1, Group::Secp384r1], groups)
                .unwrap_or(defaults.groups),
            tls_keys: keyring(self.tls_key_file.as_deref(), "--tls-key-file", Purpose::Tls)?,
            host_keys: keyring(self.chap_key_file.as_deref(), "--chap-key-file", chap)?,
            target_keys: keyring(
                self.chap_target_key_file.as_deref(),
                "--chap-target-key-file",
                chap,
            )?,
        };
        let Security { tls, tls_keys, host_keys, target_keys, .. } = &security;
        ensure!(
            *tls == TlsMode::Disabled || !(tls_keys.is_empty() && host_keys.is_empty()),
            "TLS needs a key; give --tls-key-file, or --chap-key-file to have one made"
        );
        ensure!(
            target_keys.is_empty() || !host_keys.is_empty(),
            "a target proves itself only in return; give --chap-key-file too"
        );
        ensure!(
            !host_keys.overlaps(target_keys),
            "a host and a target with one key could pass for each other; make another for \
             --chap-target-key-file"
        );
        Ok(security)
    }
}

impl HostFlags {
    /// Lays these flags over the `stored` ones.
    pub(super) fn merge(&self, mut stored: Settings) -> Result<Settings> {
        let security = &self.security;
        if self.reset_tcp {
            stored.clear();
        } else if security.tls_key_file.is_some() {
            stored.remove("tls");
        }
        let path = |path: &Option<PathBuf>| {
            path.as_ref().map(|path| std::path::absolute(path).map(OsString::from)).transpose()
        };
        for (name, value) in [
            ("tls-key-file", path(&security.tls_key_file)?),
            ("chap-key-file", path(&security.chap_key_file)?),
            ("chap-target-key-file", path(&security.chap_target_key_file)?),
            ("tls", words(&security.tls)),
            ("tls-suites", words(&security.tls_suites)),
            ("tls-groups", words(&security.tls_groups)),
            ("tls-derivation", words(&self.tls_derivation)),
            ("digests", words(&self.digests)),
        ] {
            if let Some(value) = value {
                stored.insert(name.to_owned(), value);
            }
        }
        Ok(stored)
    }

    /// Parses stored flags.
    pub(super) fn from_settings(settings: &Settings) -> Result<Self> {
        let words =
            settings.iter().flat_map(|(name, value)| [format!("--{name}").into(), value.clone()]);
        Self::try_parse_from(words)
            .ok()
            .context("the catalog's NVMe/TCP flags are damaged; give them again, with --reset-tcp")
    }

    /// The options for a target inside this process, which has no keys.
    pub(super) fn for_own(&self) -> HostOptions {
        let digests = Digests {
            header: matches!(self.digests, Some(Digested::Header | Digested::Both)),
            data: matches!(self.digests, Some(Digested::Data | Digested::Both)),
        };
        HostOptions { digests, ..HostOptions::default() }
    }

    /// The options for remote targets. This reads the key files.
    pub fn load(&self) -> Result<HostOptions> {
        let derivation = match self.tls_derivation {
            None | Some(TlsDerivation::Standard) => Derivation::Standard,
            Some(TlsDerivation::Legacy) => Derivation::Legacy,
            Some(TlsDerivation::Version0) => Derivation::Version0,
        };
        Ok(HostOptions { security: self.security.load()?, derivation, ..self.for_own() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn merge(stored: Settings, line: &str) -> Settings {
        HostFlags::parse_from(line.split_whitespace()).merge(stored).unwrap()
    }

    #[test]
    fn a_later_run_changes_only_the_flags_that_it_gives() {
        let all = "--tls-key-file /a --chap-key-file /b --chap-target-key-file /c --tls permitted \
                   --tls-suites aes256,aes128 --tls-groups secp384r1 --tls-derivation version0 \
                   --digests data";
        let first = merge(Settings::new(), all);
        assert_eq!(first.len(), all.matches("--").count());
        assert_eq!(
            HostFlags::from_settings(&first).unwrap().merge(Settings::new()).unwrap(),
            first
        );
        let second = merge(first.clone(), "--digests both");
        assert_eq!((&second["digests"], &second["tls-key-file"]), (&"both".into(), &"/a".into()));
        assert!(!merge(second, "--tls-key-file /d").contains_key("tls"), "so TLS is required");
        assert_eq!(merge(first, "--reset-tcp --digests none").len(), 1);
    }
}
