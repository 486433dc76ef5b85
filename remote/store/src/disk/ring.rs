//! An io_uring that can only read and write.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::{Mutex, PoisonError};

use io_uring::register::Restriction;
use io_uring::{IoUring, opcode, types};

use super::{Kind, Operation};

const SUBMISSIONS: u32 = 256;
/// No more operations than this are in flight, so the completion queue never overflows.
const COMPLETIONS: u32 = 1024;

/// One call takes in reads of about this much, so that their answers leave while the disk works on the rest.
const REAP_BYTES: usize = 128 << 10;

/// The rings that were made before the process gave up the right to make any.
static RESERVED: Mutex<Vec<IoUring>> = Mutex::new(Vec::new());

/// Makes rings for `count` stores that will be opened under seccomp.
///
/// A ring's operations bypass the filter, so the filter must refuse `io_uring_setup` and
/// `io_uring_register`. These rings are restricted for good to reads and writes. Where the kernel
/// gives none, the stores use threads.
pub fn reserve_rings(count: usize) {
    let rings = (0..count).filter_map(|_| restricted_ring().ok());
    RESERVED.lock().unwrap_or_else(PoisonError::into_inner).extend(rings);
}

fn restricted_ring() -> io::Result<IoUring> {
    let mut builder = IoUring::builder();
    builder.setup_r_disabled().setup_cqsize(COMPLETIONS).dontfork();
    // From Linux 5.19, a completion need not interrupt a thread that is running.
    let ring = builder.clone().setup_coop_taskrun().build(SUBMISSIONS);
    let ring = ring.or_else(|_| builder.build(SUBMISSIONS))?;
    let mut allowed = [opcode::Read::CODE, opcode::Write::CODE].map(Restriction::sqe_op);
    ring.submitter().register_restrictions(&mut allowed)?;
    ring.submitter().register_enable_rings()?;
    Ok(ring)
}

/// An operation, and where in which file it starts.
pub(super) struct Located {
    pub operation: Operation,
    pub file: RawFd,
    pub offset: u64,
}

pub(super) struct Ring {
    /// Absent only while this is dropped.
    ring: Option<IoUring>,
    was_reserved: bool,
    /// What the kernel has, by the number that it returns.
    in_flight: Vec<Option<Operation>>,
    unused: Vec<usize>,
    /// What the kernel has no room for yet.
    waiting: VecDeque<Located>,
}

impl Ring {
    pub fn new() -> io::Result<Self> {
        let reserved = RESERVED.lock().unwrap_or_else(PoisonError::into_inner).pop();
        Ok(Self {
            was_reserved: reserved.is_some(),
            ring: Some(reserved.map_or_else(restricted_ring, Ok)?),
            in_flight: vec![None; COMPLETIONS as usize],
            unused: (0..COMPLETIONS as usize).rev().collect(),
            waiting: VecDeque::new(),
        })
    }

    pub fn descriptor(&self) -> RawFd {
        self.ring.as_ref().map_or(-1, AsRawFd::as_raw_fd)
    }

    /// Queues a read or a write.
    ///
    /// # Safety
    ///
    /// As for [`super::Disk::start`], and the file stays open for as long as this ring.
    pub unsafe fn start(&mut self, located: Located) {
        self.waiting.push_back(located);
    }

    /// Gives the kernel what it has room for.
    pub fn submit(&mut self) {
        let Some(ring) = &mut self.ring else { return };
        loop {
            let mut queue = ring.submission();
            while !queue.is_full()
                && let Some(&number) = self.unused.last()
                && let Some(Located { operation, file, offset }) = self.waiting.pop_front()
            {
                let (file, memory) = (types::Fd(file), operation.memory.as_ptr());
                let length = operation.length() as u32;
                let entry = match operation.kind {
                    Kind::Read => opcode::Read::new(file, memory, length).offset(offset).build(),
                    _ => opcode::Write::new(file, memory, length).offset(offset).build(),
                };
                // SAFETY: the caller of `start` keeps the memory and the file until this is reaped.
                unsafe { queue.push(&entry.user_data(number as u64)) }.expect("it is not full");
                self.in_flight[number] = Some(operation);
                self.unused.pop();
            }
            if queue.is_empty() {
                return;
            }
            drop(queue);
            // The kernel refuses only while it is short of memory. The next call tries again.
            if !ring.submit().is_ok_and(|count| count > 0) {
                return;
            }
        }
    }

    /// Calls `finish` with operations that have ended, and the bytes that each moved.
    pub fn reap(&mut self, mut finish: impl FnMut(Operation, io::Result<usize>)) {
        let Some(ring) = &mut self.ring else { return };
        let mut bytes = 0;
        for completion in ring.completion() {
            let number = completion.user_data() as usize;
            let operation = self.in_flight[number].take().expect("each completes once");
            self.unused.push(number);
            bytes += if operation.kind == Kind::Read { operation.length() } else { 0 };
            let result = usize::try_from(completion.result());
            finish(
                operation,
                result.map_err(|_| io::Error::from_raw_os_error(-completion.result())),
            );
            if bytes >= REAP_BYTES {
                break;
            }
        }
    }
}

impl Drop for Ring {
    /// The next store in this process can have no other ring.
    fn drop(&mut self) {
        if self.was_reserved && self.unused.len() == self.in_flight.len() {
            RESERVED.lock().unwrap_or_else(PoisonError::into_inner).extend(self.ring.take());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ring_refuses_all_but_reads_and_writes() {
        let mut ring = match restricted_ring() {
            Ok(ring) => ring,
            // Where no ring can be had, none bypasses a filter.
            Err(_) => return assert!(Ring::new().is_err()),
        };
        for entry in [opcode::Nop::new().build(), opcode::Socket::new(2, 1, 0).build()] {
            // SAFETY: neither entry refers to memory.
            unsafe { ring.submission().push(&entry) }.unwrap();
            ring.submit_and_wait(1).unwrap();
            assert!(ring.completion().next().unwrap().result() < 0);
        }
    }
}
