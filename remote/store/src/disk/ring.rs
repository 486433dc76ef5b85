//! An io_uring that can only read and write.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::{Mutex, PoisonError};

use io_uring::register::Restriction;
use io_uring::{IoUring, opcode, squeue, types};

use super::{Kind, Operation};

const SUBMISSIONS: u32 = 256;
/// No more operations than this are in flight, so the completion queue never overflows.
const COMPLETIONS: u32 = 1024;

/// One call of [`Ring::reap`] stops after reads of about this many bytes, so that their answers go
/// out while the disk works on the rest.
const REAP_BYTES: usize = 128 << 10;

/// Adjacent writes are joined into one of up to this many bytes, since much of a file system's cost
/// is for each write and not for each byte.
const JOINED_BYTES: usize = 128 << 10;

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
    let mut allowed =
        [opcode::Read::CODE, opcode::Write::CODE, opcode::Writev::CODE].map(Restriction::sqe_op);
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

/// Laid out as the kernel's `iovec`.
#[derive(Clone, Copy)]
#[repr(C)]
struct Vector {
    memory: *mut u8,
    length: usize,
}

/// What one entry of the ring does: one operation, or several writes that lie end to end.
#[derive(Clone, Default)]
struct Submission {
    operations: Vec<Operation>,
    vectors: Vec<Vector>,
}

impl Submission {
    /// Takes operations from the front of `waiting`, and returns the entry for them.
    fn fill(&mut self, waiting: &mut VecDeque<Located>) -> Option<squeue::Entry> {
        let Located { operation, file, offset } = waiting.pop_front()?;
        let kind = operation.kind;
        let memory = operation.memory.as_ptr();
        let mut length = operation.length();
        self.operations.push(operation);
        while let Some(next) = waiting.pop_front_if(|next| {
            [kind, next.operation.kind] == [Kind::Write; 2]
                && (next.file, next.offset) == (file, offset + length as u64)
                && length + next.operation.length() <= JOINED_BYTES
        }) {
            length += next.operation.length();
            self.operations.push(next.operation);
        }
        let file = types::Fd(file);
        Some(match (kind, self.operations.len()) {
            (Kind::Read, _) => {
                opcode::Read::new(file, memory, length as u32).offset(offset).build()
            }
            (_, 1) => opcode::Write::new(file, memory, length as u32).offset(offset).build(),
            (_, count) => {
                let vector =
                    |it: &Operation| Vector { memory: it.memory.as_ptr(), length: it.length() };
                self.vectors.clear();
                self.vectors.extend(self.operations.iter().map(vector));
                opcode::Writev::new(file, self.vectors.as_ptr().cast(), count as u32)
                    .offset(offset)
                    .build()
            }
        })
    }
}

/// An io_uring, with the operations that it is doing and those that wait for it.
pub(super) struct Ring {
    /// Absent only while this is dropped.
    ring: Option<IoUring>,
    was_reserved: bool,
    /// The submissions that the kernel has, by the number that it returns with their completions.
    in_flight: Vec<Submission>,
    /// The numbers that are free for new submissions.
    unused: Vec<usize>,
    /// The operations that the kernel has no room for yet.
    waiting: VecDeque<Located>,
}

impl Ring {
    pub fn new() -> io::Result<Self> {
        let reserved = RESERVED.lock().unwrap_or_else(PoisonError::into_inner).pop();
        Ok(Self {
            was_reserved: reserved.is_some(),
            ring: Some(reserved.map_or_else(restricted_ring, Ok)?),
            in_flight: vec![Submission::default(); COMPLETIONS as usize],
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
                && let Some(entry) = self.in_flight[number].fill(&mut self.waiting)
            {
                // SAFETY: the caller of `start` keeps the memory and the file until this is reaped,
                // and the vectors do not change until then.
                unsafe { queue.push(&entry.user_data(number as u64)) }.expect("it is not full");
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

    /// Calls `finish` with each operation that has ended, and its result. The result is `None` if
    /// the operation is not known to have succeeded or failed, and must be done again.
    pub fn reap(&mut self, mut finish: impl FnMut(Operation, Option<io::Result<()>>)) {
        let Some(ring) = &mut self.ring else { return };
        let mut bytes_read = 0;
        for completion in ring.completion() {
            let number = completion.user_data() as usize;
            let result = completion.result();
            let operations = &mut self.in_flight[number].operations;
            let length: usize = operations.iter().map(Operation::length).sum();
            let is_alone = operations.len() == 1;
            for operation in operations.drain(..) {
                bytes_read += if operation.kind == Kind::Read { length } else { 0 };
                let outcome = match usize::try_from(result) {
                    Ok(count) => (count == length).then_some(Ok(())),
                    Err(_) => is_alone.then(|| Err(io::Error::from_raw_os_error(-result))),
                };
                finish(operation, outcome);
            }
            self.unused.push(number);
            if bytes_read >= REAP_BYTES {
                break;
            }
        }
    }
}

impl Drop for Ring {
    /// Returns a reserved ring to the pool, since the next store in this process could not make
    /// another.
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
