//! An association that has only an admin queue, as with a discovery controller. Everything blocks.

use std::io::IoSlice;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use vhost_nvme_spec::admin::Opcode;
use vhost_nvme_spec::fabrics::Connect;
use vhost_nvme_spec::{Command, Completion, discovery, identify};

use super::HostOptions;
use super::association::{enable, identify_controller, reach};
use super::connect::Connector;
use super::exchange::{EVENT, PROMPT};
use super::queue::Data;
use super::stream::{GREETING_PATIENCE, Stream, read_greeting};
use crate::address::{Destination, Progress, connect, link_of};
use crate::extension::{bare, succeeded};
use crate::tcp::TlsMode;
use crate::tcp::kickstart::{Request, Response};
use crate::tcp::pdu::Header;
use crate::{Error, Host};

const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(2);

pub struct AdminQueue {
    stream: Stream,
    pub controller: Box<identify::Controller>,
    /// The controller's address.
    pub address: SocketAddr,
    /// Ours, on this connection.
    pub local: IpAddr,
    /// The index of the interface by which the controller is reached.
    pub link: u32,
    /// Whether the controller holds an Asynchronous Event Request.
    asked: bool,
    kept_alive: Instant,
}

impl AdminQueue {
    /// Brings up the discovery controller at `authority`. The caller may be one itself.
    pub fn connect(
        authority: &str,
        host: Host,
        is_controller: bool,
        options: &HostOptions,
    ) -> Result<Self, Error> {
        let destination = Destination::resolve(authority, &Progress::default())?;
        let options = options.clone();
        let (_, mut stream) = reach(destination, move |address| {
            let mut connector = Connector::new(address, discovery::NQN, host, &options);
            connector.attributes |= u8::from(is_controller) * Connect::FROM_DISCOVERY_CONTROLLER;
            connector
        })?;
        enable(&mut stream)?;
        let controller = Box::new(identify_controller(&mut stream)?);
        let address = stream.wire.socket.peer_addr()?;
        let local = stream.wire.socket.local_addr()?.ip();
        let link = link_of(&stream.wire.socket);
        Ok(Self {
            stream,
            controller,
            address,
            local,
            link,
            asked: false,
            kept_alive: Instant::now(),
        })
    }

    pub fn run(&mut self, name: &'static str, command: Command) -> Result<(), Error> {
        self.stream.run(name, command).map(drop)
    }

    pub fn get(
        &mut self,
        name: &'static str,
        command: Command,
        data: &mut [u8],
    ) -> Result<(), Error> {
        self.keep_alive()?;
        self.stream.get(name, command, data)
    }

    pub fn put(
        &mut self,
        name: &'static str,
        command: Command,
        data: &mut [u8],
    ) -> Result<(), Error> {
        succeeded(name, self.stream.put(command, data)?).map(drop)
    }

    fn keep_alive(&mut self) -> Result<(), Error> {
        if self.kept_alive.elapsed() >= KEEP_ALIVE_INTERVAL {
            self.kept_alive = Instant::now();
            let answer =
                self.stream.exchange(bare(Opcode::KEEP_ALIVE), Data::None, &mut [], PROMPT);
            succeeded("Keep Alive", answer?)?;
        }
        Ok(())
    }

    /// Keeps the association alive for about half a second, or until an event if `events`.
    pub fn idle(&mut self, events: bool) -> Result<Option<Completion>, Error> {
        if events && !std::mem::replace(&mut self.asked, true) {
            self.stream.queue.submit(EVENT, bare(Opcode::ASYNC_EVENT_REQUEST), Data::None);
        }
        self.keep_alive()?;
        let mut event = self.stream.event.take();
        if event.is_none() {
            self.stream.send(&[])?;
            self.stream.receive(&mut [], &mut |_, completion| event = Some(completion))?;
        }
        self.asked &= event.is_none();
        event.map(|event| succeeded("Asynchronous Event Request", event)).transpose()
    }
}

/// Asks the central controller at `authority` to read a log of `entries` at one of `listeners`.
pub fn kickstart(
    authority: &str,
    (listeners, entries): (&[SocketAddr], u16),
    host: Host,
    options: &HostOptions,
) -> Result<Response, Error> {
    let digests = options.digests;
    let options = options.clone();
    let initialize = move |socket, address| {
        let psk = Connector::new(address, discovery::NQN, host, &options).configured_psk()?;
        match Stream::initialize(socket, Header::KICKSTART, &options, psk.as_ref()) {
            Err(Error::Tls { .. }) if options.security.tls == TlsMode::Permitted => {
                Stream::initialize(connect(address)?, Header::KICKSTART, &options, None)
            }
            opened => opened,
        }
    };
    let destination = Destination::resolve(authority, &Progress::default())?;
    let (mut wire, _) = destination.reach(initialize, |_| true)?;
    let ours = wire.socket.local_addr()?.ip();
    let mut listeners = listeners.to_vec();
    listeners.iter_mut().filter(|it| it.ip().is_unspecified()).for_each(|it| it.set_ip(ours));
    // A new socket has room for all of it.
    wire.send(&mut [IoSlice::new(&Request::encode(&listeners, entries, digests))])?;
    let mut pdu = vec![0; Response::length(digests)];
    read_greeting(&mut wire, &mut pdu, Instant::now() + GREETING_PATIENCE)?;
    Response::parse(&pdu, digests).ok_or(Error::Protocol("a bad KDResp".into()))
}
