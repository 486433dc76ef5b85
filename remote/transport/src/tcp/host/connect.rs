//! Connects a queue: starts TLS, sends Connect, and authenticates if the target asks for that.

use std::mem::offset_of;
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use vhost_nvme_crypto::chap::{self, Concatenation, Exchange, Failure, Parties};
use vhost_nvme_crypto::psk::{Identity, Names, TlsPsk};
use vhost_nvme_spec::fabrics::{self, Authentication, Connect, ConnectData, Kind};
use vhost_nvme_spec::{Command, padded};
use zerocopy::IntoBytes;

use super::HostOptions;
use super::stream::Stream;
use crate::address::connect;
use crate::extension::succeeded;
use crate::tcp::{Suite, TlsMode};
use crate::{Error, Host};

/// How long the target keeps an association whose host is silent.
pub(super) const KEEP_ALIVE_TIMEOUT: Duration = Duration::from_secs(8);
/// The depth of the admin queue, which is the least that NVMe over Fabrics allows.
const ADMIN_DEPTH: u16 = 31;

/// All that it takes to add a queue to one association.
pub(super) struct Connector {
    address: SocketAddr,
    options: HostOptions,
    host: Host,
    host_nqn: String,
    subsystem: String,
    /// The controller's identifier, once the admin queue's Connect has returned it.
    controller: u16,
    /// The TLS key for new queues, configured or generated. Without one they are plaintext.
    psk: Option<TlsPsk>,
    /// The attributes (CATTR) to send in Connect.
    pub(super) attributes: u8,
}

impl Exchange for Stream {
    type Error = Error;

    fn send(&mut self, message: &[u8]) -> Result<(), Error> {
        let command = authentication(Kind::AUTHENTICATION_SEND, message.len());
        succeeded("Authentication Send", self.put(command, &mut message.to_vec())?).map(drop)
    }

    fn receive(&mut self) -> Result<Vec<u8>, Error> {
        let mut message = vec![0; chap::MAX_MESSAGE];
        let command = authentication(Kind::AUTHENTICATION_RECEIVE, message.len());
        self.get("Authentication Receive", command, &mut message).map(|()| message)
    }

    fn failed(&self, failure: Failure, by_controller: bool) -> Error {
        if by_controller {
            Error::HostUnproven(failure)
        } else {
            Error::TargetUnproven(failure.to_string())
        }
    }
}

fn authentication(kind: Kind, length: usize) -> Command {
    zerocopy::transmute!(Authentication {
        opcode: fabrics::OPCODE,
        kind,
        protocol: Authentication::PROTOCOL,
        length: length as u32,
        ..Authentication::default()
    })
}

impl Connector {
    pub(super) fn new(
        address: SocketAddr,
        subsystem: &str,
        host: Host,
        options: &HostOptions,
    ) -> Self {
        Self {
            address,
            options: options.clone(),
            host,
            host_nqn: host.nqn(),
            subsystem: subsystem.to_owned(),
            controller: fabrics::ANY_CONTROLLER,
            psk: None,
            attributes: Connect::DISABLE_SQ_FLOW_CONTROL,
        }
    }

