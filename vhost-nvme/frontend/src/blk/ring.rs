//! One virtqueue, with what vhost-user adds to it.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Read, Write};
use std::sync::atomic::Ordering;

use vhost_nvme_sys::poller::Interest;
use virtio_bindings::virtio_ring::VRING_AVAIL_F_NO_INTERRUPT;
use virtio_queue::{Queue, QueueOwnedT, QueueT};
use vm_memory::{Bytes, GuestAddress};

use super::chain::{Chain, DescriptorTable};
use super::config::MAX_ENTRIES;
use super::inflight::Inflight;
use super::memory::Memory;
use crate::PollerHandle;

const LEFT_MEMORY: &str = "the ring has left guest memory";

/// The eventfd by which the guest announces requests.
pub(super) struct Kick {
    eventfd: File,
    poller_handle: PollerHandle,
}

impl Kick {
    pub(super) fn watch(
        eventfd: File,
        ring: usize,
        poller_handle: &PollerHandle,
    ) -> io::Result<Self> {
        rustix::io::ioctl_fionbio(&eventfd, true)?;
        poller_handle.poller.add(
            &eventfd,
            poller_handle.first_token + 1 + ring as u64,
            Interest::READ,
        )?;
        Ok(Self { eventfd, poller_handle: poller_handle.clone() })
    }

    pub(super) fn clear(&mut self) {
        // This fails only when it is clear already.
        let _ = self.eventfd.read(&mut [0; 8]);
    }
}

impl Drop for Kick {
    fn drop(&mut self) {
        // The VMM's copy would keep it in the poller.
        let _ = self.poller_handle.poller.remove(&self.eventfd);
    }
}

