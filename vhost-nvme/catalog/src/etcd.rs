//! The catalog in etcd, through the JSON gateway of its v3 API.
//!
//! There are four kinds of key under the prefix. `records/` holds the records. `revision` is
//! written by every commit. `receipts/` shows for a while which commits succeeded. `alive/HOST`
//! names a host's process for as long as its etcd lease lasts.

use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use ureq::Agent;
use ureq::tls::{Certificate, ClientCert, PemItem, PrivateKey, RootCerts, TlsConfig};
use vhost_nvme_sys::secret_file::read_text;
use vhost_nvme_sys::sync::lock;

use crate::backend::{Backend, Presence, Records};
use crate::errors::DAMAGED;
use crate::records::ProcessId;

/// How long one member has to answer.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_ANSWER: u64 = 256 << 20;

const MALFORMED: &str =
    "etcd's answer is malformed; check that the endpoints are etcd's, and any proxy before them";

/// The `[etcd]` section of a config. The state directory stores a copy, for commands that run
/// without a daemon.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct EtcdConfig {
    /// The URLs of the cluster's members.
    pub endpoints: Vec<String>,
    /// What all of this catalog's keys start with.
    #[serde(default = "default_prefix")]
    pub prefix: String,
    /// For how long a host counts as alive after it last reached etcd.
    #[serde(default = "default_lease")]
    pub lease_seconds: u32,
    /// The PEM file of the authority that signs the members' certificates.
    pub ca_file: Option<PathBuf>,
    /// The PEM file of this client's certificate.
    pub certificate_file: Option<PathBuf>,
    /// The PEM file of this client's private key.
    pub key_file: Option<PathBuf>,
}

fn default_prefix() -> String {
    "/vhost-nvme".into()
}

fn default_lease() -> u32 {
    15
}

/// A [`Backend`] that several hosts can share.
pub struct Etcd {
    agent: Agent,
    endpoints: Vec<String>,
    /// The index of the member that answered last, which is asked first.
    preferred: AtomicUsize,
    prefix: String,
    lease_seconds: u32,
    /// The identifier of the etcd lease that keeps this process's key alive.
    lease: Mutex<Option<String>>,
}

fn encode(text: &str) -> String {
    BASE64_STANDARD.encode(text)
}

/// The gateway writes bytes in Base64, and leaves empty ones out.
fn decode(field: &Value) -> Result<String> {
    let text = if field.is_null() { "" } else { field.as_str().context(MALFORMED)? };
    Ok(String::from_utf8(BASE64_STANDARD.decode(text)?)?)
}

/// The gateway writes 64-bit numbers as text, and leaves zeros out.
fn number(field: &Value) -> Result<i64> {
    let number = match field {
        Value::Null => Some(0),
        Value::String(text) => text.parse().ok(),
        other => other.as_i64(),
    };
    number.with_context(|| format!("{field} is no number")).context(MALFORMED)
}

/// A revision, or the identifier of a lease. Neither is ever zero.
fn positive(field: &Value) -> Result<u64> {
    let number = u64::try_from(number(field)?).ok().filter(|&number| number > 0);
    number.with_context(|| format!("{field} is no revision and no lease")).context(MALFORMED)
}

/// The keys and values in the answer to a range request. The gateway leaves an empty list out.
fn entries(range: &Value) -> Result<&[Value]> {
    match range.as_object().context(MALFORMED)?.get("kvs") {
        None => Ok(&[]),
        Some(list) => Ok(list.as_array().context(MALFORMED)?),
    }
}

/// The revision that last changed the one key of a range, or zero if there is no such key.
fn last_change(range: &Value) -> Result<u64> {
    entries(range)?.first().map_or(Ok(0), |entry| positive(&entry["mod_revision"]))
}

fn certificates(path: &Path) -> Result<Vec<Certificate<'static>>> {
    let text = read_text(path).with_context(|| format!("cannot read {path:?}"))?;
    let found = ureq::tls::parse_pem(&text).filter_map(|item| match item {
        Ok(PemItem::Certificate(certificate)) => Some(certificate),
        _ => None,
    });
    let found: Vec<_> = found.collect();
    ensure!(!found.is_empty(), "{path:?} holds no certificate; give a PEM file that does");
    Ok(found)
}

