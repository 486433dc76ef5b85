//! Cancelling work that waits for targets.
//!
//! A thread works under at most one [`Cancellation`]. Once that is cancelled, [`check`] fails, so
//! the work goes no further. Waits may go on for another [`GRACE`], in which the work can clean up
//! on the targets that answer, and then they fail too. Whatever is left over is recorded in the
//! catalog, and is cleaned up later, as it would be after a crash.

use std::cell::RefCell;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};

/// How long cancelled work may still wait.
const GRACE: Duration = Duration::from_millis(500);
/// How often a wait checks whether it has been cancelled.
pub const TICK: Duration = Duration::from_millis(20);

/// The error of work that has been cancelled.
#[derive(Debug, thiserror::Error)]
#[error("it was cancelled")]
pub struct Cancelled;

#[derive(Default)]
struct Shared {
    cancelled_at: OnceLock<Instant>,
    /// Cancels the work as soon as it returns true. It is called only when the work waits or
    /// checks.
    condition: Option<Box<dyn Fn() -> bool + Send + Sync>>,
}

/// A handle that cancels one piece of work. Its clones cancel the same work.
#[derive(Clone, Default)]
pub struct Cancellation(Arc<Shared>);

thread_local! {
    static CURRENT: RefCell<Option<Cancellation>> = const { RefCell::new(None) };
}

impl Cancellation {
    /// Makes a cancellation that also takes effect when `condition` returns true, or when the
    /// calling thread's current work is cancelled.
    pub fn when(condition: impl Fn() -> bool + Send + Sync + 'static) -> Self {
        let outer = current();
        let condition = move || outer.as_ref().is_some_and(Self::is_cancelled) || condition();
        Self(Arc::new(Shared {
            cancelled_at: OnceLock::new(),
            condition: Some(Box::new(condition)),
        }))
    }

    /// Cancels the work. A second call changes nothing.
    pub fn cancel(&self) {
        self.0.cancelled_at.get_or_init(Instant::now);
    }

    /// Whether the work has been cancelled.
    pub fn is_cancelled(&self) -> bool {
        self.cancelled_at().is_some()
    }

    fn cancelled_at(&self) -> Option<Instant> {
        let Shared { cancelled_at, condition } = &*self.0;
        if cancelled_at.get().is_none() && condition.as_ref().is_some_and(|holds| holds()) {
            self.cancel();
        }
        cancelled_at.get().copied()
    }

    /// Runs `work` under this cancellation.
    pub fn scope<T>(&self, work: impl FnOnce() -> T) -> T {
        under(Some(self.clone()), work)
    }

    /// Puts all that the calling thread does from now on under this cancellation.
    pub fn adopt_thread(self) {
        CURRENT.set(Some(self));
    }
}

fn under<T>(cancellation: Option<Cancellation>, work: impl FnOnce() -> T) -> T {
    let outer = CURRENT.replace(cancellation);
    let outcome = work();
    CURRENT.set(outer);
    outcome
}

/// Runs `work` that must not be left half done, whatever is cancelled meanwhile.
pub fn shielded<T>(work: impl FnOnce() -> T) -> T {
    under(None, work)
}

/// The cancellation of the calling thread's work, if it can be cancelled.
pub fn current() -> Option<Cancellation> {
    CURRENT.with_borrow(Clone::clone)
}

/// Whether the calling thread's work was cancelled at least `ago` ago.
fn was_cancelled(ago: Duration) -> bool {
    current().and_then(|it| it.cancelled_at()).is_some_and(|then| then.elapsed() >= ago)
}

/// Fails if the work is cancelled. Call it before each step that takes the work further.
pub fn check() -> Result<(), Cancelled> {
    if was_cancelled(Duration::ZERO) { Err(Cancelled) } else { Ok(()) }
}

/// Whether the work is cancelled and may wait no longer.
pub fn is_overdue() -> bool {
    was_cancelled(GRACE)
}

/// Sleeps for `duration`, unless the work is cancelled and its grace runs out first.
pub fn sleep(duration: Duration) -> Result<(), Cancelled> {
    let end = Instant::now() + duration;
    while let Some(left) = end.checked_duration_since(Instant::now()) {
        if is_overdue() {
            return Err(Cancelled);
        }
        std::thread::sleep(left.min(TICK));
    }
    Ok(())
}

/// [`Receiver::recv_timeout`], for work that may be cancelled.
pub fn receive<T>(
    from: &Receiver<T>,
    timeout: Duration,
) -> Result<Result<T, RecvTimeoutError>, Cancelled> {
    let start = Instant::now();
    loop {
        match from.recv_timeout(TICK) {
            Err(RecvTimeoutError::Timeout) if is_overdue() => return Err(Cancelled),
            Err(RecvTimeoutError::Timeout) if start.elapsed() < timeout => {}
            outcome => return Ok(outcome),
        }
    }
}

/// Makes a blocking call that cannot itself be cancelled. If the caller gives up, the call still
/// runs to its end on another thread, so it must be harmless when it takes effect late.
pub fn blocking<T: Send + 'static>(call: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    if current().is_none() {
        return Ok(call());
    }
    on_another_thread(GRACE, call)
}

/// Runs `work` that has [`shielded`] parts. If it is cancelled and those parts take long, this
/// returns and they finish in the background.
pub fn detachable<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    let cancellation = current();
    on_another_thread(2 * GRACE, move || under(cancellation, work))
}

fn on_another_thread<T: Send + 'static>(
    grace: Duration,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T> {
    if was_cancelled(grace) {
        return Err(Cancelled.into());
    }
    let (answer, answered) = mpsc::channel();
    let span = tracing::Span::current();
    let thread = std::thread::Builder::new().name("waiter".into());
    thread.spawn(move || drop(answer.send(span.in_scope(work))))?;
    loop {
        match answered.recv_timeout(TICK) {
            Ok(outcome) => return Ok(outcome),
            Err(RecvTimeoutError::Timeout) if was_cancelled(grace) => return Err(Cancelled.into()),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return Err(anyhow!("a thread has panicked")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cancelled_work_goes_no_further_but_can_clear_up() {
        let outer = Cancellation::default();
        outer.scope(|| {
            Cancellation::when(|| false).scope(|| {
                assert!(check().is_ok());
                outer.cancel();
                assert!(check().is_err() && shielded(check).is_ok());
                let (_never, nothing) = mpsc::channel::<()>();
                assert!(blocking(move || nothing.recv()).unwrap_err().is::<Cancelled>());
                assert!(is_overdue() && sleep(Duration::from_secs(600)).is_err());
            });
        });
        assert!(check().is_ok());
    }
}
