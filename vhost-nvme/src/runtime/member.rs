//! A member of a crew: a further thread that connects to the targets, is given its share of the
//! queues, and serves them until the crew ends.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::Builder;
use std::time::{Duration, Instant};

use vhost_nvme_frontend::crew::{Crew, Share};
use vhost_nvme_frontend::guest_memory::Guard;
use vhost_nvme_sys::adaptive_poll::{AdaptivePoll, wait};
use vhost_nvme_sys::poller::{Interest, Poller};
use vhost_nvme_volume::VolumeEngine;

use super::links::{Links, WAKER};
use crate::node::TURN_INTERVAL;

/// The state of one member's thread.
pub(super) struct Member {
    /// Its number in the crew. The reactor is number 0.
    number: usize,
    crew: Arc<Crew>,
    poller: Arc<Poller>,
    engine: VolumeEngine,
    links: Links,
    /// The count of members that are not yet connected, while this is one of them.
    dialing: Option<Arc<AtomicUsize>>,
    /// Its queues, once it has been given them.
    share: Option<Box<dyn Share>>,
    /// Whether it polls without sleeping.
    spin: bool,
}

impl Member {
    /// Starts member `number` of `crew`, with copies of the reactor's volumes and targets.
    pub(super) fn start(
        crew: &Arc<Crew>,
        number: usize,
        engine: &VolumeEngine,
        links: &Links,
        dialing: Arc<AtomicUsize>,
        spin: bool,
    ) -> io::Result<()> {
        let poller = Arc::new(Poller::new()?);
        let waker = crew.waker(number).clone();
        poller.add(&waker, WAKER, Interest::READ)?;
        let mut member = Self {
            number,
            crew: crew.clone(),
            engine: engine.copy_for_member(),
            links: links.copy_for_member(crew.clone(), poller.clone(), waker),
            poller,
            dialing: Some(dialing),
            share: None,
            spin,
        };
        let guard = Guard::of_this_thread();
        let span = tracing::Span::current();
        crew.add(Builder::new().name(format!("worker-{number}")).spawn(move || {
            let _entered = span.enter();
            guard.cover_this_thread();
            if let Err(error) = member.run() {
                tracing::warn!("worker {number} has stopped: {error}");
            }
            member.links.leave_crew(&mut member.engine)
        })?);
        Ok(())
    }

    fn run(&mut self) -> io::Result<()> {
        let mut now = Instant::now();
        let mut adaptive_poll = AdaptivePoll::new(now);
        let mut next_periodic_check = now;
        while !self.crew.is_over() {
            if now >= next_periodic_check {
                next_periodic_check = now + TURN_INTERVAL;
                self.links.periodic_check(&mut self.engine, now);
            }
            let progress = self.step(now);
            let sleep = !progress && adaptive_poll.should_sleep(now) && self.may_sleep(now);
            let longest = if sleep { TURN_INTERVAL } else { Duration::ZERO };
            let ready = wait(&self.poller, longest, self.links.deadline(), now)?;
            now = Instant::now();
            self.engine.tick(now);
            adaptive_poll.note(now, sleep, progress || !ready.tokens().is_empty());
            for &token in ready.tokens() {
                match token {
                    WAKER => self.wake(),
                    link => self.links.receive(link as usize, &mut self.engine),
                }
            }
            self.links.run_timers(&mut self.engine, now);
        }
        Ok(())
    }

    fn step(&mut self, now: Instant) -> bool {
        let progress = match &mut self.share {
            Some(share) => share.poll(&mut self.engine, now),
            None => false,
        };
        self.links.transmit(&mut self.engine);
        progress
    }

    fn may_sleep(&mut self, now: Instant) -> bool {
        let Some(share) = &mut self.share else { return true };
        if self.spin {
            return false;
        }
        let must_poll_again = share.arm();
        !must_poll_again || !self.step(now)
    }

    fn wake(&mut self) {
        self.crew.waker(self.number).clear();
        self.links.poll_dialers(&mut self.engine);
        if let Some(dialing) = &self.dialing
            && self.engine.connections().are_all_usable()
        {
            dialing.fetch_sub(1, SeqCst);
            self.dialing = None;
            self.crew.waker(0).wake();
        }
        if self.share.is_none() {
            self.share = self.crew.take(self.number);
        }
    }
}

impl Drop for Member {
    /// However it has come to stop, its queues must go back.
    fn drop(&mut self) {
        self.crew.end();
    }
}
