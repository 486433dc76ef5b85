//! The failures of work that is retried in the background, which `status` shows.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use anyhow::Result;
use vhost_nvme_catalog::CatalogState;
use vhost_nvme_sys::sync::lock;

use super::stop_flag::StopFlag;

/// What the name of a problem starts with, if it is that a device cannot start.
const DEVICE: &str = "device ";

/// Why each piece of work that is being retried failed the last time.
pub struct Problems {
    /// The error, by the name of the work.
    errors: Mutex<BTreeMap<String, String>>,
    stop: Arc<StopFlag>,
}

impl Problems {
    pub(super) fn new(stop: &Arc<StopFlag>) -> Self {
        Self { stop: stop.clone(), errors: Mutex::default() }
    }

    /// Remembers how the work named `what` went. A failure is logged only if it differs from the
    /// last, and a success only after a failure.
    pub(super) fn record(&self, what: &str, outcome: Result<()>) {
        let mut problems = lock(&self.errors);
        match outcome.map_err(|error| format!("{error:#}")) {
            Ok(()) if problems.remove(what).is_some() => tracing::info!("{what} works again"),
            Err(problem) if problems.get(what) != Some(&problem) && !self.stop.is_set() => {
                tracing::error!("{what}: {problem}");
                problems.insert(what.to_owned(), problem);
            }
            _ => {}
        }
    }

    /// Remembers whether a device could be started.
    pub(super) fn record_device(&self, device: &str, outcome: Result<()>) {
        self.record(&format!("{DEVICE}{device}"), outcome);
    }

    /// Every current problem, by the name of the work that has it.
    pub fn all(&self) -> BTreeMap<String, String> {
        lock(&self.errors).clone()
    }

    /// Why a device could not be started, if so.
    pub(super) fn of_device(&self, device: &str) -> Option<String> {
        lock(&self.errors).get(&format!("{DEVICE}{device}")).cloned()
    }

    /// Whether any device could not be started.
    pub(super) fn has_device_problem(&self) -> bool {
        lock(&self.errors).keys().any(|what| what.starts_with(DEVICE))
    }

    /// Forgets the problems of the devices that the catalog no longer has.
    pub(super) fn prune(&self, state: &CatalogState) {
        lock(&self.errors).retain(|what, _| {
            what.strip_prefix(DEVICE).is_none_or(|name| state.devices.contains_key(name))
        });
    }
}
