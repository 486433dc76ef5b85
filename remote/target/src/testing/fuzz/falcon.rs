//! Both ends' engines, with a forger between them, and the connection manager's messages.

use std::io::Write;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::sync::LazyLock;
use std::time::Instant;

use uuid::Uuid;
use vhost_nvme_fuzz_kit::{Harness, Input, Seed};
use vhost_nvme_spec::{Command, Status, admin, padded};
use vhost_nvme_transport::extension::{ALLOCATE, FENCE, GRANT, RELEASE, SEEK};
use vhost_nvme_transport::fabrics::QueueToken;
use vhost_nvme_transport::falcon::endpoint::Broken;
use vhost_nvme_transport::falcon::manager::{Hello, OPEN};
use vhost_nvme_transport::falcon::nvme::initiator::Initiator;
use vhost_nvme_transport::falcon::time::{Ticks, micros};
use vhost_nvme_transport::falcon::{Fleet, HostCertificate, Rejected, Side, TargetCertificate};
use vhost_nvme_transport::testing::fuzz::falcon::Tap;
use vhost_nvme_transport::{Op, Span, TargetLba, Tcmd, extension};
use zerocopy::IntoBytes;

use crate::falcon::manager::{Manager, layout};
use crate::falcon::session::Session;
use crate::subsystem::Subsystem;
use crate::testing::fuzz::subsystem;

pub const ENGINES: Harness = Harness { name: "Falcon's engines", seeds, run };
pub const MANAGER: Harness =
    Harness { name: "Falcon's connection manager", seeds: greetings, run: manage };

const DEPTH: usize = 3;
const STRIDE: usize = 528;
/// Each tCMD has this much of the memory, and a buffer at the start of that.
const ROOM: usize = 32 * STRIDE;
const UNTOUCHED: u8 = 0xa5;

// The steps of an input. Their top bit chooses the end whose packet it is.
const SUBMIT: u8 = 0;
const DELIVER: u8 = 1;
const EXCHANGE: u8 = 2;
const WAIT: u8 = 3;
const DROP: u8 = 4;
const PATCH: u8 = 5;
const COPY: u8 = 6;
const DAMAGE: u8 = 7;
const TARGETS: u8 = 1 << 7;

struct Ends {
    initiator: Initiator,
    session: Session,
    subsystem: Subsystem,
    taps: [Tap; 2],
    now: Ticks,
    memory: Vec<u8>,
    /// For each tCMD in flight, how many bytes may arrive.
    flying: [Option<usize>; DEPTH],
    succeeded: bool,
}

impl Ends {
    fn submit(&mut self, input: &mut Input<'_>) {
        let Some(tag) = self.flying.iter().position(Option::is_none) else { return };
        let (kind, lba, blocks) = (input.byte(), input.byte(), u32::from(input.byte() % 24 + 1));
        let data = Span { offset: (tag * ROOM) as u32, length: blocks * STRIDE as u32 };
        let (protected, fua) = (kind & 0x10 != 0, kind & 0x20 != 0);
        let op = match kind & 7 {
            0 => Op::Read { data, protected },
            1 => Op::WriteZeroes { fua },
            2 => Op::Deallocate,
            3 => Op::Flush,
            _ => Op::Write { data, protected, fua },
        };
        self.flying[tag] = Some(if kind & 7 == 0 { data.length as usize } else { 0 });
        self.initiator
            .submit(tag as u16, &Tcmd { op, lba: TargetLba(lba.into()), blocks, ..Tcmd::FLUSH });
    }

    /// Checks that each tCMD ends once, and that only the buffer of a read in flight changes.
    /// Returns whether the packet was taken for genuine.
    fn receive(&mut self, from: usize, packet: &mut [u8]) -> Result<bool, Broken> {
        if from == Side::Initiator as usize {
            let heard = self.session.receive(self.now, packet, &mut Rejected::default())?;
            self.session.work(&mut self.subsystem, Instant::now());
            return Ok(heard.is_some());
        }
        let (before, rejected) = (self.flying, self.initiator.rejected);
        let taken = self.initiator.receive(self.now, packet, &mut self.memory, &mut |tag, end| {
            self.flying[usize::from(tag)].take().expect("a tCMD ends twice");
            self.succeeded |= end.outcome.status == Status::SUCCESS;
        });
        for (room, length) in self.memory.chunks_mut(ROOM).zip(before) {
            room[..length.unwrap_or(0)].fill(UNTOUCHED);
            assert!(room == [UNTOUCHED; ROOM], "data landed outside its buffer");
        }
        taken.map(|()| self.initiator.rejected == rejected)
    }

    fn deliver(&mut self, from: usize, late: Ticks) -> Result<(), Broken> {
        let Some(packet) = self.taps[from].packets.pop_front() else { return Ok(()) };
        let mut sealed = self.taps[from].seal(&packet, late);
        self.receive(from, &mut sealed).map(drop)
    }

