//! Brings up a fabrics controller, and runs admin commands on it. Everything here blocks.

use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use vhost_nvme_spec::fabrics::{self, Kind, Property};
use vhost_nvme_spec::identify::{self, Cns};
use vhost_nvme_spec::registers::{CQES, Cap, Cc, Csts, Register, SQES};
use vhost_nvme_spec::{Command, Completion, admin};

use super::connect::{Connector, KEEP_ALIVE_TIMEOUT};
use super::exchange::PROMPT;
use super::io_queue::IoQueue;
use super::namespace::{Abilities, Choice};
use super::queue::Data;
use super::stream::Stream;
use super::{HostOptions, mtu, namespace};
use crate::address::Destination;
use crate::extension::{Admin, QUICK, SLOW, bare, succeeded};
use crate::{Access, Connection, Control, Error, Host, TargetInfo};

const IO_DEPTH: u16 = 255;
/// What a target that gives no CQT is allowed, to finish the commands of an expired association.
const QUIESCE: Duration = Duration::from_secs(2);

/// A host's admin queue on an NVMe/TCP controller, with the namespace that it has chosen there.
pub struct Association {
    admin: Stream,
    connector: Connector,
    abilities: Abilities,
    io_depth: u16,
    in_capsule: u32,
    linger: Duration,
    /// The I/O queue's socket, by which dropping the association ends that queue too.
    io_socket: Option<Arc<TcpStream>>,
    has_warned_of_mtu: bool,
}

impl Association {
    /// Races the destination's addresses until one has the chosen namespace.
    pub fn begin(
        destination: Destination,
        nqn: &str,
        choice: Choice,
        host: Host,
        options: HostOptions,
    ) -> Result<Self, Error> {
        let nqn = nqn.to_owned();
        let begin = move |socket, address| {
            let mut connector = Connector::new(address, &nqn, host, &options);
            let admin = connector.admin_queue(socket)?;
            Self::bring_up(connector, admin, choice)
        };
        destination.reach(begin, |_| true)
    }

    fn bring_up(connector: Connector, mut admin: Stream, choice: Choice) -> Result<Self, Error> {
        let cap = enable(&mut admin)?;
        let controller = identify_controller(&mut admin)?;
        let abilities = namespace::find(&mut admin, cap, &controller, choice)?;
        abilities.info.check_identity(choice.id)?;

        let commands = if controller.maxcmd == 0 { IO_DEPTH } else { controller.maxcmd };
        let io_depth = IO_DEPTH.min(cap.mqes_z()).min(commands).max(1);
        let in_capsule =
            controller.ioccsz.saturating_mul(16).saturating_sub(size_of::<Command>() as u32);
        // The timeout is rounded up to the timer's step, and one that traffic restarts can take
        // twice as long to expire.
        let step = Duration::from_millis(u64::from(controller.kas) * 100);
        let timeout = KEEP_ALIVE_TIMEOUT.as_millis().next_multiple_of(step.as_millis().max(1));
        let quiesce = Duration::from_millis(controller.cqt.into()).max(QUIESCE);
        let linger = Duration::from_millis(2 * timeout as u64) + quiesce;
        Ok(Self {
            admin,
            connector,
            abilities,
            io_depth,
            in_capsule,
            linger,
            io_socket: None,
            has_warned_of_mtu: false,
        })
    }

    /// Warns once if the I/O queue is stalled, although a Keep Alive has just been answered.
    fn check_mtu(&mut self) {
        if !self.has_warned_of_mtu
            && let Some(socket) = &self.io_socket
            && let Some(warning) = mtu::stalled_sending(socket)
            && let Ok(address) = socket.peer_addr()
        {
            tracing::warn!("the target at {address}: {warning}");
            self.has_warned_of_mtu = true;
        }
    }
}

impl Admin for Association {
    fn run_slowly(&mut self, command: Command) -> Result<Completion, Error> {
        if !self.abilities.info.is_native() {
            return Err(Error::Unsuitable("it is not a vhost-nvme target".into()));
        }
        self.admin.exchange(command, Data::None, &mut [], SLOW)
    }
}

impl Control for Association {
    fn info(&self) -> TargetInfo {
        self.abilities.info
    }

    fn access(&mut self) -> Result<Access, Error> {
        let group = self.abilities.ana_group;
        group.map_or(Ok(Access::Optimized), |group| namespace::access(&mut self.admin, group))
    }

    fn linger(&self) -> Duration {
        self.linger
    }

    fn open(&mut self) -> Result<Box<dyn Connection>, Error> {
        let cdw10 = admin::Feature::NUMBER_OF_QUEUES.0.into();
        self.admin.run("Set Features", Command { cdw10, ..bare(admin::Opcode::SET_FEATURES) })?;
        let mut stream = self.connector.io_queue(self.io_depth)?;
        stream.queue.limits().in_capsule = self.in_capsule;
        stream.stop_blocking()?;
        self.io_socket = Some(stream.wire.socket.clone());
        Ok(Box::new(IoQueue::new(stream, self.abilities, self.io_depth)))
    }

    fn keep_alive(&mut self) -> Result<(), Error> {
        let command = bare(admin::Opcode::KEEP_ALIVE);
        succeeded("Keep Alive", self.admin.exchange(command, Data::None, &mut [], PROMPT)?)?;
        self.check_mtu();
        Ok(())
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

/// Makes the admin queue at whichever of a name's addresses is first to give one.
pub(super) fn reach(
    destination: Destination,
    make: impl Fn(SocketAddr) -> Connector + Send + Sync + 'static,
) -> Result<(Connector, Stream), Error> {
    let begin = move |socket, address| {
        let mut connector = make(address);
        connector.admin_queue(socket).map(|stream| (connector, stream))
    };
    destination.reach(begin, |_| true)
}

/// Identify Controller, which is the first command whose answer fills a packet.
pub(super) fn identify_controller(admin: &mut Stream) -> Result<identify::Controller, Error> {
    let identity = admin.identify(Cns::CONTROLLER, 0);
    identity.map_err(|error| mtu::explain_silence(error, &admin.wire.socket))
}

/// Enables the controller, and returns its capabilities.
pub(super) fn enable(admin: &mut Stream) -> Result<Cap, Error> {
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
        let answer = admin.run("a property access", zerocopy::transmute!(property))?;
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
