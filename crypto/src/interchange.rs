//! The text form of TLS and DH-HMAC-CHAP keys: `PREFIX:HASH:BASE64:`, where the Base64 holds the
//! key and its CRC-32 (NVMe/TCP 1.2 section 3.6.1.5).

use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use zeroize::Zeroizing;

use crate::hash::{Hash, Secret, random};

/// What a key is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// A configured PSK.
    Tls,
    /// A DH-HMAC-CHAP secret.
    Chap,
}

impl Purpose {
    fn prefix(self) -> &'static str {
        match self {
            Self::Tls => "NVMeTLSkey-1",
            Self::Chap => "DHHC-1",
        }
    }

    /// Whether `text` seems to hold a key, for whichever purpose.
    #[must_use]
    pub fn is_key_in(text: &str) -> bool {
        [Self::Tls, Self::Chap]
            .iter()
            .any(|purpose| text.contains(&format!("{}:", purpose.prefix())))
    }

    fn allows(self, hash: Hash) -> bool {
        self == Self::Chap || hash != Hash::Sha512
    }
}

/// Why text is not a key. It never quotes the text.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum BadKey {
    #[error("it does not have the form {0}:01:BASE64:")]
    Form(&'static str),
    #[error("its hash is not one that such a key can have")]
    Hash,
    #[error("its length does not fit its hash")]
    Length,
    #[error("its checksum is wrong, so it was mistyped or cut short")]
    Checksum,
}

/// A key as it was configured.
#[derive(Clone, PartialEq, Eq)]
pub struct Key {
    /// The hash that binds the key to an NQN before use, or `None` if the key is used as it is.
    pub(crate) transform: Option<Hash>,
    pub(crate) bytes: Secret,
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(..)")
    }
}

impl Key {
    /// Makes a random key for `hash`.
    pub fn generate(hash: Hash) -> std::io::Result<Self> {
        Ok(Self { transform: Some(hash), bytes: random(hash.length())? })
    }

    /// Reads a key, and checks its CRC.
    pub fn parse(text: &str, purpose: Purpose) -> Result<Self, BadKey> {
        let form = BadKey::Form(purpose.prefix());
        let fields: Vec<_> = text.split(':').collect();
        let [prefix, hash, base64, ""] = fields[..] else { return Err(form) };
        if prefix != purpose.prefix() || hash.len() != 2 {
            return Err(form);
        }
        let transform = match hash.parse().map_err(|_| form)? {
            0 => None,
            id => Some(Hash::from_id(id).filter(|&hash| purpose.allows(hash)).ok_or(BadKey::Hash)?),
        };
        let decoded = Zeroizing::new(STANDARD.decode(base64).map_err(|_| BadKey::Checksum)?);
        let (bytes, crc) = decoded.split_last_chunk().ok_or(BadKey::Length)?;
        if crc_fast::crc32_iso_hdlc(bytes) != u32::from_le_bytes(*crc) {
            return Err(BadKey::Checksum);
        }
        let fits = |hash: Hash| {
            // Linux takes a DH-HMAC-CHAP secret of any of the lengths with any transform.
            let chosen = purpose == Purpose::Chap || transform.is_none_or(|chosen| chosen == hash);
            chosen && purpose.allows(hash) && hash.length() == bytes.len()
        };
        if !(1..=3).filter_map(Hash::from_id).any(fits) {
            return Err(BadKey::Length);
        }
        Ok(Self { transform, bytes: Zeroizing::new(bytes.to_vec()) })
    }

    /// Writes the key in its text form.
    #[must_use]
    pub fn to_text(&self, purpose: Purpose) -> Zeroizing<String> {
        let crc = crc_fast::crc32_iso_hdlc(&self.bytes).to_le_bytes();
        let base64 =
            Zeroizing::new(STANDARD.encode(Zeroizing::new([&self.bytes[..], &crc].concat())));
        let hash = self.transform.map_or(0, |hash| hash as u8);
        Zeroizing::new(format!("{}:{hash:02}:{}:", purpose.prefix(), *base64))
    }

    /// The hash whose output is as long as the key.
    #[must_use]
    pub fn natural_hash(&self) -> Hash {
        if self.bytes.len() == Hash::Sha256.length() { Hash::Sha256 } else { Hash::Sha384 }
    }
}
