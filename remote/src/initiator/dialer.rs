//! Keeps a link supplied with a connection, from a thread of its own.

use std::io;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::Duration;

use super::{Connection, Error, Route};
use crate::poller::Waker;

const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(5);
const FIRST_PAUSE: Duration = Duration::from_millis(25);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// A new connection. No write of an earlier one can still land.
pub struct Dialed {
    /// The connection.
    pub connection: Box<dyn Connection>,
    /// The target's cache epoch.
    pub cache_epoch: u128,
}

/// Connects to one target, keeps the association alive, and connects again when it ends.
///
/// The thread ends soon after this is dropped.
pub struct Dialer {
    dialed: Receiver<Dialed>,
    redial: Sender<()>,
}

impl Dialer {
    /// Starts to connect. Each connection wakes `waker`.
    pub fn start(route: Route, writer_epoch: u64, waker: Waker) -> io::Result<Self> {
        let (deliver, dialed) = mpsc::channel();
        let (redial, ended) = mpsc::channel();
        let line = Line { route, writer_epoch, waker, deliver, ended, complaint: None };
        std::thread::Builder::new().name("dialer".into()).spawn(move || line.run())?;
        Ok(Self { dialed, redial })
    }

    /// The next connection, once there is one.
    pub fn take(&self) -> Option<Dialed> {
        self.dialed.try_recv().ok()
    }

    /// Says that the last connection failed, and asks for another.
    pub fn redial(&self) {
        // The thread outlives this sender.
        let _ = self.redial.send(());
    }
}

struct Line {
    route: Route,
    writer_epoch: u64,
    waker: Waker,
    deliver: Sender<Dialed>,
    ended: Receiver<()>,
    /// The failure logged last, so that an outage takes one line.
    complaint: Option<String>,
}

impl Line {
    fn run(mut self) {
        let mut pause = FIRST_PAUSE;
        loop {
            match self.associate() {
                Ok(()) => pause = FIRST_PAUSE,
                Err(error) => {
                    self.complain(&error);
                    pause = (pause * 2).min(LONGEST_PAUSE);
                }
            }
            if self.ended.recv_timeout(pause) == Err(RecvTimeoutError::Disconnected) {
                return;
            }
        }
    }

    /// Makes one association, and returns when the worker has let go of its connection.
    fn associate(&mut self) -> Result<(), Error> {
        let mut control = self.route.connect()?;
        let cache_epoch = control.info().require_extension()?;
        control.fence(self.writer_epoch)?;
        if self.deliver.send(Dialed { connection: control.open()?, cache_epoch }).is_err() {
            return Ok(());
        }
        self.waker.wake();
        if self.complaint.take().is_some() {
            tracing::info!("target {} is connected", self.route.url);
        }
        while self.ended.recv_timeout(KEEP_ALIVE_INTERVAL) == Err(RecvTimeoutError::Timeout) {
            if let Err(error) = control.keep_alive() {
                self.complain(&error);
                // That fails the worker's connection, and the worker then asks for another.
                drop(control);
                let _ = self.ended.recv();
                break;
            }
        }
        self.complaint.get_or_insert_default();
        Ok(())
    }

    fn complain(&mut self, error: &Error) {
        let message = error.to_string();
        if self.complaint.as_ref() != Some(&message) {
            tracing::warn!("target {}: {message}. Its I/O waits until it is back", self.route.url);
            self.complaint = Some(message);
        }
    }
}
