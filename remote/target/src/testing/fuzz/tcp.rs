//! Hosts that send what they like to a subsystem and to a central discovery controller.

use std::sync::Arc;
use std::time::{Duration, Instant};

use uuid::Uuid;
use vhost_nvme_discovery::Controller;
use vhost_nvme_fuzz_kit::{Harness, Input, Seed};
use vhost_nvme_spec::fabrics::{self, Authentication, Connect, ConnectData, Property};
use vhost_nvme_spec::registers::Register;
use vhost_nvme_spec::{Command, SglKind, Status, admin, discovery, nvm, padded};
use vhost_nvme_transport::extension;
use vhost_nvme_transport::extension::{ALLOCATE, FENCE, GRANT, RELEASE, SEEK};
use vhost_nvme_transport::fabrics::{MAX_TRANSFER, QueueToken, Signal};
use vhost_nvme_transport::tcp::digests::digest;
use vhost_nvme_transport::tcp::pdu::{
    CommandCapsule, Header, Initialize, Kind, ResponseCapsule, Transfer,
};
use vhost_nvme_transport::tcp::server::{
    Connection, DiscoveryService, Policy, Services, UNSENT_LIMIT, Wait,
};
use vhost_nvme_transport::tcp::{Digests, Security, kickstart};
use vhost_nvme_transport::testing::fuzz::tcp::{NEGOTIATE, chap_keys};
use vhost_nvme_transport::testing::loopback_origin;
use zerocopy::{FromBytes, IntoBytes, transmute};

use crate::subsystem::Subsystem;
use crate::testing::fuzz::{NQN, subsystem};

pub const CONNECTIONS: Harness = Harness { name: "NVMe/TCP at the target", seeds, run };

/// The most that a connection may hold to send: its limit, and one more read with its headers.
const MAX_OUTPUT: usize = UNSENT_LIMIT + MAX_TRANSFER + 4096;

// The steps of an input. Their top two bits choose the connection.
const BYTES: u8 = 0;
const COMMAND: u8 = 1;
const DATA: u8 = 2;
const WAIT: u8 = 3;
const CLOSE: u8 = 4;
const IO_QUEUE: u8 = 1 << 6;

struct Server {
    subsystem: Subsystem,
    discovery: Controller,
    policy: Arc<Policy>,
    /// A token is a connection's place here, plus a multiple of 4.
    connections: [Option<(Connection, Digests, u64)>; 4],
    opened: u64,
    now: Instant,
    has_refused: bool,
}

/// Gives a PDU the header and the digests that its connection expects.
fn frame<const N: usize>(kind: Kind, mut pdu: [u8; N], data: &[u8], digests: Digests) -> Vec<u8> {
    let mut header = digests.header::<[u8; N]>(kind, data.len() as u32, 0);
    header.flags |= pdu[1] & Header::LAST;
    pdu[..size_of::<Header>()].copy_from_slice(header.as_bytes());
    let (_, header_digest, data_digest) = digests.of_pdu(!data.is_empty());
    [&pdu, &digest(&pdu)[..header_digest], data, &digest(data)[..data_digest]].concat()
}

impl Server {
    fn open(&mut self, index: usize) -> Digests {
        let (_, digests, _) = self.connections[index].get_or_insert_with(|| {
            self.opened += 4;
            let token = self.opened + index as u64;
            let origin = loopback_origin(Some(1));

            (
                Connection::new(QueueToken(token), origin, self.policy.clone(), self.now),
                Digests::default(),
                token,
            )
        });
        *digests
    }

    fn close(&mut self, index: usize) {
        if let Some((mut connection, ..)) = self.connections[index].take() {
            connection
                .end(&mut Services::new(Some(&mut self.subsystem), &mut self.discovery), self.now);
        }
    }

