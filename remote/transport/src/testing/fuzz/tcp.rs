//! DH-HMAC-CHAP's messages at either end, kickstart's PDUs, and keys as text.

use vhost_nvme_crypto::chap::{self, Concatenation, Exchange, Failure, Parties, Responder};
use vhost_nvme_crypto::hash::Hash;
use vhost_nvme_crypto::interchange::{Key, Purpose};
use vhost_nvme_crypto::psk::{Identity, Names, TlsPsk};
use vhost_nvme_fuzz_kit::{Harness, Input, Seed};

use crate::tcp::kickstart::{Request, Response};
use crate::tcp::{Digests, Keyring};

pub const CHAP: Harness = Harness { name: "DH-HMAC-CHAP", seeds: chap_seeds, run: chap };
pub const KICKSTART: Harness =
    Harness { name: "kickstart", seeds: kickstart_seeds, run: kickstart };
pub const KEYS: Harness = Harness { name: "keys and identities", seeds: key_seeds, run: keys };

/// Thirty-two zeros, and their CRC.
const KEY: &str = "01:AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAACtVQoZ:";

/// Offers SHA-256 and the null group, which takes no exponentiation.
pub const NEGOTIATE: [u8; 72] = {
    let mut bytes = [0; 72];
    (bytes[7], bytes[8], bytes[10], bytes[11], bytes[12]) = (1, 1, 1, 1, 1);
    bytes
};

pub fn chap_keys() -> Keyring {
    Keyring::parse(&format!("DHHC-1:{KEY}"), Purpose::Chap).unwrap()
}

/// A controller that answers from the input, in the host's transaction.
struct Impostor<'a>(Input<'a>, [u8; 2]);

impl Exchange for Impostor<'_> {
    type Error = Failure;

    fn send(&mut self, message: &[u8]) -> Result<(), Failure> {
        assert!(message.len() <= chap::MAX_MESSAGE);
        self.1 = [message[4], message[5]];
        Ok(())
    }

    fn receive(&mut self) -> Result<Vec<u8>, Failure> {
        let mut message = self.0.sparse();
        message.iter_mut().skip(4).zip(self.1).for_each(|(byte, ours)| *byte ^= ours);
        Ok(message)
    }

    fn failed(&self, failure: Failure, _: bool) -> Failure {
        failure
    }
}

/// Checks that a peer without the key never passes. An input is accepted if it gets as far as that.
fn chap(mut input: Input<'_>) -> bool {
    let (key, choice) = (&Key::generate(Hash::Sha256).unwrap(), input.byte());
    let parties = Parties {
        names: Names { host: "nqn.host", subsystem: "nqn.disk" },
        host_key: key,
        controller_key: (choice & 2 != 0).then_some(key),
        tls_hashes: &[Hash::Sha256],
    };
    let kinds = [Concatenation::None, Concatenation::NewPsk];
    if choice & 1 != 0 {
        let kind = kinds[usize::from(choice >> 7)];
        let outcome = chap::authenticate(&mut Impostor(input, [0; 2]), parties, kind);
        assert!(outcome.is_err() || parties.controller_key.is_none());
        return matches!(outcome, Ok(_) | Err(Failure::Failed));
    }
    let mut responder = Responder::default();
    let verdicts = [(); 2].map(|()| {
        let verdict = responder.take(&input.sparse(), parties, &kinds);
        assert!(responder.answer().is_none_or(|answer| answer.len() <= chap::MAX_MESSAGE));
        verdict.map(|verdict| verdict.expect_err("a host passed without the key"))
    });
    verdicts == [None, Some(Failure::Failed)]
}

fn chap_seeds() -> Vec<Seed> {
    let message = |start: &[u8], length| [start, &vec![0; length - start.len()]].concat();
    let host = Seed::of([0]).sparse(&NEGOTIATE).sparse(&message(&[1, 2, 0, 0, 0, 0, 32, 0, 1], 80));
    let controller = |choice| {
        let challenge = message(&[1, 1, 0, 0, 0, 0, 32, 0, 1], 48);
        Seed::of([choice]).sparse(&challenge).sparse(&message(&[1, 3, 0, 0, 0, 0, 32, 0, 1], 48))
    };
    vec![host, controller(1), controller(3)]
}

/// Checks that what is read is written again to the same effect.
fn kickstart(mut input: Input<'_>) -> bool {
    let (digests, pdu) = (Digests::from_field(input.byte()), input.sparse());
    if let Ok(Some(request @ Request { addresses: Ok(addresses), entries })) =
        &Request::parse(&pdu, digests)
    {
        let again = Request::parse(&Request::encode(addresses, *entries, digests), digests);
        assert_eq!(again.unwrap().as_ref(), Some(request));
        return true;
    }
    let Some(response) = Response::parse(&pdu, digests) else { return false };
    assert_eq!(Response::parse(&response.to_bytes(digests), digests), Some(response));
    true
}

fn kickstart_seeds() -> Vec<Seed> {
    let seeds = [0, 3].map(|field| {
        let (digests, response) =
            (Digests::from_field(field), Response { outcome: Ok(()), nqn: "nqn.central".into() });
        let request = Request::encode(&["[::1]:8009".parse().unwrap()], 1, digests);
        [request, response.to_bytes(digests)].map(|pdu| Seed::of([field]).sparse(&pdu))
    });
    seeds.concat()
}

fn keys(input: Input<'_>) -> bool {
    let (text, mut accepted) = (input.text(), false);
    for purpose in [Purpose::Tls, Purpose::Chap] {
        if let Ok(key) = Key::parse(&text, purpose) {
            assert_eq!(Key::parse(&key.to_text(purpose), purpose), Ok(key));
        }
        accepted |= Keyring::parse(&text, purpose).is_ok();
    }
    let offered = TlsPsk::offered(chap_keys().get("").unwrap(), &text);
    assert!(offered.is_none_or(|psk| psk.identity == text));
    accepted || Identity::parse(&text).is_some()
}

fn key_seeds() -> Vec<Seed> {
    let ring = format!("# keys\nnqn.host NVMeTLSkey-1:{KEY}\r\nNVMeTLSkey-1:{KEY} # any\n");
    let identities = ["NVMe0R01 nqn.host nqn.disk", "NVMe1G02 nqn.host nqn.disk digest"];
    [&ring, &format!("DHHC-1:{KEY}"), identities[0], identities[1]].map(Seed::of).into()
}
