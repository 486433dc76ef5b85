//! When the first worker starts a crew, and when it lends it queues.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use vhost_nvme_frontend::crew::Crew;
use vhost_nvme_sys::log_limiter::LogLimiter;
use vhost_nvme_sys::poller::Waker;
use vhost_nvme_volume::VolumeEngine;

use super::FrontEnd;
use super::links::Links;
use super::member::Member;

/// The time from one crew's end to the next one's start. It doubles while none gets its queues.
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
const DIAL_PATIENCE: Duration = Duration::from_secs(15);
/// How long new commands may be kept waiting for those in flight to end.
const LULL_PATIENCE: Duration = Duration::from_millis(100);

enum Stage {
    /// So many members have yet to connect.
    Dialing(Arc<AtomicUsize>),
    /// The front end takes no command until it has none in flight.
    Lull,
    Serving,
}

pub(super) struct Spread {
    most_workers: usize,
    spin: bool,
    waker: Waker,
    crew: Option<(Arc<Crew>, Stage)>,
    /// When a stage is given up or, with no crew, when the next may start.
    due: Instant,
    pause: Duration,
    log_limiter: LogLimiter,
}

impl Spread {
    pub(super) fn new(most_workers: usize, spin: bool, waker: Waker) -> Self {
        let (due, pause) = (Instant::now(), FIRST_PAUSE);
        Self {
            most_workers,
            spin,
            waker,
            crew: None,
            due,
            pause,
            log_limiter: LogLimiter::default(),
        }
    }

    /// How many workers have queues.
    pub(super) fn workers(&self) -> usize {
        match &self.crew {
            Some((crew, Stage::Serving)) if !crew.is_over() => crew.workers(),
            _ => 1,
        }
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        // One that is over stays until the next step, and there is none without the lease.
        matches!(&self.crew, Some((crew, Stage::Lull)) if !crew.is_over()).then_some(self.due)
    }

    /// Ends the crew, if there is one. The front end and the links see to the rest.
    pub(super) fn end(&self) {
        self.crew.iter().for_each(|(crew, _)| crew.end());
    }

    /// Takes the next step. Returns whether the front end may have more to do for it.
    pub(super) fn advance(
        &mut self,
        front_end: &mut dyn FrontEnd,
        (engine, links): (&VolumeEngine, &mut Links),
        now: Instant,
    ) -> bool {
        let advanced = match &self.crew {
            Some((crew, _)) if crew.is_over() => {
                self.end();
                (self.crew, self.due) = (None, now + self.pause);
                Ok(true)
            }
            Some((_, Stage::Serving)) => Ok(false),
            Some(_) => self.muster(front_end, engine, now),
            None if self.most_workers < 2 || now < self.due || engine.is_idle() => Ok(false),
            None => self.start(front_end, (engine, links), now).map(|()| false),
        };
        advanced.unwrap_or_else(|error| {
            if self.log_limiter.allow() {
                tracing::info!("one worker keeps all the queues for now: {error}");
            }
            self.end();
            self.pause = (self.pause * 2).min(LONGEST_PAUSE);
            true
        })
    }

    fn start(
        &mut self,
        front_end: &mut dyn FrontEnd,
        (engine, links): (&VolumeEngine, &mut Links),
        now: Instant,
    ) -> io::Result<()> {
        self.due = now + self.pause;
        let workers = self.most_workers.min(front_end.steady_queues());
        if workers < 2 || !engine.is_steady() || !links.can_fence() {
            return Ok(());
        }
        let crew = Arc::new(Crew::new(self.waker.clone(), workers)?);
        let dialing = Arc::new(AtomicUsize::new(workers - 1));
        self.crew = Some((crew.clone(), Stage::Dialing(dialing.clone())));
        self.due = now + DIAL_PATIENCE;
        front_end.enlist(crew.clone());
        links.enlist(crew.clone());
        (1..workers).try_for_each(|number| {
            Member::start((&crew, number), (engine, links), dialing.clone(), self.spin)
        })
    }

    fn muster(
        &mut self,
        front_end: &mut dyn FrontEnd,
        engine: &VolumeEngine,
        now: Instant,
    ) -> io::Result<bool> {
        let Some((crew, stage)) = &mut self.crew else { return Ok(false) };
        if let Stage::Dialing(left) = stage {
            if left.load(SeqCst) > 0 {
                let late = || io::Error::other("a target takes no further connection");
                return (now < self.due).then_some(false).ok_or_else(late);
            }
            (*stage, self.due) = (Stage::Lull, now + LULL_PATIENCE);
        }
        if front_end.steady_queues() < crew.workers() {
            crew.end();
        } else if front_end.lend(engine)? {
            (*stage, self.pause) = (Stage::Serving, FIRST_PAUSE);
        } else {
            let late = || io::Error::other("the targets are too slow for more workers to help");
            return (now < self.due).then_some(false).ok_or_else(late);
        }
        Ok(true)
    }
}

impl Drop for Spread {
    fn drop(&mut self) {
        self.end();
    }
}
