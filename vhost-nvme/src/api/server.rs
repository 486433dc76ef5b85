//! Listening for the API's clients, and for Prometheus. Each connection has a thread.

use std::fs;
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener};
use std::os::fd::AsFd;
use std::os::unix::net::UnixListener;
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::thread::Builder;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use vhost_nvme_sys::socket::{is_abandoned, short_path};
use vhost_nvme_sys::sync::FileLock;

use super::http::{self, Request, Response};
use super::{SOCKET, dispatch, metrics};
use crate::cancel::Cancellation;
use crate::service::Service;

const MAX_CONNECTIONS: usize = 64;
/// How long a client has to send its request, and then to take the answer.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a command that has served others waits for their requests before it exits.
const FINISH_TIMEOUT: Duration = Duration::from_millis(300);

/// A stream whose reads and writes must all end by one deadline.
struct DeadlineStream<S> {
    stream: S,
    deadline: Instant,
}

impl<S: AsFd> DeadlineStream<S> {
    fn set_timeout(&self, direction: Timeout) -> io::Result<()> {
        let left =
            self.deadline.checked_duration_since(Instant::now()).ok_or(io::ErrorKind::TimedOut)?;
        Ok(set_socket_timeout(&self.stream, direction, Some(left))?)
    }
}

impl<S: AsFd + Read> Read for DeadlineStream<S> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.set_timeout(Timeout::Recv).and_then(|()| self.stream.read(buffer))
    }
}

impl<S: AsFd + Write> Write for DeadlineStream<S> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.set_timeout(Timeout::Send).and_then(|()| self.stream.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Reads one request from a connection, and answers it.
fn serve<S: AsFd + Read + Write>(stream: S, respond: impl Fn(Request) -> Response) {
    let mut stream = DeadlineStream { stream, deadline: Instant::now() + CLIENT_TIMEOUT };
    let answer = match http::read_request(&mut stream) {
        Ok(request) => {
            let watched = if request.cancel_on_close {
                stream.stream.as_fd().try_clone_to_owned().ok()
            } else {
                None
            };
            Cancellation::when(move || watched.as_ref().is_some_and(is_abandoned))
                .scope(|| respond(request))
        }
        Err(error) => dispatch::failure(400, format!("{error:#}")),
    };
    stream.deadline = Instant::now() + CLIENT_TIMEOUT;
    let _ = http::write_response(&mut stream, &answer);
}

/// Starts a thread that accepts connections. The strong count of the result is one more than the
/// number of open connections.
fn listen<S: AsFd + Read + Write + Send + 'static>(
    mut accept: impl FnMut() -> io::Result<S> + Send + 'static,
    respond: impl Fn(Request) -> Response + Send + Sync + 'static,
) -> Result<Weak<()>> {
    let respond = Arc::new(respond);
    let connections = Arc::new(());
    let count = Arc::downgrade(&connections);
    Builder::new().name("api".into()).spawn(move || {
        loop {
            // Further clients wait in the listener's queue.
            let has_room = Arc::strong_count(&connections) <= MAX_CONNECTIONS;
            let accepted = if has_room { accept().ok() } else { None };
            let Some(stream) = accepted else {
                std::thread::sleep(Duration::from_millis(20));
                continue;
            };
            let respond = respond.clone();
            let connection = connections.clone();
            // If there is no thread to be had, the client sees its connection closed.
            let _ = Builder::new().name("request".into()).spawn(move || {
                serve(stream, &*respond);
                drop(connection);
            });
        }
    })?;
    Ok(count)
}

/// The API's listening socket. Dropping it removes the socket's file.
pub struct Server {
    path: PathBuf,
    connections: Weak<()>,
    _lock: FileLock,
}

impl Server {
    /// Starts to serve. It returns `None` while another process serves this directory, as the
    /// source daemon of a live migration does.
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
                dispatch::respond(&service, &method, &path, &body)
            },
        )?;
        Ok(Some(Self { path, connections, _lock: lock }))
    }

    /// Stops serving, and gives the requests under way a moment to be answered.
    pub fn finish(self) {
        let connections = self.connections.clone();
        let start = Instant::now();
        drop(self);
        while connections.strong_count() > 1 && start.elapsed() < FINISH_TIMEOUT {
            std::thread::sleep(Duration::from_millis(2));
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // A file that is left behind is replaced at the next start.
        let _ = fs::remove_file(&self.path);
    }
}

/// Starts to serve the metrics, and nothing else, over TCP. Returns the address that it listens at.
pub fn serve_metrics(service: &Arc<Service>, address: SocketAddr) -> Result<SocketAddr> {
    let listener = TcpListener::bind(address)
        .with_context(|| format!("cannot serve metrics at {address}; choose another address"))?;
    let address = listener.local_addr()?;
    let service = service.clone();
    listen(
        move || Ok(listener.accept()?.0),
        move |request| match (&*request.method, &*request.path) {
            ("GET", "/metrics") => metrics::page(&service),
            _ => dispatch::failure(404, "only GET /metrics is served here".into()),
        },
    )?;
    Ok(address)
}
