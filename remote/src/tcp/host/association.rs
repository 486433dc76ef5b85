//! Brings up a fabrics controller, and runs admin commands on it. Everything here blocks.

use std::io;
use std::mem::offset_of;
use std::net::{Shutdown, SocketAddr, TcpStream, ToSocketAddrs};
use std::time::{Duration, Instant};

use uuid::Uuid;
use vhost_nvme_spec::fabrics::{self, Connect, ConnectData, Kind, Property};
use vhost_nvme_spec::identify::{self, Cns};
use vhost_nvme_spec::registers::{CQES, Cap, Cc, Csts, Register, SQES};
use vhost_nvme_spec::{Command, Completion, admin, padded};
use zerocopy::{FromBytes, IntoBytes};

use super::io_queue::IoQueue;
use super::queue::Data;
use super::stream::{PATIENCE, Stream};
use crate::extension::{self, Admin, KEEP_ALIVE_TIMEOUT, QUICK, SLOW, bare, succeeded};
use crate::initiator::{Allocation, Connection, Control, Error, Host, Pool, Span, TargetInfo};

/// The least that fabrics allow.
const ADMIN_DEPTH: u16 = 31;
const IO_DEPTH: u16 = 255;

pub(crate) struct Association {
    admin: Stream,
    address: SocketAddr,
    /// Connect's data, which names the controller once there is one.
    identity: ConnectData,
    nsid: u32,
    info: TargetInfo,
    io_depth: u16,
    in_capsule: u32,
    /// The I/O queue's socket, by which dropping the association ends that queue too.
    io_socket: Option<TcpStream>,
}

impl Association {
    pub(crate) fn begin(authority: &str, nqn: &str, host: Host) -> Result<Self, Error> {
        let (address, mut admin) = reach(authority)?;
        let mut identity = ConnectData {
            hostid: host.id.into_bytes(),
            cntlid: fabrics::ANY_CONTROLLER,
            subnqn: padded(nqn, 0),
            hostnqn: padded(&host.nqn(), 0),
            ..ConnectData::default()
        };
        identity.cntlid = connect_queue(&mut admin, identity, 0, ADMIN_DEPTH)?.dw0 as u16;
        let cap = enable(&mut admin)?;

        let controller: identify::Controller = identify(&mut admin, Cns::CONTROLLER, 0)?;
        let [nsid, ..]: [u32; 1024] = identify(&mut admin, Cns::ACTIVE_NAMESPACES, 0)?;
        if nsid == 0 {
            return Err(Error::Unsuitable("it has no namespace".into()));
        }
        let namespace = identify(&mut admin, Cns::NAMESPACE, nsid)?;
        let info = describe(cap, &controller, &namespace).map_err(Error::Unsuitable)?;

        let commands = if controller.maxcmd == 0 { IO_DEPTH } else { controller.maxcmd };
        let io_depth = IO_DEPTH.min(cap.mqes_z()).min(commands).max(1);
        let capsule = controller.ioccsz.saturating_mul(16);
        let in_capsule = capsule.saturating_sub(size_of::<Command>() as u32);
        Ok(Self { admin, address, identity, nsid, info, io_depth, in_capsule, io_socket: None })
    }
}

impl Admin for Association {
    fn run_slowly(&mut self, command: Command) -> Result<Completion, Error> {
        self.info.require_extension()?;
        exchange(&mut self.admin, command, Data::None, &mut [], SLOW)
    }
}

impl Control for Association {
    fn info(&self) -> TargetInfo {
        self.info
    }

    fn fence(&mut self, writer_epoch: u64) -> Result<(), Error> {
        extension::fence(self, writer_epoch)
    }

    fn open(&mut self) -> Result<Box<dyn Connection>, Error> {
        let cdw10 = admin::Feature::NUMBER_OF_QUEUES.0.into();
        let one_queue = Command { cdw10, ..bare(admin::Opcode::SET_FEATURES) };
        run(&mut self.admin, "Set Features", one_queue)?;

        let mut stream = Stream::open(self.address, self.io_depth)?;
        connect_queue(&mut stream, self.identity, 1, self.io_depth)?;
        stream.queue.limits().in_capsule = self.in_capsule;
        stream.socket.set_nonblocking(true)?;
        self.io_socket = Some(stream.socket.try_clone()?);
        Ok(Box::new(IoQueue { stream, nsid: self.nsid }))
    }

    fn keep_alive(&mut self) -> Result<(), Error> {
        run(&mut self.admin, "Keep Alive", bare(admin::Opcode::KEEP_ALIVE)).map(drop)
    }

    fn allocate(&mut self, owner: Uuid, chunk_shift: u8, count: u32) -> Result<Allocation, Error> {
        extension::allocate(self, owner, chunk_shift, count)
    }

    fn release(&mut self, owner: Uuid) -> Result<(), Error> {
        extension::release(self, owner)
    }
}

impl Drop for Association {
    fn drop(&mut self) {
        if let Some(socket) = &self.io_socket {
            // This fails only if the connection has ended already.
            let _ = socket.shutdown(Shutdown::Both);
        }
    }
}

