//! A host for discovery controllers. Its offsets are written out from TP 8010 and NVMe/TCP 1.2.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::wait::PATIENCE;

/// The name to which every discovery controller answers.
pub const WELL_KNOWN: &str = "nqn.2014-08.org.nvmexpress.discovery";
/// The identifier of the Discovery log.
pub const SUBSYSTEMS: u8 = 0x70;
/// That of the Host Discovery log.
pub const HOSTS: u8 = 0x71;

const EVENT_CID: u16 = 99;

/// Zeros, with `fields` at their offsets.
#[must_use]
pub fn bytes(length: usize, fields: &[(usize, &[u8])]) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fields.iter().for_each(|(at, field)| bytes[*at..][..field.len()].copy_from_slice(field));
    bytes
}

/// A little-endian field.
#[must_use]
pub fn number(field: &[u8]) -> u64 {
    field.iter().rev().fold(0, |sum, &byte| sum << 8 | u64::from(byte))
}

/// A field's text, without its padding.
#[must_use]
pub fn text(field: &[u8]) -> &str {
    str::from_utf8(field).unwrap().trim_end_matches(['\0', ' '])
}

/// A basic entry for an NVMe/TCP subsystem at an IPv4 address.
#[must_use]
pub fn subsystem(nqn: &str, address: &str, port_id: u16) -> Vec<u8> {
    let (ip, port) = address.rsplit_once(':').unwrap();
    let numbers = [3, 1, 2, 0, port_id as u8, (port_id >> 8) as u8, 0xff, 0xff, 32];
    bytes(
        1024,
        &[(0, &numbers), (32, port.as_bytes()), (256, nqn.as_bytes()), (512, ip.as_bytes())],
    )
}

/// A basic entry made extended.
#[must_use]
pub fn extended(basic: &[u8], attributes: &[(u16, &[u8])]) -> Vec<u8> {
    let mut entry = bytes(1032, &[(0, basic), (1028, &[attributes.len() as u8])]);
    for (kind, value) in attributes {
        entry
            .extend([&kind.to_le_bytes()[..], &(value.len() as u16).to_le_bytes(), value].concat());
    }
    let length = entry.len() as u32;
    entry[1024..1028].copy_from_slice(&length.to_le_bytes());
    entry
}

/// The entry of a host that leaves its address to the controller.
#[must_use]
pub fn host_entry(nqn: &str) -> Vec<u8> {
    extended(&bytes(1024, &[(0, &[3, 1]), (256, nqn.as_bytes())]), &[(1, &[7; 16])])
}

/// The data of Discovery Information Management, with entries known by their addresses.
#[must_use]
pub fn registration(id: &str, entries: &[Vec<u8>]) -> Vec<u8> {
    let (body, first) = (entries.concat(), entries.first());
    let format = if first.is_some_and(|entry| entry.len() > 1024) { 2 } else { 1 };
    let kind = if first.is_some_and(|entry| entry[2] == 0) { 1 } else { 2 };
    let (length, count) = ((1024 + body.len() as u32).to_le_bytes(), entries.len().to_le_bytes());
    let kinds = [format, 0, kind, 0, 0, 0, 0x5f];
    [bytes(1024, &[(0, &length), (8, &count), (16, &kinds), (24, id.as_bytes())]), body].concat()
}

/// A log that was read whole.
#[derive(Debug, PartialEq, Eq)]
pub struct Log {
    /// GENCTR.
    pub generation: u64,
    /// DLPF.
    pub flags: u8,
    /// Each entry's bytes.
    pub entries: Vec<Vec<u8>>,
}

impl Log {
    /// Each entry's NQN.
    #[must_use]
    pub fn names(&self) -> Vec<&str> {
        self.entries.iter().map(|entry| text(&entry[256..512])).collect()
    }

    /// Each entry's address and port.
    #[must_use]
    pub fn addresses(&self) -> Vec<String> {
        self.entries
            .iter()
            .map(|it| format!("{}:{}", text(&it[512..768]), text(&it[32..64])))
            .collect()
    }

    /// Each entry's NCC flag.
    #[must_use]
    pub fn adrift(&self) -> Vec<bool> {
        self.entries.iter().map(|entry| entry[10] & 4 != 0).collect()
    }
}

/// Dword 0 of a completion and the command's data, or its status.
pub type Outcome = Result<(u32, Vec<u8>), u16>;

/// An admin queue, with no digests and no keep-alive.
#[derive(Debug)]
pub struct Host {
    socket: TcpStream,
    /// Its name.
    pub nqn: String,
    events: Vec<u32>,
}

/// Reads one PDU.
pub fn receive(socket: &mut TcpStream) -> Vec<u8> {
    let mut pdu = vec![0; 8];
    socket.read_exact(&mut pdu).unwrap();
    pdu.resize(number(&pdu[4..]) as usize, 0);
    socket.read_exact(&mut pdu[8..]).unwrap();
    pdu
}

/// Connects and sends an ICReq with `flags`. Returns the answer too.
#[must_use]
pub fn initialize(address: &str, flags: u8) -> (TcpStream, Vec<u8>) {
    let mut socket = TcpStream::connect(address).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.set_nodelay(true).unwrap();
    socket.write_all(&bytes(128, &[(0, &[0, flags, 128, 0, 128])])).unwrap();
    let answer = receive(&mut socket);
    (socket, answer)
}

