//! What Ctrl-C and SIGTERM do to a command that changes a directory.
//!
//! The first signal cancels the command, which then says how far it came. A second signal ends the
//! process at once, and so does the end of [`EXIT_TIMEOUT`]. Every change is written to survive
//! that.

use std::io::Write;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use anyhow::Result;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::{flag, low_level};

use crate::cancel::{Cancellation, TICK};

/// How long a cancelled command may take to end.
const EXIT_TIMEOUT: Duration = Duration::from_millis(1600);

/// The signal that has come, or zero.
static SIGNAL: LazyLock<Arc<AtomicUsize>> = LazyLock::new(Arc::default);
/// Whether the exit status is the command's own, even after a signal.
static KEEPS_STATUS: AtomicBool = AtomicBool::new(false);

fn is_interrupted() -> bool {
    SIGNAL.load(SeqCst) != 0
}

/// Has the signals cancel the calling thread's work. It starts a thread, so privileges must have
/// been dropped.
pub(super) fn catch() -> Result<()> {
    let is_repeated = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        flag::register_usize(signal, SIGNAL.clone(), signal as usize)?;
        flag::register_conditional_default(signal, is_repeated.clone())?;
        flag::register(signal, is_repeated.clone())?;
    }
    Cancellation::when(is_interrupted).adopt_thread();
    std::thread::Builder::new().name("interrupt".into()).spawn(|| {
        while !is_interrupted() {
            std::thread::sleep(TICK);
        }
        std::thread::sleep(EXIT_TIMEOUT);
        let _ = writeln!(
            std::io::stderr(),
            "vhost-nvme: it was cancelled, but has yet to end; `vhost-nvme status` shows how far it came"
        );
        raise_again(false);
        low_level::exit(1);
    })?;
    Ok(())
}

/// Has the command exit with 0 or 1, as its job ended, even after a signal.
pub(super) fn keep_status() {
    KEEPS_STATUS.store(true, SeqCst);
}

/// If a signal has come, ends the process with that signal, so that a calling script stops too.
pub fn raise_again(has_succeeded: bool) {
    if is_interrupted() && !KEEPS_STATUS.load(SeqCst) {
        if has_succeeded {
            let _ =
                writeln!(std::io::stderr(), "The change was made before it could be cancelled.");
        }
        let _ = low_level::emulate_default_handler(SIGNAL.load(SeqCst) as i32);
    }
}
