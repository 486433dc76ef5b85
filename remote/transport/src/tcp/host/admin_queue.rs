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
use super::stream::{HANDSHAKE_TIMEOUT, Stream, read_greeting};
use crate::address::{Destination, Progress, connect, link_of};
use crate::extension::{bare, succeeded};
use crate::tcp::TlsMode;
use crate::tcp::kickstart::{Request, Response};
use crate::tcp::pdu::Header;
use crate::{Error, Host};

const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(2);

/// The admin queue of an enabled discovery controller.
pub struct AdminQueue {
    stream: Stream,
    /// The controller's Identify Controller data.
    pub controller: Box<identify::Controller>,
    /// The controller's address.
    pub address: SocketAddr,
    /// This host's address on the connection.
    pub local: IpAddr,
    /// The index of the interface by which the controller is reached.
    pub link: u32,
    /// Whether the controller holds an Asynchronous Event Request.
    has_event_request: bool,
    /// When the last Keep Alive was sent.
    last_keep_alive: Instant,
}

impl AdminQueue {
    /// Connects to the discovery controller at `authority`, and enables it. `is_controller` says
    /// that the caller is itself a discovery controller.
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
            if is_controller {
                connector.attributes |= Connect::FROM_DISCOVERY_CONTROLLER;
            }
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
            has_event_request: false,
            last_keep_alive: Instant::now(),
        })
    }

    /// Runs a command that has no data, and must succeed. An error calls it `name`.
    pub fn run(&mut self, name: &'static str, command: Command) -> Result<(), Error> {
        self.stream.run(name, command).map(drop)
    }

    /// Runs a command that fills `data`, and must succeed. A Keep Alive goes first if one is due.
    pub fn get(
        &mut self,
        name: &'static str,
        command: Command,
        data: &mut [u8],
    ) -> Result<(), Error> {
        self.keep_alive()?;
        self.stream.get(name, command, data)
    }

    /// Runs a command that sends `data`, and must succeed.
    pub fn put(
        &mut self,
        name: &'static str,
        command: Command,
        data: &mut [u8],
    ) -> Result<(), Error> {
        succeeded(name, self.stream.put(command, data)?).map(drop)
    }

    /// Sends a Keep Alive if one is due.
    fn keep_alive(&mut self) -> Result<(), Error> {
        if self.last_keep_alive.elapsed() >= KEEP_ALIVE_INTERVAL {
            self.last_keep_alive = Instant::now();
            let answer =
                self.stream.exchange(bare(Opcode::KEEP_ALIVE), Data::None, &mut [], PROMPT);
            succeeded("Keep Alive", answer?)?;
        }
        Ok(())
    }

    /// Keeps the association alive for about half a second. If `events` is set, it also asks for an
    /// asynchronous event, and returns early with the completion if one comes.
    pub fn idle(&mut self, events: bool) -> Result<Option<Completion>, Error> {
        if events && !self.has_event_request {
            self.has_event_request = true;
            self.stream.queue.submit(EVENT, bare(Opcode::ASYNC_EVENT_REQUEST), Data::None);
        }
        self.keep_alive()?;
        let mut event = self.stream.event.take();
        if event.is_none() {
            self.stream.send(&[])?;
            self.stream.receive(&mut [], &mut |_, completion| event = Some(completion))?;
        }
        if event.is_some() {
            self.has_event_request = false;
        }
        event.map(|event| succeeded("Asynchronous Event Request", event)).transpose()
    }
}

/// Sends a kickstart request, which asks the central discovery controller at `authority` to connect
/// to one of `listeners` and read a log of `entries` entries there.
pub fn kickstart(
    authority: &str,
    listeners: &[SocketAddr],
    entries: u16,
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
    for listener in &mut listeners {
        if listener.ip().is_unspecified() {
            listener.set_ip(ours);
        }
    }
    // A new socket has room for all of it.
    wire.send(&mut [IoSlice::new(&Request::encode(&listeners, entries, digests))])?;
    let mut pdu = vec![0; Response::length(digests)];
    read_greeting(&mut wire, &mut pdu, Instant::now() + HANDSHAKE_TIMEOUT)?;
    Response::parse(&pdu, digests).ok_or(Error::Protocol("a bad KDResp".into()))
}
