//! How one end of NVMe/TCP protects its connections.

use vhost_nvme_crypto::hash::Hash;
use vhost_nvme_crypto::interchange::{BadKey, Key, Purpose};

/// Whether connections use TLS (NVMe/TCP 1.2 figure 22).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum TlsMode {
    /// None does.
    #[default]
    Disabled,
    /// A target takes both kinds. A host tries TLS, and goes without if the target has none.
    Permitted,
    /// All do. Without a TLS key, authentication makes one on a first connection that carries
    /// nothing else.
    Required,
}

/// A TLS 1.3 cipher suite.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Suite {
    /// `TLS_AES_128_GCM_SHA256`.
    Aes128,
    /// `TLS_AES_256_GCM_SHA384`.
    Aes256,
}

impl Suite {
    pub(crate) fn of(hash: Hash) -> Self {
        if hash == Hash::Sha256 { Self::Aes128 } else { Self::Aes256 }
    }

    pub(crate) fn hash(self) -> Hash {
        match self {
            Self::Aes128 => Hash::Sha256,
            Self::Aes256 => Hash::Sha384,
        }
    }
}

/// A group for TLS's key exchange.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the names are TLS's")]
pub enum Group {
    X25519,
    Secp256r1,
    Secp384r1,
}

/// Keys of one kind, each for one peer or for any.
#[derive(Clone, Debug, Default)]
pub struct Keyring(Vec<(Option<String>, Key)>);

/// What is wrong with a file of keys.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum BadKeyring {
    #[error("it holds no key")]
    Empty,
    #[error("the key on line {0} is refused: {1}")]
    Key(usize, BadKey),
    #[error("line {0} is neither a key, nor an NQN and a key")]
    Line(usize),
    #[error("line {0} gives a second key for the same peer")]
    Repeated(usize),
}

impl Keyring {
    /// Reads lines that each hold a key, or a peer's NQN and then its key. `#` starts a comment.
    pub fn parse(text: &str, purpose: Purpose) -> Result<Self, BadKeyring> {
        let mut keys: Vec<(Option<String>, Key)> = Vec::new();
        for (number, line) in (1..).zip(text.lines()) {
            let words = line.split_whitespace().take_while(|word| !word.starts_with('#'));
            let (peer, key) = match words.collect::<Vec<_>>()[..] {
                [] => continue,
                [key] => (None, key),
                [nqn, key] if nqn.starts_with("nqn.") => (Some(nqn.to_owned()), key),
                _ => return Err(BadKeyring::Line(number)),
            };
            let key = Key::parse(key, purpose).map_err(|fault| BadKeyring::Key(number, fault))?;
            if keys.iter().any(|(other, _)| *other == peer) {
                return Err(BadKeyring::Repeated(number));
            }
            keys.push((peer, key));
        }
        if keys.is_empty() { Err(BadKeyring::Empty) } else { Ok(Self(keys)) }
    }

    /// Whether it has no key.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether it has a key for any peer.
    pub(crate) fn has_common_key(&self) -> bool {
        self.0.iter().any(|(peer, _)| peer.is_none())
    }

    /// Whether some key is in both.
    pub fn overlaps(&self, other: &Self) -> bool {
        self.0.iter().any(|(_, key)| other.0.iter().any(|(_, theirs)| key == theirs))
    }

    /// The key for a peer: its own, or else the one for any.
    pub(crate) fn get(&self, nqn: &str) -> Option<&Key> {
        let find = |peer: Option<&str>| self.0.iter().find(|(name, _)| name.as_deref() == peer);
        find(Some(nqn)).or_else(|| find(None)).map(|(_, key)| key)
    }
}

/// The settings of a host or of a target. The peers that keys are named for are the other end.
#[derive(Clone, Debug)]
pub struct Security {
    /// Whether TLS is used.
    pub tls: TlsMode,
    /// The cipher suites that may be used, most preferred first.
    pub suites: Vec<Suite>,
    /// The groups that may be used, most preferred first.
    pub groups: Vec<Group>,
    /// Configured PSKs.
    pub tls_keys: Keyring,
    /// DH-HMAC-CHAP secrets by which hosts prove themselves. With any, authentication is required.
    pub host_keys: Keyring,
    /// Those by which targets prove themselves.
    pub target_keys: Keyring,
}

impl Default for Security {
    fn default() -> Self {
        Self {
            tls: TlsMode::Disabled,
            // A generated key is for the first, and Linux's tlshd 1.0 cannot use SHA-384.
            suites: vec![Suite::Aes128, Suite::Aes256],
            groups: vec![Group::X25519, Group::Secp256r1, Group::Secp384r1],
            tls_keys: Keyring::default(),
            host_keys: Keyring::default(),
            target_keys: Keyring::default(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key() -> (Key, String) {
        let key = Key::generate(Hash::Sha256).unwrap();
        let text = key.to_text(Purpose::Tls).to_string();
        (key, text)
    }

    #[test]
    fn a_peers_own_key_comes_before_the_common_one() {
        let ((common, first), (own, second)) = (key(), key());
        let text = format!("# fleet\n {first} \n\nnqn.a#1\t{second} # its own\n");
        let keyring = Keyring::parse(&text, Purpose::Tls).unwrap();
        assert_eq!((keyring.get("nqn.a#1"), keyring.get("nqn.b")), (Some(&own), Some(&common)));
        let listed = Keyring::parse(&format!("nqn.a {second}"), Purpose::Tls).unwrap();
        assert_eq!(listed.get("nqn.b"), None);
    }

    #[test]
    fn a_bad_file_is_refused_with_its_line() {
        let key = key().1;
        for (text, fault) in [
            ("# none\n".to_owned(), BadKeyring::Empty),
            (format!("\n{key} nqn.a"), BadKeyring::Line(2)),
            (format!("{key}\n{key}"), BadKeyring::Repeated(2)),
            (key.replace("NVMeTLSkey", "DHHC"), BadKeyring::Key(1, BadKey::Form("NVMeTLSkey-1"))),
        ] {
            assert_eq!(Keyring::parse(&text, Purpose::Tls).unwrap_err(), fault);
        }
    }
}
