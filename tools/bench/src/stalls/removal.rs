//! Follows a discard or a deletion until the target has given the space back.

use std::thread::sleep;
use std::time::{Duration, Instant};

use super::neighbour::Neighbour;
use crate::background::{self, AT_REST, GIVE_UP};
use crate::size::Size;
use crate::target::Target;

/// How things stood just before the command was sent.
pub struct Before {
    pub time: Instant,
    /// What the target's files took from the file system.
    pub space: u64,
}

/// How it went. Both times count from when the command was sent.
pub struct Removal {
    pub completed: Duration,
    pub last_shrank: Duration,
    /// The bytes that the file system got back.
    pub returned: u64,
    /// How often the target went on only because the neighbour paused.
    pub pauses: u32,
}

impl Removal {
    /// Call it as soon as the command has completed. It returns when the files have shrunk by
    /// `size`, or the target has stopped changing them.
    ///
    /// A target may return space only when it is idle, which the neighbour's reads prevent. So when
    /// the files stop changing the neighbour pauses, and comes back in the middle of the work that
    /// then begins. It comes back later each time, so that a target which always yields does finish.
    pub fn watch(target: &Target, neighbour: &Neighbour, before: Before, size: Size) -> Self {
        let completed = before.time.elapsed();
        let mut removal = Self { completed, last_shrank: completed, returned: 0, pauses: 0 };
        let writes_within =
            |patience| background::writes_within(patience, target.server(), &target.dir);
        let mut head_start = Duration::from_millis(10);
        loop {
            assert!(before.time.elapsed() < GIVE_UP, "the target never stops writing");
            let returned = before.space.saturating_sub(target.dir.space());
            if returned > removal.returned {
                (removal.returned, removal.last_shrank) = (returned, before.time.elapsed());
            }
            if returned >= size.bytes() {
                return removal;
            }
            if writes_within(Duration::from_secs(1)) {
                continue;
            }
            neighbour.pause();
            if !writes_within(AT_REST) {
                return removal;
            }
            sleep(head_start);
            neighbour.resume();
            head_start = (2 * head_start).min(AT_REST);
            removal.pauses += 1;
        }
    }
}
