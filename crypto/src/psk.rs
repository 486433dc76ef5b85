//! From a configured or generated key to the PSK and identity that TLS uses (NVMe/TCP 1.2 section
//! 3.6.1.3).

use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::hash::{Hash, Secret};
use crate::interchange::Key;

/// The ways in which deployed software derives a PSK. Both ends must use the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Derivation {
    /// The derivation that the specification defines.
    Standard,
    /// The derivation of older libnvme, as in nvme-cli 2.13, whose HKDF label has a little-endian
    /// length and no length before its name or its context.
    Legacy,
    /// SPDK's derivation, with the identity of NVMe/TCP 1.0, which has no digest.
    Version0,
}

impl Derivation {
    /// HKDF-Extract and then HKDF-Expand-Label, for one hash's worth of output.
    fn expand(self, hash: Hash, input: &[u8], label: &str, context: &str) -> Option<Secret> {
        let label = format!("tls13 {label}");
        // SPDK states the input's length, which differs only if the suite does not match the key.
        let length = if self == Self::Version0 { input.len() } else { hash.length() } as u16;
        let (label, context) = (label.as_bytes(), context.as_bytes());
        let info = if self == Self::Legacy {
            [&length.to_le_bytes(), label, context].concat()
        } else {
            let lengths = [label.len() as u8, context.len().try_into().ok()?];
            [&length.to_be_bytes(), &lengths[..1], label, &lengths[1..], context].concat()
        };
        Some(hash.hmac(&hash.hmac(&[], &[input]), &[&info, &[1]]))
    }
}

/// The two ends of a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Names<'a> {
    /// The host's NQN.
    pub host: &'a str,
    /// The subsystem's NQN.
    pub subsystem: &'a str,
}

/// The fields of a PSK identity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity<'a> {
    /// Whether authentication made the key, as opposed to its being configured.
    pub generated: bool,
    /// The hash of the cipher suite that goes with it.
    pub hash: Hash,
    /// The host and the subsystem that the key is for.
    pub names: Names<'a>,
}

impl<'a> Identity<'a> {
    /// Reads an identity of version 0 or 1.
    #[must_use]
    pub fn parse(text: &'a str) -> Option<Self> {
        let mut words = text.split(' ');
        let (generated, hash) = match words.next()?.strip_prefix("NVMe")?.as_bytes() {
            [b'0' | b'1', kind @ (b'R' | b'G'), b'0', hash @ (b'1' | b'2')] => {
                (*kind == b'G', Hash::from_id(hash - b'0')?)
            }
            _ => return None,
        };
        Some(Self {
            generated,
            hash,
            names: Names { host: words.next()?, subsystem: words.next()? },
        })
    }
}

/// A key for one TLS 1.3 handshake.
#[derive(Clone, PartialEq, Eq)]
pub struct TlsPsk {
    /// The PSK identity, which the host sends in the clear to name the key.
    pub identity: String,
    /// The hash of its cipher suite.
    pub hash: Hash,
    /// The key.
    pub bytes: Secret,
}

impl fmt::Debug for TlsPsk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TlsPsk").field("identity", &self.identity).finish_non_exhaustive()
    }
}

/// The retained PSK, which belongs to one host.
#[must_use]
pub fn retain(key: &Key, derivation: Derivation, host: &str) -> Option<Secret> {
    key.transform.map_or(Some(key.bytes.clone()), |hash| {
        derivation.expand(hash, &key.bytes, "HostNQN", host)
    })
}

impl TlsPsk {
    /// Derives the PSK for a cipher suite's `hash`. There is none if the names are too long for
    /// the derivation, as they can be for version 0.
    #[must_use]
    pub fn configured(
        key: &Key,
        derivation: Derivation,
        hash: Hash,
        names: Names<'_>,
    ) -> Option<Self> {
        Self::derive(&retain(key, derivation, names.host)?, 'R', derivation, hash, names)
    }

    /// The PSK that `key` gives for the identity that a host offers, in whichever derivation.
    #[must_use]
    pub fn offered(key: &Key, identity: &str) -> Option<Self> {
        let Identity { hash, names, .. } = Identity::parse(identity)?;
        [Derivation::Standard, Derivation::Legacy, Derivation::Version0]
            .into_iter()
            .filter_map(|derivation| Self::configured(key, derivation, hash, names))
            .find(|psk| psk.identity == identity)
    }

    pub(crate) fn generated(input: &[u8], hash: Hash, names: Names<'_>) -> Option<Self> {
        Self::derive(input, 'G', Derivation::Standard, hash, names).filter(|_| hash != Hash::Sha512)
    }

    fn derive(
        input: &[u8],
        kind: char,
        derivation: Derivation,
        hash: Hash,
        names: Names<'_>,
    ) -> Option<Self> {
        let (id, names) = (hash as u8, format!("{} {}", names.host, names.subsystem));
        let (identity, context) = if derivation == Derivation::Version0 {
            let identity = format!("NVMe0{kind}{id:02} {names}");
            (identity.clone(), identity)
        } else {
            let digest =
                STANDARD.encode(hash.hmac(input, &[names.as_bytes(), b" NVMe-over-Fabrics"]));
            (format!("NVMe1{kind}{id:02} {names} {digest}"), format!("{id:02} {digest}"))
        };
        Some(Self {
            identity,
            hash,
            bytes: derivation.expand(hash, input, "nvme-tls-psk", &context)?,
        })
    }
}
