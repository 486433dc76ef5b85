//! The worker: one thread and one event loop, which takes each command from start to finish.

use std::fmt::Display;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use vhost_nvme_remote::poller::{Interest, Poller, Waker};
use vhost_nvme_remote::target::Target;
use vhost_nvme_remote::throttle::Throttle;

use super::keeper::{Job, Keeper, News};
use super::links::Links;
use super::pace::Pace;
use super::{FrontEnd, Listener, TURN_INTERVAL, Watcher};
use crate::site::{Growth, Site};
use crate::size::Size;
use crate::volume::{Initiator, MAX_TARGETS};

/// How long stopping waits for the targets to flush.
const STOP_PATIENCE: Duration = Duration::from_secs(5);
/// The socket of a killed QEMU outlives its process by some milliseconds.
const NEWCOMER_PATIENCE: Duration = Duration::from_millis(500);
const TAKEN: &str = "another VMM has the disk; stop that one first";

// The poller's tokens, after those of the links.
const STOP: u64 = MAX_TARGETS as u64;
const WAKER: u64 = STOP + 1;
const LISTENER: u64 = STOP + 2;
const INLINE_TARGETS: u64 = STOP + 3;
const FRONT_END: u64 = INLINE_TARGETS + MAX_TARGETS as u64;

/// The writer's lease. The targets are connected only while it is held.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Lease {
    Free,
    Requested,
    /// No longer wanted, although it may be granted before the keeper hears that.
    Withdrawing,
    Held,
    /// Held until a last flush has ended.
    Flushing,
}

pub struct Worker {
    poller: Arc<Poller>,
    waker: Waker,
    listener: Listener,
    front_end: Box<dyn FrontEnd>,
    initiator: Initiator,
    links: Links,
    keeper: Keeper,
    lease: Lease,
    /// Targets in memory never block, so they take their turns here and save a thread hop.
    inline_targets: Vec<Target>,
    /// Whether to stay awake while a VMM is attached, as mapped doorbells require.
    spin: bool,
    attached: bool,
    /// A connection that waits for the VMM before it to go, and until when.
    newcomer: Option<(UnixStream, Instant)>,
    stopping: bool,
    throttle: Throttle,
}

impl Worker {
    pub fn new(
        mut site: Site,
        initiator: Initiator,
        front_end: Box<dyn FrontEnd>,
        listener: Listener,
        spin: bool,
        io_timeout: Option<Duration>,
    ) -> Result<Self> {
        let (poller, waker) = (Arc::new(Poller::new()?), Waker::new()?);
        poller.add(&waker, WAKER, Interest::READ)?;
        poller.add(&listener, LISTENER, Interest::READ)?;
        let inline_targets =
            if site.is_in_memory() { site.own_targets.take()? } else { Vec::new() };
        for (token, target) in (INLINE_TARGETS..).zip(&inline_targets) {
            poller.add(target, token, Interest::READ)?;
        }
        let sizes = initiator.nsids().map(|nsid| (nsid, initiator.volume(nsid).blocks)).collect();
        Ok(Self {
            links: Links::new(&site, io_timeout),
            keeper: Keeper::start(site, sizes, waker.clone())?,
            poller,
            waker,
            listener,
            front_end,
            initiator,
            lease: Lease::Free,
            inline_targets,
            spin,
            attached: false,
            newcomer: None,
            stopping: false,
            throttle: Throttle::default(),
        })
    }

    /// Serves VMMs, one after another, until `stop` is readable.
    pub fn run(mut self, stop: &UnixStream) -> Result<()> {
        self.poller.add(stop, STOP, Interest::READ)?;
        let mut now = Instant::now();
        let (mut pace, mut next_turn) = (Pace::new(now), now);
        while !self.stopping {
            let progress = self.step(now);
            let sleep = !progress && pace.should_sleep(now) && self.may_sleep(now);
            let ready = self.poller.wait(if sleep { TURN_INTERVAL } else { Duration::ZERO })?;
            now = Instant::now();
            if sleep {
                pace.woke(now);
            }
            if progress || !ready.tokens().is_empty() {
                pace.worked(now);
            }
            self.handle(ready.tokens())?;
            self.admit_newcomer(now);
            if now >= next_turn {
                next_turn = now + TURN_INTERVAL;
                self.links.time_out(&mut self.initiator, now);
                self.inline_targets
                    .iter_mut()
                    .try_for_each(|target| target.turn(Duration::ZERO))?;
            }
        }
        self.poller.remove(stop)?;
        self.stop()
    }

    /// Moves every command on as far as it can go. Returns whether any moved.
    fn step(&mut self, now: Instant) -> bool {
        let mut progress = false;
        if self.lease == Lease::Held {
            progress =
                self.front_end.poll(&mut self.initiator, now) | self.initiator.advance_formats();
        }
        while let Some(record) = self.initiator.next_record() {
            self.keeper.send(Job::Format(record));
        }
        if let Some(note) = self.front_end.next_note(now) {
            self.keeper.note(note);
        }
        progress |= self.follow_lease();
        self.links.transmit(&mut self.initiator, &self.poller);
        progress
    }