fn tls(config: &EtcdConfig) -> Result<TlsConfig> {
    let roots = config.ca_file.as_deref().map(certificates).transpose()?.unwrap_or_default();
    let identity = match (&config.certificate_file, &config.key_file) {
        (None, None) => None,
        (Some(certificate), Some(key)) => {
            let text = read_text(key).with_context(|| format!("cannot read {key:?}"))?;
            let secret = PrivateKey::from_pem(&text)
                .map_err(|_| anyhow!("{key:?} holds no private key; give a PEM file that does"))?;
            Some(ClientCert::new_with_certs(&certificates(certificate)?, secret))
        }
        _ => bail!("[etcd] needs both certificate_file and key_file, or neither"),
    };
    #[allow(deprecated, reason = "it has no post-quantum key exchange, and nor has Debian's etcd")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    Ok(TlsConfig::builder()
        .unversioned_rustls_crypto_provider(provider)
        .root_certs(RootCerts::new_with_certs(&roots))
        .client_cert(identity)
        .build())
}

impl Etcd {
    /// Checks the config and reads its files. It makes no connection.
    pub fn new(config: &EtcdConfig) -> Result<Self> {
        let example = "such as \"http://10.0.0.1:2379\"";
        ensure!(!config.endpoints.is_empty(), "[etcd] has no endpoints; list them, {example}");
        let endpoints = config.endpoints.iter().map(|url| url.trim().trim_end_matches('/'));
        for url in endpoints.clone() {
            let uri = url.parse::<ureq::http::Uri>().ok();
            ensure!(
                !url.contains('@'),
                "an etcd endpoint has a password in it; use certificate_file and key_file instead"
            );
            match uri.as_ref().filter(|uri| uri.path() == "/").and_then(|uri| uri.scheme_str()) {
                Some("http") => {}
                Some("https") => ensure!(config.ca_file.is_some(), "{url:?} needs a ca_file"),
                _ => bail!("{url:?} is no etcd endpoint; write one {example}"),
            }
        }
        ensure!((2..=3600).contains(&config.lease_seconds), "lease_seconds must be 2 to 3600");
        let agent = Agent::config_builder()
            .timeout_global(Some(REQUEST_TIMEOUT))
            .http_status_as_error(false)
            .max_redirects(0)
            .proxy(None)
            .tls_config(tls(config)?);
        Ok(Self {
            agent: agent.build().into(),
            endpoints: endpoints.map(String::from).collect(),
            preferred: AtomicUsize::new(0),
            prefix: config.prefix.trim().trim_end_matches('/').to_owned(),
            lease_seconds: config.lease_seconds,
            lease: Mutex::default(),
        })
    }

    fn key(&self, name: &str) -> String {
        encode(&format!("{}/{name}", self.prefix))
    }

    fn ask(&self, endpoint: &str, method: &str, request: &str) -> Result<Value> {
        let mut answer = self.agent.post(format!("{endpoint}/v3/{method}")).send(request)?;
        let body = answer.body_mut().with_config().limit(MAX_ANSWER).read_to_vec()?;
        let body: Value = serde_json::from_slice(&body)
            .with_context(|| format!("it answered {}, and not in JSON", answer.status()))?;
        let is_good = answer.status().is_success() && body["error"].is_null();
        ensure!(is_good, "it answered {}", body.get("message").unwrap_or(&body["error"]));
        // Otherwise any JSON would pass for an answer that is all zeros and empty lists.
        let has_header = body["header"].is_object() || body["result"]["header"].is_object();
        ensure!(has_header, "its answer is not one of etcd's");
        Ok(body)
    }

    /// Asks each member in turn until one answers, so the request must be safe to repeat.
    fn call(&self, method: &str, request: &Value) -> Result<Value> {
        let request = request.to_string();
        let first = self.preferred.load(Relaxed);
        let mut failures = Vec::new();
        for index in (0..self.endpoints.len()).map(|step| (first + step) % self.endpoints.len()) {
            match self.ask(&self.endpoints[index], method, &request) {
                Ok(answer) => {
                    self.preferred.store(index, Relaxed);
                    return Ok(answer);
                }
                Err(error) => failures.push(format!("{}: {error:#}", self.endpoints[index])),
            }
        }
        failures.sort();
        bail!("cannot use etcd ({}); bring most of its members back", failures.join("; "))
    }

