//! The targets that `up` runs itself, each on a thread so that its disk never stalls the worker.

use std::thread::JoinHandle;

use anyhow::{Result, anyhow};
use vhost_nvme_remote::poller::Waker;
use vhost_nvme_remote::target::Target;

use crate::daemon::serve_target;

struct Running {
    stop: Waker,
    thread: JoinHandle<Result<Target>>,
}

#[derive(Default)]
pub struct OwnTargets(Vec<Running>);

impl OwnTargets {
    pub(super) fn start(&mut self, mut target: Target) -> Result<()> {
        let stop = Waker::new()?;
        let stopped = stop.clone();
        let thread = std::thread::Builder::new().name("target".into()).spawn(move || {
            serve_target(&mut target, &stopped)
                .inspect_err(|error| tracing::error!("a target has stopped: {error:#}"))
                .map(|()| target)
        })?;
        self.0.push(Running { stop, thread });
        Ok(())
    }

    /// Ends the threads, and hands over the targets with their connections intact.
    fn stop(&mut self) -> impl Iterator<Item = Result<Target>> {
        self.0.iter().for_each(|running| running.stop.wake());
        let joined = self.0.drain(..).map(|running| running.thread.join());
        joined.map(|result| result.map_err(|_| anyhow!("a target's thread panicked"))?)
    }

    /// Hands the targets to the caller, who must give them their turns.
    pub fn take(&mut self) -> Result<Vec<Target>> {
        self.stop().collect()
    }

    /// Syncs and closes every target, even after one has failed.
    pub fn close(&mut self) -> Result<()> {
        let closed: Vec<Result<()>> = self.stop().map(|target| Ok(target?.close()?)).collect();
        closed.into_iter().collect()
    }
}

impl Drop for OwnTargets {
    fn drop(&mut self) {
        if let Err(error) = self.close() {
            tracing::error!("cannot close a target: {error:#}");
        }
    }
}
