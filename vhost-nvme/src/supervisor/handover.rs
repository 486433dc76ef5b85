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

use super::link::SupervisorLink;
use super::upgrade::send_binary;

/// The name under which the supervisor keeps the restart count of the worker that asked for the
/// second upgrade.
pub(crate) const REQUESTER_NAME: &str = "handover";

impl SupervisorLink {
    /// Makes it safe to migrate the stores of `dir`. `prepare` does all but the last step of the
    /// migration, and returns whether any store needs that step.
    ///
    /// Returns false if this worker must exit, so that the next one can take the last step.
    pub fn secure_migration(
        &self,
        dir: &Path,
        prepare: impl FnOnce() -> Result<bool>,
    ) -> Result<bool> {
        let requester = self.remembered(REQUESTER_NAME).and_then(|it| it.first_chunk().copied());
        if requester.is_some_and(|requester| u32::from_le_bytes(requester) + 1 == self.restarts) {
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
        const ANSWER: u64 = 1;
        let stop = stop_signals()?;
        let poller = Poller::new()?;
        self.ready(String::new(), true)?;
        // Once the request is sent, the supervisor acts on it before it starts any other worker.
        let mut answer = send_binary(dir, None)?;
        self.remember(REQUESTER_NAME, &self.restarts.to_le_bytes())?;
        poller.add(&stop, STOP, Interest::READ)?;
        poller.add(&answer, ANSWER, Interest::READ)?;
        loop {
            match poller.wait(std::time::Duration::MAX)?.tokens() {
                [] => {}
                tokens if tokens.contains(&STOP) => return Ok(()),
                // An answer that comes while this worker runs is a refusal.
                _ => {
                    let mut refusal = String::new();
                    self.remember(REQUESTER_NAME, &[0])?;
                    answer.read_to_string(&mut refusal)?;
                    bail!("{refusal}");
                }
            }
        }
    }
}
