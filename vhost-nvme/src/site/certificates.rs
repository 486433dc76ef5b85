//! A fleet's certificates, as files.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use vhost_nvme_remote::falcon::{CertificateError, Fleet, HostCertificate, TargetCertificate};
use zeroize::Zeroizing;

use super::create_durably;

const HOST: &str = "host.pem";
const TARGET: &str = "target.pem";
const MAX_FILE: u64 = 64 << 10;

/// Makes a new fleet's files in `dir`, which must have none.
pub fn create(dir: &Path) -> Result<()> {
    ensure!(
        [HOST, TARGET].iter().all(|name| !dir.join(name).exists()),
        "{dir:?} has certificates already, and their fleet would not accept new ones; choose \
         another directory"
    );
    write(dir)
}

/// Makes the files for a directory's own targets, unless they are there.
pub(super) fn ensure_own(dir: &Path) -> Result<()> {
    if [HOST, TARGET].iter().all(|name| dir.join(name).exists()) { Ok(()) } else { write(dir) }
}

fn write(dir: &Path) -> Result<()> {
    let fleet = Fleet::generate()?;
    let write = || {
        create_durably(dir)?;
        // If this stops half way, no file of an older fleet passes for the missing half.
        let _ = fs::remove_file(dir.join(TARGET));
        for (name, text) in [(HOST, &fleet.host), (TARGET, &fleet.target)] {
            let draft = dir.join(name).with_extension("new");
            let _ = fs::remove_file(&draft);
            let mut file = File::options().write(true).create_new(true).mode(0o600).open(&draft)?;
            file.write_all(text.as_bytes())?;
            file.sync_all()?;
            fs::rename(&draft, dir.join(name))?;
            File::open(dir)?.sync_all()?;
        }
        std::io::Result::Ok(())
    };
    write().with_context(|| format!("cannot write certificates in {dir:?}"))
}

fn read<T>(path: &Path, parse: fn(&[u8]) -> Result<T, CertificateError>) -> Result<T> {
    let read = || {
        let mut text = Zeroizing::new(Vec::with_capacity(MAX_FILE as usize));
        File::open(path)?.take(MAX_FILE).read_to_end(&mut text)?;
        anyhow::Ok(parse(&text)?)
    };
    read().with_context(|| {
        format!(
            "cannot use {path:?}; give --certificates a directory with the file of that name that \
             `vhost-nvme certificates` made"
        )
    })
}

pub(super) fn host(dir: &Path) -> Result<HostCertificate> {
    read(&dir.join(HOST), HostCertificate::from_pem)
}

pub fn target(dir: &Path) -> Result<TargetCertificate> {
    read(&dir.join(TARGET), TargetCertificate::from_pem)
}
