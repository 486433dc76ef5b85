//! An entry of a discovery log, which is one path to a subsystem or one address of a host, and its
//! form on the wire.

use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};
use uuid::Uuid;
use vhost_nvme_spec::discovery::{Attribute, Entry as Wire, Extension};
use vhost_nvme_spec::fabrics::{ANY_CONTROLLER, NQN_MAX};
use vhost_nvme_spec::{Status, padded};
use vhost_nvme_transport::address::split_zone;
use vhost_nvme_transport::extension::SIGNATURE;
use vhost_nvme_transport::fabrics::fields::{family, text};
use zerocopy::{FromBytes, IntoBytes};

/// The transport type of a Falcon endpoint. NVMe assigns it no meaning.
pub(crate) const FALCON: u8 = 0xfa;
/// The most bytes of attributes in one entry.
pub(crate) const MAX_ATTRIBUTES: usize = 1024;
/// The bytes in a basic entry.
pub(crate) const BASIC: usize = size_of::<Wire>();
/// The bytes in an extended entry, before its attributes.
pub(crate) const EXTENDED: usize = BASIC + size_of::<Extension>();

/// Reads an NQN from a field that is padded with zeros or spaces. Returns `None` if it is empty,
/// too long or not fit to print.
pub(crate) fn nqn(field: &[u8]) -> Option<&str> {
    text(field).filter(|name| (1..=NQN_MAX).contains(&name.len()))
}

/// An entry, with the fields of [`Wire`] but without their padding. A host's entry has subtype 0.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub trtype: u8,
    pub adrfam: u8,
    pub subtype: u8,
    pub treq: u8,
    pub portid: u16,
    pub cntlid: u16,
    pub asqsz: u16,
    pub eflags: u16,
    pub trsvcid: String,
    pub nqn: String,
    pub traddr: String,
    pub tsas: Vec<u8>,
    /// The type and the value of each extended attribute.
    pub attributes: Vec<(u16, Vec<u8>)>,
}

impl Entry {
    /// Makes the entry for a path to a subsystem that has dynamic controllers.
    pub fn path(trtype: u8, subtype: u8, nqn: &str, address: SocketAddr) -> Self {
        Self {
            trtype,
            adrfam: family(address.ip()),
            subtype,
            cntlid: ANY_CONTROLLER,
            asqsz: 32,
            trsvcid: address.port().to_string(),
            nqn: nqn.to_owned(),
            traddr: address.ip().to_string(),
            ..Self::default()
        }
    }

    pub fn is_host(&self) -> bool {
        self.subtype == 0
    }

    /// Whether it offers TLS and forbids going without (NVMe/TCP 1.2 figure 23).
    pub fn requires_tls(&self) -> bool {
        /// The TSC field of TREQ.
        const SECURE_CHANNEL: u8 = 0b11;
        let offers_tls = self.tsas.first().is_some_and(|&sectype| sectype != 0);
        self.trtype == Wire::TRTYPE_TCP
            && offers_tls
            && self.treq & SECURE_CHANNEL == Wire::TREQ_SECURE_REQUIRED
    }

    pub fn ip(&self) -> Option<IpAddr> {
        self.traddr.parse().ok()
    }

    pub fn address(&self) -> Option<SocketAddr> {
        Some(SocketAddr::new(self.ip()?, self.trsvcid.parse().ok().filter(|&port| port != 0)?))
    }

    /// Whether it leaves its address for the reader to fill in.
    pub fn has_no_address(&self) -> bool {
        self.traddr.is_empty() || self.ip().is_some_and(|ip| ip.is_unspecified())
    }

    /// Rewrites an IP address and port in their canonical form. If the entry has no address, it
    /// gets that of its `sender`. Returns whether the address is then valid.
    pub fn normalize_address(&mut self, sender: IpAddr) -> bool {
        if ![Wire::ADRFAM_IPV4, Wire::ADRFAM_IPV6].contains(&self.adrfam) {
            return ![Wire::TRTYPE_TCP, FALCON].contains(&self.trtype) && !self.traddr.is_empty();
        }
        // Linux's target lists a link-local address with the name of its own interface.
        if let Some((ip, _)) = split_zone(&self.traddr) {
            self.traddr = ip.to_string();
        }
        if self.has_no_address() {
            self.adrfam = family(sender);
            self.traddr = sender.to_string();
        }
        let Some(ip) = self.ip().filter(|&ip| family(ip) == self.adrfam) else { return false };
        self.traddr = ip.to_string();
        let Some(address) = self.address() else { return self.is_host() };
        self.trsvcid = address.port().to_string();
        true
    }

    /// The value of its first attribute of type `kind`.
    pub fn attribute(&self, kind: u16) -> Option<&[u8]> {
        self.attributes.iter().find(|attribute| attribute.0 == kind).map(|(_, value)| &value[..])
    }

