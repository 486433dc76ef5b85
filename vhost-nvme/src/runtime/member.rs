//! A further worker: it connects, is given its share of the queues, and serves them until its crew
//! ends.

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

use super::TURN_INTERVAL;
use super::links::{Links, WAKER};

pub(super) struct Member {
    number: usize,
    crew: Arc<Crew>,
    poller: Arc<Poller>,
    engine: VolumeEngine,
    links: Links,
    /// The count of members that are not yet connected, while this is one of them.
    dialing: Option<Arc<AtomicUsize>>,
    share: Option<Box<dyn Share>>,
    spin: bool,
}

impl Member {
    /// Starts worker `number` of `crew`, with copies of what the first has.
    pub(super) fn start(
        (crew, number): (&Arc<Crew>, usize),
        (engine, links): (&VolumeEngine, &Links),
        dialing: Arc<AtomicUsize>,
        spin: bool,
    ) -> io::Result<()> {
        let (poller, waker) = (Arc::new(Poller::new()?), crew.waker(number).clone());
        poller.add(&waker, WAKER, Interest::READ)?;
        let mut member = Self {
            number,
            crew: crew.clone(),
            engine: engine.beside(),
            links: links.beside(crew.clone(), poller.clone(), waker),
            poller,
            dialing: Some(dialing),
            share: None,
            spin,
        };
        let (guard, span) = (Guard::of_this_thread(), tracing::Span::current());
        crew.add(Builder::new().name(format!("worker-{number}")).spawn(move || {
            let _entered = span.enter();
            guard.cover_this_thread();
            if let Err(error) = member.run() {
                tracing::warn!("worker {number} has stopped: {error}");
            }
            member.links.abandon(&mut member.engine)
        })?);
        Ok(())
    }

    fn run(&mut self) -> io::Result<()> {
        let mut now = Instant::now();
        let (mut adaptive_poll, mut next_turn) = (AdaptivePoll::new(now), now);
        while !self.crew.is_over() {
            if now >= next_turn {
                next_turn = now + TURN_INTERVAL;
                self.links.look_at_the_time(&mut self.engine, now);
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
            self.links.expire(&mut self.engine, now);
        }
        Ok(())
    }

    fn step(&mut self, now: Instant) -> bool {
        let progress = self.share.as_mut().is_some_and(|it| it.poll(&mut self.engine, now));
        self.links.transmit(&mut self.engine);
        progress
    }

    fn may_sleep(&mut self, now: Instant) -> bool {
        let Some(share) = &mut self.share else { return true };
        !(self.spin || share.arm() && self.step(now))
    }

    fn wake(&mut self) {
        self.crew.waker(self.number).clear();
        self.links.adopt(&mut self.engine);
        if let Some(dialing) = self.dialing.take_if(|_| self.engine.connections().are_sound()) {
            dialing.fetch_sub(1, SeqCst);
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
