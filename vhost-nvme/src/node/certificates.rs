//! The certificates with which Falcon hosts and targets recognize each other, as files. A *fleet*
//! is the hosts and targets that share one pair of them.

use std::fs;
use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use vhost_nvme_remote::falcon::{CertificateError, Fleet, HostCertificate, TargetCertificate};

use super::state_dir::create_durably;

const HOST: &str = "host.pem";
const TARGET: &str = "target.pem";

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
    vhost_nvme_sys::secret_file::read_text(path).and_then(|text| Ok(parse(&text)?)).with_context(|| {
        format!(
            "cannot use {path:?}; give --certificates a directory with the file of that name that \
             `vhost-nvme certificates` made"
        )
    })
}

/// Reads the host's certificate from `dir`.
pub fn host(dir: &Path) -> Result<HostCertificate> {
    read(&dir.join(HOST), HostCertificate::from_pem)
}

/// Reads the target's certificate from `dir`.
pub fn target(dir: &Path) -> Result<TargetCertificate> {
    read(&dir.join(TARGET), TargetCertificate::from_pem)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_certificate_may_be_saved_as_windows_does() {
        let dir = tempfile::tempdir().unwrap();
        create(dir.path()).unwrap();
        let path = dir.path().join(HOST);
        let text = format!("\u{feff}{}", fs::read_to_string(&path).unwrap().replace('\n', "\r\n"));
        for bytes in [text.encode_utf16().flat_map(u16::to_le_bytes).collect(), text.into_bytes()] {
            fs::write(&path, bytes).unwrap();
            assert!(host(dir.path()).is_ok());
        }
    }
}
