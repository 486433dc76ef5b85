//! The operator's requests to a central controller. A running controller takes them on a socket in
//! its directory, with one line of JSON each way. If none is running, the command carries them out
//! on the directory's files itself.

use std::fmt::Write as _;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use vhost_nvme_spec::discovery::Entry as Wire;

use super::{LoopHandle, host_of};
use crate::controller::{Controller, Profile};
use crate::entry::{Entry, FALCON};
use crate::registry::{Entity, Holder, Registry};
use crate::store::{IDENTITY, Store};
use crate::{Edit, Error, files};

const SOCKET: &str = "discovery.sock";
const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_MESSAGE: u64 = 256 << 20;

/// What an operator asks of a central controller.
#[derive(Debug, Serialize, Deserialize)]
#[allow(missing_docs, reason = "`json` chooses the form of a list")]
pub enum Request {
    /// Change the zones.
    Edit(Edit),
    /// List them.
    Zones { json: bool },
    /// List what is registered.
    Registrations { json: bool },
    /// Remove the registration of the entity with this identifier.
    Forget(String),
}

/// A path to the socket that fits in a socket address, however long the directory's own path is.
fn short_path(dir: &File) -> String {
    format!("/proc/self/fd/{}/{SOCKET}", dir.as_raw_fd())
}

fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    stream.set_write_timeout(Some(TIMEOUT))?;
    stream.write_all(&files::encode(message)?)
}

fn receive<T: DeserializeOwned>(stream: &UnixStream) -> io::Result<T> {
    stream.set_read_timeout(Some(TIMEOUT))?;
    let mut line = Vec::new();
    BufReader::new(stream.take(MAX_MESSAGE)).read_until(b'\n', &mut line)?;
    files::decode(Path::new(SOCKET), &line)
        .map_err(|_| io::Error::other("a message was not understood"))
}

/// The listening socket, which is removed when this is dropped.
pub(super) struct Socket(PathBuf);

