//! Keeps a [`Core`] loaded, and loads another when one has stopped.

use std::cell::RefCell;
use std::rc::Rc;

use super::core::{Context, Core};
use super::{checkpoint, housekeeping};
use crate::Error;
use crate::disk::Area;
use crate::format::State;
use crate::runtime::Lock;
use crate::space::Trim;

/// Closing gives back at most this many runs of free space, and leaves the rest to the next start.
const CLOSING_TRIMS: usize = 64;

/// Owns the current [`Core`].
pub(super) struct Recovery {
    context: Rc<Context>,
    core: RefCell<Option<Rc<Core>>>,
    loading: Lock,
}

impl Recovery {
    pub fn new(context: Rc<Context>) -> Self {
        Self { loading: Lock::new(&context.runtime), core: RefCell::new(None), context }
    }

    pub fn context(&self) -> &Context {
        &self.context
    }

    /// The core, unless it has stopped.
    pub fn running(&self) -> Option<Rc<Core>> {
        if self.context.head.is_stopped() { None } else { self.core.borrow().clone() }
    }

    /// Returns a running core, loading one if necessary. If that fails, the next request tries
    /// again.
    pub async fn core(&self) -> Result<Rc<Core>, Error> {
        match self.running() {
            Some(core) => Ok(core),
            None => Box::pin(self.reload()).await,
        }
    }

    async fn reload(&self) -> Result<Rc<Core>, Error> {
        let _loading = self.loading.acquire().await;
        if let Some(core) = self.running() {
            return Ok(core);
        }
        // Wait until every task has let go of the old core. None of its writes may land once the
        // new one has read the disk.
        let old = self.core.take().as_ref().map(Rc::downgrade).unwrap_or_default();
        self.context.core_dropped.until(|| old.strong_count() == 0).await;
        self.context.head.restart();
        let core = Core::load(self.context.clone()).await?;
        spawn_essential(&core, async |core| core.journal.write_records().await);
        spawn_essential(&core, async |core| core.journal.sync_records().await);
        spawn_essential(&core, checkpoint::run);
        spawn_essential(&core, housekeeping::run);
        self.core.replace(Some(core.clone()));
        Ok(core)
    }

    /// Makes everything durable, and records a clean shutdown.
    pub async fn close(&self) -> Result<(), Error> {
        let core = self.core().await?;
        let _idle = core.housekeeping.end().await;
        core.resume().await?;
        core.journal.flush().await?;
        core.checkpoints.fold_all(&core.journal).await?;
        let mut trims = 0;
        while trims < CLOSING_TRIMS && core.space.trim_step(Trim::Everything).await? {
            trims += 1;
        }
        let head = &self.context.head;
        let is_trimmed = (trims < CLOSING_TRIMS).into();
        head.commit(|superblock| {
            superblock.state = State::CLOSED;
            superblock.is_trimmed = is_trimmed;
        })
        .await?;
        head.sync(&[Area::Journal]).await
    }
}

/// Starts a task that the store cannot go on without. If it fails, the store stops and recovers.
fn spawn_essential(core: &Rc<Core>, task: impl AsyncFnOnce(&Core) -> Result<(), Error> + 'static) {
    let runtime = &core.context.runtime;
    let core = core.clone();
    runtime.spawn(async move {
        if let Err(error) = task(&core).await {
            core.context.log_error(&error);
            core.context.head.stop();
        }
    });
}
