//! Finding the user's key, and the volume keys that it wraps.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use vhost_nvme_crypto::keywrap::WrappingKey;
use vhost_nvme_crypto::xts::{Xts, XtsKey};

use super::{Site, key_file};
use crate::catalog::VolumeRecord;

/// The key file that is made when the user brings none.
const OWN_KEY: &str = "key";

impl Site {
    /// Reads the user's key, if a volume needs it or an encrypted one is to be `created`, and
    /// checks it against every volume.
    pub fn unlock(&mut self, given: Option<&Path>, created: bool) -> Result<()> {
        let volumes = self.volumes()?;
        let in_use = volumes.iter().any(|volume| volume.wrapped_key.is_some());
        if !in_use && !created {
            ensure!(given.is_none(), "no volume here is encrypted; drop --key-file");
            return Ok(());
        }
        let path = match given {
            Some(path) => Some(path.to_owned()),
            None if in_use => {
                let stored = self.record.key_file.as_ref();
                Some(self.dir.join(stored.context("the volumes are encrypted; give --key-file")?))
            }
            None if self.memory => None,
            None => Some(self.own_key_file()?),
        };
        let secret = path.as_deref().map_or_else(key_file::generate, key_file::read)?;
        self.key = Some(WrappingKey::derive(&secret, &self.record.key_salt)?);
        for volume in &volumes {
            self.cipher(volume).with_context(|| {
                format!("{:?} holds the wrong key", path.as_deref().unwrap_or(&self.dir))
            })?;
        }
        let lasting = path.map(|path| self.lasting_path(&path)).transpose()?.flatten();
        if lasting != self.record.key_file && (lasting.is_some() || !in_use) {
            self.catalog.set_key_file(lasting.as_deref())?;
            self.record.key_file = lasting;
        }
        Ok(())
    }

    fn own_key_file(&self) -> Result<PathBuf> {
        let path = self.dir.join(OWN_KEY);
        if !path.exists() {
            key_file::create(&path)?;
            tracing::info!("made the key {path:?}; keep a copy, for the data is lost without it");
        }
        Ok(path)
    }

    /// A path by which a later run can find the same file, even if the directory has moved.
    fn lasting_path(&self, path: &Path) -> Result<Option<PathBuf>> {
        let (path, dir) = (std::path::absolute(path)?, std::path::absolute(&self.dir)?);
        let descriptor = ["/dev/fd", "/dev/stdin", "/proc"].iter().any(|at| path.starts_with(at));
        Ok((path.is_file() && !descriptor).then(|| path.strip_prefix(dir).unwrap_or(&path).into()))
    }

    fn wrapping_key(&self) -> Result<&WrappingKey> {
        self.key.as_ref().context("the key has not been read")
    }

    /// A volume's cipher, if it is encrypted.
    pub fn cipher(&self, volume: &VolumeRecord) -> Result<Option<Xts>> {
        let Some(wrapped) = &volume.wrapped_key else { return Ok(None) };
        let key = self.wrapping_key()?.unwrap(wrapped).map_err(|_| {
            anyhow!("it does not open volume {:?}; give the right one with --key-file", volume.name)
        })?;
        Ok(Some(Xts::new(&key)))
    }

    /// Makes a volume key. Returns its cipher, and the key as the catalog stores it.
    pub fn new_volume_key(&self) -> Result<(Xts, Vec<u8>)> {
        let key = XtsKey::generate()?;
        Ok((Xts::new(&key), self.wrapping_key()?.wrap(&key).to_vec()))
    }
}