impl Socket {
    /// Listens in `dir`, and starts a thread that has the event loop execute each request.
    pub fn serve(dir: &Path, event_loop: LoopHandle) -> Result<Self, Error> {
        let path = dir.join(SOCKET);
        // This process holds the directory's lock, so any socket there is stale.
        let _ = fs::remove_file(&path);
        let listener = File::open(dir).and_then(|dir| UnixListener::bind(short_path(&dir)));
        let listener = listener.map_err(files::failed(&path))?;
        let answer = move |stream: UnixStream| {
            let request = receive(&stream)?;
            let reply = event_loop.call(|controller, pulls| {
                if let Request::Forget(id) = &request {
                    pulls.stop(controller, id.trim());
                }
                execute(controller, request).map_err(|error| error.to_string())
            });
            send(&stream, &reply.unwrap_or(Err("the controller is stopping; try again".into())))
        };
        std::thread::Builder::new().name("control".into()).spawn(move || {
            for stream in listener.incoming() {
                // The command at the other end reports what went wrong.
                if stream.and_then(&answer).is_err() {
                    std::thread::sleep(TIMEOUT / 100);
                }
            }
        })?;
        Ok(Self(path))
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

/// Carries out a request for the controller of `dir`, running or not, and returns what to print.
pub fn administer(dir: &Path, request: Request) -> Result<String, Error> {
    let may_begin = matches!(request, Request::Edit(Edit::Add { .. } | Edit::Alias { .. }));
    if !may_begin && !dir.join(IDENTITY).try_exists().map_err(files::failed(dir))? {
        return Err(Error::Refused(format!("{dir:?} is no discovery controller's; check --dir")));
    }
    let start = Instant::now();
    let stream = loop {
        match Store::open(dir) {
            // The lock's holder may be a controller that is starting or stopping, or another
            // command. None of those listens, so a failure to connect is retried.
            Err(Error::Busy(_)) => {
                match File::open(dir).and_then(|dir| UnixStream::connect(short_path(&dir))) {
                    Err(_) if start.elapsed() < TIMEOUT => std::thread::sleep(TIMEOUT / 500),
                    connected => break connected,
                }
            }
            stored => {
                let stored = stored?;
                let nqn = host_of(&stored.store).nqn();
                let profile = Profile { nqn, central: true, zoned: true, ..Profile::default() };
                return execute(&mut Controller::restore(profile, stored, 0), request);
            }
        }
    };
    let reply = stream.and_then(|stream| send(&stream, &request).and_then(|()| receive(&stream)));
    let reply: Result<String, String> = reply.unwrap_or_else(|error| {
        Err(format!(
            "the controller in {dir:?} does not answer ({error}); see its log, or restart it"
        ))
    });
    reply.map_err(Error::Refused)
}

/// Carries out a request, and returns what to print.
fn execute(controller: &mut Controller, request: Request) -> Result<String, Error> {
    let note = match controller.profile.zoned {
        true => "",
        false => "The controller runs with --open, so no zone is enforced.\n",
    };
    match request {
        Request::Edit(edit) => controller.edit(edit).and(Ok(note.into())),
        Request::Zones { json: true } => Ok(format!("{:#}\n", controller.zones.to_json())),
        Request::Zones { json: false } => Ok(format!("{}{note}", controller.zones)),
        Request::Registrations { json } => Ok(list(&controller.registry, json)),
        Request::Forget(id) => {
            let entity =
                controller.registry.entity(id.trim()).filter(|it| it.holder != Holder::Local);
            let why = match entity.cloned() {
                None => "is not registered; `vhost-nvme discovery list` shows who is",
                Some(entity) if controller.registry.is_connected(&entity) => {
                    "is connected; stop it first"
                }
                Some(entity) => {
                    return controller.replace(entity, Vec::new()).and(Ok(String::new()));
                }
            };
            Err(Error::Refused(format!("{id:?} {why}")))
        }
    }
}

/// An entry's fields, as the list of registrations shows them.
struct Description {
    role: &'static str,
    transport: String,
    address: String,
}

fn describe(entry: &Entry) -> Description {
    let role = match entry.subtype {
        0 => "host",
        Wire::SUBTYPE_NVM => "subsystem",
        _ => "referral",
    };
    let transport = match entry.trtype {
        Wire::TRTYPE_TCP => "tcp".into(),
        FALCON => "falcon".into(),
        other => format!("trtype-{other}"),
    };
    let address = entry.address().map_or_else(|| entry.traddr.clone(), |it| it.to_string());
    Description { role, transport, address }
}

/// Lists the registered entities and their entries, as text or as JSON.
fn list(registry: &Registry, as_json: bool) -> String {
    let (mut text, mut values) = (String::new(), Vec::new());
    for entity @ Entity { id, name, holder } in registry.entities() {
        let how = match holder {
            Holder::Pushed(_) => "pushed",
            Holder::Pulled(_) => "pulled",
            Holder::Local => continue,
        };
        let connected = registry.is_connected(entity);
        let _ = writeln!(
            text,
            "{id} {name:?}: {how}, {}connected",
            if connected { "" } else { "not " }
        );
        let mut entries = Vec::new();
        for entry in registry.of_entity(id).map(|record| &record.entry) {
            let Description { role, transport, address } = describe(entry);
            let nqn = &entry.nqn;
            let _ = writeln!(text, "  {role} {transport} {address} {nqn}");
            if as_json {
                entries.push(json!({
                    "role": role,
                    "transport": transport,
                    "address": address,
                    "nqn": nqn,
                    "port_id": entry.portid,
                }));
            }
        }
        values.push(json!({ "id": id, "name": name, "how": how, "connected": connected, "entries": entries }));
    }
    match (as_json, text.is_empty()) {
        (true, _) => format!("{:#}\n", Value::Array(values)),
        (false, true) => "Nothing is registered.\n".into(),
        (false, false) => text,
    }
}
