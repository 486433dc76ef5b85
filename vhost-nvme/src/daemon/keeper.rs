//! The thread that keeps the catalog and the writer's lease, so that the worker never waits for a
//! disk or for another daemon.

use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use vhost_nvme_crypto::xts::Xts;
use vhost_nvme_remote::poller::Waker;

use super::Note;
use crate::catalog::{Legacy, VolumeRecord};
use crate::site::{Growth, Lock, Site};
use crate::volume::{FormatRecord, Nsid};

/// How often the catalog is looked at for other processes' changes.
const WATCH_INTERVAL: Duration = Duration::from_millis(500);
/// How often a lease that another daemon has is tried.
const LEASE_INTERVAL: Duration = Duration::from_millis(5);
/// How long that goes on before it is worth a line in the log. A migration takes less.
const LEASE_PATIENCE: Duration = Duration::from_secs(2);

pub(super) enum Job {
    Format(FormatRecord),
    /// Answered by [`News::Leased`], however long that takes, unless `Withdraw` comes first.
    Acquire,
    /// Gives the lease up.
    Release(Legacy),
    Withdraw,
    StoreNote,
}

pub(super) enum News {
    /// A record, with the new cipher if it asked for one, or that it could not be stored.
    Recorded(FormatRecord, Result<Option<Xts>, ()>),
    Leased {
        epoch: u64,
        legacy: Legacy,
        volumes: Vec<VolumeRecord>,
    },
    /// The answer to `Withdraw`, if the lease had not been granted.
    Withdrawn,
    Grown(Growth),
}

/// Only a front end's newest note waits to be stored, however fast a guest makes them.
#[derive(Clone, Default)]
struct Mailbox(Arc<Mutex<Option<Note>>>);

impl Mailbox {
    fn open(&self) -> MutexGuard<'_, Option<Note>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub(super) struct Keeper {
    jobs: Sender<Job>,
    news: Receiver<News>,
    note: Mailbox,
    thread: JoinHandle<Site>,
}

impl Keeper {
    /// Takes over `site`, whose volumes the worker knows to have `sizes`. News wakes `waker`.
    pub(super) fn start(site: Site, sizes: Vec<(Nsid, u64)>, waker: Waker) -> Result<Self> {
        let (jobs, queue) = mpsc::channel();
        let (announce, news) = mpsc::channel();
        let note = Mailbox::default();
        let desk = Desk {
            site,
            sizes,
            version: None,
            lease: None,
            waiting: None,
            note: note.clone(),
            announce,
            waker,
        };
        let thread =
            std::thread::Builder::new().name("keeper".into()).spawn(move || desk.run(&queue))?;
        Ok(Self { jobs, news, note, thread })
    }

    pub(super) fn send(&self, job: Job) {
        // Only a panic ends the thread early, and `stop` reports that.
        let _ = self.jobs.send(job);
    }

    pub(super) fn note(&self, note: Note) {
        if self.note.open().replace(note).is_none() {
            self.send(Job::StoreNote);
        }
    }

    pub(super) fn next_news(&self) -> Option<News> {
        self.news.try_recv().ok()
    }

    /// Finishes the jobs that were sent, and gives the site back.
    pub(super) fn stop(self) -> Result<Site> {
        drop(self.jobs);
        self.thread.join().map_err(|_| anyhow!("the catalog's thread panicked"))
    }
}

/// The thread's side.
struct Desk {
    site: Site,
    sizes: Vec<(Nsid, u64)>,
    /// The catalog's version when `sizes` was last checked.
    version: Option<i64>,
    lease: Option<Lock>,
    /// While the lease is wanted: when to say so in the log, unless that is done.
    waiting: Option<Option<Instant>>,
    note: Mailbox,
    announce: Sender<News>,
    waker: Waker,
}

impl Desk {
    fn run(mut self, jobs: &Receiver<Job>) -> Site {
        let (mut pause, mut complaint) = (WATCH_INTERVAL, None);
        loop {
            let done = match jobs.recv_timeout(pause) {
                Ok(job) => self.work(job),
                Err(RecvTimeoutError::Timeout) => Ok(()),
                Err(RecvTimeoutError::Disconnected) => return self.site,
            };
            let failure = done.and(self.watch()).err().map(|error| format!("{error:#}"));
            if let Some(message) = failure.as_ref().filter(|_| failure != complaint) {
                tracing::error!("cannot use the catalog: {message}");
            }
            let hurry = self.waiting.is_some() && failure.is_none();
            (pause, complaint) = (if hurry { LEASE_INTERVAL } else { WATCH_INTERVAL }, failure);
        }
    }

    fn tell(&self, news: News) {
        // The worker may have stopped listening.
        let _ = self.announce.send(news);
        self.waker.wake();
    }

    fn work(&mut self, job: Job) -> Result<()> {
        match job {
            Job::Format(record) => match self.store(record) {
                Ok(cipher) => self.tell(News::Recorded(record, Ok(cipher))),
                Err(error) => {
                    self.tell(News::Recorded(record, Err(())));
                    return Err(error);
                }
            },
            Job::Acquire => self.waiting = Some(Some(Instant::now() + LEASE_PATIENCE)),
            Job::Withdraw => {
                if self.waiting.take().is_some() {
                    self.tell(News::Withdrawn);
                }
            }
            Job::Release(legacy) => {
                let _lease = self.lease.take();
                self.site.catalog.end_epoch(&legacy)?;
            }
            Job::StoreNote => {
                let note = self.note.open().take();
                match note {
                    Some(Note::Health(health)) => self.site.catalog.set_health(health)?,
                    Some(Note::WriteCache(nsid, on)) => {
                        self.site.catalog.set_write_cache(nsid.get(), on)?
                    }
                    None => {}
                }
            }
        }
        Ok(())
    }

    fn store(&self, record: FormatRecord) -> Result<Option<Xts>> {
        let site = &self.site;
        match record {
            FormatRecord::Begin { nsid, format, new_key } => {
                let (cipher, wrapped) = new_key.then(|| site.new_volume_key()).transpose()?.unzip();
                site.catalog.begin_format(nsid.get(), format, wrapped.as_deref())?;
                Ok(cipher)
            }
            FormatRecord::End { nsid } => site.catalog.end_format(nsid.get()).map(|()| None),
        }
    }

    /// Looks for the lease, if it is wanted, and for volumes that have grown.
    fn watch(&mut self) -> Result<()> {
        let lease = if self.waiting.is_some() { self.site.take_lease()? } else { None };
        // After the lease is taken, so that the new writer knows every size that the last one did.
        let version = Some(self.site.catalog.version()?);
        if version != self.version {
            self.site
                .growths(&mut self.sizes)?
                .into_iter()
                .for_each(|new| self.tell(News::Grown(new)));
            self.version = version;
        }
        if lease.is_some() {
            let volumes = self.site.volumes()?;
            let (epoch, legacy) = self.site.catalog.begin_epoch()?;
            (self.lease, self.waiting) = (lease, None);
            self.tell(News::Leased { epoch, legacy, volumes });
        } else if let Some(overdue) = &mut self.waiting
            && overdue.take_if(|at| Instant::now() >= *at).is_some()
        {
            tracing::warn!(
                "another daemon has the writer's lease; I/O waits until its guest stops"
            );
        }
        Ok(())
    }
}
