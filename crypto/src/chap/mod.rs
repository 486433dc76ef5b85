//! DH-HMAC-CHAP, NVMe's in-band authentication (NVMe Base 2.1 section 8.3.4).
//!
//! The host sends Negotiate, gets a Challenge, sends its Reply and gets Success1. If it asked the
//! controller to prove itself too, it ends with Success2. Either side may answer with a Failure.

mod controller;
mod group;
mod host;
mod message;

pub use controller::{Responder, Verdict};
pub use host::{Exchange, authenticate};

use crate::hash::{Hash, Secret};
use crate::interchange::Key;
use crate::psk::{Names, TlsPsk};

/// The most bytes in a message.
pub const MAX_MESSAGE: usize = 4096;

/// The two ends of a transaction, and their secrets.
#[derive(Clone, Copy, Debug)]
pub struct Parties<'a> {
    /// The NQNs of the host and the subsystem.
    pub names: Names<'a>,
    /// The host's secret.
    pub host_key: &'a Key,
    /// The controller's secret, for two-way authentication.
    pub controller_key: Option<&'a Key>,
    /// The hashes of the cipher suites that a generated TLS key may be for, most preferred first.
    pub tls_hashes: &'a [Hash],
}

/// Whether the transaction also makes a key for TLS: its SC_C field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Concatenation {
    /// The transaction makes no key.
    None = 0,
    /// It makes the first key, on a connection without TLS.
    NewPsk = 2,
    /// It replaces the key, on a connection with TLS.
    ReplacePsk = 3,
}

/// Why a transaction failed: the explanation in a Failure message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Failure {
    #[error("a key is wrong or missing")]
    Failed = 1,
    #[error("no authentication protocol is common to both ends")]
    ProtocolUnusable = 2,
    #[error("the ends disagree on whether it makes a TLS key")]
    ConcatenationMismatch = 3,
    #[error("no hash function is common to both ends")]
    HashUnusable = 4,
    #[error("no Diffie-Hellman group is common to both ends")]
    GroupUnusable = 5,
    #[error("a message is malformed")]
    IncorrectPayload = 6,
    #[error("a message came out of turn")]
    IncorrectMessage = 7,
}

impl From<std::io::Error> for Failure {
    fn from(_: std::io::Error) -> Self {
        Self::Failed
    }
}

/// What both ends know once the challenge and the public values have been exchanged.
struct Session {
    hash: Hash,
    transaction: u16,
    concatenation: Concatenation,
    /// The hash of the shared Diffie-Hellman secret, unless the group is the null one.
    key: Option<Secret>,
}

#[derive(Clone, Copy)]
enum Prover {
    Host,
    Controller,
}

impl Session {
    /// The response by which one side proves that it has `key`.
    fn response(
        &self,
        prover: Prover,
        key: &Key,
        names: Names<'_>,
        challenge: (&[u8], u32),
    ) -> Secret {
        let (role, own, other) = match prover {
            Prover::Host => ("HostHost", names.host, names.subsystem),
            Prover::Controller => ("Controller", names.subsystem, names.host),
        };
        let bound = key
            .transform
            .map(|hash| hash.hmac(&key.bytes, &[own.as_bytes(), b"NVMe-over-Fabrics"]));
        let (value, sequence) = challenge;
        let augmented = self.key.as_ref().map(|key| self.hash.hmac(key, &[value]));
        self.hash.hmac(
            bound.as_ref().unwrap_or(&key.bytes),
            &[
                augmented.as_ref().map_or(value, |augmented| augmented),
                &sequence.to_le_bytes(),
                &self.transaction.to_le_bytes(),
                &[self.concatenation as u8],
                role.as_bytes(),
                own.as_bytes(),
                &[0],
                other.as_bytes(),
            ],
        )
    }

    /// The TLS key that the two challenges make, if the transaction is to make one.
    fn psk(&self, challenges: [&[u8]; 2], names: Names<'_>) -> Result<Option<TlsPsk>, Failure> {
        if self.concatenation == Concatenation::None {
            return Ok(None);
        }
        let input = self.key.as_ref().map(|key| self.hash.hmac(key, &challenges));
        let psk = input.and_then(|input| TlsPsk::generated(&input, self.hash, names));
        psk.map(Some).ok_or(Failure::ConcatenationMismatch)
    }
}

/// Compares in constant time.
fn same(given: &[u8], expected: &[u8]) -> bool {
    given.len() == expected.len() && openssl::memcmp::eq(given, expected)
}

/// Draws a sequence number, which is never zero.
fn sequence_number() -> Result<u32, Failure> {
    Ok(getrandom::u32().map_err(|_| Failure::Failed)?.max(1))
}
