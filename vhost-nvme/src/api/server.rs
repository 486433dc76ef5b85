//! Listening for the API's clients, and for Prometheus. Each connection has a thread.

use std::fs;
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixListener;
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::thread::Builder;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use vhost_nvme_sys::socket::short_path;
use vhost_nvme_sys::sync::FileLock;

use super::http::{self, Message, Request};
use super::{SOCKET, metrics, routes};
use crate::cancel::Cancellation;
use crate::service::Service;

const MAX_CONNECTIONS: usize = 64;
/// How long a client has to send its request, and then to take the answer.
const PATIENCE: Duration = Duration::from_secs(10);
/// How long a command that has served others waits for their requests before it exits.
const FAREWELL: Duration = Duration::from_millis(300);

/// A stream whose every use must end by one time.
struct Hurried<S>(S, Instant);

impl<S: AsFd> Hurried<S> {
    fn limit(&self, direction: Timeout) -> io::Result<()> {
        let left = self.1.checked_duration_since(Instant::now()).ok_or(io::ErrorKind::TimedOut)?;
        Ok(set_socket_timeout(&self.0, direction, Some(left))?)
    }
}

impl<S: AsFd + Read> Read for Hurried<S> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.limit(Timeout::Recv).and_then(|()| self.0.read(buffer))
    }
}

impl<S: AsFd + Write> Write for Hurried<S> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.limit(Timeout::Send).and_then(|()| self.0.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn has_closed(socket: &OwnedFd) -> bool {
    poll(&mut [PollFd::new(socket, PollFlags::RDHUP)], Some(&Timespec::default())) == Ok(1)
}

fn serve<S: AsFd + Read + Write>(stream: S, respond: impl Fn(Request) -> Message) {
    let mut stream = Hurried(stream, Instant::now() + PATIENCE);
    let answer = match http::read_request(&mut stream) {
        Ok(request) => {
            let watched = request.cancel_on_close.then(|| stream.0.as_fd().try_clone_to_owned());
            let watched = watched.and_then(Result::ok);
            Cancellation::when(move || watched.as_ref().is_some_and(has_closed))
                .scope(|| respond(request))
        }
        Err(error) => routes::failure(400, format!("{error:#}")),
    };
    stream.1 = Instant::now() + PATIENCE;
    let _ = http::answer(&mut stream, &answer);
}

/// Serves connections from now on. What it returns has one more reference for each open one.
fn listen<S: AsFd + Read + Write + Send + 'static>(
    mut accept: impl FnMut() -> io::Result<S> + Send + 'static,
    respond: impl Fn(Request) -> Message + Send + Sync + 'static,
) -> Result<Weak<()>> {
    let (respond, connections) = (Arc::new(respond), Arc::new(()));
    let count = Arc::downgrade(&connections);
    Builder::new().name("api".into()).spawn(move || {
        loop {
            // Further clients wait in the listener's queue.
            let Some(Ok(stream)) =
                (Arc::strong_count(&connections) <= MAX_CONNECTIONS).then(&mut accept)
            else {
                std::thread::sleep(Duration::from_millis(20));
                continue;
            };
            let (respond, connection) = (respond.clone(), connections.clone());
            // If there is no thread to be had, the client sees its connection closed.
            let _ = Builder::new().name("request".into()).spawn(move || {
                serve(stream, &*respond);
                drop(connection);
            });
        }
    })?;
    Ok(count)
}

/// The API's socket, whose file goes when this does.
pub struct Server {
    path: PathBuf,
    connections: Weak<()>,
    _lock: FileLock,
}

impl Server {
    /// Starts to serve, unless the other end of a migration still does.
    pub fn start(service: &Arc<Service>) -> Result<Option<Self>> {
        let dir = service.node.dir.path();
        let Some(lock) = FileLock::take(&dir.join("api.lock"), false)? else { return Ok(None) };
        let path = dir.join(SOCKET);
        let _ = fs::remove_file(&path);
        let listener = short_path(dir, SOCKET).and_then(|(_dir, short)| UnixListener::bind(short));
        let listener = listener.with_context(|| format!("cannot listen at {path:?}"))?;
        let service = service.clone();
        let connections = listen(
            move || Ok(listener.accept()?.0),
            move |Request { method, path, body, .. }| {
                routes::respond(&service, &method, &path, &body)
            },
        )?;
        Ok(Some(Self { path, connections, _lock: lock }))
    }

    /// Stops serving, and gives the requests under way a moment to be answered.
    pub fn finish(self) {
        let (connections, start) = (self.connections.clone(), Instant::now());
        drop(self);
        while connections.strong_count() > 1 && start.elapsed() < FAREWELL {
            std::thread::sleep(Duration::from_millis(2));
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // One that is left behind is replaced at the next start.
        let _ = fs::remove_file(&self.path);
    }
}

/// Starts to serve the metrics alone over TCP, and returns where.
pub fn serve_metrics(service: &Arc<Service>, address: SocketAddr) -> Result<SocketAddr> {
    let listener = TcpListener::bind(address)
        .with_context(|| format!("cannot serve metrics at {address}; choose another address"))?;
    let (address, service) = (listener.local_addr()?, service.clone());
    listen(
        move || Ok(listener.accept()?.0),
        move |request| match (&*request.method, &*request.path) {
            ("GET", "/metrics") => metrics::page(&service),
            _ => routes::failure(404, "only GET /metrics is served here".into()),
        },
    )?;
    Ok(address)
}
