//! One target as the event loop sees it: its dialer, and how its connection has been doing.

use std::io;
use std::time::{Duration, Instant};

use vhost_nvme_remote::initiator::{Call, Dialer, Link};
use vhost_nvme_sys::poller::Waker;
use vhost_nvme_volume::metrics::Condition;

use crate::runtime::endpoint::Endpoint;

/// How long a connected target may answer nothing before it counts as unhealthy.
const STALL: Duration = Duration::from_secs(5);

/// A target, with the thread that dials it. Its link is in the volume engine.
pub(super) struct Peer {
    endpoint: Endpoint,
    /// There is one while the writer's lease is held. Another maker's target has one only while the
    /// host's lease is sure to last too.
    dialer: Option<Dialer>,
    /// When its last outage began. A connection that ends no command does not end an outage.
    outage_start: Instant,
    /// When it was last seen to be idle, or to have ended a command.
    last_responsive: Instant,
    /// How many of its connection's retransmissions have been added to the metrics.
    counted_retransmissions: u64,
}

impl Peer {
    pub(super) fn new(endpoint: Endpoint) -> Self {
        let now = Instant::now();
        Self {
            endpoint,
            dialer: None,
            outage_start: now,
            last_responsive: now,
            counted_retransmissions: 0,
        }
    }

    pub(super) fn endpoint(&self) -> &Endpoint {
        &self.endpoint
    }

    pub(super) fn has_dialer(&self) -> bool {
        self.dialer.is_some()
    }

    /// Starts a dialer, which wakes `waker` when it has a connection. With `fences`, it fences the
    /// earlier writers and takes the device's chunks each time.
    pub(super) fn start_dialer(
        &mut self,
        fences: bool,
        has_unanswered_writes: bool,
        waker: Waker,
    ) -> io::Result<()> {
        let route = self.endpoint.route.clone();
        let format = (self.endpoint.block_size, self.endpoint.metadata_size);
        self.dialer = Some(if fences {
            let writer = self.endpoint.holdings.writer();
            Dialer::start_for(route, format, writer, has_unanswered_writes, waker)?
        } else {
            Dialer::start(route, format, None, has_unanswered_writes, waker)?
        });
        Ok(())
    }

    pub(super) fn stop_dialer(&mut self) {
        self.dialer = None;
    }

    /// Asks the dialer, if there is one, for a new connection.
    pub(super) fn redial(&self, has_unanswered_writes: bool) {
        if let Some(dialer) = &self.dialer {
            dialer.redial(has_unanswered_writes);
        }
    }

    /// The next thing that the dialer wants done with the link.
    pub(super) fn next_call(&self) -> Option<Call> {
        self.dialer.as_ref()?.take()
    }

    pub(super) fn begin_outage(&mut self) {
        self.outage_start = Instant::now();
    }

    /// How long ago its last outage began.
    pub(super) fn outage(&self, now: Instant) -> Duration {
        now - self.outage_start
    }

    pub(super) fn connected(&mut self) {
        self.last_responsive = Instant::now();
    }

    /// Judges a link that has a connection. `has_answered` says whether it has ended a command
    /// since the last call.
    pub(super) fn check_health(
        &mut self,
        link: &Link,
        has_answered: bool,
        now: Instant,
    ) -> Condition {
        if link.outstanding() == 0 || has_answered {
            self.last_responsive = now;
        }
        if now - self.last_responsive >= STALL || link.lost_writes() {
            Condition::Unhealthy
        } else {
            Condition::Healthy
        }
    }

    /// Adds the link's new retransmissions to the target's metrics.
    pub(super) fn count_retransmissions(&mut self, link: &Link) {
        let total = link.retransmissions();
        let new = total.saturating_sub(self.counted_retransmissions);
        self.counted_retransmissions = total;
        self.endpoint.metrics.retransmissions.add(new);
    }

    /// Counts the last retransmissions of a connection that is about to be dropped.
    pub(super) fn disconnecting(&mut self, link: &Link) {
        self.count_retransmissions(link);
        self.counted_retransmissions = 0;
    }
}