/// Opens the admin connection to the first of a name's addresses that answers.
fn reach(authority: &str) -> Result<(SocketAddr, Stream), Error> {
    let mut failure = Error::Unreachable(io::Error::other("the name has no address"));
    for address in authority.to_socket_addrs().map_err(Error::Unreachable)? {
        match Stream::open(address, ADMIN_DEPTH) {
            Ok(stream) => return Ok((address, stream)),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

fn connect_queue(
    stream: &mut Stream,
    mut identity: ConnectData,
    qid: u16,
    depth: u16,
) -> Result<Completion, Error> {
    /// How Connect's completion points at the subsystem's name.
    const BAD_SUBSYSTEM: u32 = 1 << 16 | offset_of!(ConnectData, subnqn) as u32;
    let connect = Connect {
        opcode: fabrics::OPCODE,
        kind: Kind::CONNECT,
        qid,
        // A full queue has one empty entry, so this size holds `depth` commands.
        sqsize_z: depth,
        cattr: Connect::DISABLE_SQ_FLOW_CONTROL,
        kato: if qid == 0 { KEEP_ALIVE_TIMEOUT.as_millis() as u32 } else { 0 },
        ..Connect::default()
    };
    let data = Data::ToTarget(Span { offset: 0, length: size_of::<ConnectData>() as u32 });
    let answer =
        exchange(stream, zerocopy::transmute!(connect), data, identity.as_mut_bytes(), QUICK)?;
    match answer.status() {
        fabrics::INVALID_PARAMETERS if answer.dw0 == BAD_SUBSYSTEM => Err(Error::UnknownSubsystem),
        fabrics::INVALID_HOST => {
            let nqn = String::from_utf8_lossy(&identity.hostnqn);
            Err(Error::HostRefused(nqn.trim_end_matches('\0').to_owned()))
        }
        _ => succeeded("Connect", answer),
    }
}

/// Enables the controller, and returns its capabilities.
fn enable(admin: &mut Stream) -> Result<Cap, Error> {
    let mut property = |kind: Kind, offset: Register, value: u64| {
        let attrib = u8::from(offset == Register::CAP);
        let property = Property {
            opcode: fabrics::OPCODE,
            kind,
            attrib,
            offset,
            value,
            ..Property::default()
        };
        let answer = run(admin, "a property access", zerocopy::transmute!(property))?;
        Ok::<u64, Error>(u64::from(answer.dw1) << 32 | u64::from(answer.dw0))
    };
    let cap = Cap::from(property(Kind::PROPERTY_GET, Register::CAP, 0)?);
    let cc = Cc::new().with_en(true).with_mps(cap.mpsmin()).with_iosqes(SQES).with_iocqes(CQES);
    property(Kind::PROPERTY_SET, Register::CC, cc.into_bits().into())?;
    let start = Instant::now();
    while !Csts::from(property(Kind::PROPERTY_GET, Register::CSTS, 0)? as u32).rdy() {
        if start.elapsed() > QUICK {
            return Err(Error::Silent(QUICK.as_secs()));
        }
        std::thread::sleep(Duration::from_millis(5));
    }
    Ok(cap)
}

/// Checks that a namespace can hold stored blocks, or says why not.
fn describe(
    cap: Cap,
    controller: &identify::Controller,
    namespace: &identify::Namespace,
) -> Result<TargetInfo, String> {
    let format = namespace.format();
    if !matches!(format.lbads, 9 | 12) {
        return Err(format!("its blocks have 2^{} bytes, not 512 or 4096", format.lbads));
    }
    let extended = namespace.flbas & identify::Namespace::FLBAS_EXTENDED != 0;
    if format.ms != 0 && (format.ms != 16 || !extended) {
        return Err("its metadata is neither absent nor 16 bytes at the end of each block".into());
    }
    let transfer_shift = u32::from(controller.mdts) + u32::from(cap.mpsmin()) + 12;
    if controller.mdts != 0 && transfer_shift <= Pool::MAX_BUFFER.ilog2() {
        return Err(format!("it takes only 2^{transfer_shift} bytes in a command, under 512 KiB"));
    }
    Ok(TargetInfo {
        id: Uuid::from_bytes(namespace.nguid),
        block_size: 1 << format.lbads,
        metadata: format.ms.into(),
        blocks: namespace.nsze,
        cache_epoch: extension::cache_epoch(controller),
    })
}

fn identify<T: FromBytes + IntoBytes>(admin: &mut Stream, cns: Cns, nsid: u32) -> Result<T, Error> {
    let command = Command { nsid, cdw10: cns.0.into(), ..bare(admin::Opcode::IDENTIFY) };
    let data = Data::FromTarget(Span { offset: 0, length: size_of::<T>() as u32 });
    let mut structure = T::new_zeroed();
    succeeded("Identify", exchange(admin, command, data, structure.as_mut_bytes(), QUICK)?)?;
    Ok(structure)
}

fn run(admin: &mut Stream, name: &'static str, command: Command) -> Result<Completion, Error> {
    succeeded(name, exchange(admin, command, Data::None, &mut [], QUICK)?)
}

/// Sends one command and waits up to `limit` for its completion.
///
/// A wait longer than [`QUICK`] is filled with Keep Alives, so that neither end gives up on a
/// live peer or waits long for a dead one.
fn exchange(
    stream: &mut Stream,
    command: Command,
    data: Data,
    memory: &mut [u8],
    limit: Duration,
) -> Result<Completion, Error> {
    const COMMAND: u16 = 0;
    const KEEP_ALIVE: u16 = 1;
    stream.queue.submit(COMMAND, command, data);
    let start = Instant::now();
    let (mut answer, mut heard, mut probing) = (None, start, false);
    loop {
        stream.send(memory)?;
        stream.receive(memory, &mut |tag, completion| match tag {
            COMMAND => answer = Some(completion),
            _ => (heard, probing) = (Instant::now(), false),
        })?;
        if let Some(completion) = answer {
            return Ok(completion);
        }
        if heard.elapsed() >= QUICK || start.elapsed() >= limit {
            return Err(Error::Silent(start.elapsed().as_secs()));
        }
        if limit > QUICK && !probing && heard.elapsed() >= PATIENCE / 2 {
            stream.queue.submit(KEEP_ALIVE, bare(admin::Opcode::KEEP_ALIVE), Data::None);
            probing = true;
        }
    }
}
