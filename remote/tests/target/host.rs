//! A minimal NVMe/TCP host. It turns the target's event loop itself, while it waits.

use std::cell::RefCell;
use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use vhost_nvme_crypto::pi::{Pi, crc16};
use vhost_nvme_remote::target::{Config, Storage, Target};
use vhost_nvme_remote::tcp::pdu::{
    CommandCapsule, FatalStatus, Header, Initialize, Kind, ResponseCapsule, Terminate, Transfer,
};
use vhost_nvme_spec::fabrics::{self, Connect, ConnectData, Property};
use vhost_nvme_spec::nvm::{IoDword, Opcode};
use vhost_nvme_spec::registers::Register;
use vhost_nvme_spec::{Command, Completion, SglKind, Status, admin, identify, padded};
use zerocopy::{FromBytes, IntoBytes, transmute};

pub const STRIDE: usize = 4112;
pub const HOST: &str = "nqn.2026-01.test:host";

/// Turns a hang into a failure.
const STUCK: Duration = Duration::from_secs(120);

pub fn config(storage: Storage) -> Config {
    Config {
        storage,
        capacity: Some(16 << 30),
        block_size: None,
        metadata: None,
        nqn: None,
        allowed_hosts: Vec::new(),
        tcp: vec!["127.0.0.1:0".parse().unwrap()],
        open: false,
        security: Default::default(),
        falcon: None,
    }
}

pub struct Rig(pub RefCell<Target>);

impl Rig {
    pub fn new(config: Config) -> Self {
        Self(RefCell::new(Target::open(config).unwrap()))
    }

    pub fn memory() -> Self {
        Self::new(config(Storage::Memory))
    }

    /// Runs `test` on a store in RAM and on one in files, which take different paths.
    pub fn each(test: impl Fn(&Self)) {
        test(&Self::memory());
        let dir = tempfile::tempdir().unwrap();
        test(&Self::new(config(Storage::Files(dir.path().into()))));
    }

    pub fn turn(&self, timeout: Duration) {
        self.0.borrow_mut().turn(timeout).unwrap();
    }

    /// A bare TCP connection.
    pub fn dial(&self) -> Queue<'_> {
        let socket = TcpStream::connect(self.0.borrow().tcp_address().unwrap()).unwrap();
        socket.set_nonblocking(true).unwrap();
        socket.set_nodelay(true).unwrap();
        self.turn(Duration::ZERO);
        Queue { rig: self, socket, digests: false, piece: usize::MAX }
    }

    pub fn connect_data(&self, host: u8, cntlid: u16) -> ConnectData {
        ConnectData {
            hostid: [host; 16],
            cntlid,
            subnqn: padded(self.0.borrow().nqn(), 0),
            hostnqn: padded(HOST, 0),
            ..ConnectData::default()
        }
    }

    /// An enabled controller's admin queue, and the controller's identifier.
    pub fn admin(&self, host: u8, kato: u32) -> (Queue<'_>, u16) {
        let mut admin = self.dial().initialize(false, 0);
        let answer = admin.connect(Connect { kato, ..connect(0) }, self.connect_data(host, 0xffff));
        let cntlid = answer.ok().completion.dw0 as u16;
        admin.run(property(fabrics::Kind::PROPERTY_SET, Register::CC, 0x46_0001), &[], 0).ok();
        (admin, cntlid)
    }

    /// An admin queue and an I/O queue.
    pub fn associate(&self, host: u8) -> (Queue<'_>, Queue<'_>) {
        let (admin, cntlid) = self.admin(host, 0);
        let mut io = self.dial().initialize(false, 0);
        io.connect(connect(1), self.connect_data(host, cntlid)).ok();
        (admin, io)
    }
}

pub fn connect(qid: u16) -> Connect {
    let (opcode, kind) = (fabrics::OPCODE, fabrics::Kind::CONNECT);
    Connect { opcode, kind, qid, sqsize_z: 255, ..Connect::default() }
}

pub fn property(kind: fabrics::Kind, offset: Register, value: u64) -> Command {
    transmute!(Property { opcode: fabrics::OPCODE, kind, offset, value, ..Property::default() })
}

pub fn admin_command(opcode: admin::Opcode, nsid: u32, cdw10: u32) -> Command {
    Command { opcode: opcode.0, nsid, cdw10, ..Command::default() }
}

/// An I/O command that checks guards and reference tags.
pub fn io(opcode: Opcode, lba: u64, blocks: usize) -> Command {
    let flags = IoDword::new().with_check_guard(true).with_check_ref_tag(true);
    let cdw12 = flags.with_blocks_z((blocks - 1) as u16).into_bits();
    let mut command =
        Command { opcode: opcode.0, nsid: 1, cdw12, cdw14: lba as u32, ..Command::default() };
    command.set_slba(lba);
    command
}

