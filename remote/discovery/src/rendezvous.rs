//! Parses and prints the location of a discovery controller, as users write it.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use vhost_nvme_spec::discovery::PORT;
use vhost_nvme_transport::address::split_zone;

/// Where to find a discovery controller.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Rendezvous {
    /// At this host and port.
    Address(String),
    /// Wherever central controllers announce themselves on the local network.
    Mdns,
}

/// The canonical form of a link-local address that names its interface, with or without a port.
/// Returns `None` for any other text.
fn with_zone(text: &str) -> Option<String> {
    let (host, port) = match text.strip_prefix('[').and_then(|it| it.split_once("]:")) {
        Some((host, port)) => (host, port.parse().ok().filter(|&port| port != 0)?),
        None => (text.trim_matches(['[', ']']), PORT),
    };
    let (ip, zone) = split_zone(host)?;
    Some(format!("[{ip}%{zone}]:{port}"))
}

impl FromStr for Rendezvous {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        // An interface's name keeps its case.
        let text = text.trim();
        let (start, zone) = text.split_at(text.find('%').unwrap_or(text.len()));
        let text = start.to_ascii_lowercase() + zone;
        let text = text.strip_prefix("tcp://").unwrap_or(&text).trim_end_matches('/');
        if text == "mdns" {
            return Ok(Self::Mdns);
        }
        if let Some(authority) = with_zone(text) {
            return Ok(Self::Address(authority));
        }
        let bare = text.trim_matches(['[', ']']).parse::<IpAddr>().map(|ip| (ip, PORT).into());
        let (host, port) = text.rsplit_once(':').map_or((text, Ok(PORT)), |(a, b)| (a, b.parse()));
        let is_name = (1..=253).contains(&host.len())
            && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
        match (bare.or(text.parse::<SocketAddr>()), port) {
            (Ok(address), _) if address.port() != 0 => Ok(Self::Address(address.to_string())),
            (_, Ok(port @ 1..)) if is_name => Ok(Self::Address(format!("{host}:{port}"))),
            _ => Err("write a discovery controller's HOST:PORT, or HOST for port 8009, or mdns"),
        }
    }
}

impl fmt::Display for Rendezvous {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if let Self::Address(address) = self { address } else { "mdns" })
    }
}

impl TryFrom<String> for Rendezvous {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<Rendezvous> for String {
    fn from(rendezvous: Rendezvous) -> Self {
        rendezvous.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_usual_spellings_are_understood() {
        for (text, meant) in [
            (" TCP://Central:1/ ", "central:1"),
            ("central", "central:8009"),
            ("192.0.2.1", "192.0.2.1:8009"),
            ("::1", "[::1]:8009"),
            ("[::1]", "[::1]:8009"),
            ("[::1]:9", "[::1]:9"),
            ("FE80::7%enP1s0", "[fe80::7%enP1s0]:8009"),
            ("[fe80::7%2]:9", "[fe80::7%2]:9"),
            ("mDNS", "mdns"),
        ] {
            assert_eq!(text.parse::<Rendezvous>().unwrap().to_string(), meant);
        }
        for text in ["", ":1", "a:0", "1.2.3.4:0", "a:65536", "a b", "falcon://a:1", "a:1/nqn.x"] {
            assert!(text.parse::<Rendezvous>().is_err(), "{text}");
        }
    }
}