impl Host {
    /// Connects as a host, and enables the controller.
    #[must_use]
    pub fn connect(address: &str, nqn: &str) -> Self {
        Self::try_connect(address, nqn, WELL_KNOWN, 0).unwrap()
    }

    /// The same to any name, and with `attributes` in CATTR.
    pub fn try_connect(address: &str, nqn: &str, name: &str, attributes: u8) -> Result<Self, u16> {
        let mut host =
            Self { socket: initialize(address, 0).0, nqn: nqn.into(), events: Vec::new() };
        let data = bytes(1024, &[(16, &[0xff; 2]), (256, name.as_bytes()), (512, nqn.as_bytes())]);
        host.exchange(bytes(64, &[(0, &[0x7f]), (4, &[1]), (44, &[31, 0, attributes])]), &data, 0)?;
        host.exchange(bytes(64, &[(0, &[0x7f]), (44, &[0x14]), (48, &[1])]), &[], 0)?;
        Ok(host)
    }

    fn send(&mut self, mut command: Vec<u8>, data: &[u8], room: usize) {
        let inline = if data.len() <= 8192 { data } else { &[] };
        command[1] = 0x40;
        command[32..36].copy_from_slice(&((data.len() + room) as u32).to_le_bytes());
        command[39] = if inline.is_empty() { 0x5a } else { 0x01 };
        let start = [4, 0, 72, if inline.is_empty() { 0 } else { 72 }];
        let length = (72 + inline.len() as u32).to_le_bytes();
        self.socket.write_all(&[&start[..], &length, &command, inline].concat()).unwrap();
    }

    fn exchange(&mut self, command: Vec<u8>, data: &[u8], room: usize) -> Outcome {
        self.send(command, data, room);
        let mut received = Vec::new();
        loop {
            let pdu = receive(&mut self.socket);
            match pdu[0] {
                7 => received.extend(&pdu[usize::from(pdu[3])..]),
                9 => {
                    let length = (24 + data.len() as u32).to_le_bytes();
                    self.socket
                        .write_all(&[&[6, 4, 24, 24], &length, &pdu[8..], data].concat())
                        .unwrap();
                }
                5 => match (number(&pdu[20..22]) as u16, number(&pdu[22..]) as u16 >> 1 & 0x7ff) {
                    (EVENT_CID, _) => self.events.push(number(&pdu[8..12]) as u32),
                    (_, 0) => return Ok((number(&pdu[8..12]) as u32, received)),
                    (_, status) => return Err(status),
                },
                other => panic!("a PDU of type {other}"),
            }
        }
    }

    /// Runs a command whose dwords from 10 on are given. It sends `data`, or expects `room` bytes.
    pub fn admin(&mut self, opcode: u8, dwords: &[u32], data: &[u8], room: usize) -> Outcome {
        let dwords: Vec<_> = dwords.iter().flat_map(|dword| dword.to_le_bytes()).collect();
        self.exchange(bytes(64, &[(0, &[opcode]), (40, &dwords)]), data, room)
    }

    /// Registers (task 0), de-registers (1) or updates (2), as the entity of its own name.
    pub fn manage(&mut self, task: u32, entries: &[Vec<u8>]) -> Result<(), u16> {
        self.admin(0x21, &[task], &registration(&self.nqn, entries), 0).map(drop)
    }

    /// Part of a log. `options` is the LSP field, with RAE as its top bit.
    pub fn piece(
        &mut self,
        log: u8,
        options: u8,
        offset: usize,
        length: usize,
    ) -> Result<Vec<u8>, u16> {
        let first = (length as u32 / 4 - 1) << 16 | u32::from(options) << 8 | u32::from(log);
        self.admin(2, &[first, 0, offset as u32], &[], length).map(|(_, data)| data)
    }

    /// A whole log, in pieces of 4 KiB as nvme-cli reads it.
    pub fn log(&mut self, log: u8, options: u8) -> Log {
        loop {
            let header = self.piece(log, options, 0, 1024).unwrap();
            let (length, mut body) = (number(&header[20..24]) as usize, Vec::new());
            for offset in (1024..length).step_by(4096) {
                body.extend(
                    self.piece(log, options, offset, 4096.min(length - offset)).unwrap_or_default(),
                );
            }
            if self.piece(log, options, 0, 1024).unwrap() != header {
                continue;
            }
            let (mut rest, flags) = (&body[..], header[18]);
            let entry = |_| {
                let length =
                    if log == HOSTS || flags & 1 != 0 { number(&rest[1024..1028]) } else { 1024 };
                rest.split_off(..length as usize).unwrap().to_vec()
            };
            let entries = (0..number(&header[8..16])).map(entry).collect();
            assert!(rest.is_empty(), "the log is longer than its entries");
            return Log { generation: number(&header[..8]), flags, entries };
        }
    }

    /// Turns both kinds of notice on, and asks for one.
    pub fn listen(&mut self) {
        self.admin(9, &[0x0b, 3 << 30], &[], 0).unwrap();
        self.send(bytes(64, &[(0, &[0x0c]), (2, &EVENT_CID.to_le_bytes())]), &[], 0);
        self.admin(0x18, &[], &[], 0).unwrap();
    }

    /// The events that were sent before a Keep Alive was answered. It asks again for each.
    pub fn events(&mut self) -> Vec<u32> {
        self.admin(0x18, &[], &[], 0).unwrap();
        let events = std::mem::take(&mut self.events);
        events.iter().for_each(|_| self.listen());
        events
    }
}
