//! A zone's members: as users write them, as they are sent (TP 8010 section 8.NEW.3.4), and whom
//! they match.

use std::fmt;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use vhost_nvme_spec::discovery::Entry as Wire;
use vhost_nvme_spec::padded;
use vhost_nvme_transport::fabrics::fields;
use vhost_nvme_transport::fabrics::fields::family;

use crate::entry;
use crate::entry::Entry;

/// The bytes in a member on the wire.
pub(super) const SIZE: usize = 256;
/// The member type of an alias.
const ALIAS: u8 = 0xef;

/// Which side of a zone a member is on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    /// It sees the zone's subsystems.
    Host = 1,
    /// It is seen by the zone's hosts.
    Subsystem = 2,
}

/// An IP protocol. Falcon and RoCE use UDP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Protocol {
    Tcp = 0x06,
    Udp = 0x11,
}

/// A host, or one path to a subsystem, as far as zoning knows it.
#[derive(Clone, Copy)]
pub(crate) struct Party<'a> {
    pub role: Role,
    pub nqn: &'a str,
    pub ip: Option<IpAddr>,
    pub protocol: Protocol,
    pub port: Option<u16>,
    pub port_id: Option<u16>,
}

impl<'a> Party<'a> {
    pub fn of(entry: &'a Entry) -> Self {
        Self {
            role: if entry.is_host() { Role::Host } else { Role::Subsystem },
            nqn: &entry.nqn,
            ip: entry.ip(),
            protocol: if entry.trtype == Wire::TRTYPE_TCP { Protocol::Tcp } else { Protocol::Udp },
            port: entry.trsvcid.parse().ok(),
            port_id: (!entry.is_host()).then_some(entry.portid),
        }
    }
}

/// The elements that a party must have to be a member. An element that is `None` matches anything.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Pattern {
    pub role: Role,
    pub nqn: Option<String>,
    /// The address family (ADRFAM) and the protocol.
    network: Option<(u8, Protocol)>,
    pub ip: Option<IpAddr>,
    port: Option<u16>,
    port_id: Option<u16>,
}

/// A member type, and the elements that its members have.
#[derive(Clone, Copy, Default)]
struct Layout {
    /// The member type, which is a member's first byte.
    code: u8,
    elements: Elements,
    /// The offset of the port identifier, if the type has one.
    port_id_at: Option<usize>,
}

/// Which elements a pattern has, apart from a port identifier.
#[derive(Clone, Copy, Default, PartialEq)]
struct Elements {
    nqn: bool,
    network: bool,
    ip: bool,
    port: bool,
}

impl Elements {
    const NQN: Self = Self { nqn: true, network: false, ip: false, port: false };
    const NQN_NETWORK: Self = Self { nqn: true, network: true, ip: false, port: false };
    const NQN_IP: Self = Self { nqn: true, network: true, ip: true, port: false };
    const NQN_IP_PORT: Self = Self { nqn: true, network: true, ip: true, port: true };
    const IP: Self = Self { nqn: false, network: true, ip: true, port: false };
    const IP_PORT: Self = Self { nqn: false, network: true, ip: true, port: true };
}

const LAYOUTS: [Layout; 8] = [
    Layout { code: 0x01, elements: Elements::NQN, port_id_at: None },
    Layout { code: 0x02, elements: Elements::NQN_IP, port_id_at: None },
    Layout { code: 0x03, elements: Elements::NQN_IP_PORT, port_id_at: None },
    Layout { code: 0x04, elements: Elements::NQN_IP_PORT, port_id_at: Some(24) },
    Layout { code: 0x05, elements: Elements::NQN, port_id_at: Some(4) },
    Layout { code: 0x06, elements: Elements::NQN_NETWORK, port_id_at: Some(6) },
    Layout { code: 0x11, elements: Elements::IP, port_id_at: None },
    Layout { code: 0x12, elements: Elements::IP_PORT, port_id_at: None },
];

impl Pattern {
    /// The member type that has exactly this pattern's elements, if there is one.
    fn layout(&self) -> Option<Layout> {
        let elements = Elements {
            nqn: self.nqn.is_some(),
            network: self.network.is_some(),
            ip: self.ip.is_some(),
            port: self.port.is_some(),
        };
        LAYOUTS
            .into_iter()
            .find(|it| it.elements == elements && it.port_id_at.is_some() == self.port_id.is_some())
    }

    pub fn matches(&self, party: Party<'_>) -> bool {
        fn agrees<T: PartialEq>(wanted: Option<T>, found: Option<T>) -> bool {
            wanted.is_none() || wanted == found
        }
        self.role == party.role
            && agrees(self.nqn.as_deref(), Some(party.nqn))
            && agrees(self.network, party.ip.map(|ip| (family(ip), party.protocol)))
            && agrees(self.ip, party.ip)
            && agrees(self.port, party.port)
            && agrees(self.port_id, party.port_id)
    }
}

