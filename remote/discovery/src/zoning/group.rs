//! Zones and zone groups, and their form on the wire (TP 8010 sections 8.NEW.3.2 and 8.NEW.3.3).

use serde::{Deserialize, Serialize};
use vhost_nvme_spec::{discovery, padded};
use vhost_nvme_transport::fabrics::fields::text;
use zerocopy::{FromBytes, IntoBytes};

use super::member;
use super::member::Member;
use crate::entry::nqn;

/// The most bytes in a group.
pub(crate) const MAX_GROUP: usize = 4 << 20;

/// A named set of hosts and subsystems that may see each other.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Zone {
    pub name: String,
    pub members: Vec<Member>,
    /// The bytes of each property, as they were received. They are kept, but have no effect.
    pub properties: Vec<Vec<u8>>,
}

/// What identifies a group: the NQN of the controller that made it, and its name there.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct GroupName {
    pub originator: String,
    pub name: String,
}

impl GroupName {
    pub fn parse(originator: &[u8], name: &[u8]) -> Option<Self> {
        let name = text(name).filter(|text| (1..name.len()).contains(&text.len()))?;
        Some(Self { originator: nqn(originator)?.into(), name: name.into() })
    }
}

/// Zones that are activated and deactivated together.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Group {
    #[serde(flatten)]
    pub id: GroupName,
    pub zones: Vec<Zone>,
}

impl Group {
    pub fn to_bytes(&self) -> Vec<u8> {
        let (originator, name) = (padded(&self.id.originator, 0), padded(&self.id.name, 0));
        let header = discovery::ZoneGroup { originator, name, zones: self.zones.len() as u16 };
        let mut bytes = header.as_bytes().to_vec();
        for zone in &self.zones {
            let (members, properties) = (zone.members.len() as u16, zone.properties.len() as u16);
            let header = discovery::Zone { name: padded(&zone.name, 0), members, properties };
            bytes.extend(header.as_bytes());
            bytes.extend(zone.members.iter().flat_map(Member::to_bytes));
            bytes.extend(zone.properties.iter().flatten());
        }
        bytes
    }

    /// Parses a group, which may be followed by zeros. Returns `None` if it is malformed.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (header, mut rest) = discovery::ZoneGroup::read_from_prefix(bytes).ok()?;
        let mut zones = Vec::new();
        for _ in 0..header.zones {
            let head;
            (head, rest) = discovery::Zone::read_from_prefix(rest).ok()?;
            let members = rest.split_off(..usize::from(head.members) * member::SIZE)?;
            let members =
                members.as_chunks().0.iter().map(Member::from_bytes).collect::<Option<_>>()?;
            let property = |_| {
                let &[_, low, high] = rest.first_chunk()?;
                let length = Some(u16::from_le_bytes([low, high])).filter(|&length| length >= 3)?;
                rest.split_off(..usize::from(length)).map(<[u8]>::to_vec)
            };
            let properties = (0..head.properties).map(property).collect::<Option<_>>()?;
            zones.push(Zone { name: text(&head.name)?.into(), members, properties });
        }
        let id = GroupName::parse(&header.originator, &header.name)?;
        rest.iter().all(|&byte| byte == 0).then_some(Self { id, zones })
    }
}