    fn names(&self) -> Names<'_> {
        Names { host: &self.host_nqn, subsystem: &self.subsystem }
    }

    /// Derives the TLS PSK from the subsystem's configured key, if there is one and TLS is enabled.
    /// It is for the cipher suite that matches the key's length or, if that suite is not allowed,
    /// for the first that is.
    pub(super) fn configured_psk(&self) -> Result<Option<TlsPsk>, Error> {
        let security = &self.options.security;
        if security.tls == TlsMode::Disabled {
            return Ok(None);
        }
        let Some(key) = security.tls_keys.get(&self.subsystem) else { return Ok(None) };
        let natural =
            Some(Suite::of(key.natural_hash())).filter(|suite| security.suites.contains(suite));
        let psk = natural.or(security.suites.first().copied()).and_then(|suite| {
            TlsPsk::configured(key, self.options.derivation, suite.hash(), self.names())
        });
        psk.map(Some).ok_or(Error::Unsuitable("its NQN is too long for that TLS derivation".into()))
    }

    /// Makes the admin queue, and so the association. `socket` is already connected to the target.
    /// If TLS fails but is optional, or its key must first be generated, this connects again.
    pub(super) fn admin_queue(&mut self, socket: TcpStream) -> Result<Stream, Error> {
        let mode = self.options.security.tls;
        self.psk = self.configured_psk()?;
        let (mut stream, mut result) = match self.open_on(socket, 0, ADMIN_DEPTH) {
            Err(Error::Tls { .. }) if mode == TlsMode::Permitted => {
                self.psk = None;
                self.open(0, ADMIN_DEPTH)
            }
            opened => opened,
        }?;
        let demanded = result & Connect::SECURE_CHANNEL_REQUIRED != 0;
        if self.psk.is_none() && (demanded || mode == TlsMode::Required) {
            if mode == TlsMode::Disabled {
                return Err(Error::TurnedAway);
            }
            if !asks_for_authentication(result) {
                return Err(Error::NoTlsKey);
            }
            self.psk = self.authenticate(&mut stream, Concatenation::NewPsk)?;
            drop(stream);
            (stream, result) = self.open(0, ADMIN_DEPTH).map_err(|error| match error {
                Error::Tls { reason, .. } => Error::GeneratedKey(reason),
                other => other,
            })?;
        }
        let identity = self.psk.as_ref().and_then(|psk| Identity::parse(&psk.identity));
        // A generated key shows that the target authenticated itself when the key was made. A
        // configured key shows less, since a whole fleet may share it.
        let generated = identity.is_some_and(|identity| identity.generated);
        if asks_for_authentication(result) {
            let kind = if generated { Concatenation::ReplacePsk } else { Concatenation::None };
            self.psk = self.authenticate(&mut stream, kind)?.or(self.psk.take());
        } else if !generated && self.options.security.target_keys.get(&self.subsystem).is_some() {
            return Err(Error::TargetUnproven(
                "it does not authenticate, and Linux's never does over TLS".into(),
            ));
        }
        self.controller = result as u16;
        Ok(stream)
    }

    /// Makes the association's one I/O queue, with room for `depth` commands.
    pub(super) fn io_queue(&self, depth: u16) -> Result<Stream, Error> {
        let (mut stream, result) = self.open(1, depth)?;
        if asks_for_authentication(result) {
            self.authenticate(&mut stream, Concatenation::None)?;
        }
        Ok(stream)
    }

    fn open(&self, qid: u16, depth: u16) -> Result<(Stream, u32), Error> {
        self.open_on(connect(self.address)?, qid, depth)
    }

    /// Makes the queue `qid` on a new connection, and returns it with dword 0 of Connect's
    /// completion.
    fn open_on(&self, socket: TcpStream, qid: u16, depth: u16) -> Result<(Stream, u32), Error> {
        /// The dword 0 by which a failed Connect says that the subsystem's NQN is the invalid
        /// parameter.
        const BAD_SUBSYSTEM: u32 = 1 << 16 | offset_of!(ConnectData, subnqn) as u32;
        let mut stream = Stream::open(socket, depth, &self.options, self.psk.as_ref())?;
        let connect = Connect {
            opcode: fabrics::OPCODE,
            kind: Kind::CONNECT,
            qid,
            // A full queue has one empty entry, so this size holds `depth` commands.
            sqsize_z: depth,
            cattr: self.attributes,
            kato: if qid == 0 { KEEP_ALIVE_TIMEOUT.as_millis() as u32 } else { 0 },
            ..Connect::default()
        };
        let mut data = ConnectData {
            hostid: self.host.id.into_bytes(),
            cntlid: self.controller,
            subnqn: padded(&self.subsystem, 0),
            hostnqn: padded(&self.host_nqn, 0),
            ..ConnectData::default()
        };
        let answer = stream.put(zerocopy::transmute!(connect), data.as_mut_bytes())?;
        match answer.status() {
            fabrics::INVALID_PARAMETERS if answer.dw0 == BAD_SUBSYSTEM => {
                Err(Error::UnknownSubsystem)
            }
            fabrics::INVALID_HOST => Err(Error::HostRefused(self.host_nqn.clone())),
            fabrics::AUTHENTICATION_REQUIRED if self.psk.is_none() => Err(Error::TurnedAway),
            _ => Ok((stream, succeeded("Connect", answer)?.dw0)),
        }
    }

    /// Runs DH-HMAC-CHAP on `stream`. Returns the TLS key that it generated, if `kind` asks for
    /// one.
    fn authenticate(
        &self,
        stream: &mut Stream,
        kind: Concatenation,
    ) -> Result<Option<TlsPsk>, Error> {
        let security = &self.options.security;
        let host_key = security.host_keys.get(&self.subsystem).ok_or(Error::NoChapKey)?;
        let controller_key = security.target_keys.get(&self.subsystem);
        let hashes: Vec<_> = security.suites.iter().map(|suite| suite.hash()).collect();
        let parties =
            Parties { names: self.names(), host_key, controller_key, tls_hashes: &hashes };
        chap::authenticate(stream, parties, kind).map_err(|error| match error {
            // Linux's target may hang up before its AUTH_Failure1 is out.
            Error::Closed => Error::HostUnproven(Failure::Failed),
            other => other,
        })
    }
}

/// Whether dword 0 of Connect's completion says that the host must authenticate.
fn asks_for_authentication(result: u32) -> bool {
    result & (Connect::AUTHENTICATION_REQUIRED | Connect::SECURE_CHANNEL_REQUIRED) != 0
}