    /// Takes the lease one step towards what the front end wants. Returns whether it moved.
    fn follow_lease(&mut self) -> bool {
        let wanted = !self.stopping && self.front_end.wants_lease();
        self.lease = match (self.lease, wanted) {
            (Lease::Free, true) => {
                self.keeper.send(Job::Acquire);
                Lease::Requested
            }
            (Lease::Requested, false) => {
                self.keeper.send(Job::Withdraw);
                Lease::Withdrawing
            }
            (Lease::Flushing, true) => Lease::Held,
            (Lease::Held, false) if self.initiator.is_idle() => {
                self.initiator.settle();
                Lease::Flushing
            }
            (Lease::Flushing, false) if self.initiator.is_idle() => {
                self.release();
                Lease::Free
            }
            _ => return false,
        };
        true
    }

    fn release(&mut self) {
        let legacy = self.links.hang_up(&mut self.initiator, &self.poller);
        if legacy.unflushed.iter().any(Option::is_some) {
            tracing::warn!("a target did not flush; the guest's latest writes may not be durable");
        } else {
            // Otherwise its record of those writes must stay: the catalog's is not yet stored.
            self.front_end.released(&mut self.initiator);
        }
        self.keeper.send(Job::Release(legacy));
    }

    /// Makes sure that the next command will wake the worker, and that none came first.
    fn may_sleep(&mut self, now: Instant) -> bool {
        let spinning = self.spin && self.attached && self.lease == Lease::Held;
        !(spinning || self.front_end.arm() && self.step(now))
    }

    /// Attends to the descriptors that are ready.
    fn handle(&mut self, tokens: &[u64]) -> Result<()> {
        for &token in tokens {
            match token {
                STOP => self.stopping = true,
                WAKER => {
                    self.waker.clear();
                    self.links.adopt(&mut self.initiator, &self.poller);
                    while let Some(news) = self.keeper.next_news() {
                        self.take_news(news)?;
                    }
                }
                LISTENER => self.accept(),
                FRONT_END.. => {
                    if let Err(reason) =
                        self.front_end.attend(token - FRONT_END, &mut self.initiator)
                    {
                        self.detach(&reason);
                    }
                }
                INLINE_TARGETS.. => {
                    self.inline_targets[(token - INLINE_TARGETS) as usize].turn(Duration::ZERO)?;
                }
                link => self.links.receive(link as usize, &mut self.initiator, &self.poller),
            }
        }
        Ok(())
    }

    fn take_news(&mut self, news: News) -> Result<()> {
        match news {
            News::Recorded(record, answer) => self.initiator.recorded(record, answer),
            News::Withdrawn => self.lease = Lease::Free,
            News::Leased { legacy, .. } if self.stopping => {
                self.keeper.send(Job::Release(legacy));
                self.lease = Lease::Free;
            }
            News::Leased { epoch, legacy, volumes } => {
                self.lease = Lease::Held;
                self.initiator.targets.inherit(legacy.unflushed);
                self.front_end.leased(&volumes);
                self.links.dial(epoch, legacy.settled, &self.waker)?;
                if self.throttle.allow() {
                    tracing::info!(epoch, "this daemon is the writer");
                }
            }
            News::Grown(Growth { nsid, blocks, chunks }) => {
                self.initiator.grow(nsid, blocks, &chunks);
                self.front_end.grown(nsid, &self.initiator);
                let size = Size(blocks << self.initiator.geometry(nsid).block_shift);
                tracing::info!(volume = self.initiator.volume(nsid).name, "grew to {size}");
            }
        }
        Ok(())
    }

    fn accept(&mut self) {
        match self.listener.accept() {
            Ok(Some(_)) if self.newcomer.is_some() => self.refuse(&TAKEN),
            Ok(Some(socket)) => self.newcomer = Some((socket, Instant::now() + NEWCOMER_PATIENCE)),
            Ok(None) => {}
            Err(error) => self.refuse(&error),
        }
    }

    /// Gives the device to the newest connection, once no other VMM has it.
    fn admit_newcomer(&mut self, now: Instant) {
        let Some((socket, deadline)) = self.newcomer.take() else { return };
        if !self.front_end.has_vmm() {
            self.detach("it was replaced");
            let watcher = Watcher { poller: self.poller.clone(), first_token: FRONT_END };
            match self.front_end.attach(socket, watcher) {
                Ok(()) => self.attached = true,
                Err(error) => self.refuse(&error),
            }
        } else if now < deadline {
            self.newcomer = Some((socket, deadline));
        } else {
            self.refuse(&TAKEN);
        }
    }

    fn refuse(&mut self, reason: &dyn Display) {
        if self.throttle.allow() {
            tracing::warn!("refused a connection: {reason}");
        }
    }

    fn detach(&mut self, reason: &str) {
        self.attached = false;
        if self.front_end.detach(&mut self.initiator) && self.throttle.allow() {
            tracing::info!("the VMM is detached: {reason}");
        }
    }

    /// Flushes what has been acknowledged, gives up the lease, and closes everything.
    fn stop(mut self) -> Result<()> {
        self.poller.remove(&self.listener)?;
        self.detach("the daemon is stopping");
        let deadline = Instant::now() + STOP_PATIENCE;
        loop {
            while self.step(Instant::now()) {}
            if self.lease == Lease::Free {
                break;
            }
            let Some(left) = deadline.checked_duration_since(Instant::now()) else {
                if self.lease != Lease::Withdrawing {
                    self.release();
                }
                break;
            };
            let ready = self.poller.wait(left)?;
            self.handle(ready.tokens())?;
        }
        drop(self.listener);
        self.keeper.stop()?.own_targets.close()
    }
}
