//! The tasks that carry requests out, each one request at a time. A store keeps as many as it has
//! ever had requests at once, so that a request allocates nothing.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use super::chunks;
use super::core::Core;
use super::failure::Failure;
use super::read::read;
use super::recovery::Recovery;
use super::sequencer::Sequencer;
use super::write::Writer;
use crate::reader::Reader;
use crate::runtime::{Runtime, Signal};
use crate::{Action, Error, Fault, Request, RequestId};

/// The state that the request tasks share with each other and with the store.
pub(super) struct Shared {
    pub recovery: Recovery,
    pub sequencer: Sequencer,
    /// The requests that have ended, but have not been collected.
    pub finished: RefCell<Vec<RequestId>>,
}

/// A request, with its data and its result.
pub(super) struct RequestState {
    pub request: Request,
    pub reader: Reader,
    pub writer: Writer,
    pub result: Result<u64, Fault>,
}

/// Where the store hands a request to a task, and the task hands it back with its result.
pub(super) struct Mailbox {
    pub state: Cell<Option<Box<RequestState>>>,
    is_submitted: Cell<bool>,
    submitted: Signal,
}

impl Mailbox {
    pub fn new(runtime: &Runtime) -> Self {
        Self { state: Cell::new(None), is_submitted: Cell::new(false), submitted: runtime.signal() }
    }

    pub fn submit(&self, state: Box<RequestState>) {
        self.state.set(Some(state));
        self.is_submitted.set(true);
        self.submitted.notify();
    }
}

/// The body of the task that serves each request with the identifier `id`.
pub(super) async fn run(shared: Rc<Shared>, mailbox: Rc<Mailbox>, id: RequestId) {
    loop {
        mailbox.submitted.until(|| mailbox.is_submitted.take()).await;
        let mut state = mailbox.state.take().expect("a job was submitted");
        state.result = serve(&shared, id, &mut state).await.map_err(|failure| match failure {
            Failure::Fault(fault) => fault,
            Failure::Error(error) => {
                shared.recovery.context().log_error(&error);
                if matches!(error, Error::Full(_)) { Fault::Full } else { Fault::Io }
            }
        });
        mailbox.state.set(Some(state));
        shared.finished.borrow_mut().push(id);
    }
}

/// Waits for the request's turn, carries it out, and then syncs if it asks for that.
async fn serve(shared: &Shared, id: RequestId, state: &mut RequestState) -> Result<u64, Failure> {
    shared.sequencer.wait_for_turn(id).await;
    let applied = async {
        let core = shared.recovery.core().await?;
        let result = apply(&core, &shared.sequencer, state).await;
        // Even a change that failed may have appended records. They must be written before a later
        // request can see their effect.
        if is_change(&state.request.action) {
            core.journal.wait_written().await?;
        }
        Ok::<_, Failure>((result?, core))
    };
    let applied = applied.await;
    shared.sequencer.remove(id);
    let (result, core) = applied?;
    if state.request.sync {
        // A flush writes no blocks, so a full disk is reported as an I/O error.
        core.resume()
            .await
            .inspect_err(|error| core.context.log_error(error))
            .or(Err(Fault::Io))?;
        core.journal.flush().await?;
    }
    Ok(result)
}

fn is_change(action: &Action) -> bool {
    !matches!(
        action,
        Action::Nothing
            | Action::Drain
            | Action::Fence
            | Action::CheckRoom
            | Action::Read(_)
            | Action::Seek { .. }
    )
}

async fn apply(
    core: &Core,
    sequencer: &Sequencer,
    state: &mut RequestState,
) -> Result<u64, Failure> {
    let Request { action, caller, .. } = &state.request;
    core.housekeeping.note_request(is_change(action));
    core.claims().permit(&state.request)?;
    match *action {
        Action::Nothing | Action::Drain => {}
        Action::Fence => return Ok(core.claims().fence(*caller)?),
        Action::Read(ref blocks) => read(core, blocks, &mut state.reader).await?,
        Action::Write(ref blocks) => state.writer.write(core, blocks).await?,
        Action::WriteZeroes(ref blocks, tags) => {
            state.writer.write_zeroes(core, blocks, tags).await?
        }
        Action::Deallocate(_) | Action::DeallocateListed(_) => {
            for blocks in action.ranges() {
                chunks::deallocate(core, blocks).await?;
            }
        }
        Action::Allocate { owner, chunk_gibs, count } => {
            return chunks::allocate(core, owner, chunk_gibs, count).await;
        }
        Action::CheckRoom => chunks::check_room(core).await?,
        Action::Release { owner } => chunks::release(core, sequencer, owner).await?,
        Action::Grant { owner, epoch, known_stamp } => {
            let update = core.claims().granted(*caller, owner, epoch, known_stamp)?;
            let result = chunks::update_claims(core, update).await?;
            chunks::wait_for_other_holders(core, sequencer, owner, caller.holder).await?;
            return Ok(result);
        }
        Action::AcceptRollback { owner, known_stamp } => {
            let update = core.claims().accepted(owner, known_stamp);
            return Ok(chunks::update_claims(core, update).await?);
        }
        Action::Seek { owner, from } => {
            let blocks = core.claims().rest_of_run(owner, from)?;
            return Ok(chunks::first_written(core, blocks).await?.map_or(u64::MAX, |lba| lba.0));
        }
    }
    Ok(0)
}