/// What a member is.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Kind {
    Pattern(Pattern),
    Alias(String),
    /// A member of a vendor-specific type. Its bytes are kept as they came, and it matches nobody.
    Vendor(Vec<u8>),
}

/// A member of a zone or of an alias.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Member(pub(super) Kind);

const FORMS: &str = "write an NQN, or one of: nqn=N,ip=A[,port=P[,port-id=I]]  \
    nqn=N,port-id=I[,family=ipv4|ipv6]  ip=A[,port=P]. With ip or family, protocol=udp may be added";

/// Fills an empty `field`. Returns `None` if there is no `value`, or if the field was already set.
fn set<T>(field: &mut Option<T>, value: Option<T>) -> Option<()> {
    field.replace(value?).is_none().then_some(())
}

impl Member {
    /// Makes a member that stands for all the members of the alias `name`.
    pub fn alias(name: &str) -> Self {
        Self(Kind::Alias(name.into()))
    }

    /// Reads an NQN, an address, or a list such as `nqn=N,ip=A,port=P`.
    pub fn parse(role: Role, text: &str) -> Result<Self, String> {
        let text = text.trim();
        let parts = match text.parse::<IpAddr>() {
            Ok(_) => vec![Some(("ip", text))],
            _ if text.starts_with("nqn.") => vec![Some(("nqn", text))],
            _ => text.split(',').map(|part| part.split_once('=')).collect(),
        };
        let (mut nqn, mut ip, mut port, mut port_id, mut adrfam, mut protocol) = Default::default();
        for part in parts {
            let (key, value) = part.map(|(key, value)| (key.trim(), value.trim())).ok_or(FORMS)?;
            let which =
                |words: [&str; 2]| words.iter().position(|it| value.eq_ignore_ascii_case(it));
            let is_name = value.starts_with("nqn.") && entry::nqn(value.as_bytes()) == Some(value);
            let understood = match key.to_ascii_lowercase().as_str() {
                "nqn" => set(&mut nqn, is_name.then(|| value.to_owned())),
                "ip" => set(&mut ip, value.parse().ok().as_ref().map(IpAddr::to_canonical)),
                "port" => set(&mut port, value.parse().ok()),
                "port-id" => set(&mut port_id, value.parse().ok()),
                "family" => set(&mut adrfam, which(["ipv4", "ipv6"]).map(|index| index as u8 + 1)),
                "protocol" => {
                    let chosen =
                        which(["tcp", "udp"]).map(|index| [Protocol::Tcp, Protocol::Udp][index]);
                    set(&mut protocol, chosen)
                }
                _ => None,
            };
            understood.ok_or_else(|| {
                format!("{key:?} is unknown, repeated or has a bad value; {FORMS}")
            })?;
        }
        if role == Role::Host && port_id.is_some() {
            return Err("only a subsystem has a port-id; leave it out".into());
        }
        let found = ip.map(family).or(adrfam);
        let agree =
            adrfam.is_none_or(|_| adrfam == found) && (protocol.is_none() || found.is_some());
        let network = found.map(|adrfam| (adrfam, protocol.unwrap_or(Protocol::Tcp)));
        let pattern = Pattern { role, nqn, network, ip, port, port_id };
        if !agree || pattern.layout().is_none() {
            return Err(format!("no type of member has just those parts; {FORMS}"));
        }
        Ok(Self(Kind::Pattern(pattern)))
    }

    pub(crate) fn from_bytes(bytes: &[u8; SIZE]) -> Option<Self> {
        let number = |at: usize| u16::from_le_bytes([bytes[at], bytes[at + 1]]);
        let Layout { elements, port_id_at, .. } = match bytes[0] {
            _ if usize::from(number(1)) != SIZE => return None,
            ALIAS => return fields::text(&bytes[32..156]).map(Self::alias),
            0xf0..=0xfe => return Some(Self(Kind::Vendor(bytes.to_vec()))),
            code => LAYOUTS.into_iter().find(|layout| layout.code == code)?,
        };
        let role = [Role::Host, Role::Subsystem].into_iter().find(|&it| it as u8 == bytes[3])?;
        let protocol = [Protocol::Tcp, Protocol::Udp].into_iter().find(|&it| it as u8 == bytes[5]);
        let ip = match bytes[4] {
            Wire::ADRFAM_IPV4 => bytes[8..].first_chunk::<4>().map(|&octets| IpAddr::from(octets)),
            Wire::ADRFAM_IPV6 => bytes[8..].first_chunk::<16>().map(|&octets| IpAddr::from(octets)),
            _ => None,
        };
        Some(Self(Kind::Pattern(Pattern {
            role,
            nqn: if elements.nqn { Some(entry::nqn(&bytes[32..])?.into()) } else { None },
            network: if elements.network { Some((family(ip?), protocol?)) } else { None },
            ip: if elements.ip { ip } else { None },
            port: elements.port.then(|| number(6)),
            port_id: port_id_at.map(number),
        })))
    }

