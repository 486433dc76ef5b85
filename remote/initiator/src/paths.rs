//! Looks for a better path to a target than the one in use. An optimized path comes before any
//! other, and among equals the one that the URL names first.

use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use vhost_nvme_transport::Access;

use crate::route::{Path, Route};

/// The pause after the first search. It doubles after each, up to `LONGEST_PAUSE`.
const FIRST_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

/// Looks now and then for a better path than the one in use. It does so on another thread, since a
/// dead address takes longer to fail than a Keep Alive can wait.
pub(crate) struct PathSearch {
    /// The thread of the search in progress.
    search: Option<JoinHandle<Option<Path>>>,
    /// When the next search may start.
    due: Instant,
    pause: Duration,
}

impl PathSearch {
    pub(crate) fn new() -> Self {
        Self { search: None, due: Instant::now(), pause: FIRST_PAUSE }
    }

    /// Returns a path that is better than `current`, if a search has just found one. Otherwise
    /// starts a search, if one is due and some address could be better. It never waits.
    pub(crate) fn better_than(&mut self, current: &Path, route: &Route) -> Option<Path> {
        let to_beat = (current.access, route.rank(&current.address));
        if let Some(search) = self.search.take_if(|search| search.is_finished()) {
            self.due = Instant::now() + self.pause;
            self.pause = (self.pause * 2).min(LONGEST_PAUSE);
            let found = search.join().ok().flatten();
            return found.filter(|path| (path.access, route.rank(&path.address)) < to_beat);
        }
        let mut candidates = route.addresses(None);
        candidates
            .retain(|it| *it != current.address && (Access::Optimized, route.rank(it)) < to_beat);
        if self.search.is_none() && !candidates.is_empty() && Instant::now() >= self.due {
            let route = route.clone();
            let thread = std::thread::Builder::new().name("scout".into());
            self.search = thread.spawn(move || route.best_path(candidates).ok()).ok();
        }
        None
    }
}