    fn step(&mut self, step: u8, input: &mut Input<'_>) -> Result<(), Broken> {
        let (from, tap) = (usize::from(step >> 7), &mut self.taps[usize::from(step >> 7)]);
        match (step & 7, tap.packets.front_mut()) {
            (SUBMIT, _) => self.submit(input),
            (DELIVER, _) => self.deliver(from, (1 << (input.byte() % 40)) - 1)?,
            (WAIT, _) => self.now += 1 << (input.byte() % 28),
            (DROP, _) => drop(tap.packets.pop_front()),
            (PATCH, Some((stamp, packet))) => {
                let (route, growth) = (input.byte(), input.get::<i8>());
                (stamp.flow, stamp.path) = (stamp.flow ^ route >> 3 & 3, stamp.path ^ route & 7);
                packet.resize(packet.len().saturating_add_signed(growth.into()), 0);
                input.patch(packet);
            }
            (COPY, Some(packet)) => {
                let copy = packet.clone();
                tap.packets.push_back(copy);
            }
            (DAMAGE, Some(packet)) => {
                let packet = packet.clone();
                let genuine = tap.seal(&packet, 0);
                let mut damaged = genuine.clone();
                input.patch(&mut damaged);
                damaged.truncate(genuine.len().saturating_sub(input.byte().into()));
                let is_genuine = damaged == genuine;
                assert!(
                    !self.receive(from, &mut damaged.clone())? || is_genuine,
                    "a forgery passed"
                );
                assert!(!self.receive(from, &mut damaged)?, "a replay passed");
            }
            _ => (0..self.taps[from].packets.len()).try_for_each(|_| self.deliver(from, 0))?,
        }
        self.now += micros(20);
        self.initiator.endpoint.expire(self.now)?;
        self.session.endpoint.expire(self.now)?;
        self.initiator.transmit(self.now, &self.memory, &mut self.taps[0]);
        self.session.transmit(self.now, &mut self.taps[1]);
        let _ = (self.initiator.endpoint.deadline(), self.session.endpoint.deadline());
        Ok(())
    }
}

fn run(mut input: Input<'_>) -> bool {
    let (mut subsystem, first) = (subsystem(), input.get());
    let [(ours, our_tap), (theirs, their_tap)] =
        [Side::Initiator, Side::Target].map(|it| Tap::new(it, first));
    let [_, io] =
        subsystem.attach([0, 1].map(QueueToken), b"nqn.a\0", [0; 16], 1, Instant::now()).unwrap();
    let mut ends = Ends {
        initiator: Initiator::new(ours, 1, layout(&subsystem), DEPTH as u16),
        session: Session::new(theirs, io, layout(&subsystem), DEPTH as u16),
        subsystem,
        taps: [our_tap, their_tap],
        now: 0,
        memory: vec![UNTOUCHED; DEPTH * ROOM],
        flying: [None; DEPTH],
        succeeded: false,
    };
    while let Some(step) = input.step() {
        if ends.step(step, &mut input).is_err() {
            return false;
        }
    }
    ends.succeeded
}

fn seeds() -> Vec<Seed> {
    let finish = |seed: Seed| seed.put([[EXCHANGE, EXCHANGE | TARGETS]; 4]);
    let start = |kind: u8| Seed::default().put(u32::MAX - 1).put([SUBMIT, kind, 60, 9]);
    let mut seeds: Vec<_> = (0..5).map(|kind| finish(start(kind))).collect();
    // These patches change nothing, until they are mutated.
    let patch = |seed: Seed, end| seed.put([PATCH | end, 0, 0, 1]).put(4u16).bytes(&[0; 92]);
    for kind in [0, 4] {
        let seed = patch(patch(start(kind), 0).byte(EXCHANGE), TARGETS).byte(EXCHANGE | TARGETS);
        seeds.push(finish(patch(patch(seed, 0).byte(EXCHANGE), TARGETS)));
    }
    let lossy = start(4).put([COPY, DROP, DAMAGE, 1, 0, 0, 1, 0, 1, 0, DELIVER, 3, WAIT, 16]);
    seeds.push(finish(lossy));
    seeds
}

/// Sends the input through TLS, in pieces. It is accepted if it makes a session.
fn manage(mut input: Input<'_>) -> bool {
    static FLEET: LazyLock<(HostCertificate, TargetCertificate)> = LazyLock::new(|| {
        let Fleet { host, target } = &Fleet::generate().unwrap();
        let host = HostCertificate::from_pem(host.as_bytes()).unwrap();
        (host, TargetCertificate::from_pem(target.as_bytes()).unwrap())
    });
    let (mut ours, theirs) = UnixStream::pair().unwrap();
    [&ours, &theirs].iter().for_each(|socket| socket.set_nonblocking(true).unwrap());
    let (mut host, target) = (FLEET.0.begin().unwrap(), FLEET.1.begin().unwrap());
    let mut manager = Manager::new(OwnedFd::from(theirs).into(), target, [0, 1].map(QueueToken));
    let (mut subsystem, mut sessions) = (subsystem(), 0);
    while host.is_handshaking() || host.wants_write() || !input.0.is_empty() {
        if !host.is_handshaking() && !host.wants_write() {
            host.writer().write_all(input.bytes()).unwrap();
        }
        host.write_tls(&mut ours).unwrap();
        let Ok(session) = manager.receive(9, &mut subsystem, Instant::now(), 0) else { break };
        sessions += u32::from(session.is_some());
        manager.flush().unwrap();
        while host.read_tls(&mut ours).is_ok() {
            host.process_new_packets().unwrap();
            let _ = std::io::copy(&mut host.reader(), &mut std::io::sink());
        }
    }
    assert!(sessions <= 1, "two connections have the same keys");
    sessions == 1
}

fn greetings() -> Vec<Seed> {
    let hello = Hello { keep_alive_ms: 1, host_id: [1; 16], host_nqn: padded("nqn.host", 0) };
    let opcodes = [FENCE, ALLOCATE, GRANT, SEEK, RELEASE, admin::Opcode::KEEP_ALIVE, OPEN];
    let commands = opcodes.map(|it| Command { cdw11: 1, ..extension::command(it, Uuid::max()) });
    vec![Seed::default().bytes(hello.as_bytes()).bytes(commands.as_bytes())]
}
