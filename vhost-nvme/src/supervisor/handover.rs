//! How a new binary that must migrate stores takes over from an old one, under running guests.
//!
//! A supervisor goes back to the old binary if the new one fails within a minute, and the old one
//! cannot open a migrated store. So the first new worker does all of the migration but its last
//! step, and then has the supervisor upgrade again, to the same binary. From then on that is also
//! the binary to go back to, and the second worker takes the last step.

use std::path::Path;

use anyhow::{Context, Result};

use super::Parent;
use super::upgrade::send_binary;

/// Holds the number of the worker that asked for the second upgrade.
const KEEPSAKE: &str = "handover";

impl Parent {
    /// Whether the supervisor may still go back to a binary of an earlier release.
    pub fn may_fall_back(&self) -> bool {
        let asker =
            self.remembered(KEEPSAKE).and_then(|it| Some(u32::from_le_bytes(*it.first_chunk()?)));
        self.restarts > 0 && asker.is_none_or(|asker| asker + 1 != self.restarts)
    }

    /// Asks for the second upgrade. The supervisor then stops this worker.
    pub fn hand_over_to_self(&self, dir: &Path) -> Result<()> {
        self.ready(String::new(), true)?;
        // Once it is sent, the supervisor takes it before it starts any other worker.
        send_binary(dir, None).context("cannot ask the supervisor to keep this binary")?;
        self.remember(KEEPSAKE, &self.restarts.to_le_bytes())
    }
}
