//! Decides which requests must wait for which. All others run concurrently, and end in any order.

use std::cell::RefCell;
use std::ops::Range;

use uuid::Uuid;

use crate::head::Head;
use crate::runtime::{Runtime, Signal};
use crate::{Action, Caller, Error, Lba, Request, RequestId};

/// What a request touches.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Scope {
    Nothing,
    /// It waits for every earlier change by the same host.
    Drain,
    Reading,
    Changing,
    /// The chunks of an owner.
    Owner(Uuid),
    /// The chunks of an owner, and also all blocks that have no owner.
    Allocating(Uuid),
}

/// A request that has been submitted, and may still read or change something.
struct Unfinished {
    id: RequestId,
    caller: Caller,
    scope: Scope,
    /// The range from its first block to its last.
    hull: Range<Lba>,
    /// Its ranges, if it has several.
    ranges: Vec<Range<Lba>>,
    is_running: bool,
}

fn overlap(a: &Range<Lba>, b: &Range<Lba>) -> bool {
    a.start < b.end && b.start < a.end
}

impl Unfinished {
    fn touches(&self, blocks: &Range<Lba>) -> bool {
        overlap(&self.hull, blocks)
            && (self.ranges.is_empty() || self.ranges.iter().any(|range| overlap(range, blocks)))
    }

    /// Whether this request may start only after `earlier` has finished.
    fn must_follow(&self, earlier: &Self) -> bool {
        use Scope::{Allocating, Changing, Drain, Owner, Reading};
        match (earlier.scope, self.scope) {
            (Changing, Reading | Changing) | (Reading, Changing) => {
                earlier.touches(&self.hull) && self.touches(&earlier.hull)
            }
            (Changing | Owner(_) | Allocating(_), Drain) => {
                earlier.caller.holder == self.caller.holder
            }
            (Allocating(_), Allocating(_)) => true,
            (Owner(one) | Allocating(one), Owner(other) | Allocating(other)) => one == other,
            // Chunks that are found empty must stay so until they are claimed.
            (Changing, Allocating(_)) => !earlier.caller.confined,
            (Allocating(_), Changing) => !self.caller.confined,
            _ => false,
        }
    }
}

/// Keeps conflicting requests in order. It lists those that may still read or change something,
/// oldest first.
pub(super) struct Sequencer {
    unfinished: RefCell<Vec<Unfinished>>,
    finished: Signal,
}

impl Sequencer {
    pub fn new(runtime: &Runtime) -> Self {
        Self { unfinished: RefCell::default(), finished: runtime.signal() }
    }

    /// Adds a request, after all that were submitted before it.
    pub fn add(&self, id: RequestId, Request { action, caller, .. }: &Request) {
        let scope = match *action {
            Action::Nothing | Action::CheckRoom => Scope::Nothing,
            Action::Drain | Action::Fence => Scope::Drain,
            Action::Read(_) => Scope::Reading,
            Action::Write(_) | Action::WriteZeroes(..) => Scope::Changing,
            Action::Deallocate(_) | Action::DeallocateListed(_) => Scope::Changing,
            Action::Allocate { owner, .. } => Scope::Allocating(owner),
            Action::Release { owner }
            | Action::Grant { owner, .. }
            | Action::AcceptRollback { owner, .. }
            | Action::Seek { owner, .. } => Scope::Owner(owner),
        };
        let ranges = action.ranges();
        let start = ranges.iter().map(|it| it.start).min();
        let end = ranges.iter().map(|it| it.end).max();
        let hull = start.unwrap_or(Lba(0))..end.unwrap_or(Lba(0));
        let ranges = if ranges.len() > 1 { ranges.to_vec() } else { Vec::new() };
        let request = Unfinished { id, caller: *caller, scope, hull, ranges, is_running: false };
        self.unfinished.borrow_mut().push(request);
    }

    /// Waits until no earlier request is left that this one must follow.
    pub async fn wait_for_turn(&self, id: RequestId) {
        let start = || {
            let mut all = self.unfinished.borrow_mut();
            let index = all.iter().rposition(|it| it.id == id).expect("it was added");
            let (earlier, rest) = all.split_at_mut(index);
            rest[0].is_running = !earlier.iter().any(|earlier| rest[0].must_follow(earlier));
            rest[0].is_running
        };
        self.finished.until(start).await;
    }

    /// Waits until no request of a `chosen` holder is running on `blocks`. Requests that have not
    /// started can be ignored, since their permission is checked when they start.
    ///
    /// It gives up if the store stops. A running request may then be waiting for the recovery,
    /// which in turn waits for the caller to end.
    pub async fn wait_for_running(
        &self,
        head: &Head,
        blocks: &Range<Lba>,
        chosen: impl Fn(Uuid) -> bool,
    ) -> Result<(), Error> {
        let is_at_work =
            |it: &Unfinished| it.is_running && it.touches(blocks) && chosen(it.caller.holder);
        self.finished
            .until(|| head.is_stopped() || !self.unfinished.borrow().iter().any(is_at_work))
            .await;
        head.ensure_running()
    }

    /// Removes a request that has taken effect or failed, and lets those that waited for it start.
    pub fn remove(&self, id: RequestId) {
        let mut all = self.unfinished.borrow_mut();
        let index = all.iter().position(|it| it.id == id).expect("it was added");
        all.remove(index);
        self.finished.notify();
    }

    pub async fn wait_for_all(&self) {
        self.finished.until(|| self.unfinished.borrow().is_empty()).await;
    }
}