    /// Checks that all which a connection sends is whole PDUs of a controller's.
    fn feed(&mut self, index: usize, mut bytes: &[u8]) {
        let Some((connection, digests, _)) = &mut self.connections[index] else { return };

        let services = &mut Services::new(Some(&mut self.subsystem), &mut self.discovery);
        loop {
            let wait = connection.process(services, self.now).unwrap_or(Wait::Ended);
            let mut output = connection.output();
            assert!(output.len() <= MAX_OUTPUT);
            while !output.is_empty() {
                let header = Header::read_from_prefix(output).unwrap().0;
                assert!(header.kind.0 % 2 == 1 && header.plen >= header.hlen.max(8).into());
                let pdu = output.split_off(..header.plen as usize).expect("a PDU is cut short");
                let status =
                    || ResponseCapsule::read_from_prefix(pdu).unwrap().0.completion.status();
                match header.kind {
                    Kind::IC_RESP => *digests = Digests::from_field(pdu[11]),
                    Kind::CAPSULE_RESP => self.has_refused |= status() != Status::SUCCESS,
                    kind => self.has_refused |= kind == Kind::C2H_TERM_REQ,
                }
            }
            connection.sent(connection.output().len());
            match wait {
                Wait::Output => {}
                Wait::Input if !bytes.is_empty() => {
                    let room = connection.input();
                    let count = room.len().min(bytes.len());
                    room[..count].copy_from_slice(bytes.split_off(..count).unwrap());
                    connection.received(count);
                }
                _ => return,
            }
        }
    }

    fn step(&mut self, step: u8, input: &mut Input<'_>) {
        let index = usize::from(step >> 6);
        let digests = self.open(index);
        match step & 7 {
            BYTES => self.feed(index, &input.sparse()),
            DATA => self
                .feed(index, &frame::<24>(Kind::H2C_DATA, input.get(), &input.sparse(), digests)),
            WAIT => {
                self.now += Duration::from_secs(input.byte().into());
                self.subsystem.tick(self.now);
                self.discovery.tick(self.now);
                self.connections.iter_mut().flatten().for_each(|it| _ = it.0.tick(self.now));
            }
            CLOSE => self.close(index),
            _ => {
                let capsule = CommandCapsule { command: input.get(), ..Default::default() };
                let pdu =
                    frame::<72>(Kind::CAPSULE_CMD, transmute!(capsule), &input.sparse(), digests);
                self.feed(index, &pdu);
            }
        }
        self.signal();
    }

    fn signal(&mut self) {
        while let Some((QueueToken(token), signal)) = self
            .discovery
            .take_signal()
            .or_else(|| self.subsystem.take_ended().map(|token| (token, Signal::End)))
        {
            let index = token as usize % 4;
            match (self.connections[index].as_mut().filter(|it| it.2 == token), signal) {
                (Some(it), Signal::Event { cid, result }) => it.0.report(cid, result),
                (Some(_), Signal::End) => self.close(index),
                (None, _) => {}
            }
        }
    }
}

fn run(mut input: Input<'_>) -> bool {
    let host_keys = (input.byte() == 1).then(chap_keys).unwrap_or_default();
    let mut server = Server {
        subsystem: subsystem(),
        discovery: vhost_nvme_discovery::testing::fuzz::central(),
        policy: Policy::new(Security { host_keys, ..Security::default() }).unwrap().into(),
        connections: Default::default(),
        opened: 0,
        now: Instant::now(),
        has_refused: false,
    };
    while let Some(step) = input.step() {
        server.step(step, &mut input);
    }
    (0..4).for_each(|index| server.close(index));
    !server.has_refused
}

fn initialize(seed: Seed, queue: u8, flags: u8, digests: u8) -> Seed {
    let header = Header { flags, ..Header::bare::<Initialize>(Kind::IC_REQ) };
    seed.byte(queue | BYTES).sparse(Initialize { header, digests, ..Default::default() }.as_bytes())
}

/// Adds a command that brings `data`, or else names `length` bytes that the transport moves.
fn submit(seed: Seed, queue: u8, (mut command, data, length): (Command, &[u8], u32)) -> Seed {
    let kind = if data.is_empty() { SglKind::TRANSPORT } else { SglKind::IN_CAPSULE };
    command.set_sgl(kind, length + data.len() as u32);
    seed.byte(queue | COMMAND).put(command).sparse(data)
}

fn connect(seed: Seed, queue: u8, name: &str, digests: u8) -> Seed {
    let (qid, cntlid) = if queue == IO_QUEUE { (1, 1) } else { (0, fabrics::ANY_CONTROLLER) };
    let (opcode, kind) = (fabrics::OPCODE, fabrics::Kind::CONNECT);
    let command = Connect { opcode, kind, qid, sqsize_z: 31, kato: 5000, ..Default::default() };
    let (subnqn, hostnqn) = (padded(name, 0), padded("nqn.host", 0));
    let data = ConnectData { hostid: [1; 16], cntlid, subnqn, hostnqn, ..Default::default() };
    submit(initialize(seed, queue, 0, digests), queue, (transmute!(command), data.as_bytes(), 0))
}

