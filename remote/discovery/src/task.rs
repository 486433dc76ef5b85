//! Background threads that each work with one peer, retrying after failures, until they are
//! stopped.

use std::io;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use vhost_nvme_transport::Error;

/// The pause between attempts doubles from this, up to `LONGEST_PAUSE`.
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// A handle to a thread. The thread ends soon after this is dropped.
#[derive(Debug)]
pub(crate) struct Task {
    _alive: Sender<()>,
}

/// The thread's side of a [`Task`]. It tells the thread when to stop, and logs its failures.
pub(crate) struct TaskContext {
    /// Disconnects when the [`Task`] is dropped. Nothing is ever sent on it.
    dropped: Receiver<()>,
    /// What the log calls the peer.
    peer: String,
    /// The failure logged last, so that an outage takes one line.
    last_failure: Option<String>,
}

impl Task {
    /// Calls `run` on a new thread. `peer` is what the log calls the other end.
    pub fn spawn(peer: String, run: impl FnOnce(TaskContext) + Send + 'static) -> io::Result<Self> {
        let (alive, dropped) = mpsc::channel();
        let context = TaskContext { dropped, peer, last_failure: None };
        std::thread::Builder::new().name("discovery".into()).spawn(move || run(context))?;
        Ok(Self { _alive: alive })
    }
}

/// Describes a failure to talk to a discovery controller. The error's own text would call that a
/// target.
pub(crate) fn explain(error: &Error) -> String {
    match error {
        Error::UnknownSubsystem => "there is a target there, but no discovery controller".into(),
        Error::Unsuitable(why) => why.clone(),
        other => other.to_string().replace("the target", "the controller"),
    }
}

impl TaskContext {
    /// Sleeps for `time`. Returns false, without waiting further, if the task has been dropped.
    pub fn sleep(&self, time: Duration) -> bool {
        self.dropped.recv_timeout(time) == Err(RecvTimeoutError::Timeout)
    }

    /// Whether the thread should go on, since its task has not been dropped.
    pub fn is_wanted(&self) -> bool {
        self.sleep(Duration::ZERO)
    }

    /// Logs a failure, unless it is the same as the last.
    pub fn log_failure(&mut self, message: String) {
        if self.last_failure.as_ref() != Some(&message) {
            tracing::warn!("{}: {message}. Still trying", self.peer);
            self.last_failure = Some(message);
        }
    }

    /// Logs that the peer is back, if a failure had been logged.
    pub fn log_recovery(&mut self) {
        if self.last_failure.take().is_some() {
            tracing::info!("{} is back", self.peer);
        }
    }

    /// Calls `attempt` until it succeeds or the task is dropped, with growing pauses in between.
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
            // The pause is random, so that clients who lost the same controller do not all return
            // at once.
            if !self.sleep(pause.mul_f32(0.5 + fastrand::f32() / 2.0)) {
                return;
            }
        }
    }
}