    fn get(&self, name: &str) -> Result<Value> {
        self.call("kv/range", &json!({ "key": self.key(name) }))
    }

    /// Makes an etcd lease, and returns its identifier.
    fn grant_lease(&self, seconds: u32) -> Result<String> {
        Ok(positive(&self.call("lease/grant", &json!({ "TTL": seconds }))?["ID"])?.to_string())
    }
}

impl Backend for Etcd {
    fn revision(&self) -> Result<u64> {
        last_change(&self.get("revision")?)
    }

    fn load(&self) -> Result<(u64, Records)> {
        // '0' comes after '/'.
        let all = json!({ "key": self.key("records/"), "range_end": self.key("records0") });
        let reads = [json!({ "key": self.key("revision") }), all];
        let reads = reads.map(|range| json!({ "request_range": range }));
        let answer = self.call("kv/txn", &json!({ "success": reads }))?;
        let found = |index: usize| &answer["responses"][index]["response_range"];
        let folder = format!("{}/records/", self.prefix);
        let records = entries(found(1))?.iter().map(|record| {
            let key = decode(&record["key"])?.strip_prefix(&folder).context("a stray key")?.into();
            Ok((key, decode(&record["value"])?))
        });
        Ok((last_change(found(0))?, records.collect::<Result<_>>().context(DAMAGED)?))
    }

    fn commit(&self, revision: u64, changes: &[(String, Option<String>)]) -> Result<Option<u64>> {
        let key = self.key("revision");
        let mark = encode(&uuid::Uuid::new_v4().to_string());
        // `call` may send this twice, and the second try then fails its comparison. The receipt
        // tells that case from one in which another host committed first.
        let receipt = self.key(&format!("receipts/{mark}"));
        let expiry = self.grant_lease(120)?;
        let mut writes = vec![
            json!({ "request_put": { "key": key, "value": mark } }),
            json!({ "request_put": { "key": receipt, "lease": expiry } }),
        ];
        writes.extend(changes.iter().map(|(name, value)| {
            let key = self.key(&format!("records/{name}"));
            match value {
                Some(value) => json!({ "request_put": { "key": key, "value": encode(value) } }),
                None => json!({ "request_delete_range": { "key": key } }),
            }
        }));
        let unchanged =
            json!({ "key": key, "target": "MOD", "mod_revision": revision.to_string() });
        let failure = json!({ "request_range": { "key": receipt } });
        let request = json!({ "compare": [unchanged], "success": writes, "failure": [failure] });
        let answer = self.call("kv/txn", &request)?;
        if answer["succeeded"] == true {
            return positive(&answer["header"]["revision"]).map(Some);
        }
        let earlier_try = last_change(&answer["responses"][0]["response_range"])?;
        Ok(Some(earlier_try).filter(|&revision| revision != 0))
    }

    fn announce(&self, me: ProcessId) -> Result<Presence> {
        let mut lease = lock(&self.lease);
        let alive_for = Some(Duration::from_secs(self.lease_seconds.into()));
        if let Some(id) = &*lease {
            let answer = self.call("lease/keepalive", &json!({ "ID": id }))?;
            if number(&answer["result"]["TTL"])? > 0 {
                return Ok(Presence { alive_for, lapsed: false });
            }
        }
        let id = self.grant_lease(self.lease_seconds)?;
        let key = self.key(&format!("alive/{}", me.host));
        let value = encode(&me.process.to_string());
        self.call("kv/put", &json!({ "key": key, "value": value, "lease": id }))?;
        *lease = Some(id);
        Ok(Presence { alive_for, lapsed: true })
    }

    fn is_alive(&self, id: ProcessId) -> Result<bool> {
        let found = self.get(&format!("alive/{}", id.host))?;
        let Some(entry) = entries(&found)?.first() else { return Ok(false) };
        Ok(decode(&entry["value"])? == id.process.to_string())
    }

    fn leave(&self, _: ProcessId) {
        // Only one member is asked, since the lease also ends by itself.
        if let Some(id) = self.lease.try_lock().ok().and_then(|mut lease| lease.take()) {
            let endpoint = &self.endpoints[self.preferred.load(Relaxed)];
            let _ = self.ask(endpoint, "lease/revoke", &json!({ "ID": id }).to_string());
        }
    }
}
