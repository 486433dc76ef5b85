//! A target's address, as users write it.

use std::fmt;
use std::str::FromStr;

use vhost_nvme_spec::fabrics::NQN_MAX;

/// Where a target is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TargetUrl {
    /// `falcon://HOST:PORT`.
    Falcon {
        /// The host, and the port for both TCP and UDP. Commas part several paths.
        authority: String,
    },
    /// `tcp://HOST:PORT/NQN`.
    Tcp {
        /// The host and port. Commas part several paths.
        authority: String,
        /// The subsystem's name. If it is empty, the initiator asks discovery for it.
        nqn: String,
        /// Which namespace, from `?nsid=N`, if the subsystem has several.
        nsid: Option<u32>,
    },
}

/// Text that is not a target's URL.
#[derive(Debug, thiserror::Error)]
#[error(
    "{0}; write falcon://HOST:PORT or tcp://HOST:PORT/NQN, as the target's `ready` line has it"
)]
pub struct BadUrl(&'static str);

impl TargetUrl {
    /// The most addresses in one.
    pub const MAX_PATHS: usize = 8;

    /// Whether it is NVMe/TCP's, and leaves out the subsystem's name.
    pub fn lacks_nqn(&self) -> bool {
        matches!(self, Self::Tcp { nqn, .. } if nqn.is_empty())
    }

    /// Whether it is `full`, or is that without its NQN.
    pub fn stands_for(&self, full: &Self) -> bool {
        match (self, full) {
            (Self::Tcp { authority, nqn, nsid }, Self::Tcp { authority: at, nsid: chosen, .. })
                if nqn.is_empty() =>
            {
                authority == at && nsid == chosen
            }
            _ => self == full,
        }
    }

    /// The host and port of each path, most preferred first.
    pub fn addresses(&self) -> impl Iterator<Item = &str> {
        let (Self::Falcon { authority } | Self::Tcp { authority, .. }) = self;
        authority.split(',')
    }
}

fn check_address(authority: &str) -> Result<(), BadUrl> {
    let (host, port) = authority.rsplit_once(':').ok_or(BadUrl("it has no port"))?;
    if host.is_empty() {
        return Err(BadUrl("it has no host"));
    }
    if host.contains(':') && !(host.starts_with('[') && host.ends_with(']')) {
        return Err(BadUrl("an IPv6 address goes in brackets, before the port"));
    }
    if !port.parse::<u16>().is_ok_and(|port| port != 0) {
        return Err(BadUrl("its port is not a number from 1 to 65535"));
    }
    Ok(())
}

impl FromStr for TargetUrl {
    type Err = BadUrl;

    fn from_str(text: &str) -> Result<Self, BadUrl> {
        let (scheme, rest) = text.trim().split_once("://").ok_or(BadUrl("it has no scheme"))?;
        let is_falcon = scheme.eq_ignore_ascii_case("falcon");
        if !is_falcon && !scheme.eq_ignore_ascii_case("tcp") {
            return Err(BadUrl("the only transports are falcon and tcp"));
        }
        if rest.chars().any(|c| c.is_control() || c.is_whitespace()) {
            return Err(BadUrl("it holds a space or a control character"));
        }
        let (rest, nsid) = match rest.rsplit_once("?nsid=") {
            Some((rest, nsid)) if !is_falcon => {
                (rest, Some(nsid.parse().map_err(|_| BadUrl("its nsid is not a number"))?))
            }
            _ => (rest, None),
        };
        let (authority, nqn) = rest.split_once('/').unwrap_or((rest, ""));
        if is_falcon && !nqn.is_empty() {
            return Err(BadUrl("a Falcon target's URL takes no NQN"));
        }
        authority.split(',').try_for_each(check_address)?;
        if authority.split(',').count() > Self::MAX_PATHS {
            return Err(BadUrl("it has over 8 addresses"));
        }
        if is_falcon {
            return Ok(Self::Falcon { authority: authority.to_owned() });
        }
        if !(nqn.is_empty() || nqn.starts_with("nqn.")) || nqn.len() > NQN_MAX {
            return Err(BadUrl("an NQN starts with `nqn.` and has at most 223 bytes"));
        }
        Ok(Self::Tcp { authority: authority.to_owned(), nqn: nqn.to_owned(), nsid })
    }
}

impl fmt::Display for TargetUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Falcon { authority } => write!(f, "falcon://{authority}"),
            Self::Tcp { authority, nqn, nsid } => {
                write!(f, "tcp://{authority}")?;
                if !nqn.is_empty() {
                    write!(f, "/{nqn}")?;
                }
                nsid.map_or(Ok(()), |nsid| write!(f, "?nsid={nsid}"))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn good_urls_print_as_they_were_written() {
        for text in [
            "tcp://127.0.0.1:4420/nqn.2026-01.org.example:a/b",
            "tcp://[::1]:1/nqn.x",
            "falcon://[::1]:1000",
            "tcp://[fe80::7%eth0]:1",
            "tcp://one:1?nsid=7",
            "tcp://one:1,[::1]:2/nqn.x?nsid=7",
        ] {
            assert_eq!(text.parse::<TargetUrl>().unwrap().to_string(), text);
        }
    }

    #[test]
    fn bad_urls_name_their_fault() {
        for (text, fault) in [
            ("localhost:4420", "no scheme"),
            ("rdma://localhost:4420/nqn.x", "only transport"),
            ("falcon://localhost:1000/nqn.x", "takes no NQN"),
            ("falcon://localhost", "no port"),
            ("tcp://localhost/nqn.x", "no port"),
            ("tcp://one:1,/nqn.x", "no port"),
            ("tcp://one:1/nqn.x?nsid=two", "not a number"),
            ("tcp://:4420/nqn.x", "no host"),
            ("tcp://::1:4420/nqn.x", "brackets"),
            ("tcp://localhost:65536/nqn.x", "1 to 65535"),
            ("tcp://localhost:4420/disk", "starts with"),
            ("tcp://localhost:4420/nqn.a\nb", "control character"),
        ] {
            let message = text.parse::<TargetUrl>().unwrap_err().to_string();
            assert!(message.contains(fault), "{text}: {message}");
        }
    }
}