pub(super) fn signal(eventfd: Option<&File>) {
    // This fails only when the counter is full, and then the signal is due already.
    if let Some(mut eventfd) = eventfd {
        let _ = eventfd.write(&1u64.to_ne_bytes());
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum State {
    #[default]
    Stopped,
    Running,
    /// It takes no more requests, and stops when those that it has are complete.
    Draining,
    /// The guest broke its rules, so it takes no more requests until it is set up again.
    Broken,
    /// It is lent to this member of the crew. Only its kick stays here.
    Lent(usize),
}

/// A virtqueue: what the VMM has said of it, and how far this worker has got in it.
#[derive(Default)]
pub(super) struct Ring {
    pub(super) index: usize,
    pub(super) state: State,
    pub(super) enabled: bool,
    /// Whether it has been disabled, but the VMM will be told so only once it is idle.
    pub(super) is_pausing: bool,
    pub(super) entries: u32,
    /// The descriptor table, the available ring and the used ring, in the VMM's process.
    pub(super) addresses: [u64; 3],
    /// Where the VMM says to start in the available ring.
    pub(super) base: u16,
    pub(super) kick: Option<Kick>,
    /// The eventfd that interrupts the guest.
    pub(super) call: Option<File>,
    /// The eventfd that tells the VMM that the ring is broken.
    pub(super) error: Option<File>,
    queue: Queue,
    /// Requests that an earlier process took and did not complete.
    recovered: VecDeque<u16>,
    /// How many requests this process has taken and not completed.
    pub(super) in_flight: usize,
    /// Whether it has completions that the guest has not been told of.
    unannounced: bool,
    /// Whether the guest has been asked to kick.
    armed: bool,
}

impl Ring {
    pub(super) fn new(index: usize) -> Self {
        Self { index, ..Self::default() }
    }

    /// Starts the ring, and recovers the requests that an earlier worker left in flight. An error
    /// says what is wrong with it.
    pub(super) fn start(
        &mut self,
        memory: &Memory,
        inflight: Option<&mut Inflight>,
        event_index: bool,
    ) -> Result<(), &'static str> {
        const MISPLACED: &str = "the ring is misaligned, or outside the memory that is shared; \
                                 give the VMM the memory flags that `up` printed";
        self.state = State::Running;
        self.queue = Queue::new(u16::try_from(self.entries).unwrap_or(0))
            .ok()
            .filter(|queue| queue.size() <= MAX_ENTRIES)
            .ok_or("the ring's size is not a power of two up to 4,096")?;
        let queue = &mut self.queue;
        queue.set_next_avail(self.base);
        let [Some(table), Some(available), Some(used)] =
            self.addresses.map(|at| memory.translate(at))
        else {
            return Err(MISPLACED);
        };
        let placed = queue.try_set_desc_table_address(table);
        let placed = placed.and(queue.try_set_avail_ring_address(available));
        placed.and(queue.try_set_used_ring_address(used)).map_err(|_| MISPLACED)?;
        queue.set_event_idx(event_index);
        queue.set_ready(true);
        let used = queue.used_idx(&memory.guest, Ordering::Acquire).ok();
        let used = used.ok_or(MISPLACED)?.0;
        if !queue.is_valid(&memory.guest) {
            return Err(MISPLACED);
        }
        queue.set_next_used(used);
        if let Some(inflight) = inflight {
            if !inflight.covers(self.index, queue.size()) {
                return Err("the ring does not fit the VMM's in-flight state");
            }
            // The VMM's base is a guess after a crash: QEMU gives the used index, and
            // cloud-hypervisor the available one.
            self.recovered = inflight.recover(self.index, queue.size(), used).into();
            queue.set_next_avail(used.wrapping_add(self.recovered.len() as u16));
        }
        // An earlier process may have died between a completion and its interrupt.
        signal(self.call.as_ref());
        Ok(())
    }

    /// Stops an idle ring, and returns where it is to start again.
    pub(super) fn stop(&mut self) -> u16 {
        if self.queue.ready() {
            self.base = self.queue.next_avail();
        }
        self.state = State::Stopped;
        self.kick = None;
        self.queue = Queue::default();
        self.armed = false;
        self.base
    }

    /// Gives the ring to another worker.
    pub(super) fn lend(&mut self, worker: usize) -> Self {
        let kick = self.kick.take();
        std::mem::replace(self, Self { state: State::Lent(worker), kick, ..Self::new(self.index) })
    }

    pub(super) fn take_back(&mut self, ring: Self) {
        *self = Self { kick: self.kick.take(), ..ring };
    }

    /// Gives up a request that was taken, so that it will be taken again.
    pub(super) fn put_back(&mut self, head: u16) {
        self.in_flight -= 1;
        self.recovered.push_back(head);
    }

    pub(super) fn has_started(&self) -> bool {
        self.state != State::Stopped
    }

    pub(super) fn is_lent(&self) -> bool {
        matches!(self.state, State::Lent(_))
    }

    /// Whether it has requests that were taken and have not completed.
    pub(super) fn is_busy(&self) -> bool {
        self.in_flight > 0 || !self.recovered.is_empty()
    }

    /// Whether new requests are taken from it.
    pub(super) fn is_taking(&self) -> bool {
        self.state == State::Running && self.enabled
    }

    /// Whether it lies in the guest's memory, or has no need to.
    pub(super) fn is_inside(&self, memory: &Memory) -> bool {
        !(self.is_taking() || self.is_busy()) || self.queue.is_valid(&memory.guest)
    }

    /// Whether the guest has had a completion on it, or has made a request that is unanswered.
    pub(super) fn has_history(&self) -> bool {
        self.queue.next_used() != 0 || self.queue.next_avail() != 0
    }

    pub(super) fn fail(&mut self) {
        self.state = State::Broken;
        self.recovered.clear();
        signal(self.error.as_ref());
    }

    /// Loads the next request into `chain`, and returns its head.
    pub(super) fn take(
        &mut self,
        memory: &Memory,
        inflight: Option<&mut Inflight>,
        chain: &mut Chain,
    ) -> Result<Option<u16>, &'static str> {
        let table =
            DescriptorTable { address: self.queue.desc_table(), entries: self.queue.size() };
        let recovered = self.recovered.front().copied();
        // QEMU shares the dirty log after it starts a ring, and before it enables it. One that is
        // draining or broken will not be enabled again, and cannot stop until it is idle.
        let may_resume = self.enabled || self.is_pausing || self.state != State::Running;
        let head = if let Some(head) = recovered
            && may_resume
        {
            head
        } else if self.is_taking() {
            let available = self.queue.iter(&memory.guest).map(|mut requests| requests.next());
            let available = available.map_err(|_| "the available ring's index is impossible")?;
            let Some(request) = available else { return Ok(None) };
            request.head_index()
        } else {
            return Ok(None);
        };
        let loaded = chain.load(memory, table, head);
        let waits = memory.is_remapping() && !(loaded.is_ok() && chain.is_inside(memory));
        if waits || loaded.is_err() {
            if recovered.is_none() {
                self.queue.go_to_previous_position();
            }
            return if waits { Ok(None) } else { loaded.map(|()| None) };
        }
        if self.recovered.pop_front().is_none()
            && let Some(inflight) = inflight
        {
            inflight.taken(self.index, head);
        }
        self.in_flight += 1;
        if std::mem::take(&mut self.armed) {
            // If this fails, so will completing the request.
            let _ = self.queue.disable_notification(&memory.guest);
            self.mark_used(memory);
        }
        Ok(Some(head))
    }

    /// Hands a request back to the guest, having written `length` bytes of it.
    pub(super) fn complete(
        &mut self,
        memory: &Memory,
        inflight: Option<&Inflight>,
        head: u16,
        length: u32,
    ) -> Result<(), &'static str> {
        if let Some(inflight) = inflight {
            inflight.completing(self.index, head);
        }
        self.queue.add_used(&memory.guest, head, length).map_err(|_| LEFT_MEMORY)?;
        if let Some(inflight) = inflight {
            inflight.completed(self.index, head, self.queue.next_used());
        }
        self.unannounced = true;
        Ok(())
    }

    /// Interrupts once for the completions since the last call, if the guest wants that.
    pub(super) fn announce(&mut self, memory: &Memory) {
        if !std::mem::take(&mut self.unannounced) {
            return;
        }
        self.mark_used(memory);
        let wanted = self.queue.needs_notification(&memory.guest).unwrap_or(true);
        // Without event indices the guest says so in a flag, which `virtio-queue` does not read.
        let flags = || memory.guest.load(GuestAddress(self.queue.avail_ring()), Ordering::Relaxed);
        let muted = !self.queue.event_idx_enabled()
            && flags().is_ok_and(|flags: u16| u32::from(flags) & VRING_AVAIL_F_NO_INTERRUPT != 0);
        if wanted && !muted {
            signal(self.call.as_ref());
        }
    }

    /// Asks the guest to kick for its next request. Returns whether one is there already.
    pub(super) fn arm(&mut self, memory: &Memory) -> bool {
        if !self.is_taking() || std::mem::replace(&mut self.armed, true) {
            return false;
        }
        let waiting = self.queue.enable_notification(&memory.guest);
        self.mark_used(memory);
        self.armed = waiting.is_ok();
        waiting.unwrap_or(true)
    }

    /// Logs the used ring for a migration: its flags, index, entries and event index.
    fn mark_used(&self, memory: &Memory) {
        memory.mark(self.queue.used_ring(), 6 + 8 * u64::from(self.queue.size()));
    }
}
