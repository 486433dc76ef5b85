//! The certificates by which a fleet's hosts and targets know each other.
//!
//! Each role has one PEM text: its private key, its certificate, and last the authority's.

use std::sync::Arc;

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose, IsCa,
    KeyPair,
};
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::version::TLS13;
use rustls::{ClientConfig, ClientConnection, RootCertStore, ServerConfig, ServerConnection};
use uuid::Uuid;
use zeroize::Zeroizing;

use super::PROTOCOL;

/// Every target's certificate bears this name. A host tells targets apart by their namespaces.
const TARGET_NAME: &str = "target.vhost-nvme.invalid";
const HOST_NAME: &str = "host.vhost-nvme.invalid";

/// Why certificates cannot be made or used.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct CertificateError(String);

fn certificate_error(error: impl ToString) -> CertificateError {
    CertificateError(error.to_string())
}

/// A new fleet's two PEM texts. The authority's key is dropped, so nothing can be added to it.
pub struct Fleet {
    /// For [`HostCertificate::from_pem`].
    pub host: Zeroizing<String>,
    /// For [`TargetCertificate::from_pem`].
    pub target: Zeroizing<String>,
}

impl Fleet {
    /// Makes certificates that never expire.
    pub fn generate() -> Result<Self, CertificateError> {
        let fleet = Uuid::new_v4();
        let parameters = |role: &str, names: Vec<String>| {
            let mut parameters = CertificateParams::new(names)?;
            parameters.distinguished_name.push(DnType::CommonName, format!("{role} {fleet}"));
            parameters.not_after = rcgen::date_time_ymd(9999, 12, 31);
            Ok::<_, rcgen::Error>(parameters)
        };
        let generate = || {
            let mut authority = parameters("vhost-nvme fleet", Vec::new())?;
            authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
            let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate()?)?;
            let issue = |role: &str, name: &str, purpose: ExtendedKeyUsagePurpose| {
                let mut member = parameters(role, vec![name.into()])?;
                let key = KeyPair::generate()?;
                member.extended_key_usages.push(purpose);
                let certificate = member.signed_by(&key, &authority)?.pem();
                let key = Zeroizing::new(key.serialize_pem());
                Ok::<_, rcgen::Error>(
                    [key.as_str(), &certificate, &authority.pem()].concat().into(),
                )
            };
            Ok(Self {
                host: issue("host", HOST_NAME, ExtendedKeyUsagePurpose::ClientAuth)?,
                target: issue("target", TARGET_NAME, ExtendedKeyUsagePurpose::ServerAuth)?,
            })
        };
        generate().map_err(|error: rcgen::Error| certificate_error(error))
    }
}

fn provider() -> Arc<CryptoProvider> {
    #[allow(deprecated, reason = "it has no post-quantum key exchange, as the manual says")]
    Arc::new(ring::default_provider())
}

/// The contents of one role's PEM text.
struct Parts {
    key: PrivateKeyDer<'static>,
    chain: Vec<CertificateDer<'static>>,
    authority: Arc<RootCertStore>,
}

fn parse(pem: &[u8]) -> Result<Parts, CertificateError> {
    // The parser's own messages may quote the text.
    let key = PrivateKeyDer::from_pem_slice(pem)
        .map_err(|_| certificate_error("it holds no private key"))?;
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem).collect();
    let mut chain = chain.map_err(|_| certificate_error("it is not valid PEM"))?;
    let last = match chain.pop() {
        Some(last) if !chain.is_empty() => last,
        _ => return Err(certificate_error("it lacks its certificate or the authority's")),
    };
    let mut authority = RootCertStore::empty();
    authority.add(last).map_err(certificate_error)?;
    Ok(Parts { key, chain, authority: Arc::new(authority) })
}

/// The certificate that a host shows to Falcon targets, and the authority by which it verifies
/// theirs.
#[derive(Clone)]
pub struct HostCertificate(Arc<ClientConfig>);

impl HostCertificate {
    /// Reads a host's PEM text.
    pub fn from_pem(pem: &[u8]) -> Result<Self, CertificateError> {
        let Parts { key, chain, authority } = parse(pem)?;
        let builder = ClientConfig::builder_with_provider(provider());
        let builder = builder.with_protocol_versions(&[&TLS13]).map_err(certificate_error)?;
        let builder = builder.with_root_certificates(authority);
        let mut config = builder.with_client_auth_cert(chain, key).map_err(certificate_error)?;
        config.alpn_protocols = vec![PROTOCOL.into()];
        Ok(Self(Arc::new(config)))
    }

    /// Starts a TLS session with a target's connection manager.
    pub fn begin(&self) -> Result<ClientConnection, rustls::Error> {
        let name = ServerName::try_from(TARGET_NAME).expect("it is a DNS name");
        ClientConnection::new(self.0.clone(), name)
    }
}

/// The certificate that a Falcon target shows to hosts, and the authority by which it verifies
/// theirs.
#[derive(Clone)]
pub struct TargetCertificate(Arc<ServerConfig>);

impl TargetCertificate {
    /// Reads a target's PEM text.
    pub fn from_pem(pem: &[u8]) -> Result<Self, CertificateError> {
        let Parts { key, chain, authority } = parse(pem)?;
        let provider = provider();
        let verifier = WebPkiClientVerifier::builder_with_provider(authority, provider.clone());
        let builder = ServerConfig::builder_with_provider(provider);
        let builder = builder.with_protocol_versions(&[&TLS13]).map_err(certificate_error)?;
        let builder =
            builder.with_client_cert_verifier(verifier.build().map_err(certificate_error)?);
        let mut config = builder.with_single_cert(chain, key).map_err(certificate_error)?;
        config.alpn_protocols = vec![PROTOCOL.into()];
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        Ok(Self(Arc::new(config)))
    }

    /// Starts a TLS session with a host that has connected.
    pub fn begin(&self) -> Result<ServerConnection, rustls::Error> {
        ServerConnection::new(self.0.clone())
    }
}

impl std::fmt::Debug for HostCertificate {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("HostCertificate")
    }
}

impl std::fmt::Debug for TargetCertificate {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("TargetCertificate")
    }
}
