//! The admin commands that create and delete I/O queues (sections 5.3 to 5.6).

use vhost_nvme_spec::admin::CreateQueueDword;
use vhost_nvme_spec::registers::{CQES, Cc, SQES};
use vhost_nvme_spec::{Command, Status};

use super::queues::{CompletionQueue, Doorbell, Ring, SubmissionQueue};
use super::state::Live;
use super::{MAX_QUEUE_ENTRIES, PAGE, QUEUES};
use crate::guest_memory::GuestMemory;

/// The I/O queue identifier in the low half of `dword`, if it is in range and `is_suitable`.
fn io_queue(dword: u32, is_suitable: impl Fn(usize) -> bool) -> Result<usize, Status> {
    let qid = usize::from(dword as u16);
    if (1..QUEUES).contains(&qid) && is_suitable(qid) {
        Ok(qid)
    } else {
        Err(Status::INVALID_QUEUE_ID)
    }
}

/// Checks what the two commands that create a queue have in common. `has_entry_size` says whether
/// the guest has configured the only entry size that is supported.
fn new_ring(command: &Command, has_entry_size: bool) -> Result<Ring, Status> {
    let entries = (command.cdw10 >> 16) + 1;
    let base = command.dptr[0];
    if !(2..=MAX_QUEUE_ENTRIES).contains(&entries) || !has_entry_size {
        Err(Status::INVALID_QUEUE_SIZE)
    } else if !CreateQueueDword::from(command.cdw11).contiguous() {
        Err(Status::INVALID_FIELD)
    } else if !base.is_multiple_of(PAGE) {
        Err(Status::PRP_OFFSET_INVALID)
    } else {
        Ok(Ring::new(base, entries as u16))
    }
}

/// Create I/O Completion Queue. Returns the new queue's doorbell.
pub(super) fn create_cq(
    command: &Command,
    live: &mut Live,
    memory: &GuestMemory,
) -> Result<Doorbell, Status> {
    let qid = io_queue(command.cdw10, |qid| !live.cqs[qid].ring.exists())?;
    let ring = new_ring(command, Cc::from(live.cc).iocqes() == CQES)?;
    let dword = CreateQueueDword::from(command.cdw11);
    let vector = dword.interrupts().then_some(dword.peer());
    if vector.is_some_and(|vector| usize::from(vector) >= QUEUES) {
        return Err(Status::INVALID_INTERRUPT_VECTOR);
    }
    let cq = CompletionQueue::new(ring, vector);
    cq.check(memory).map_err(|_| Status::INVALID_FIELD)?;
    Ok(live.add_cq(qid, cq))
}

/// Create I/O Submission Queue. Returns the new queue's doorbell.
pub(super) fn create_sq(
    command: &Command,
    live: &mut Live,
    memory: &GuestMemory,
) -> Result<Doorbell, Status> {
    let qid = io_queue(command.cdw10, |qid| !live.sqs[qid].ring.exists())?;
    let cqid = io_queue(command.cdw11 >> 16, |_| true)?;
    if !live.cqs[cqid].ring.exists() {
        return Err(Status::COMPLETION_QUEUE_INVALID);
    }
    let ring = new_ring(command, Cc::from(live.cc).iosqes() == SQES)?;
    let sq = SubmissionQueue::new(ring, cqid as u16);
    sq.check(memory).map_err(|_| Status::INVALID_FIELD)?;
    Ok(live.add_sq(qid, sq))
}

/// The queue that a Delete I/O Submission Queue names. The controller deletes it, since it must
/// first abort the queue's commands.
pub(super) fn sq_to_delete(command: &Command, live: &Live) -> Result<usize, Status> {
    io_queue(command.cdw10, |qid| live.sqs[qid].ring.exists())
}

/// Delete I/O Completion Queue.
pub(super) fn delete_cq(command: &Command, live: &mut Live) -> Result<(), Status> {
    let qid = io_queue(command.cdw10, |qid| live.cqs[qid].ring.exists())?;
    if live.sqs.iter().any(|sq| sq.posts_to(qid)) {
        return Err(Status::INVALID_QUEUE_DELETION);
    }
    live.cqs[qid] = CompletionQueue::default();
    Ok(())
}
