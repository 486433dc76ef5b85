//! Letting only one of this process's operations work on a volume at a time.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use vhost_nvme_sys::sync::lock;

use crate::cancel;
use crate::cancel::Cancellation;

/// How long cancelled work has to let go of a volume. It is long because a move may be waiting for
/// a frozen target to time out.
const PREEMPT_PATIENCE: Duration = Duration::from_secs(30);

/// Keeps this process's other threads away from a volume, until it is dropped.
pub(super) struct Reservation<'a> {
    reservations: &'a Reservations,
    volume: String,
}

impl Reservation<'_> {
    /// The name of the volume.
    pub(super) fn volume(&self) -> &str {
        &self.volume
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        lock(&self.reservations.held).remove(&self.volume);
    }
}

/// The volumes that a thread of this process has for itself.
pub(super) struct Reservations {
    /// The means to cancel the holder's work, if it has any, by the volume's name.
    held: Mutex<BTreeMap<String, Option<Cancellation>>>,
}

impl Reservations {
    pub(super) fn new() -> Self {
        Self { held: Mutex::default() }
    }

    /// Reserves a volume for the calling thread, or fails if another has it.
    pub(super) fn reserve(&self, volume: &str) -> Result<Reservation<'_>> {
        let mut held = lock(&self.held);
        let Entry::Vacant(entry) = held.entry(volume.to_owned()) else {
            bail!(
                "volume {volume:?} is being imported, exported, scrubbed, moved or detached; try again when that has ended"
            );
        };
        entry.insert(cancel::current());
        Ok(Reservation { reservations: self, volume: volume.to_owned() })
    }

    /// Cancels whatever work has a volume, and reserves it.
    pub(super) fn preempt(&self, volume: &str) -> Result<Reservation<'_>> {
        let start = Instant::now();
        loop {
            match self.reserve(volume) {
                Err(_) if start.elapsed() < PREEMPT_PATIENCE => cancel::check()?,
                reserved => return reserved,
            }
            if let Some(Some(holder)) = lock(&self.held).get(volume) {
                holder.cancel();
            }
            std::thread::sleep(cancel::TICK);
        }
    }

    pub(super) fn is_reserved(&self, volume: &str) -> bool {
        lock(&self.held).contains_key(volume)
    }
}
