//! Decides when a reactor starts a crew of further threads, and when it lends them queues.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use vhost_nvme_frontend::FrontEnd;
use vhost_nvme_frontend::crew::Crew;
use vhost_nvme_sys::log_limiter::LogLimiter;
use vhost_nvme_sys::poller::Waker;
use vhost_nvme_volume::VolumeEngine;

use super::links::Links;
use super::member::Member;

/// The time from one crew's end to the next one's start. It doubles while none gets its queues.
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// How long the members have to connect to every target.
const DIAL_PATIENCE: Duration = Duration::from_secs(15);
/// How long new commands may be kept waiting for those in flight to end.
const DRAIN_PATIENCE: Duration = Duration::from_millis(100);

/// How far a crew has come.
enum Stage {
    /// This many members have yet to connect.
    Dialing(Arc<AtomicUsize>),
    /// The front end takes no command until it has none in flight.
    Draining,
    /// The members have their queues.
    Serving,
}

/// The reactor's side of its crews. It has at most one at a time.
pub(super) struct CrewLeader {
    max_workers: usize,
    /// Whether the members poll without sleeping.
    spin: bool,
    /// Wakes the reactor.
    waker: Waker,
    crew: Option<(Arc<Crew>, Stage)>,
    /// When the crew's stage is given up or, with no crew, when the next may start.
    due: Instant,
    pause: Duration,
    log_limiter: LogLimiter,
}

impl CrewLeader {
    pub(super) fn new(max_workers: usize, spin: bool, waker: Waker) -> Self {
        Self {
            max_workers,
            spin,
            waker,
            crew: None,
            due: Instant::now(),
            pause: FIRST_PAUSE,
            log_limiter: LogLimiter::default(),
        }
    }

    /// How many threads serve queues, counting the reactor.
    pub(super) fn workers(&self) -> usize {
        match &self.crew {
            Some((crew, Stage::Serving)) if !crew.is_over() => crew.workers(),
            _ => 1,
        }
    }

    /// When the reactor must wake to stop waiting for the commands in flight.
    pub(super) fn deadline(&self) -> Option<Instant> {
        // A crew that is over stays here until the next `advance`, which is not called without the
        // lease. Its deadline would keep the reactor awake.
        matches!(&self.crew, Some((crew, Stage::Draining)) if !crew.is_over()).then_some(self.due)
    }

    /// Ends the crew, if there is one. The front end and the links notice, and do the rest.
    pub(super) fn end_crew(&self) {
        if let Some((crew, _)) = &self.crew {
            crew.end();
        }
    }

    /// Takes the next step. Returns whether the front end may have more to do because of it.
    pub(super) fn advance(
        &mut self,
        front_end: &mut dyn FrontEnd,
        engine: &VolumeEngine,
        links: &mut Links,
        now: Instant,
    ) -> bool {
        let advanced = match &self.crew {
            Some((crew, _)) if crew.is_over() => {
                self.end_crew();
                self.crew = None;
                self.due = now + self.pause;
                Ok(true)
            }
            Some((_, Stage::Serving)) => Ok(false),
            Some(_) => self.lend_queues(front_end, engine, now),
            None if self.max_workers < 2 || now < self.due || engine.is_idle() => Ok(false),
            None => self.start_crew(front_end, engine, links, now).map(|()| false),
        };
        match advanced {
            Ok(progress) => progress,
            Err(error) => {
                if self.log_limiter.allow() {
                    tracing::info!("one worker keeps all the queues for now: {error}");
                }
                self.end_crew();
                self.pause = (self.pause * 2).min(LONGEST_PAUSE);
                true
            }
        }
    }

    /// Starts a crew's threads, if the device is in a state that allows one.
    fn start_crew(
        &mut self,
        front_end: &mut dyn FrontEnd,
        engine: &VolumeEngine,
        links: &mut Links,
        now: Instant,
    ) -> io::Result<()> {
        self.due = now + self.pause;
        let workers = self.max_workers.min(front_end.steady_queues());
        if workers < 2 || !engine.is_steady() || !links.can_fence() {
            return Ok(());
        }
        let crew = Arc::new(Crew::new(self.waker.clone(), workers)?);
        let dialing = Arc::new(AtomicUsize::new(workers - 1));
        self.crew = Some((crew.clone(), Stage::Dialing(dialing.clone())));
        self.due = now + DIAL_PATIENCE;
        front_end.enlist(crew.clone());
        links.join_crew(crew.clone());
        for number in 1..workers {
            Member::start(&crew, number, engine, links, dialing.clone(), self.spin)?;
        }
        Ok(())
    }

    /// Lends the members their queues, once all have connected and no command is in flight. Returns
    /// whether the wait for that is over.
    fn lend_queues(
        &mut self,
        front_end: &mut dyn FrontEnd,
        engine: &VolumeEngine,
        now: Instant,
    ) -> io::Result<bool> {
        let Some((crew, stage)) = &mut self.crew else { return Ok(false) };
        if let Stage::Dialing(left) = stage {
            if left.load(SeqCst) > 0 {
                if now < self.due {
                    return Ok(false);
                }
                return Err(io::Error::other("a target takes no further connection"));
            }
            *stage = Stage::Draining;
            self.due = now + DRAIN_PATIENCE;
        }
        if front_end.steady_queues() < crew.workers() {
            crew.end();
            Ok(true)
        } else if front_end.lend(engine)? {
            *stage = Stage::Serving;
            self.pause = FIRST_PAUSE;
            Ok(true)
        } else if now < self.due {
            Ok(false)
        } else {
            Err(io::Error::other("the targets are too slow for more workers to help"))
        }
    }
}

impl Drop for CrewLeader {
    fn drop(&mut self) {
        self.end_crew();
    }
}
