//! `vhost-nvme key`.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::{Args, ValueEnum};
use vhost_nvme_crypto::hash::Hash;
use vhost_nvme_crypto::interchange::{Key, Purpose};

use super::parse::one_of;
use super::terminal::say;

#[derive(Clone, Copy, ValueEnum)]
enum Kind {
    /// A pre-shared key for TLS
    Tls,
    /// A secret for DH-HMAC-CHAP
    Chap,
}

#[derive(Args)]
pub(super) struct Make {
    /// What the key is for
    kind: Kind,
    /// The file to make
    file: PathBuf,
    /// The key's length. For TLS, 256 goes with AES-128 and 384 with AES-256
    #[arg(long, default_value = "256", value_parser = one_of(["256", "384"]))]
    bits: u32,
}

impl Make {
    pub(super) fn run(self) -> Result<()> {
        let (purpose, flag) = match self.kind {
            Kind::Tls => (Purpose::Tls, "--tls-key-file"),
            Kind::Chap => (Purpose::Chap, "--chap-key-file or --chap-target-key-file"),
        };
        let key = Key::generate(if self.bits == 256 { Hash::Sha256 } else { Hash::Sha384 })?;
        let write = || {
            let mut file =
                File::options().write(true).create_new(true).mode(0o600).open(&self.file)?;
            writeln!(file, "{}", *key.to_text(purpose))?;
            file.sync_all()?;
            File::open(self.file.with_file_name("."))?.sync_all()
        };
        write().with_context(|| {
            format!("cannot make {:?}; name a new file in a directory that exists", self.file)
        })?;
        say(&format!("Made {:?}. Give it to both ends with {flag}.\n", self.file));
        Ok(())
    }
}
