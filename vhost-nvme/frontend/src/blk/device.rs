//! The state that one VMM has set up: features, memory, rings and the in-flight file.

use vhost_nvme_sys::log_limiter::LogLimiter;
use virtio_bindings::virtio_blk::VIRTIO_BLK_F_FLUSH;

use super::config::Disk;
use super::inflight::Inflight;
use super::memory::Memory;
use super::ring::{Ring, State};
use crate::PollerHandle;

/// The device as one VMM has set it up. The VMM's messages change it, and requests use it.
pub(super) struct Device {
    pub(super) disk: Disk,
    pub(super) poller_handle: PollerHandle,
    /// The features that the guest accepted.
    pub(super) features: u64,
    pub(super) memory: Memory,
    pub(super) inflight: Option<Inflight>,
    /// The rings, up to the highest that the VMM has named.
    pub(super) rings: Vec<Ring>,
    /// The disk's size as the VMM last read it, if that is known.
    pub(super) announced_blocks: Option<u64>,
    /// The cache epoch of each target's unflushed writes, as an earlier worker left them, until the
    /// volume engine is told.
    pub(super) inherited: Option<Vec<Option<u128>>>,
    /// Whether no request has been taken since the rings started.
    pub(super) just_started: bool,
    pub(super) log_limiter: LogLimiter,
}

impl Device {
    pub(super) fn new(disk: Disk, poller_handle: PollerHandle) -> Self {
        Self {
            disk,
            poller_handle,
            features: 0,
            memory: Memory::default(),
            inflight: None,
            rings: Vec::new(),
            announced_blocks: None,
            inherited: None,
            just_started: false,
            log_limiter: LogLimiter::default(),
        }
    }

    /// A copy for another worker, whose rings are all stopped.
    pub(super) fn with_no_rings(&self) -> Self {
        Self {
            features: self.features,
            memory: self.memory.share(),
            inflight: self.inflight.clone(),
            rings: (0..self.rings.len()).map(Ring::new).collect(),
            ..Self::new(self.disk, self.poller_handle.clone())
        }
    }

    /// Whether no start, stop, migration or change of memory is under way.
    pub(super) fn is_steady(&self) -> bool {
        !(self.just_started || self.memory.logging || self.memory.is_remapping())
            && self.rings.iter().all(|ring| ring.is_taking() || !ring.is_busy())
    }

    /// Whether the guest has accepted a feature.
    pub(super) fn has(&self, feature: u32) -> bool {
        self.features & 1 << feature != 0
    }

    /// Whether each write must be durable when it completes, as it must for a guest that cannot
    /// flush.
    pub(super) fn writes_through(&self) -> bool {
        !self.disk.write_cache || !self.has(VIRTIO_BLK_F_FLUSH)
    }

    /// Whether the guest can make a request, or has one in flight.
    pub(super) fn is_active(&self) -> bool {
        self.rings.iter().any(|ring| ring.is_taking() || ring.is_busy() || ring.is_lent())
    }

    /// Saves in the in-flight file what the VMM will not tell a restarted daemon again.
    pub(super) fn remember(&self) {
        if let Some(inflight) = &self.inflight {
            inflight.remember(self.announced_blocks, !self.disk.write_cache);
        }
    }

    /// Clears a ring's kick. If the ring is lent, it returns the member of the crew to wake.
    pub(super) fn kicked(&mut self, ring: usize) -> Option<usize> {
        let ring = self.rings.get_mut(ring)?;
        ring.kick.as_mut()?.clear();
        let State::Lent(worker) = ring.state else { return None };
        Some(worker)
    }

    /// Asks the guest to kick every ring. Returns whether one has a request already.
    pub(super) fn arm(&mut self) -> bool {
        let mut has_request = false;
        for ring in &mut self.rings {
            has_request |= ring.arm(&self.memory);
        }
        has_request
    }

    /// Stops a ring whose guest has broken the rules, and logs why.
    pub(super) fn break_ring(&mut self, ring: usize, reason: &str) {
        self.rings[ring].fail();
        if self.log_limiter.allow() {
            tracing::error!(
                queue = ring,
                "a queue has stopped until the guest resets it: {reason}"
            );
        }
    }
}
