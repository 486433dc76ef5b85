//! Listening for the API's clients, and for Prometheus. Each connection has a thread.

use std::fs;
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener};
use std::os::fd::AsFd;
use std::os::unix::net::UnixListener;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::Builder;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustix::net::sockopt::{Timeout, set_socket_timeout};

use super::http::{self, Message, Request};
use super::{SOCKET, metrics, routes};
use crate::service::Service;
use crate::sync::{FileLock, short_path};

const MAX_CONNECTIONS: usize = 64;
/// How long a client has to send its request, and then to take the answer.
const PATIENCE: Duration = Duration::from_secs(10);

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

fn listen<S: AsFd + Read + Write + Send + 'static>(
    mut accept: impl FnMut() -> io::Result<S> + Send + 'static,
    respond: impl Fn(Request) -> Message + Send + Sync + 'static,
) -> Result<()> {
    let respond = Arc::new(respond);
    Builder::new().name("api".into()).spawn(move || {
        loop {
            // Further clients wait in the listener's queue.
            let Some(Ok(stream)) =
                (Arc::strong_count(&respond) <= MAX_CONNECTIONS).then(&mut accept)
            else {
                std::thread::sleep(Duration::from_millis(20));
                continue;
            };
            let respond = respond.clone();
            // If there is no thread to be had, the client sees its connection closed.
            let _ = Builder::new().name("request".into()).spawn(move || {
                let mut stream = Hurried(stream, Instant::now() + PATIENCE);
                let answer = http::read_request(&mut stream)
                    .map_or_else(|error| routes::failure(400, format!("{error:#}")), &*respond);
                stream.1 = Instant::now() + PATIENCE;
                let _ = http::answer(&mut stream, &answer);
            });
        }
    })?;
    Ok(())
}

/// The API's socket, whose file goes when this does.
pub struct Server {
    path: PathBuf,
    _lock: FileLock,
}

impl Server {
    /// Starts to serve, unless the other end of a migration still does.
    pub fn start(service: &Arc<Service>) -> Result<Option<Self>> {
        let dir = service.site.dir();
        let Some(lock) = FileLock::take(&dir.join("api.lock"), false)? else { return Ok(None) };
        let path = dir.join(SOCKET);
        let _ = fs::remove_file(&path);
        let listener = short_path(dir, SOCKET).and_then(|(_dir, short)| UnixListener::bind(short));
        let listener = listener.with_context(|| format!("cannot listen at {path:?}"))?;
        let service = service.clone();
        listen(
            move || Ok(listener.accept()?.0),
            move |Request { method, path, body }| routes::respond(&service, &method, &path, &body),
        )?;
        Ok(Some(Self { path, _lock: lock }))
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
