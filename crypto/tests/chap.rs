//! The two sides of DH-HMAC-CHAP against each other. The guest tests run each against Linux.

use vhost_nvme_crypto::chap::{
    Concatenation, Exchange, Failure, Parties, Responder, Verdict, authenticate,
};
use vhost_nvme_crypto::hash::Hash;
use vhost_nvme_crypto::interchange::Key;
use vhost_nvme_crypto::psk::Names;

const NAMES: Names<'_> = Names { host: "nqn.host", subsystem: "nqn.subsystem" };
const ANY: [Concatenation; 2] = [Concatenation::None, Concatenation::NewPsk];

/// Changes the message with this number, counted from zero in both directions.
type Meddle<'a> = &'a mut dyn FnMut(usize, &mut Vec<u8>);

struct Wire<'a> {
    responder: Responder,
    parties: Parties<'a>,
    verdict: Option<Verdict>,
    meddle: Meddle<'a>,
    count: usize,
}

impl Wire<'_> {
    fn carry(&mut self, mut message: Vec<u8>) -> Vec<u8> {
        (self.meddle)(self.count, &mut message);
        self.count += 1;
        message
    }
}

impl Exchange for Wire<'_> {
    type Error = (Failure, bool);

    fn send(&mut self, message: &[u8]) -> Result<(), Self::Error> {
        let message = self.carry(message.to_vec());
        self.verdict = self.responder.take(&message, self.parties, &ANY);
        Ok(())
    }

    fn receive(&mut self) -> Result<Vec<u8>, Self::Error> {
        let answer = self.responder.answer().ok_or((Failure::IncorrectMessage, true))?;
        Ok(self.carry(answer))
    }

    fn failed(&self, failure: Failure, by_controller: bool) -> Self::Error {
        (failure, by_controller)
    }
}

type Outcome = (Result<Option<vhost_nvme_crypto::psk::TlsPsk>, (Failure, bool)>, Option<Verdict>);

fn run<'a>(
    host: Parties<'_>,
    controller: Parties<'a>,
    kind: Concatenation,
    meddle: Meddle<'a>,
) -> Outcome {
    let responder = Responder::default();
    let mut wire = Wire { responder, parties: controller, verdict: None, meddle, count: 0 };
    (authenticate(&mut wire, host, kind), wire.verdict)
}

fn both_ways<'a>(host_key: &'a Key, controller_key: &'a Key) -> Parties<'a> {
    Parties {
        names: NAMES,
        tls_hashes: &[Hash::Sha384],
        host_key,
        controller_key: Some(controller_key),
    }
}

fn keys() -> [Key; 3] {
    [Hash::Sha256, Hash::Sha512, Hash::Sha384].map(|hash| Key::generate(hash).unwrap())
}

#[test]
fn both_sides_succeed_and_make_the_same_tls_key() {
    let [host_key, controller_key, _] = &keys();
    let both = both_ways(host_key, controller_key);
    for host in [both, Parties { controller_key: None, ..both }] {
        for kind in ANY {
            let (made, verdict) = run(host, both, kind, &mut |_, _| {});
            let made = made.unwrap();
            assert_eq!(made.is_some(), kind == Concatenation::NewPsk);
            assert!(
                made.iter().all(|psk| psk.identity.starts_with("NVMe1G02 nqn.host nqn.subsystem "))
            );
            assert_eq!(verdict, Some(Ok(made)));
        }
    }
}

#[test]
fn a_wrong_key_or_name_fails_on_both_sides() {
    let [host_key, controller_key, other] = &keys();
    let both = both_ways(host_key, controller_key);
    for (controller, by_controller) in [
        (Parties { host_key: other, ..both }, true),
        (Parties { names: Names { host: "nqn.other", ..NAMES }, ..both }, true),
        (Parties { controller_key: None, ..both }, true),
        (Parties { controller_key: Some(other), ..both }, false),
    ] {
        let outcome = run(both, controller, Concatenation::None, &mut |_, _| {});
        assert_eq!(outcome, (Err((Failure::Failed, by_controller)), Some(Err(Failure::Failed))));
    }
    let replaced = run(both, both, Concatenation::ReplacePsk, &mut |_, _| {});
    assert_eq!(replaced.0, Err((Failure::ConcatenationMismatch, true)));
}

#[test]
fn a_controller_that_skips_its_proof_is_refused() {
    let [host_key, controller_key, _] = &keys();
    let both = both_ways(host_key, controller_key);
    let mut drop_proof = |index: usize, message: &mut Vec<u8>| {
        if index == 3 {
            message[8] = 0;
        }
    };
    assert_eq!(
        run(both, both, Concatenation::None, &mut drop_proof).0,
        Err((Failure::Failed, false))
    );
}

#[test]
fn no_damaged_message_lets_a_wrong_key_in() {
    let [host_key, _, other] = &keys();
    let host =
        Parties { names: NAMES, tls_hashes: &[Hash::Sha384], host_key, controller_key: None };
    let mut random = fastrand::Rng::with_seed(1);
    for round in 0..200 {
        let mut damage = |index: usize, message: &mut Vec<u8>| match random.usize(..16) {
            _ if index != round % 3 => {}
            0..4 => message.truncate(random.usize(..message.len())),
            _ => message[random.usize(..16)] = [0, 1, 2, 0xff][random.usize(..4)],
        };
        let (_, verdict) =
            run(host, Parties { host_key: other, ..host }, ANY[round % 2], &mut damage);
        assert!(!matches!(verdict, Some(Ok(_))), "round {round}");
    }
}
