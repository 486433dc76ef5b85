//! The worker: one thread and one event loop, which takes each command from start to finish.

use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use anyhow::Result;
use vhost_nvme_remote::poller::{Interest, Poller, Waker};
use vhost_nvme_remote::target::Target;
use vhost_nvme_remote::throttle::Throttle;

use super::keeper::Keeper;
use super::links::Links;
use super::pace::Pace;
use super::{Listener, TURN_INTERVAL};
use crate::controller::Controller;
use crate::site::Site;
use crate::vfio::Session;
use crate::volume::{Initiator, MAX_TARGETS};

/// How often the SMART counters of an attached controller are stored.
const HEALTH_INTERVAL: Duration = Duration::from_secs(300);
/// How long stopping waits for the targets to flush.
const STOP_PATIENCE: Duration = Duration::from_secs(5);

// The poller's tokens, after those of the links.
const STOP: u64 = MAX_TARGETS as u64;
const WAKER: u64 = STOP + 1;
const LISTENER: u64 = STOP + 2;
const SESSION: u64 = STOP + 3;
const INLINE_TARGETS: u64 = STOP + 4;

pub struct Worker {
    poller: Poller,
    waker: Waker,
    listener: Listener,
    session: Option<Session>,
    controller: Controller,
    initiator: Initiator,
    links: Links,
    keeper: Keeper,
    /// Targets in memory never block, so they take their turns here and save a thread hop.
    inline_targets: Vec<Target>,
    /// Whether doorbells are mapped, so that the worker may not sleep while a VMM is attached.
    spin: bool,
    throttle: Throttle,
}

impl Worker {
    pub fn new(mut site: Site, listener: Listener, spin: bool) -> Result<Self> {
        let (poller, waker) = (Poller::new()?, Waker::new()?);
        poller.add(&waker, WAKER, Interest::READ)?;
        poller.add(&listener, LISTENER, Interest::READ)?;
        let inline_targets =
            if site.is_in_memory() { site.own_targets.take()? } else { Vec::new() };
        for (token, target) in (INLINE_TARGETS..).zip(&inline_targets) {
            poller.add(target, token, Interest::READ)?;
        }
        Ok(Self {
            controller: Controller::new(site.record.controller, site.catalog.health()?, spin)?,
            initiator: site.open_volumes()?,
            links: Links::dial(&site, &waker)?,
            keeper: Keeper::start(site, waker.clone())?,
            poller,
            waker,
            listener,
            session: None,
            inline_targets,
            spin,
            throttle: Throttle::default(),
        })
    }

    /// Serves VMMs, one after another, until `stop` is readable.
    pub fn run(mut self, stop: &UnixStream) -> Result<()> {
        self.poller.add(stop, STOP, Interest::READ)?;
        let mut now = Instant::now();
        let mut pace = Pace::new(now);
        let (mut next_turn, mut next_save) = (now, now + HEALTH_INTERVAL);
        loop {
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
            if self.handle(ready.tokens())? {
                break;
            }
            if now >= next_turn {
                next_turn = now + TURN_INTERVAL;
                self.inline_targets
                    .iter_mut()
                    .try_for_each(|target| target.turn(Duration::ZERO))?;
            }
            if now >= next_save && self.session.is_some() {
                next_save = now + HEALTH_INTERVAL;
                self.keeper.save_health(self.controller.health());
            }
        }
        self.poller.remove(stop)?;
        self.stop()
    }

    /// Moves every command on as far as it can go. Returns whether any moved.
    fn step(&mut self, now: Instant) -> bool {
        let progress =
            self.controller.poll(&mut self.initiator, now) | self.initiator.advance_formats();
        self.links.transmit(&mut self.initiator, &self.poller);
        while let Some(record) = self.initiator.next_record() {
            self.keeper.record(record);
        }
        if self.controller.take_health_due() {
            self.keeper.save_health(self.controller.health());
        }
        progress
    }

    /// Makes sure that the next command will wake the worker, and that none came first.
    fn may_sleep(&mut self, now: Instant) -> bool {
        if self.spin && self.session.as_ref().is_some_and(Session::is_greeted) {
            return false;
        }
        !(self.controller.arm_doorbells() && self.step(now))
    }

    /// Attends to the descriptors that are ready. Returns whether it is time to stop.
    fn handle(&mut self, tokens: &[u64]) -> Result<bool> {
        for &token in tokens {
            match token {
                STOP => return Ok(true),
                WAKER => {
                    self.waker.clear();
                    self.links.adopt(&mut self.initiator, &self.poller);
                    while let Some((record, answer)) = self.keeper.next_answer() {
                        self.initiator.recorded(record, answer);
                    }
                }
                LISTENER => self.accept(),
                SESSION => self.serve_session(),
                INLINE_TARGETS.. => {
                    self.inline_targets[(token - INLINE_TARGETS) as usize].turn(Duration::ZERO)?;
                }
                link => self.links.receive(link as usize, &mut self.initiator, &self.poller),
            }
        }
        Ok(false)
    }

    fn accept(&mut self) {
        let accepted = self.listener.accept().and_then(|socket| {
            let Some(socket) = socket else { return Ok(()) };
            if self.session.as_ref().is_some_and(|vmm| vmm.is_greeted() && !vmm.is_abandoned()) {
                return Err(std::io::Error::other("another VMM has the disk; stop that one first"));
            }
            self.end_session("it was replaced");
            self.poller.add(&socket, SESSION, Interest::READ)?;
            self.session = Some(Session::new(socket));
            Ok(())
        });
        if let Err(error) = accepted
            && self.throttle.allow()
        {
            tracing::warn!("refused a connection: {error}");
        }
    }

    fn serve_session(&mut self) {
        let Some(session) = &mut self.session else { return };
        let before = session.interest();
        let served = session.serve(&mut self.controller).and_then(|()| match session.interest() {
            interest if interest == before => Ok(()),
            interest => Ok(self.poller.modify(session, SESSION, interest)?),
        });
        if let Err(hangup) = served {
            self.end_session(&hangup.to_string());
        }
    }

    fn end_session(&mut self, reason: &str) {
        if self.session.take().is_some_and(|session| session.has_spoken()) {
            if self.throttle.allow() {
                tracing::info!("the VMM is detached: {reason}");
            }
            self.controller.power_off();
        }
    }

    /// Flushes what has been acknowledged, and closes everything.
    fn stop(mut self) -> Result<()> {
        self.poller.remove(&self.listener)?;
        self.end_session("the daemon is stopping");
        self.step(Instant::now());
        if !self.flush()? {
            tracing::warn!(
                "a target did not flush; writes that the guest had not flushed may not be durable"
            );
        }
        let Self { listener, keeper, links, initiator, .. } = self;
        drop((listener, links, initiator));
        keeper.stop()?.own_targets.close()
    }

    fn flush(&mut self) -> Result<bool> {
        let deadline = Instant::now() + STOP_PATIENCE;
        let mut started = false;
        loop {
            started = started || self.initiator.flush(None).is_ok();
            if let Some(tag) = self.initiator.next_done() {
                return Ok(self.initiator.collect(tag, |_, _| Ok(())) == Some(Ok(())));
            }
            let Some(left) = deadline.checked_duration_since(Instant::now()) else {
                return Ok(false);
            };
            self.links.transmit(&mut self.initiator, &self.poller);
            let ready = self.poller.wait(left)?;
            self.handle(ready.tokens())?;
        }
    }
}