/// Blocks of 4096 bytes, with good PI.
pub fn blocks(lba: u64, count: usize, seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; count * STRIDE];
    for (lba, block) in (lba..).zip(bytes.chunks_mut(STRIDE)) {
        let (covered, pi) = block.split_at_mut(STRIDE - Pi::SIZE);
        fastrand::Rng::with_seed(lba ^ seed << 50).fill(covered);
        let (app_tag, ref_tag) = (lba as u16, lba as u32);
        pi.copy_from_slice(&Pi { guard: crc16(covered), app_tag, ref_tag }.to_bytes());
    }
    bytes
}

pub fn unwritten(count: usize) -> Vec<u8> {
    [[0; 4096].as_slice(), &[0xff; 16]].concat().repeat(count)
}

pub struct Answer {
    pub completion: Completion,
    pub data: Vec<u8>,
    /// The header of the C2HData PDU.
    pub data_header: Option<Header>,
}

impl Answer {
    #[track_caller]
    pub fn ok(self) -> Self {
        assert_eq!(self.completion.status(), Status::SUCCESS);
        self
    }

    /// The status and dword 0.
    pub fn outcome(&self) -> (Status, u32) {
        (self.completion.status(), self.completion.dw0)
    }
}

pub struct Queue<'rig> {
    rig: &'rig Rig,
    socket: TcpStream,
    digests: bool,
    /// The target gets to look at its socket after each this many bytes.
    pub piece: usize,
}

fn digest(bytes: &[u8]) -> [u8; 4] {
    crc32c::crc32c(bytes).to_le_bytes()
}

