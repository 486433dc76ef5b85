//! Encodes and parses the data of the Discovery Information Management command, by which an entity
//! registers its entries (TP 8010 section 5.NEW1).

use std::net::IpAddr;

use vhost_nvme_spec::discovery::{Attribute, Entry as Wire, Registration as Header, Task};
use vhost_nvme_spec::{Status, padded};
use vhost_nvme_transport::fabrics::fields;
use zerocopy::{FromBytes, IntoBytes};

use crate::entry;
use crate::entry::Entry;

/// A well-formed registration. Whether its sender may make it has not been checked.
pub(crate) struct Registration {
    pub task: Task,
    /// The entity's type (ETYPE): a host, a direct controller or a central one.
    pub kind: u16,
    /// Whether an entry is known by its port identifier, not its address.
    pub by_port_id: bool,
    /// The entity's identifier (EID), which is an NQN.
    pub id: String,
    /// The entity's name (ENAME), such as its machine's host name.
    pub name: String,
    pub entries: Vec<Entry>,
}

/// Encodes the command's data for the entity `id` and its `entries`.
pub(crate) fn encode(id: &str, entries: &[&Entry]) -> Vec<u8> {
    let mut body = Vec::new();
    for entry in entries {
        entry.write(true, 0, &mut body);
    }
    let is_host = entries.iter().any(|entry| entry.is_host());
    let system = rustix::system::uname();
    let header = Header {
        tdl: (size_of::<Header>() + body.len()) as u32,
        nument: entries.len() as u64,
        entfmt: Header::ENTFMT_EXTENDED,
        etype: if is_host { Header::ETYPE_HOST } else { Header::ETYPE_DIRECT },
        ektype: Header::EKTYPE_ADDRESS,
        eid: padded(id, 0),
        ename: padded(&system.nodename().to_string_lossy(), b' '),
        ever: padded(concat!("vhost-nvme ", env!("CARGO_PKG_VERSION")), b' '),
        ..Header::default()
    };
    [header.as_bytes(), &body].concat()
}

impl Registration {
    /// Parses and checks the command's data. An entry without an address gets that of the `sender`.
    pub fn parse(task: Task, data: &[u8], sender: IpAddr) -> Result<Self, Status> {
        const INVALID: Status = Status::INVALID_FIELD;
        let (header, _) = Header::read_from_prefix(data).map_err(|_| INVALID)?;
        let mut rest = data.get(size_of::<Header>()..header.tdl as usize).ok_or(INVALID)?;
        let counted = match task {
            Task::REGISTER | Task::DEREGISTER => header.nument > 0,
            Task::UPDATE => header.nument == 2,
            _ => false,
        };
        let of_hosts = match (header.etype, header.ektype, header.portlcl) {
            (Header::ETYPE_DIRECT, Header::EKTYPE_ADDRESS | Header::EKTYPE_PORT_ID, 0 | 1) => false,
            (Header::ETYPE_HOST | Header::ETYPE_CENTRAL, Header::EKTYPE_ADDRESS, 0) => true,
            _ => return Err(INVALID),
        };
        if !counted || ![Header::ENTFMT_BASIC, Header::ENTFMT_EXTENDED].contains(&header.entfmt) {
            return Err(INVALID);
        }
        let by_port_id = header.ektype == Header::EKTYPE_PORT_ID;
        let (mut entries, mut without_address) = (Vec::new(), 0);
        for index in 0..header.nument {
            let bytes = Entry::take(&mut rest, header.entfmt == Header::ENTFMT_EXTENDED);
            let mut entry = Entry::parse(bytes.ok_or(INVALID)?)?;
            // Some entries only identify the record to remove or to update. Only their key fields
            // are checked.
            let is_key = task == Task::DEREGISTER || (task, index) == (Task::UPDATE, 0);
            if is_key {
                entry.subtype = if of_hosts { 0 } else { Wire::SUBTYPE_NVM };
            } else if !has_valid_fields(&entry, of_hosts) {
                return Err(Status::INVALID_DISCOVERY_INFORMATION);
            }
            if !(is_key && by_port_id) {
                without_address += usize::from(entry.traddr.is_empty() && task != Task::UPDATE);
                if without_address > 1 || !entry.normalize_address(sender) {
                    return Err(INVALID);
                }
            }
            entry.eflags &= !Wire::EFLAGS_NO_CDC_CONNECTIVITY;
            entries.push(entry);
        }
        let id = entry::nqn(&header.eid).filter(|id| id.starts_with("nqn.") && rest.is_empty());
        let id = id.ok_or(INVALID)?.into();
        let name = fields::text(&header.ename).unwrap_or_default();
        Ok(Self { task, kind: header.etype, by_port_id, id, name: name.into(), entries })
    }
}

/// Whether an entry uses just the fields that its kind may (figure NEW.13).
fn has_valid_fields(entry: &Entry, is_host: bool) -> bool {
    let identified = entry.attribute(Attribute::HOST_IDENTIFIER).is_some();
    if is_host {
        let numbers = (entry.subtype, entry.treq, entry.portid, entry.cntlid, entry.asqsz);
        identified && numbers == (0, 0, 0, 0, 0) && entry.trsvcid.is_empty()
    } else {
        !identified && (Wire::SUBTYPE_REFERRAL..=Wire::SUBTYPE_CURRENT).contains(&entry.subtype)
    }
}
