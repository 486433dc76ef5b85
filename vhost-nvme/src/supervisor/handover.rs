//! How a new binary that must migrate stores takes over from an old one, under running guests.
//!
//! A supervisor goes back to the old binary if the new one fails within a minute, and the old one
//! cannot open a migrated store. So the first new worker does all of the migration but its last
//! step, and then has the supervisor upgrade again, to the same binary. From then on that is also
//! the binary to go back to, and the second worker takes the last step.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, bail};
use vhost_nvme_sys::poller::{Interest, Poller};
use vhost_nvme_sys::signals::stop_signals;

use super::SupervisorLink;
use super::upgrade::send_binary;

/// Holds the number of the worker that asked for the second upgrade.
pub(super) const KEEPSAKE: &str = "handover";

impl SupervisorLink {
    /// Makes it safe to migrate the stores of `dir`. `prepare` does all but the last step, and says
    /// whether any store needs that. Returns false if this worker is to end, for the next to go on.
    pub fn secure_migration(
        &self,
        dir: &Path,
        prepare: impl FnOnce() -> Result<bool>,
    ) -> Result<bool> {
        let asker = self.remembered(KEEPSAKE).and_then(|it| it.first_chunk().copied());
        if asker.is_some_and(|asker| u32::from_le_bytes(asker) + 1 == self.restarts) {
            // The supervisor forgets the old binary only when it hears this.
            self.ready(String::new(), true)?;
            return Ok(true);
        } else if self.restarts == 0 || !prepare()? {
            return Ok(true);
        }
        self.upgrade_again(dir).context("cannot have the supervisor keep this binary")?;
        Ok(false)
    }

    /// Asks for the second upgrade, and waits until the supervisor stops this worker for it.
    fn upgrade_again(&self, dir: &Path) -> Result<()> {
        const STOP: u64 = 0;
        let (stop, poller) = (stop_signals()?, Poller::new()?);
        self.ready(String::new(), true)?;
        // Once it is sent, the supervisor takes it before it starts any other worker.
        let mut answer = send_binary(dir, None)?;
        self.remember(KEEPSAKE, &self.restarts.to_le_bytes())?;
        poller.add(&stop, STOP, Interest::READ)?;
        poller.add(&answer, 1, Interest::READ)?;
        loop {
            match poller.wait(std::time::Duration::MAX)?.tokens() {
                [] => {}
                tokens if tokens.contains(&STOP) => return Ok(()),
                // An answer that comes while this worker runs is a refusal.
                _ => {
                    let mut refusal = String::new();
                    self.remember(KEEPSAKE, &[0])?;
                    answer.read_to_string(&mut refusal)?;
                    bail!("{refusal}");
                }
            }
        }
    }
}
