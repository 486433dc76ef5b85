//! Threads that keep at one peer until they are told to stop.

use std::io;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use vhost_nvme_transport::Error;

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// A thread, which ends soon after this is dropped.
#[derive(Debug)]
pub(crate) struct Task {
    _alive: Sender<()>,
}

/// The thread's side of a [`Task`].
pub(crate) struct TaskContext {
    dropped: Receiver<()>,
    /// What the log calls the peer.
    peer: String,
    /// The failure logged last, so that an outage takes one line.
    last_failure: Option<String>,
}

impl Task {
    pub fn spawn(peer: String, run: impl FnOnce(TaskContext) + Send + 'static) -> io::Result<Self> {
        let (alive, dropped) = mpsc::channel();
        let context = TaskContext { dropped, peer, last_failure: None };
        std::thread::Builder::new().name("discovery".into()).spawn(move || run(context))?;
        Ok(Self { _alive: alive })
    }
}

/// Words a failure for a peer that is no target.
pub(crate) fn explain(error: &Error) -> String {
    match error {
        Error::UnknownSubsystem => "there is a target there, but no discovery controller".into(),
        Error::Unsuitable(why) => why.clone(),
        other => other.to_string().replace("the target", "the controller"),
    }
}

impl TaskContext {
    /// Sleeps, and says whether to go on.
    pub fn sleep(&self, time: Duration) -> bool {
        self.dropped.recv_timeout(time) == Err(RecvTimeoutError::Timeout)
    }

    pub fn is_wanted(&self) -> bool {
        self.sleep(Duration::ZERO)
    }

    pub fn log_failure(&mut self, message: String) {
        if self.last_failure.as_ref() != Some(&message) {
            tracing::warn!("{}: {message}. Still trying", self.peer);
            self.last_failure = Some(message);
        }
    }

    /// Notes that all is well, and says so if it was not.
    pub fn log_recovery(&mut self) {
        if self.last_failure.take().is_some() {
            tracing::info!("{} is back", self.peer);
        }
    }

    /// Makes attempts until one ends without an error, with growing pauses between them.
    pub fn retry(&mut self, mut attempt: impl FnMut(&mut Self) -> Result<(), Error>) {
        let mut pause = FIRST_PAUSE;
        loop {
            let start = Instant::now();
            let Err(error) = attempt(self) else { return };
            if !self.is_wanted() {
                return;
            }
            self.log_failure(explain(&error));
            let lasted = start.elapsed() > LONGEST_PAUSE;
            pause = if lasted { FIRST_PAUSE } else { (pause * 2).min(LONGEST_PAUSE) };
            // Those who lost the same controller come back at different times.
            if !self.sleep(pause.mul_f32(0.5 + fastrand::f32() / 2.0)) {
                return;
            }
        }
    }
}
