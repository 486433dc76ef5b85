//! Stamping chunks when their writer ends. Otherwise a copy of a target from any time since the last
//! routine stamp, however long ago, would pass for one that has the last writes.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::thread::{Builder, JoinHandle};
use std::time::{Duration, Instant};

use vhost_nvme_catalog::Run;
use vhost_nvme_remote::initiator::Host;
use vhost_nvme_sys::sync::lock;

use super::Node;

/// How long a process that is ending waits for them. In an upgrade, its guests wait too.
const PATIENCE: Duration = Duration::from_millis(750);

/// The threads that are asking for them.
#[derive(Default)]
pub(super) struct LastStamps(Vec<JoinHandle<()>>);

impl Node {
    /// Has `writer` take some runs again, under the epoch that it has them with. Each target is
    /// asked by a thread of its own, so one that is away delays nothing.
    pub fn stamp_last_writes(self: &Arc<Self>, runs: &[Run], writer: Host, epoch: u64) {
        let mut threads = lock(&self.last_stamps);
        threads.0.retain(|thread| !thread.is_finished());
        for target in runs.iter().map(|run| run.target).collect::<BTreeSet<_>>() {
            let own: Vec<_> = runs.iter().filter(|run| run.target == target).copied().collect();
            let node = self.clone();
            // If this fails, the next writer's stamp is the first that covers those writes.
            let stamp = move || drop(node.grant(&node.catalog.cached(), &own, writer, epoch));
            threads.0.extend(Builder::new().name("stamp".into()).spawn(stamp));
        }
    }

    pub(super) fn wait_for_last_stamps(&self) {
        let (threads, start) = (std::mem::take(&mut lock(&self.last_stamps).0), Instant::now());
        while !threads.iter().all(JoinHandle::is_finished) && start.elapsed() < PATIENCE {
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}
