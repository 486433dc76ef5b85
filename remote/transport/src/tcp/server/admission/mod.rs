//! Who may use a connection: its TLS identity, and DH-HMAC-CHAP.

use std::collections::VecDeque;
use std::mem::offset_of;
use std::sync::{Arc, Mutex};

use openssl::ssl::SslContext;
use vhost_nvme_crypto::chap::{Concatenation, Parties, Responder};
use vhost_nvme_crypto::psk::{Identity, Names, TlsPsk};
use vhost_nvme_spec::fabrics::{self, Authentication, Connect, ConnectData, Kind};
use vhost_nvme_spec::{Status, discovery};
use vhost_nvme_sys::log_limiter::LogLimiter;
use vhost_nvme_sys::sync::lock;

use crate::fabrics::{ConnectRequest, Outcome, Reply, Submission};
use crate::tcp::{Security, TlsMode, tls};

/// How many keys that authentication made are remembered.
const GENERATED_KEYS: usize = 1024;
/// The most messages that a host sends in one transaction.
const MESSAGES: u8 = 3;

/// The TLS keys that authentication has made, newest first.
#[derive(Clone, Default)]
struct Generated(Arc<Mutex<VecDeque<TlsPsk>>>);

impl Generated {
    fn with<T>(&self, act: impl FnOnce(&mut VecDeque<TlsPsk>) -> T) -> T {
        act(&mut lock(&self.0))
    }
}

/// The TLS and authentication that a server requires of all its connections.
pub struct Policy {
    security: Security,
    /// What makes TLS sessions. It is absent if TLS is disabled.
    pub(super) context: Option<SslContext>,
    generated: Generated,
    log_limiter: Mutex<LogLimiter>,
}

impl Policy {
    /// Prepares TLS, unless `security` disables it.
    pub fn new(security: Security) -> std::io::Result<Self> {
        let generated = Generated::default();
        let (keys, made) = (security.tls_keys.clone(), generated.clone());
        let find = move |identity: &str| match Identity::parse(identity)? {
            Identity { generated: true, .. } => {
                made.with(|made| made.iter().find(|psk| psk.identity == identity).cloned())
            }
            Identity { names, .. } => TlsPsk::offered(keys.get(names.host)?, identity),
        };
        let context = (security.tls != TlsMode::Disabled).then(|| tls::server(&security, find));
        Ok(Self {
            context: context.transpose()?,
            security,
            generated,
            log_limiter: Mutex::default(),
        })
    }

    /// Whether a connection without TLS can be of any use, if only to make a key.
    pub(super) fn takes_plaintext(&self) -> bool {
        let Security { tls, tls_keys, host_keys, .. } = &self.security;
        *tls != TlsMode::Required || !(host_keys.is_empty() || tls_keys.has_common_key())
    }

    fn refuse(&self, host: &str, why: &dyn std::fmt::Display) {
        if lock(&self.log_limiter).allow() {
            tracing::warn!("host {host:?} was refused: {why}");
        }
    }
}

/// What one connection's host has proven, and what it may therefore do.
pub(super) struct Admission {
    policy: Arc<Policy>,
    /// Whether its listener admits no host at all.
    closed: bool,
    /// The PSK identity, if the connection has TLS.
    pub identity: Option<String>,
    /// The host's and the subsystem's names, from Connect.
    names: Option<[String; 2]>,
    /// The kinds of authentication that the queue may have.
    allowed: Vec<Concatenation>,
    /// What Connect's completion says is required first.
    required: u32,
    /// Whether commands other than authentication are served.
    pub open: bool,
    /// How many more messages are taken while it is not open. One can cost a Diffie-Hellman
    /// exponentiation, for which every other host waits.
    messages_left: u8,
    responder: Responder,
}

fn name(field: &[u8]) -> String {
    String::from_utf8_lossy(field.split(|&byte| byte == 0).next().unwrap_or_default()).into_owned()
}

impl Admission {
    pub fn new(policy: Arc<Policy>, closed: bool) -> Self {
        let (identity, names, allowed, responder) = Default::default();
        Self {
            policy,
            closed,
            identity,
            names,
            allowed,
            required: 0,
            open: false,
            messages_left: MESSAGES,
            responder,
        }
    }

    /// Looks at a command before the subsystem does. If the command is refused, or is one of
    /// authentication's, this returns its outcome and how many bytes it put in `reply`.
    pub fn intercept(
        &mut self,
        submission: &Submission<'_>,
        connected: bool,
        reply: &mut impl Reply,
    ) -> Option<(Outcome, usize)> {
        let fields: Authentication = zerocopy::transmute!(submission.command);
        let refusal = match (fields.opcode == fabrics::OPCODE).then_some(fields.kind) {
            Some(Kind::CONNECT) if !connected => self.check_connect(submission).err(),
            _ if !connected => None,
            Some(Kind::AUTHENTICATION_SEND | Kind::AUTHENTICATION_RECEIVE) => {
                return Some(match self.authenticate(&fields, submission, reply) {
                    Ok(length) => (Outcome::default(), length),
                    Err(status) => (status.into(), 0),
                });
            }
            _ => (!self.open).then(|| fabrics::AUTHENTICATION_REQUIRED.into()),
        };
        refusal.map(|outcome| (outcome, 0))
    }

