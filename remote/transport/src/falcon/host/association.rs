//! The host's end of the connection manager. Everything here blocks.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::{Duration, Instant};

use rustls::{AlertDescription, ClientConnection, StreamOwned};
use uuid::Uuid;
use vhost_nvme_spec::admin::Opcode;
use vhost_nvme_spec::{Command, Completion, Status, fabrics, padded};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::connection::FalconConnection;
use crate::address::{Destination, connect};
use crate::extension::{Admin, KEEP_ALIVE_TIMEOUT, QUICK, SLOW, succeeded};
use crate::falcon::endpoint::{Endpoint, Parameters};
use crate::falcon::manager::{Hello, Welcome};
use crate::falcon::nvme::initiator::Initiator;
use crate::falcon::nvme::{DEPTH, Layout};
use crate::falcon::security::KEY_PACKETS;
use crate::falcon::wire::CID_MASK;
use crate::falcon::{HostCertificate, Psp, Side, manager};
use crate::{Access, Connection, Control, Error, Host, TargetInfo, extension};

/// How long one system call may block, and so how often a long wait sends a Keep Alive.
const PATIENCE: Duration = Duration::from_secs(5);

/// What a host needs for a Falcon target.
#[derive(Clone, Debug)]
pub struct FalconAccess {
    /// It must be of the target's fleet.
    pub certificate: HostCertificate,
    /// What seals the packets, in both directions.
    pub psp: Psp,
}

/// A host's TLS session with a Falcon target's connection manager. It carries the admin commands,
/// and opens the Falcon connection that carries tCMDs.
pub struct Association {
    tls: StreamOwned<ClientConnection, TcpStream>,
    psp: Psp,
    welcome: Welcome,
    /// Not optimized if a probe has found that the path does not carry Falcon's packets.
    access: Access,
}

/// Says what a failure of TLS means for the user.
fn explain(error: io::Error) -> Error {
    use AlertDescription as Alert;
    use rustls::Error::{AlertReceived, InvalidCertificate};
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(InvalidCertificate(why)) => Error::Untrusted(format!("the target's: {why}")),
        Some(AlertReceived(Alert::NoApplicationProtocol)) => {
            Error::Unsuitable("it speaks another version; run the same vhost-nvme on both".into())
        }
        Some(AlertReceived(alert)) => Error::Untrusted(format!("this host's: {alert:?}")),
        Some(other) => Error::Falcon(format!("its connection manager does not speak TLS: {other}")),
        None if error.kind() == io::ErrorKind::UnexpectedEof => Error::Closed,
        None if error.kind() == io::ErrorKind::WouldBlock => Error::Silent(PATIENCE.as_secs()),
        None => error.into(),
    }
}

impl Association {
    /// The connection manager's TCP may pass where UDP does not. So if the host `has_rivals` to
    /// choose from, each address is first probed, and one that fails counts as not optimized.
    pub fn begin(
        destination: Destination,
        host: Host,
        namespace: Uuid,
        access: FalconAccess,
        has_rivals: bool,
    ) -> Result<Self, Error> {
        let begin = move |socket, address| {
            let mut first = Self::greet(socket, host, &access)?;
            first.info().check_identity(namespace)?;
            if !has_rivals {
                return Ok(first);
            }
            let verdict = match first.open() {
                Ok(_) => Access::Optimized,
                Err(Error::NoUdp(_) | Error::Mtu(_)) => Access::NonOptimized,
                Err(error) => return Err(error),
            };
            // An association has only one connection, and the probe has used it.
            drop(first);
            let mut second = Self::greet(connect(address)?, host, &access)?;
            second.info().check_identity(namespace)?;
            second.access = verdict;
            Ok(second)
        };
        destination.reach(begin, |association| association.access == Access::Optimized)
    }