impl Queue<'_> {
    pub fn initialize(mut self, digests: bool, alignment_z: u8) -> Self {
        let header = Header::bare::<Initialize>(Kind::IC_REQ);
        let bits = if digests { 0b11 } else { 0 };
        self.send(
            Initialize { header, alignment_z, digests: bits, ..Default::default() }.as_bytes(),
        );
        let response = Initialize::read_from_bytes(&self.take(128).unwrap()).unwrap();
        assert_eq!((response.header.kind, response.digests), (Kind::IC_RESP, bits));
        self.digests = digests;
        self
    }

    pub fn send(&mut self, mut bytes: &[u8]) {
        let start = Instant::now();
        while !bytes.is_empty() {
            match self.socket.write(&bytes[..self.piece.min(bytes.len())]) {
                Ok(count) => bytes = &bytes[count..],
                Err(error) => assert_eq!(error.kind(), ErrorKind::WouldBlock),
            }
            self.rig.turn(Duration::ZERO);
            assert!(start.elapsed() < STUCK, "the target does not read");
        }
    }

    /// The next `length` bytes, unless the target hangs up first.
    fn take(&mut self, length: usize) -> Option<Vec<u8>> {
        let (mut bytes, mut filled, start) = (vec![0; length], 0, Instant::now());
        while filled < length {
            match self.socket.read(&mut bytes[filled..]) {
                Ok(count) if count > 0 => filled += count,
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    self.rig.turn(Duration::from_millis(10));
                }
                _ => return None,
            }
            assert!(start.elapsed() < STUCK, "the target does not answer");
        }
        Some(bytes)
    }

    /// The next PDU, unless the target hangs up.
    pub fn receive(&mut self) -> Option<(Header, Vec<u8>)> {
        let mut pdu = self.take(8)?;
        let header = Header::read_from_bytes(&pdu).unwrap();
        pdu.extend(self.take(header.plen as usize - 8)?);
        if self.digests && header.kind != Kind::C2H_TERM_REQ {
            let (head, rest) = pdu.split_at(header.hlen.into());
            assert_eq!((header.flags & 1, &rest[..4]), (1, &digest(head)[..]));
            if header.kind == Kind::C2H_DATA {
                let given = pdu.split_off(pdu.len() - 4);
                assert_eq!(
                    (header.flags & 2, &given[..]),
                    (2, &digest(&pdu[header.pdo.into()..])[..])
                );
            }
        }
        Some((header, pdu))
    }

    /// Frames a PDU whose own header, after the common one, is `specific`.
    pub fn pdu(&self, kind: Kind, flags: u8, specific: &[u8], data: &[u8]) -> Vec<u8> {
        let (head, tail) = (self.digests, self.digests && !data.is_empty());
        let hlen = 8 + specific.len();
        let pdo = hlen + 4 * usize::from(head);
        let header = Header {
            kind,
            flags: flags | u8::from(head) | u8::from(tail) << 1,
            hlen: hlen as u8,
            pdo: if data.is_empty() { 0 } else { pdo as u8 },
            plen: (pdo + data.len() + 4 * usize::from(tail)) as u32,
        };
        let mut pdu = [header.as_bytes(), specific].concat();
        pdu.extend(head.then(|| digest(&pdu)).iter().flatten());
        pdu.extend(data);
        pdu.extend(tail.then(|| digest(data)).iter().flatten());
        pdu
    }

    /// A command with `data` in its capsule, or else with a buffer of `length` at the host.
    pub fn capsule(&self, mut command: Command, data: &[u8], length: usize) -> Vec<u8> {
        match data.len() {
            0 => command.set_sgl(SglKind::TRANSPORT, length as u32),
            length => command.set_sgl(SglKind::IN_CAPSULE, length as u32),
        }
        assert_eq!(size_of::<CommandCapsule>(), 8 + command.as_bytes().len());
        self.pdu(Kind::CAPSULE_CMD, 0, command.as_bytes(), data)
    }

    pub fn answer(&mut self) -> Answer {
        let (mut data, mut data_header) = (Vec::new(), None);
        loop {
            let (header, pdu) = self.receive().expect("the target hung up");
            if header.kind == Kind::CAPSULE_RESP {
                let completion = ResponseCapsule::read_from_prefix(&pdu).unwrap().0.completion;
                return Answer { completion, data, data_header };
            }
            assert_eq!((header.kind, header.flags & Header::LAST), (Kind::C2H_DATA, Header::LAST));
            let transfer = Transfer::read_from_prefix(&pdu).unwrap().0;
            (data, data_header) = (pdu[header.pdo.into()..].to_vec(), Some(header));
            assert_eq!((transfer.offset, transfer.length as usize), (0, data.len()));
            if header.flags & Header::SUCCESS != 0 {
                let completion = Completion { cid: transfer.cid, ..Completion::default() };
                return Answer { completion, data, data_header };
            }
        }
    }

    pub fn run(&mut self, command: Command, data: &[u8], room: usize) -> Answer {
        self.send(&self.capsule(command, data, room));
        self.answer()
    }

    pub fn status(&mut self, command: Command, data: &[u8], room: usize) -> Status {
        self.run(command, data, room).outcome().0
    }

    pub fn connect(&mut self, command: Connect, data: ConnectData) -> Answer {
        self.run(transmute!(command), data.as_bytes(), 0)
    }

    pub fn identify<T: FromBytes>(&mut self, cns: identify::Cns) -> T {
        let command = admin_command(admin::Opcode::IDENTIFY, 1, cns.0.into());
        T::read_from_bytes(&self.run(command, &[], identify::SIZE).ok().data).unwrap()
    }

    pub fn write(&mut self, lba: u64, blocks: &[u8]) -> Answer {
        self.run(io(Opcode::WRITE, lba, blocks.len() / STRIDE), blocks, 0)
    }

    pub fn read(&mut self, lba: u64, count: usize) -> Answer {
        self.run(io(Opcode::READ, lba, count), &[], count * STRIDE)
    }

    pub fn flush(&mut self) {
        self.run(io(Opcode::FLUSH, 0, 1), &[], 0).ok();
    }

    pub fn r2t(&mut self) -> Transfer {
        let (header, pdu) = self.receive().unwrap();
        assert_eq!(header.kind, Kind::R2T);
        Transfer::read_from_prefix(&pdu).unwrap().0
    }

    /// An H2CData PDU that answers part of `r2t`.
    pub fn data(&self, r2t: Transfer, offset: usize, data: &[u8]) -> Vec<u8> {
        let last = offset + data.len() == r2t.length as usize;
        let transfer = Transfer { offset: offset as u32, length: data.len() as u32, ..r2t };
        self.pdu(
            Kind::H2C_DATA,
            if last { Header::LAST } else { 0 },
            &transfer.as_bytes()[8..],
            data,
        )
    }

    /// Expects a C2HTermReq and then the end of the stream. Returns its status and information.
    #[track_caller]
    pub fn terminated(mut self) -> (FatalStatus, u32) {
        let (header, pdu) = self.receive().expect("no C2HTermReq came");
        assert_eq!(header.kind, Kind::C2H_TERM_REQ);
        assert!((32..=152).contains(&pdu.len()));
        assert!(self.receive().is_none());
        let request = Terminate::read_from_prefix(&pdu).unwrap().0;
        (request.status, u32::from_le_bytes(request.information))
    }

    /// Ends the stream that goes to the target.
    pub fn hang_up(&self) {
        // The target may have hung up first.
        let _ = self.socket.shutdown(std::net::Shutdown::Write);
    }
}
