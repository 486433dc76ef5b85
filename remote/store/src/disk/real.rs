//! The real disk: reads and writes go to io_uring, and whatever else blocks goes to a thread.

use std::cell::RefCell;
use std::io::ErrorKind;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::path::Path;
use std::sync::Arc;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;

use super::files::Files;
use super::ring::{Located, Ring};
use super::threads::Threads;
use super::{Area, Disk, Finished, Kind, Operation};
use crate::{Error, Tuning};

/// A store's files or device, with the ring and the threads that do their I/O.
pub(crate) struct RealDisk {
    ring: Option<RefCell<Ring>>,
    threads: Threads,
    files: Arc<Files>,
}

impl RealDisk {
    pub fn open(dir: &Path, device: Option<&Path>, tuning: Tuning) -> Result<Self, Error> {
        let files = Arc::new(Files::open(dir, device, tuning.direct)?);
        let threads = Threads::new(files.clone());
        let failed = |error| Error::from_io("start a thread for", dir.display().to_string(), error);
        let ring = match tuning.io_uring.then(Ring::new) {
            Some(Ok(ring)) => Some(RefCell::new(ring)),
            Some(Err(error)) => {
                tracing::info!("io_uring is not available, so threads do the store's I/O: {error}");
                None
            }
            None => None,
        };
        Ok(Self { ring, threads: threads.map_err(failed)?, files })
    }
}

/// Whether an error is peculiar to io_uring, so that a plain system call may still succeed. For
/// example, the ring cancels the operations of a thread that ends.
fn is_the_rings_failure(error: &std::io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted | ErrorKind::Unsupported)
        || error.raw_os_error() == Some(Errno::CANCELED.raw_os_error())
}

impl Disk for RealDisk {
    unsafe fn start(&self, operation: Operation) {
        let file = self.files.existing(operation.area, operation.bytes.start);
        match (&self.ring, file, operation.kind) {
            (Some(ring), Some((file, offset)), Kind::Read | Kind::Write) => {
                let located = Located { operation, file: file.as_raw_fd(), offset };
                // SAFETY: the caller vouches for the memory, and `files` outlives the ring.
                unsafe { ring.borrow_mut().start(located) }
            }
            // SAFETY: the caller vouches for the memory.
            _ => unsafe { self.threads.start(operation) },
        }
    }

    fn submit(&self) {
        if let Some(ring) = &self.ring {
            ring.borrow_mut().submit();
        }
    }

    fn reap(&self, wait: bool, finished: &mut Vec<Finished>) {
        if wait {
            let descriptors = self.descriptors();
            let mut watched: Vec<_> =
                descriptors.iter().map(|it| PollFd::new(it, PollFlags::IN)).collect();
            // The caller looks again, whatever ends the wait.
            let _ = poll(&mut watched, Some(&Timespec { tv_sec: 1, tv_nsec: 0 }));
        }
        self.threads.reap(finished);
        let Some(ring) = &self.ring else { return };
        ring.borrow_mut().reap(|operation, result| match result {
            Some(result) if !result.as_ref().is_err_and(is_the_rings_failure) => {
                finished.push(Finished { token: operation.token, result });
            }
            // A thread does it again, and finds the end of the file or the error that cut it short.
            // SAFETY: its token has not been returned, so its memory is still lent.
            _ => unsafe { self.threads.start(operation) },
        });
    }

    fn descriptors(&self) -> Vec<BorrowedFd<'_>> {
        let ring = self.ring.as_ref().map(|ring| {
            // SAFETY: the ring keeps its descriptor open for as long as `self` is borrowed.
            unsafe { BorrowedFd::borrow_raw(ring.borrow().descriptor()) }
        });
        ring.into_iter().chain([self.threads.waker().as_fd()]).collect()
    }

    fn length(&self, area: Area) -> u64 {
        self.files.length(area)
    }

    fn device_size(&self) -> Option<u64> {
        self.files.device_size()
    }

    fn spare_bytes(&self) -> u64 {
        self.files.spare_bytes()
    }

    fn set_block_size(&self, bytes: usize) {
        self.files.set_block_size(bytes);
    }

    fn locate(&self, area: Area, offset: u64) -> (String, u64) {
        self.files.locate(area, offset)
    }
}