    /// Notes that Connect succeeded, and returns the bits to add to its result.
    pub fn connected(&mut self) -> u32 {
        self.open = self.required == 0;
        self.required
    }

    fn check_connect(&mut self, submission: &Submission<'_>) -> Result<(), Outcome> {
        let (policy, security) = (&self.policy, &self.policy.security);
        let ConnectRequest { command: connect, data } = ConnectRequest::parse(submission)?;
        let (host, subsystem) = (name(&data.hostnqn), name(&data.subnqn));
        let refuse = |why: &str, outcome: Outcome| {
            policy.refuse(&host, &why);
            Err(outcome)
        };
        // The discovery controller admits more than the subsystem does, and decides for itself.
        if self.closed && subsystem != discovery::NQN {
            return refuse(
                "--allow-host admits a host, and --open every one",
                fabrics::INVALID_HOST.into(),
            );
        }
        let identity = self.identity.as_deref().and_then(Identity::parse);
        if let Some(Identity { names, .. }) = identity
            && names != (Names { host: &host, subsystem: &subsystem })
        {
            let field = if names.host == host {
                offset_of!(ConnectData, subnqn)
            } else {
                offset_of!(ConnectData, hostnqn)
            };
            let outcome = ConnectRequest::invalid_data(field);
            return refuse("its names are not those of its TLS identity", outcome);
        }
        let authenticates = !security.host_keys.is_empty();
        if authenticates && security.host_keys.get(&host).is_none() {
            return refuse("--chap-key-file has no key for it", fabrics::INVALID_HOST.into());
        }
        // A host that has a configured key may not have one generated (section 3.6.1.4).
        let may_generate = authenticates
            && connect.qid == 0
            && policy.context.is_some()
            && security.tls_keys.get(&host).is_none();
        let needs_tls = identity.is_none() && security.tls == TlsMode::Required;
        if needs_tls && !may_generate {
            return refuse("TLS is required", fabrics::AUTHENTICATION_REQUIRED.into());
        }
        let generating =
            if identity.is_some() { Concatenation::ReplacePsk } else { Concatenation::NewPsk };
        let plain = authenticates && !needs_tls;
        self.allowed = [plain.then_some(Concatenation::None), may_generate.then_some(generating)]
            .into_iter()
            .flatten()
            .collect();
        // A generated key is itself proof of an authentication.
        let proven = identity.is_some_and(|identity| identity.generated);
        self.required = match (authenticates && !proven, needs_tls) {
            (false, _) => 0,
            (true, false) => Connect::AUTHENTICATION_REQUIRED,
            (true, true) => Connect::SECURE_CHANNEL_REQUIRED,
        };
        self.names = Some([host, subsystem]);
        Ok(())
    }

    fn authenticate(
        &mut self,
        fields: &Authentication,
        submission: &Submission<'_>,
        reply: &mut impl Reply,
    ) -> Result<usize, Status> {
        let (policy, security) = (&self.policy, &self.policy.security);
        let [host, subsystem] = self.names.as_ref().ok_or(Status::COMMAND_SEQUENCE_ERROR)?;
        let host_key = security.host_keys.get(host).ok_or(Status::INVALID_OPCODE)?;
        let length = fields.length as usize;
        let sends = fields.kind == Kind::AUTHENTICATION_SEND;
        let given = if sends { submission.data.len() } else { submission.room };
        if fields.protocol != Authentication::PROTOCOL
            || length > given
            || given > super::ADMIN_DATA
        {
            return Err(Status::INVALID_FIELD);
        }
        if !sends {
            let answer = self.responder.answer().ok_or(Status::COMMAND_SEQUENCE_ERROR)?;
            let (start, rest) = reply
                .buffer(given)
                .split_at_mut_checked(answer.len())
                .ok_or(Status::INVALID_FIELD)?;
            start.copy_from_slice(&answer);
            rest.fill(0);
            return Ok(given);
        }
        if !self.open {
            self.messages_left =
                self.messages_left.checked_sub(1).ok_or(Status::COMMAND_SEQUENCE_ERROR)?;
        }
        let tls_hashes: &Vec<_> = &security.suites.iter().map(|suite| suite.hash()).collect();
        let parties = Parties {
            tls_hashes,
            names: Names { host, subsystem },
            host_key,
            controller_key: security.target_keys.get(host),
        };
        match self.responder.take(&submission.data[..length], parties, &self.allowed) {
            None => {}
            Some(Ok(psk)) => {
                // A connection that only makes the key is not thereby protected by it.
                self.open = self.required != Connect::SECURE_CHANNEL_REQUIRED;
                policy.generated.with(|made| {
                    made.truncate(GENERATED_KEYS - 1);
                    if let Some(psk) = psk {
                        made.push_front(psk);
                    }
                });
            }
            Some(Err(failure)) => {
                self.open = false;
                policy.refuse(host, &format_args!("its authentication failed: {failure}"));
            }
        }
        Ok(0)
    }
}

#[cfg(test)]
mod tests;