    fn greet(socket: TcpStream, host: Host, falcon: &FalconAccess) -> Result<Self, Error> {
        let FalconAccess { certificate, psp } = falcon;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.set_write_timeout(Some(PATIENCE))?;
        let tls = StreamOwned::new(certificate.begin().map_err(io::Error::other)?, socket);
        let mut association =
            Self { tls, psp: *psp, welcome: Welcome::default(), access: Access::Optimized };
        association.send(&Hello {
            keep_alive_ms: KEEP_ALIVE_TIMEOUT.as_millis() as u32,
            host_id: host.id.into_bytes(),
            host_nqn: padded(&host.nqn(), 0),
        })?;
        let welcome: Welcome = association.receive(false)?;
        match welcome.status {
            Status::SUCCESS => association.welcome = welcome,
            fabrics::INVALID_HOST => return Err(Error::HostRefused(host.nqn())),
            status => return Err(Error::Refused { command: "Hello", status }),
        }
        if !matches!((welcome.block_size, welcome.metadata), (512 | 4096, 0 | 16)) {
            return Err(Error::Unsuitable("its blocks are of an unknown shape".into()));
        }
        Ok(association)
    }

    fn send(&mut self, message: &(impl IntoBytes + Immutable)) -> Result<(), Error> {
        self.tls.write_all(message.as_bytes()).and_then(|()| self.tls.flush()).map_err(explain)
    }

    /// Waits for a message. If asked to, it prods a silent target with a Keep Alive.
    fn receive<T: FromBytes + IntoBytes>(&mut self, mut prod: bool) -> Result<T, Error> {
        let (mut message, mut filled, start) = (T::new_zeroed(), 0, Instant::now());
        while filled < size_of::<T>() {
            match self.tls.read(&mut message.as_mut_bytes()[filled..]) {
                Ok(0) => return Err(Error::Closed),
                Ok(count) => filled += count,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) if error.kind() != io::ErrorKind::WouldBlock => Err(explain(error))?,
                Err(_) if start.elapsed() >= QUICK => return Err(Error::Silent(QUICK.as_secs())),
                Err(_) if std::mem::take(&mut prod) => {
                    self.send(&Command { cid: 1, ..extension::bare(Opcode::KEEP_ALIVE) })?;
                }
                Err(_) => {}
            }
        }
        Ok(message)
    }

    fn exchange(&mut self, command: Command, limit: Duration) -> Result<Completion, Error> {
        self.send(&command)?;
        let start = Instant::now();
        while start.elapsed() < limit {
            let completion: Completion = self.receive(limit > QUICK)?;
            if completion.cid == command.cid {
                return Ok(completion);
            }
        }
        Err(Error::Silent(limit.as_secs()))
    }
}

impl Admin for Association {
    fn run_slowly(&mut self, command: Command) -> Result<Completion, Error> {
        self.exchange(command, SLOW)
    }
}

impl Control for Association {
    fn info(&self) -> TargetInfo {
        TargetInfo {
            id: Uuid::from_bytes(self.welcome.namespace),
            block_size: self.welcome.block_size.into(),
            metadata: self.welcome.metadata.into(),
            blocks: self.welcome.blocks,
            cache_epoch: Some(u128::from_le_bytes(self.welcome.cache_epoch)),
        }
    }

    fn access(&mut self) -> Result<Access, Error> {
        Ok(self.access)
    }

    fn open(&mut self) -> Result<Box<dyn Connection>, Error> {
        let (cid, psp) = (fastrand::u32(1..=CID_MASK), self.psp);
        let open = Command { cdw10: cid, cdw11: psp as u32, ..extension::bare(manager::OPEN) };
        let cids = [cid, succeeded("Open", self.exchange(open, QUICK)?)?.dw0 & CID_MASK];
        let secret = &*manager::secret(&self.tls.conn).map_err(io::Error::other)?;
        let parameters =
            Parameters { side: Side::Initiator, secret, cids, psp, key_packets: KEY_PACKETS };
        let TargetInfo { block_size, metadata, .. } = self.info();
        let (endpoint, layout) = (Endpoint::new(&parameters, 0), Layout { block_size, metadata });
        let engine = Initiator::new(endpoint, self.welcome.nsid, layout, DEPTH);
        Ok(Box::new(FalconConnection::open(engine, &self.tls.sock)?))
    }

    fn keep_alive(&mut self) -> Result<(), Error> {
        let answer = self.exchange(extension::bare(Opcode::KEEP_ALIVE), QUICK)?;
        succeeded("Keep Alive", answer).map(drop)
    }
}

impl Drop for Association {
    /// The connection watches this socket, and so fails.
    fn drop(&mut self) {
        // This fails only if the connection has ended already.
        let _ = self.tls.sock.shutdown(Shutdown::Both);
    }
}
