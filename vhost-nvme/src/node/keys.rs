//! Finding the user's key, and the volume keys that it wraps.
//!
//! Each encrypted volume has a random key, which the catalog stores wrapped with a key derived from
//! the user's key file. So changing the user's key rewrites no data.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, anyhow, ensure};
use uuid::Uuid;
use vhost_nvme_catalog::{Catalog, CatalogState, Keys, VolumeRecord};
use vhost_nvme_crypto::keywrap::WrappingKey;
use vhost_nvme_crypto::xts::{Xts, XtsKey};
use vhost_nvme_sys::secret_file::Secret;
use vhost_nvme_sys::sync::lock;
use zeroize::Zeroizing;

use super::key_file;
use super::state_dir::StateDir;
use crate::supervisor::parent;

/// The key file that is made when the user brings none.
const OWN_KEY: &str = "key";
/// The setting that says where the key file is.
const KEY_FILE: &str = "key-file";
/// The setting that names the new key file during a change of key. After a crash, either may be the
/// right one.
const NEXT_KEY_FILE: &str = "next-key-file";
/// The name under which the supervisor keeps the derived key for later workers.
const SUPERVISOR_ENTRY: &str = "wrapping key";

/// The user's key, as derived with one salt.
#[derive(Clone)]
struct UserKey {
    salt: [u8; 16],
    stretched: Zeroizing<[u8; 32]>,
}

impl UserKey {
    fn derive(secret: &Secret, salt: [u8; 16]) -> Result<Self> {
        Ok(Self { salt, stretched: WrappingKey::stretch(secret, &salt)? })
    }

    /// The key that an earlier worker had. Deriving it again would make guests wait, and its file
    /// may have been a pipe.
    fn inherited() -> Option<Self> {
        let bytes = parent()?.remembered(SUPERVISOR_ENTRY)?;
        let (&salt, rest) = bytes.split_first_chunk()?;
        Some(Self { salt, stretched: Zeroizing::new(rest.try_into().ok()?) })
    }

    /// Gives the key to the supervisor, if there is one, for later workers.
    fn saved_in_supervisor(self) -> Result<Self> {
        let bytes = Zeroizing::new([&self.salt[..], &*self.stretched].concat());
        if let Some(parent) = parent() {
            parent.remember(SUPERVISOR_ENTRY, &bytes)?;
        }
        Ok(self)
    }

    fn unwrap(&self, wrapped: &str) -> Option<XtsKey> {
        WrappingKey::from_stretched(&self.stretched).unwrap(&hex::decode(wrapped).ok()?).ok()
    }

    fn wrap(&self, key: &XtsKey) -> String {
        hex::encode(WrappingKey::from_stretched(&self.stretched).wrap(key))
    }

    /// Whether this is the key with which `keys` were wrapped.
    fn opens(&self, keys: &Keys) -> bool {
        let mut wrapped = keys.wrapped.values();
        self.salt == keys.salt
            && (wrapped.len() == 0 || wrapped.any(|it| self.unwrap(it).is_some()))
    }
}

/// Reads the key file at `path`, and checks that it opens `keys`.
fn try_key(path: &Path, keys: &Keys) -> Result<UserKey> {
    let secret = key_file::read(path)?;
    let key = UserKey::derive(&secret, keys.salt)?;
    let hint = if secret.is_ascii() {
        ""
    } else {
        ". If it is a passphrase, the cause may be a character beyond ASCII: a code page, a \
         separate accent or a no-break space makes another key"
    };
    ensure!(
        key.opens(keys),
        "{path:?} holds the wrong key: it does not open the volumes; give the right one with \
         --key-file or, if another host has changed it, to `vhost-nvme rekey`{hint}"
    );
    Ok(key)
}

/// Checks that the key in `path` opens the volumes.
pub fn check_key_file(path: &Path, keys: &Keys) -> Result<()> {
    try_key(path, keys).map(drop)
}

/// The user's key, and the operations on the volume keys that it wraps in the catalog.
pub struct KeyRing {
    /// The user's key, once it has been needed.
    key: Mutex<Option<UserKey>>,
    catalog: Arc<Catalog>,
    is_catalog_shared: bool,
    dir: Arc<StateDir>,
}

impl KeyRing {
    pub(super) fn new(
        catalog: &Arc<Catalog>,
        is_catalog_shared: bool,
        dir: &Arc<StateDir>,
    ) -> Self {
        Self {
            catalog: catalog.clone(),
            is_catalog_shared,
            dir: dir.clone(),
            key: Mutex::new(UserKey::inherited()),
        }
    }

    /// Reads the user's key from `path`, checks it, and remembers where it is.
    pub fn unlock_with(&self, path: &Path) -> Result<()> {
        let keys = &self.catalog.cached().keys;
        *lock(&self.key) = Some(try_key(path, keys)?.saved_in_supervisor()?);
        let lasting = self.lasting_key_path(path)?;
        if lasting.is_some() || keys.wrapped.is_empty() {
            self.dir.settings().set_setting(KEY_FILE, lasting.map(Into::into))?;
        }
        Ok(())
    }

