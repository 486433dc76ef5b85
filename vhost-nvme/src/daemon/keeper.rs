//! The thread that writes the catalog, so that the worker never waits for a disk.

use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;

use anyhow::{Result, anyhow};
use vhost_nvme_crypto::xts::Xts;
use vhost_nvme_remote::poller::Waker;

use crate::controller::Health;
use crate::site::Site;
use crate::volume::FormatRecord;

enum Job {
    Format(FormatRecord),
    Health,
}

/// A record, with the new cipher if it asked for one, or that it could not be stored.
pub(super) type Answer = (FormatRecord, Result<Option<Xts>, ()>);

/// Only the newest counters wait to be stored, however fast a guest makes them due.
#[derive(Clone, Default)]
struct UnsavedHealth(Arc<Mutex<Option<Health>>>);

impl UnsavedHealth {
    fn replace(&self, health: Option<Health>) -> Option<Health> {
        std::mem::replace(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner), health)
    }
}

pub(super) struct Keeper {
    jobs: Sender<Job>,
    answers: Receiver<Answer>,
    health: UnsavedHealth,
    thread: JoinHandle<Site>,
}

impl Keeper {
    /// Takes over `site`. Each answer wakes `waker`.
    pub(super) fn start(mut site: Site, waker: Waker) -> Result<Self> {
        let (jobs, queue) = mpsc::channel();
        let (answer, answers) = mpsc::channel();
        let health = UnsavedHealth::default();
        let unsaved = health.clone();
        let thread = std::thread::Builder::new().name("keeper".into()).spawn(move || {
            let complain = |error| tracing::error!("cannot write the catalog: {error:#}");
            for job in queue {
                match job {
                    Job::Format(record) => {
                        // The worker may have stopped listening.
                        let _ = answer.send((record, store(&site, record).map_err(complain)));
                        waker.wake();
                    }
                    Job::Health => {
                        let saved = unsaved.replace(None).map(|new| site.catalog.set_health(new));
                        saved.transpose().map_or_else(complain, drop);
                    }
                }
            }
            site
        })?;
        Ok(Self { jobs, answers, health, thread })
    }

    fn send(&self, job: Job) {
        // Only a panic ends the thread early, and `stop` reports that.
        let _ = self.jobs.send(job);
    }

    pub(super) fn record(&self, record: FormatRecord) {
        self.send(Job::Format(record));
    }

    pub(super) fn save_health(&self, health: Health) {
        if self.health.replace(Some(health)).is_none() {
            self.send(Job::Health);
        }
    }

    pub(super) fn next_answer(&self) -> Option<Answer> {
        self.answers.try_recv().ok()
    }

    /// Finishes the jobs that were sent, and gives the site back.
    pub(super) fn stop(self) -> Result<Site> {
        drop(self.jobs);
        self.thread.join().map_err(|_| anyhow!("the catalog's thread panicked"))
    }
}

fn store(site: &Site, record: FormatRecord) -> Result<Option<Xts>> {
    match record {
        FormatRecord::Begin { nsid, format, new_key } => {
            let (cipher, wrapped) = new_key.then(|| site.new_volume_key()).transpose()?.unzip();
            site.catalog.begin_format(nsid.get(), format, wrapped.as_deref())?;
            Ok(cipher)
        }
        FormatRecord::End { nsid } => site.catalog.end_format(nsid.get()).map(|()| None),
    }
}