    /// Adds the vendor-specific attribute which says that the entry leads to a vhost-nvme target
    /// with this namespace.
    pub fn mark(&mut self, namespace: Uuid) {
        let value = [&SIGNATURE[..], namespace.as_bytes()].concat();
        self.attributes.push((Attribute::FIRST_VENDOR_SPECIFIC, value));
    }

    /// The namespace that [`Self::mark`] recorded, if it is a vhost-nvme target's entry.
    pub fn namespace(&self) -> Option<Uuid> {
        Uuid::from_slice(
            self.attribute(Attribute::FIRST_VENDOR_SPECIFIC)?.strip_prefix(&SIGNATURE)?,
        )
        .ok()
    }

    /// Its size on the wire, in the extended or the basic form.
    pub fn length(&self, extended: bool) -> usize {
        let attributes =
            self.attributes.iter().map(|(_, value)| size_of::<Attribute>() + value.len());
        if extended { EXTENDED + attributes.sum::<usize>() } else { BASIC }
    }

    /// Appends its wire form to `bytes`, with the flags `eflags` set in addition to its own.
    pub fn write(&self, extended: bool, eflags: u16, bytes: &mut Vec<u8>) {
        let &Self { trtype, adrfam, subtype, treq, portid, cntlid, asqsz, .. } = self;
        let mut wire = Wire {
            trtype,
            adrfam,
            subtype,
            treq,
            portid,
            cntlid,
            asqsz,
            eflags: self.eflags | eflags,
            trsvcid: padded(&self.trsvcid, if self.is_host() { 0 } else { b' ' }),
            nqn: padded(&self.nqn, 0),
            traddr: padded(&self.traddr, if self.traddr.is_empty() { 0 } else { b' ' }),
            ..Wire::default()
        };
        for (to, from) in wire.tsas.iter_mut().zip(&self.tsas) {
            *to = *from;
        }
        bytes.extend(wire.as_bytes());
        if extended {
            let (tel, numexat) = (self.length(true) as u32, self.attributes.len() as u16);
            bytes.extend(Extension { tel, numexat, reserved: 0 }.as_bytes());
            for (kind, value) in &self.attributes {
                bytes.extend(Attribute { kind: *kind, length: value.len() as u16 }.as_bytes());
                bytes.extend(value);
            }
        }
    }

    /// Splits the bytes of one entry off the front of `bytes`.
    pub fn take<'a>(bytes: &mut &'a [u8], extended: bool) -> Option<&'a [u8]> {
        if !extended {
            return bytes.split_off(..BASIC);
        }
        let length = Extension::read_from_prefix(bytes.get(BASIC..)?).ok()?.0.tel as usize;
        bytes.split_off(..Some(length).filter(|&length| length >= EXTENDED)?)
    }

    /// Parses the bytes that [`Self::take`] returned.
    pub fn parse(bytes: &[u8]) -> Result<Self, Status> {
        const INVALID: Status = Status::INVALID_FIELD;
        let (wire, rest) = Wire::read_from_prefix(bytes).map_err(|_| INVALID)?;
        let (extension, mut rest) = Extension::read_from_prefix(rest).unwrap_or_default();
        if rest.len() > MAX_ATTRIBUTES {
            return Err(Status::INSUFFICIENT_DISCOVERY_RESOURCES);
        }
        let mut attributes = Vec::new();
        for _ in 0..extension.numexat {
            let (Attribute { kind, length }, after) =
                Attribute::read_from_prefix(rest).map_err(|_| INVALID)?;
            let fits = match kind {
                Attribute::HOST_IDENTIFIER => length == 16,
                Attribute::SYMBOLIC_NAME => length <= 256,
                _ => true,
            };
            if !fits || length == 0 || length % 4 != 0 {
                return Err(INVALID);
            }
            let value;
            (value, rest) = after.split_at_checked(length.into()).ok_or(INVALID)?;
            attributes.push((kind, value.to_vec()));
        }
        let owned = |text: Option<&str>| text.map(str::to_owned).ok_or(INVALID);
        let used = wire.tsas.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
        Ok(Self {
            trtype: wire.trtype,
            adrfam: wire.adrfam,
            subtype: wire.subtype,
            treq: wire.treq,
            portid: wire.portid,
            cntlid: wire.cntlid,
            asqsz: wire.asqsz,
            eflags: wire.eflags,
            trsvcid: owned(text(&wire.trsvcid))?,
            nqn: owned(nqn(&wire.nqn))?,
            traddr: owned(text(&wire.traddr))?,
            tsas: wire.tsas[..used].to_vec(),
            attributes,
        })
    }
}
