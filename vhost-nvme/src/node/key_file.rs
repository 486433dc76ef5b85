//! The user's key file: random bytes, or a line of text.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use vhost_nvme_sys::secret_file::{Secret, read_text};
use zeroize::Zeroizing;

/// Anything shorter is a passphrase that could be guessed.
const STRONG_LENGTH: usize = 16;

/// Reads a key file, and warns if the key is short.
pub fn read(path: &Path) -> Result<Secret> {
    let secret = read_text(path)
        .with_context(|| format!("cannot read the key file {path:?}; name it with --key-file"))?;
    let cure = "`openssl rand -hex 32` makes a good one";
    ensure!(!secret.is_empty(), "the key file {path:?} is empty; {cure}");
    if secret.len() < STRONG_LENGTH {
        tracing::warn!("the key in {path:?} is short enough to be guessed; {cure}");
    }
    Ok(secret)
}

/// A new secret: 256 random bits, in hexadecimal.
pub(super) fn generate() -> Result<Secret> {
    let mut bits = Zeroizing::new([0; 32]);
    getrandom::fill(&mut *bits).map_err(std::io::Error::other)?;
    Ok(Zeroizing::new(hex::encode(&bits).into_bytes()))
}

/// Makes a key file that is whole and durable, or absent.
pub(super) fn create(path: &Path) -> Result<()> {
    let secret = generate()?;
    let draft = path.with_extension("new");
    let write = || {
        let mut file = File::create(&draft)?;
        file.write_all(&secret)?;
        file.write_all(b"\n")?;
        file.sync_all()?;
        fs::rename(&draft, path)?;
        File::open(path.with_file_name("."))?.sync_all()
    };
    write().with_context(|| format!("cannot write the key file {path:?}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn empty_and_endless_files_are_refused() {
        for (path, cause) in [("/dev/null", "is empty"), ("/dev/zero", "over 64 KiB")] {
            assert!(format!("{:#}", read(Path::new(path)).unwrap_err()).contains(cause));
        }
    }
}