    /// Reads the user's key from where it last was, if a volume needs it.
    pub fn unlock(&self) -> Result<()> {
        let keys = &self.catalog.cached().keys;
        if keys.wrapped.is_empty() { Ok(()) } else { self.wrapping_key(keys).map(drop) }
    }

    /// The path at which a later run can find a key file. There is none for a pipe or a descriptor.
    fn lasting_key_path(&self, path: &Path) -> Result<Option<PathBuf>> {
        let whole = std::path::absolute(path)?;
        let descriptor = ["/dev/fd", "/dev/stdin", "/proc"].iter().any(|at| whole.starts_with(at));
        (path.is_file() && !descriptor).then(|| self.dir.lasting_path(path)).transpose()
    }

    /// The user's key that opens `keys`, read from its file if need be. If there is nothing to open
    /// and no key file, one is made.
    fn wrapping_key(&self, keys: &Keys) -> Result<UserKey> {
        let mut known = lock(&self.key);
        if let Some(key) = known.as_ref().filter(|key| key.opens(keys)) {
            return Ok(key.clone());
        }
        let next = self.dir.stored_path(NEXT_KEY_FILE)?.and_then(|path| try_key(&path, keys).ok());
        let key = match (next, self.dir.stored_path(KEY_FILE)?) {
            (Some(key), _) => {
                self.dir
                    .settings()
                    .set_setting(KEY_FILE, self.dir.settings().setting(NEXT_KEY_FILE)?)?;
                self.dir.settings().set_setting(NEXT_KEY_FILE, None)?;
                key
            }
            (None, Some(path)) => try_key(&path, keys)?,
            (None, None) => {
                let is_free = keys.wrapped.is_empty() && !self.is_catalog_shared;
                ensure!(is_free, "the volumes are encrypted; give --key-file");
                UserKey::derive(&self.own_secret()?, keys.salt)?
            }
        };
        Ok(known.insert(key.saved_in_supervisor()?).clone())
    }

    /// The secret in the directory's own key file, which is made if there is none.
    fn own_secret(&self) -> Result<Secret> {
        if self.dir.is_in_memory() {
            return key_file::generate();
        }
        let path = self.dir.path().join(OWN_KEY);
        if !path.exists() {
            key_file::create(&path)?;
            tracing::info!("made the key {path:?}; keep a copy, for the data is lost without it");
        }
        self.dir.settings().set_setting(KEY_FILE, Some(OWN_KEY.into()))?;
        key_file::read(&path)
    }

    /// A volume's cipher, if it is encrypted.
    pub fn cipher(&self, state: &CatalogState, volume: &VolumeRecord) -> Result<Option<Xts>> {
        let Some(wrapped) = state.keys.wrapped.get(&volume.id) else { return Ok(None) };
        let key = self.wrapping_key(&state.keys)?.unwrap(wrapped).ok_or_else(damaged_key)?;
        Ok(Some(Xts::new(&key)))
    }

    /// Checks that [`KeyRing::make_volume_key`] would work.
    pub(super) fn check_key(&self, state: &CatalogState) -> Result<()> {
        self.wrapping_key(&state.keys).map(drop)
    }

    /// Gives a volume a new key, and returns its cipher.
    pub fn make_volume_key(&self, state: &mut CatalogState, volume: Uuid) -> Result<Xts> {
        let key = XtsKey::generate()?;
        let wrapping = self.wrapping_key(&state.keys)?;
        state.keys.wrapped.insert(volume, wrapping.wrap(&key));
        Ok(Xts::new(&key))
    }

    /// Wraps every volume's key with the key in `path`, and uses that from now on. If another host
    /// has already changed to that key, the catalog is left as it is.
    pub fn rekey(&self, path: &Path) -> Result<()> {
        let secret = key_file::read(path)?;
        let keys = self.catalog.refresh()?.keys.clone();
        let lasting = self.lasting_key_path(path)?.map(Into::into);
        let mut new = UserKey::derive(&secret, keys.salt)?;
        if keys.wrapped.is_empty() || !new.opens(&keys) {
            let mut salt = [0; 16];
            getrandom::fill(&mut salt).map_err(std::io::Error::other)?;
            new = UserKey::derive(&secret, salt)?;
            self.unlock()?;
            // After a crash, whichever of the two keys opens the catalog is the one.
            self.dir.settings().set_setting(NEXT_KEY_FILE, lasting.clone())?;
            self.catalog
                .change(|state| {
                    if !state.keys.wrapped.is_empty() {
                        let old = self.wrapping_key(&state.keys)?;
                        for wrapped in state.keys.wrapped.values_mut() {
                            *wrapped = new.wrap(&old.unwrap(wrapped).ok_or_else(damaged_key)?);
                        }
                    }
                    state.keys.salt = salt;
                    Ok(())
                })
                .context("cannot change the key")?;
        }
        *lock(&self.key) = Some(new.saved_in_supervisor()?);
        self.dir.settings().set_setting(KEY_FILE, lasting)?;
        self.dir.settings().set_setting(NEXT_KEY_FILE, None)
    }
}

fn damaged_key() -> anyhow::Error {
    anyhow!("a volume's key is damaged; restore the catalog from a backup")
}
