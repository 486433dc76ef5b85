//! Wrapping of volume keys under the user's key.
//!
//! The user's key may be a passphrase, so it is stretched with Argon2id (version 1.3) at the second
//! setting that RFC 9106 section 4 recommends: 64 MiB, three passes, four lanes, 32 bytes of
//! output. The result is the key for AES-256 key wrap (RFC 3394), whose integrity check is what
//! recognises a wrong key. These choices are part of the stored format.

use std::fmt;

use aes_kw::{KeyInit, KwAes256};
use argon2::{Algorithm, Argon2, Params, Version};
use zeroize::Zeroizing;

use crate::xts::XtsKey;

const MEMORY_KIB: u32 = 64 * 1024;
const PASSES: u32 = 3;
const LANES: u32 = 4;

/// The size of a wrapped key in bytes.
const WRAPPED_SIZE: usize = XtsKey::SIZE + 8;

/// Argon2 refused the secret, which happens only if it is 4 GiB or longer.
#[derive(Debug, thiserror::Error)]
#[error("cannot derive a wrapping key: {0}")]
pub struct DeriveError(argon2::Error);

/// The key was wrapped under another secret or salt, or its bytes are damaged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("wrong key")]
pub struct WrongKey;

/// The key that wraps volume keys. It is wiped on drop.
pub struct WrappingKey(Box<KwAes256>);

impl WrappingKey {
    /// Stretches the user's `secret`. This takes 64 MiB and is slow on purpose.
    pub fn derive(secret: &[u8], salt: &[u8; 16]) -> Result<Self, DeriveError> {
        Self::stretch(secret, salt).map(|key| Self::from_stretched(&key))
    }

    /// Makes the key from a secret that has been stretched. This is the fast second half of
    /// [`derive`](Self::derive).
    #[must_use]
    pub fn from_stretched(key: &[u8; 32]) -> Self {
        Self(Box::new(KwAes256::new(key.into())))
    }

    /// Stretches `secret` with Argon2id. This is the slow first half of [`derive`](Self::derive).
    pub fn stretch(secret: &[u8], salt: &[u8; 16]) -> Result<Zeroizing<[u8; 32]>, DeriveError> {
        let params = Params::new(MEMORY_KIB, PASSES, LANES, None).map_err(DeriveError)?;
        let mut memory = Zeroizing::new(vec![argon2::Block::new(); params.block_count()]);
        let mut key = Zeroizing::new([0; 32]);
        Argon2::new(Algorithm::Argon2id, Version::V0x13, params)
            .hash_password_into_with_memory(secret, salt, &mut *key, &mut *memory)
            .map_err(DeriveError)?;
        Ok(key)
    }

    /// Wraps `key` for storage.
    #[must_use]
    pub fn wrap(&self, key: &XtsKey) -> [u8; WRAPPED_SIZE] {
        let mut wrapped = [0; WRAPPED_SIZE];
        self.0.wrap_key(&key.0, &mut wrapped).expect("both sizes are fixed and fit each other");
        wrapped
    }

    /// Recovers a key that [`wrap`](Self::wrap) wrapped.
    pub fn unwrap(&self, wrapped: &[u8]) -> Result<XtsKey, WrongKey> {
        if wrapped.len() != WRAPPED_SIZE {
            return Err(WrongKey);
        }
        let mut key = XtsKey([0; XtsKey::SIZE]);
        self.0.unwrap_key(wrapped, &mut key.0).map_err(|_| WrongKey)?;
        Ok(key)
    }
}

impl fmt::Debug for WrappingKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("WrappingKey(redacted)")
    }
}