fn seeds() -> Vec<Seed> {
    use admin::Opcode as Admin;
    let command = |opcode, [cdw10, cdw11, cdw12]: [u32; 3]| Command {
        opcode,
        nsid: 1,
        cdw10,
        cdw11,
        cdw12,
        ..Command::default()
    };
    let enabled = |name| {
        let (opcode, offset) = (fabrics::OPCODE, Register::CC);
        let enable = Property { opcode, offset, value: 0x46_0001, ..Default::default() };
        submit(connect(Seed::of([0]), 0, name, 0), 0, (transmute!(enable), &[], 0))
    };
    let mut seeds = Vec::new();
    for (Admin(opcode), cdw10, length) in [
        (Admin::IDENTIFY, 0, 4096),
        (Admin::IDENTIFY, 1, 4096),
        (Admin::GET_LOG_PAGE, 15 << 16 | 1, 64),
        (Admin::SET_FEATURES, 6, 0),
        (Admin::GET_FEATURES, 7, 0),
        (Admin::KEEP_ALIVE, 0, 0),
    ] {
        let nsid = u32::from(opcode == Admin::IDENTIFY.0 && cdw10 == 0);
        let command = Command { nsid, ..command(opcode, [cdw10, 0, 0]) };
        seeds.push(submit(enabled(NQN), 0, (command, &[], length)).byte(WAIT).byte(1));
    }
    let own = [(FENCE, 1, 0), (ALLOCATE, 0, 1), (GRANT, 1, 0), (SEEK, 0, 0), (RELEASE, 0, 0)];
    seeds.push(own.into_iter().fold(enabled(NQN), |seed, (opcode, cdw10, cdw11)| {
        submit(
            seed,
            0,
            (Command { cdw10, cdw11, ..extension::command(opcode, Uuid::max()) }, &[], 0),
        )
    }));

    let io = |seed, nvm::Opcode(opcode), dwords, data: &[u8], length| {
        submit(seed, IO_QUEUE, (command(opcode, dwords), data, length))
    };
    for digests in [0, 3] {
        let seed = connect(enabled(NQN), IO_QUEUE, NQN, digests);
        let seed = io(seed, nvm::Opcode::WRITE, [0, 0, 1 << 29], &[0; 528], 0);
        let header = Header { flags: Header::LAST, ..Header::default() };
        let data = Transfer { header, ttag: 1, length: 1056, ..Transfer::default() };
        let seed = io(seed, nvm::Opcode::WRITE, [63, 0, 1], &[], 1056);
        let seed = seed.byte(IO_QUEUE | DATA).put(data).sparse(&[0; 1056]);
        let seed = io(seed, nvm::Opcode::READ, [63, 0, 1], &[], 1056);
        let seed = io(seed, nvm::Opcode::WRITE_ZEROES, [0, 0, 9], &[], 0);
        let seed =
            io(seed, nvm::Opcode::DATASET_MANAGEMENT, [0, 4, 0], [0u32, 99, 0, 0].as_bytes(), 0);
        seeds.push(io(seed, nvm::Opcode::FLUSH, [0; 3], &[], 0).byte(CLOSE));
    }

    seeds.extend(vhost_nvme_discovery::testing::fuzz::sessions().into_iter().map(|commands| {
        let add =
            |seed, (command, data, room): (_, Vec<u8>, _)| submit(seed, 0, (command, &data, room));
        commands.into_iter().fold(enabled(discovery::NQN), add)
    }));
    let request = kickstart::Request::encode(&[([127, 0, 0, 1], 1).into()], 2, Digests::default());
    seeds.push(initialize(Seed::of([0]), 0, Header::KICKSTART, 0).byte(BYTES).sparse(&request));

    let carry = |kind, length| {
        let (opcode, protocol) = (fabrics::OPCODE, Authentication::PROTOCOL);
        transmute!(Authentication { opcode, kind, protocol, length, ..Default::default() })
    };
    let send = carry(fabrics::Kind::AUTHENTICATION_SEND, NEGOTIATE.len() as u32);
    let seed = submit(connect(Seed::of([1]), 0, NQN, 0), 0, (send, &NEGOTIATE, 0));
    seeds.push(submit(seed, 0, (carry(fabrics::Kind::AUTHENTICATION_RECEIVE, 256), &[], 256)));
    seeds
}
