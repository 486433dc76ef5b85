//! What a host is allowed to do when it skips steps of authentication.

use vhost_nvme_crypto::chap::{self, Exchange, Failure};
use vhost_nvme_crypto::hash::Hash;
use vhost_nvme_crypto::interchange::{Key, Purpose};
use vhost_nvme_spec::{Command, padded};
use zerocopy::IntoBytes;

use super::*;
use crate::tcp::Keyring;
use crate::tcp::server::outbox::Outbox;

const NAMES: Names<'_> = Names { host: "nqn.host", subsystem: "nqn.disk" };

/// A ring with a new key for `peer`, or for any if that is empty.
fn keyring(peer: &str) -> Keyring {
    let key = Key::generate(Hash::Sha256).unwrap().to_text(Purpose::Tls);
    Keyring::parse(&format!("{peer} {}", *key), Purpose::Tls).unwrap()
}

fn authenticating(tls: TlsMode) -> Security {
    Security { tls, host_keys: keyring(""), ..Security::default() }
}

struct TestHost {
    admission: Admission,
    outbox: Outbox,
}

impl TestHost {
    fn new(security: &Security, identity: Option<&str>) -> Self {
        let mut admission = Admission::new(Policy::new(security.clone()).unwrap().into(), false);
        admission.identity = identity.map(str::to_owned);
        Self { admission, outbox: Outbox::default() }
    }

    /// Returns the bits that say what is required next.
    fn connect(&mut self, qid: u16) -> Result<u32, Outcome> {
        let connect =
            Connect { opcode: fabrics::OPCODE, kind: Kind::CONNECT, qid, ..Connect::default() };
        let (hostnqn, subnqn) = (padded(NAMES.host, 0), padded(NAMES.subsystem, 0));
        let mut data = ConnectData { hostnqn, subnqn, ..ConnectData::default() };
        let submission = Submission {
            command: zerocopy::transmute!(connect),
            data: data.as_mut_bytes(),
            room: 0,
        };
        let refusal = self.admission.intercept(&submission, false, &mut self.outbox);
        refusal.map_or_else(|| Ok(self.admission.connected()), |(outcome, _)| Err(outcome))
    }

    /// The status of a command that the gate answers itself.
    fn run(&mut self, command: Command, data: &mut [u8], room: usize) -> Option<Status> {
        let submission = Submission { command, data, room };
        self.admission
            .intercept(&submission, true, &mut self.outbox)
            .map(|(outcome, _)| outcome.status)
    }

    fn is_served(&mut self) -> bool {
        let status = self.run(Command::default(), &mut [], 0);
        status.inspect(|&status| assert_eq!(status, fabrics::AUTHENTICATION_REQUIRED)).is_none()
    }

    fn carry(&mut self, kind: Kind, data: &mut [u8], room: usize) -> Result<(), Option<Status>> {
        let fields = Authentication {
            opcode: fabrics::OPCODE,
            kind,
            protocol: Authentication::PROTOCOL,
            length: data.len().max(room) as u32,
            ..Authentication::default()
        };
        match self.run(zerocopy::transmute!(fields), data, room) {
            Some(Status::SUCCESS) => Ok(()),
            other => Err(other),
        }
    }

    fn authenticate(&mut self, keys: &Keyring, kind: Concatenation) -> Result<(), Option<Status>> {
        let (host_key, tls_hashes) = (keys.get(NAMES.host).unwrap(), &[Hash::Sha256]);
        let parties = Parties { names: NAMES, host_key, controller_key: None, tls_hashes };
        chap::authenticate(self, parties, kind).map(drop)
    }
}

impl Exchange for TestHost {
    /// A command's status, or none if the transaction itself failed.
    type Error = Option<Status>;

    fn send(&mut self, message: &[u8]) -> Result<(), Self::Error> {
        self.carry(Kind::AUTHENTICATION_SEND, &mut message.to_vec(), 0)
    }

    fn receive(&mut self) -> Result<Vec<u8>, Self::Error> {
        self.carry(Kind::AUTHENTICATION_RECEIVE, &mut [], chap::MAX_MESSAGE)?;
        Ok(self.outbox.buffer(chap::MAX_MESSAGE).to_vec())
    }

    fn failed(&self, _: Failure, _: bool) -> Self::Error {
        None
    }
}

#[test]
fn each_queue_is_served_only_while_it_is_authenticated() {
    let security = authenticating(TlsMode::Disabled);
    for qid in [0, 1] {
        let mut host_under_test = TestHost::new(&security, None);
        assert_eq!(host_under_test.connect(qid), Ok(Connect::AUTHENTICATION_REQUIRED));
        assert!(!host_under_test.is_served());
        for _ in 0..3 {
            assert_eq!(
                host_under_test.authenticate(&security.host_keys, Concatenation::None),
                Ok(())
            );
            assert!(host_under_test.is_served());
        }
        assert_eq!(host_under_test.authenticate(&keyring(""), Concatenation::None), Err(None));
        assert!(!host_under_test.is_served());
    }
}

#[test]
fn a_stranger_gets_one_transaction_on_a_connection() {
    let security = authenticating(TlsMode::Disabled);
    let mut host_under_test = TestHost::new(&security, None);
    host_under_test.connect(0).unwrap();
    assert_eq!(host_under_test.authenticate(&keyring(""), Concatenation::None), Err(None));
    let second = host_under_test.authenticate(&security.host_keys, Concatenation::None);
    assert_eq!(second, Err(Some(Status::COMMAND_SEQUENCE_ERROR)));
    assert!(!host_under_test.is_served());
}

#[test]
fn where_tls_is_required_plaintext_only_makes_a_key() {
    let security = authenticating(TlsMode::Required);
    let refusal = Err(fabrics::AUTHENTICATION_REQUIRED.into());
    assert_eq!(TestHost::new(&security, None).connect(1), refusal);
    for (kind, end) in [(Concatenation::None, Err(None)), (Concatenation::NewPsk, Ok(()))] {
        let mut host_under_test = TestHost::new(&security, None);
        assert_eq!(host_under_test.connect(0), Ok(Connect::SECURE_CHANNEL_REQUIRED));
        assert_eq!(host_under_test.authenticate(&security.host_keys, kind), end);
        assert!(!host_under_test.is_served());
    }
    for (peer, others_may) in [(NAMES.host, true), ("", false)] {
        let security = Security { tls_keys: keyring(peer), ..security.clone() };
        let mut host_under_test = TestHost::new(&security, None);
        assert_eq!(host_under_test.admission.policy.takes_plaintext(), others_may);
        assert_eq!(host_under_test.connect(0), refusal);
    }
}

#[test]
fn connect_must_give_the_names_of_the_tls_identity() {
    let security =
        Security { tls: TlsMode::Required, tls_keys: keyring(""), ..Security::default() };
    let bad = |result| Err(Outcome { status: fabrics::INVALID_PARAMETERS, result });
    for (identity, end) in [
        ("NVMe1R01 nqn.host nqn.disk digest", Ok(0)),
        ("NVMe1R01 nqn.other nqn.disk digest", bad(0x1_0200)),
        ("NVMe0R01 nqn.host nqn.other", bad(0x1_0100)),
    ] {
        for qid in [0, 1] {
            assert_eq!(TestHost::new(&security, Some(identity)).connect(qid), end);
        }
    }
}