    pub(crate) fn to_bytes(&self) -> [u8; SIZE] {
        let mut bytes = [0; SIZE];
        let mut put = |at: usize, part: &[u8]| {
            for (to, from) in bytes[at..].iter_mut().zip(part) {
                *to = *from;
            }
        };
        put(1, &(SIZE as u16).to_le_bytes());
        match &self.0 {
            Kind::Vendor(whole) => put(0, whole),
            Kind::Alias(name) => {
                put(0, &[ALIAS]);
                put(32, &padded::<124>(name, 0));
            }
            Kind::Pattern(pattern) => {
                let Layout { code, port_id_at, .. } = pattern.layout().unwrap_or_default();
                put(0, &[code]);
                put(3, &[pattern.role as u8]);
                if let Some((adrfam, protocol)) = pattern.network {
                    put(4, &[adrfam, protocol as u8]);
                }
                if let Some(port) = pattern.port {
                    put(6, &port.to_le_bytes());
                }
                match pattern.ip {
                    Some(IpAddr::V4(ip)) => put(8, &ip.octets()),
                    Some(IpAddr::V6(ip)) => put(8, &ip.octets()),
                    None => {}
                }
                if let (Some(at), Some(id)) = (port_id_at, pattern.port_id) {
                    put(at, &id.to_le_bytes());
                }
                if let Some(nqn) = &pattern.nqn {
                    put(32, nqn.as_bytes());
                }
            }
        }
        bytes
    }
}

/// Prints its role, and then the form that [`Member::parse`] reads.
impl fmt::Display for Member {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let pattern = match &self.0 {
            Kind::Alias(name) => return write!(f, "alias {name}"),
            Kind::Vendor(_) => return write!(f, "vendor-specific {:#x}", self.to_bytes()[0]),
            Kind::Pattern(pattern) => pattern,
        };
        f.write_str(if pattern.role == Role::Host { "host " } else { "subsystem " })?;
        if let (Some(Layout { code: 0x01, .. }), Some(nqn)) = (pattern.layout(), &pattern.nqn) {
            return f.write_str(nqn);
        }
        let (adrfam, protocol) = pattern.network.unzip();
        let parts = [
            pattern.nqn.as_ref().map(|nqn| format!("nqn={nqn}")),
            pattern.ip.map(|ip| format!("ip={ip}")),
            pattern.port.map(|port| format!("port={port}")),
            pattern.port_id.map(|id| format!("port-id={id}")),
            adrfam.filter(|_| pattern.ip.is_none()).map(|it| format!("family=ipv{}", 2 + 2 * it)),
            (protocol == Some(Protocol::Udp)).then(|| "protocol=udp".into()),
        ];
        f.write_str(&parts.into_iter().flatten().collect::<Vec<_>>().join(","))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_type_keeps_its_meaning_as_text_and_as_bytes() {
        for (code, text) in [
            (0x01, "nqn.a,b"),
            (0x02, "nqn=nqn.a,ip=::1,protocol=udp"),
            (0x03, "nqn=nqn.a,ip=192.0.2.1,port=4420"),
            (0x04, "nqn=nqn.a,ip=192.0.2.1,port=4420,port-id=300"),
            (0x05, "nqn=nqn.a,port-id=300"),
            (0x06, "nqn=nqn.a,port-id=300,family=ipv6"),
            (0x11, "ip=192.0.2.1"),
            (0x12, "ip=2001:db8::1,port=1,protocol=udp"),
        ] {
            let member = Member::parse(Role::Subsystem, text).unwrap();
            assert_eq!(member.to_string(), format!("subsystem {text}"));
            assert_eq!(member.to_bytes()[0], code);
            assert_eq!(Member::from_bytes(&member.to_bytes()), Some(member));
        }
    }

    #[test]
    fn text_that_is_no_member_is_refused() {
        for text in [
            "",
            "disk",
            "port=1",
            "nqn=nqn.a,port=1",
            "nqn=nqn.a,protocol=udp",
            "ip=::1,family=ipv4",
            "ip=::1,ip=::2",
            "ip=::1,port=65536",
            "nqn.a\nb",
        ] {
            assert!(Member::parse(Role::Subsystem, text).is_err(), "{text:?}");
        }
        assert!(Member::parse(Role::Host, "nqn=nqn.a,port-id=1").is_err());
    }
}
