//! Holds one target's commands until they end, however often its connection is replaced.

use std::collections::VecDeque;
use std::io;
use std::os::fd::BorrowedFd;
use std::time::Instant;

use vhost_nvme_spec::Status;
use vhost_nvme_transport::{Connection, Error, Op, Outcome, Slots, Tag, TargetResponse, Tcmd};

use crate::Dialed;
use crate::ledger::{FlushPoint, Ledger};
use crate::retry::pause_before_retry;
use crate::watchdog::Watchdog;

/// A command that has been submitted and has not ended.
#[derive(Debug)]
struct Entry {
    /// The submitter's name for the command.
    owner: Tag,
    tcmd: Tcmd,
    /// What the command covers, if it is a flush.
    submitted_at: FlushPoint,
    /// Whether it has been given to the present connection, and awaits an answer.
    sent: bool,
    /// How often it has been sent again after a failure.
    retries: u8,
    /// How many of its connections have been given up because a command was overdue.
    timeouts: u8,
}

/// An entry that has failed, and waits to be sent again.
#[derive(Debug)]
struct Delayed {
    tag: Tag,
    until: Instant,
}

/// A tCMD that has ended.
#[derive(Clone, Copy, Debug)]
pub struct FinishedTcmd {
    /// The tag with which it was submitted.
    pub owner: Tag,
    /// The command as it was submitted.
    pub tcmd: Tcmd,
    /// Its final response, after any retries.
    pub response: TargetResponse,
}

/// Sends tCMDs to one target. It holds them while there is no connection, and sends those that
/// were unanswered again on the next. It retries those that fail, if the target allows that.
pub struct Link {
    connection: Option<Box<dyn Connection>>,
    entries: Slots<Entry>,
    /// The entries that the connection has not been given.
    waiting: VecDeque<Tag>,
    /// The entries that are pausing before a retry.
    delayed: Vec<Delayed>,
    /// The commands that have ended, until [`Link::next_finished`] returns them.
    done: VecDeque<FinishedTcmd>,
    /// The time at the last [`Link::tick`].
    now: Option<Instant>,
    watchdog: Watchdog,
    ledger: Ledger,
    /// Whether the connection is given nothing more, so that it can be let go of once idle.
    retiring: bool,
    /// Whether commands were waiting when the last connection was made and it has ended none, or a
    /// command has timed out on more than one connection.
    stalled: bool,
}

impl Link {
    /// Makes a link that holds up to `capacity` commands at once. The caller must not submit more.
    pub fn new(capacity: Tag) -> Self {
        Self {
            connection: None,
            entries: Slots::new(capacity),
            waiting: VecDeque::with_capacity(capacity.into()),
            delayed: Vec::with_capacity(capacity.into()),
            done: VecDeque::with_capacity(capacity.into()),
            now: None,
            watchdog: Watchdog::default(),
            ledger: Ledger::default(),
            retiring: false,
            stalled: false,
        }
    }

    /// Makes a link to the same target for another thread. A flush on either covers what has
    /// completed on both, so both must stay in this one's cache epoch.
    #[must_use]
    pub fn beside(&self, capacity: Tag) -> Self {
        Self { ledger: self.ledger.clone(), ..Self::new(capacity) }
    }

    /// Whether `dialed` is in the same cache epoch as the last connection.
    pub fn continues_with(&self, dialed: &Dialed) -> bool {
        self.ledger.is_in_epoch(dialed.cache_epoch)
    }

    /// The descriptor to wait on, while there is a connection.
    pub fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        self.connection.as_ref().map(|connection| connection.as_fd())
    }

    /// The connection's [`Connection::deadline`], or the time of the next retry if that is sooner.
    pub fn deadline(&mut self) -> Option<Instant> {
        let connection = self.connection.as_mut()?.deadline();
        self.delayed.iter().map(|delayed| delayed.until).chain(connection).min()
    }

    /// Sets the link's clock, and queues the retries that are due. Call it before
    /// [`Link::receive`]. A link that is never given the time retries without a pause.
    pub fn tick(&mut self, now: Instant) {
        self.now = Some(now);
        let due = self.delayed.extract_if(.., |delayed| delayed.until <= now);
        self.waiting.extend(due.map(|delayed| delayed.tag));
    }

    /// Fails if a command has gone unanswered for so long that the connection should be replaced.
    /// Call it about once a second.
    pub fn check_progress(&mut self, now: Instant) -> Result<(), Error> {
        let Some(connection) = &self.connection else { return Ok(()) };
        let timeouts = self.entries.iter().map(|(_, entry)| entry.timeouts).max().unwrap_or(0);
        let Some(limit) = self.watchdog.check(connection.oldest_command(), timeouts, now) else {
            return Ok(());
        };
        // A command that times out again marks the link as stalled, even if others have ended.
        // Otherwise each reconnection would count as progress, and the command would never fail.
        self.stalled |= timeouts > 0;
        for entry in self.entries.values_mut().filter(|entry| entry.sent) {
            entry.timeouts = entry.timeouts.saturating_add(1);
        }
        let message = format!("a command had no answer for {} s", limit.as_secs());
        Err(io::Error::new(io::ErrorKind::TimedOut, message).into())
    }

    /// How many commands it holds that have not ended.
    pub fn outstanding(&self) -> usize {
        self.entries.len()
    }

    /// Whether it holds a command for whose owner `chosen` returns true.
    pub fn holds_any(&self, chosen: impl Fn(Tag) -> bool) -> bool {
        self.entries.iter().any(|(_, entry)| chosen(entry.owner))
    }

    /// How many packets the connection has sent more than once.
    pub fn retransmissions(&self) -> u64 {
        self.connection.as_ref().map_or(0, |connection| connection.retransmissions())
    }

    /// Whether a flush would have anything to do, or a loss to report.
    pub fn needs_flush(&self) -> bool {
        self.ledger.needs_flush()
    }

    /// The cache epoch in which the target acknowledged changes that no flush has covered.
    pub fn unflushed(&self) -> Option<u128> {
        self.ledger.unflushed()
    }

    /// Takes on the unflushed changes that another process made for the same guest. `unflushed` is
    /// what that process's [`Link::unflushed`] last returned.
    pub fn inherit(&mut self, unflushed: u128) {
        self.ledger.inherit(unflushed);
    }

    /// Whether the target dropped writes that it had acknowledged. Reads and flushes then fail,
    /// since either would pass stale blocks off as current.
    pub fn lost_writes(&self) -> bool {
        self.ledger.lost_writes()
    }

    /// Stops tracking the unflushed writes so far, for when the guest no longer relies on them, as
    /// after a reboot. If some were lost, reads and flushes work again.
    pub fn forget_writes(&mut self) {
        self.ledger.forget_writes();
    }

    /// Makes the next flush go to the target, even if nothing has been written.
    pub fn require_flush(&mut self) {
        self.ledger.require_flush();
    }

    /// Queues `tcmd`. It comes back from [`Link::next_finished`] with `owner`.
    pub fn submit(&mut self, owner: Tag, tcmd: Tcmd) {
        let submitted_at = self.ledger.flush_point();
        let entry = Entry { owner, tcmd, submitted_at, sent: false, retries: 0, timeouts: 0 };
        self.waiting.push_back(self.entries.insert(entry));
    }

    /// Returns the next command that has ended, if there is one.
    pub fn next_finished(&mut self) -> Option<FinishedTcmd> {
        self.done.pop_front()
    }

    /// Like [`Link::next_finished`], but returns only the owner, the command and its outcome. It
    /// leaves out whether the target would allow a retry.
    pub fn next_done(&mut self) -> Option<(Tag, Tcmd, Outcome)> {
        self.next_finished().map(|it| (it.owner, it.tcmd, it.response.outcome))
    }

    /// Starts to use a new connection.
    pub fn connect(&mut self, dialed: Dialed) {
        self.ledger.enter_epoch(dialed.cache_epoch);
        self.connection = Some(dialed.connection);
        self.retiring = false;
        self.stalled = !self.entries.is_empty();
        self.watchdog.reset();
    }

    /// Whether reconnecting has not helped the commands that were waiting.
    pub fn is_stalled(&self) -> bool {
        self.stalled
    }

    /// Gives the connection no more commands.
    pub fn retire(&mut self) {
        self.retiring = true;
    }

    /// Whether a retiring connection has answered all that it was given.
    pub fn is_retired(&self) -> bool {
        let unsent = self.waiting.len() + self.delayed.len();
        self.retiring && self.connection.is_some() && unsent == self.entries.len()
    }

    /// Drops the connection. The commands that it had not answered wait for the next one. Returns
    /// whether any of those changes blocks, and so may still do that at the target.
    pub fn disconnect(&mut self) -> bool {
        self.connection = None;
        self.waiting.clear();
        self.delayed.clear();
        self.waiting.extend(self.entries.iter().map(|(tag, _)| tag));
        let mut writes_in_doubt = false;
        for &tag in &self.waiting {
            let Entry { sent, tcmd, .. } = &mut self.entries[tag];
            writes_in_doubt |=
                std::mem::take(sent) && !matches!(tcmd.op, Op::Read { .. } | Op::Flush);
        }
        writes_in_doubt
    }

    /// Fails the commands that wait for a connection.
    pub fn give_up(&mut self) {
        self.give_up_on(|_| true);
    }

    /// Like [`Link::give_up`], but only for the commands for whose owner `chosen` returns true.
    pub fn give_up_on(&mut self, chosen: impl Fn(Tag) -> bool) {
        self.waiting.retain(|&tag| {
            let Entry { owner, tcmd, .. } = self.entries[tag];
            if chosen(owner) {
                self.entries.remove(tag);
                let response = Status::HOST_PATH_ERROR.into();
                self.done.push_back(FinishedTcmd { owner, tcmd, response });
            }
            !chosen(owner)
        });
    }

    /// Drops the connection of an idle link for good, and returns [`Link::unflushed`] for whoever
    /// writes next.
    pub fn hand_over(&mut self) -> Option<u128> {
        let unflushed = self.unflushed();
        self.disconnect();
        self.ledger = Ledger::default();
        unflushed
    }

    /// Sends what it can. Returns whether more waits for the descriptor to be writable.
    pub fn transmit(&mut self, memory: &[u8]) -> Result<bool, Error> {
        let Some(connection) = &mut self.connection else { return Ok(false) };
        while connection.has_room()
            && !self.retiring
            && let Some(tag) = self.waiting.pop_front()
        {
            connection.submit(tag, &self.entries[tag].tcmd);
            self.entries[tag].sent = true;
        }
        connection.transmit(memory)
    }

    /// Handles the responses that have arrived. The data of reads goes into `memory`.
    pub fn receive(&mut self, memory: &mut [u8]) -> Result<(), Error> {
        let Some(mut connection) = self.connection.take() else { return Ok(()) };
        let received = connection
            .receive_responses(memory, &mut |tag, response| self.handle_response(tag, response));
        self.connection = Some(connection);
        received
    }

    /// Ends a command that the target has answered, or schedules its retry.
    fn handle_response(&mut self, tag: Tag, response: TargetResponse) {
        let entry = &mut self.entries[tag];
        if let Some(pause) = pause_before_retry(response, entry.retries) {
            entry.sent = false;
            entry.retries += 1;
            self.retiring |= response.outcome.status.is_path_error();
            match self.now {
                Some(now) if !pause.is_zero() => {
                    self.delayed.push(Delayed { tag, until: now + pause });
                }
                _ => self.waiting.push_back(tag),
            }
            return;
        }
        self.stalled = false;
        let entry = self.entries.remove(tag).expect("a connection ends each command once");
        let response = self.ledger.record_completion(entry.tcmd.op, entry.submitted_at, response);
        self.done.push_back(FinishedTcmd { owner: entry.owner, tcmd: entry.tcmd, response });
    }
}

#[cfg(test)]
mod tests {
    use std::os::fd::AsFd;
    use std::time::Duration;

    use vhost_nvme_sys::poller::Waker;
    use vhost_nvme_transport::Span;

    use super::*;
    use crate::retry::MAX_RETRIES;

    /// Takes two commands at a time, and answers them with its status when asked to receive.
    struct FakeConnection {
        tags: Vec<Tag>,
        waker: Waker,
        status: Status,
    }

    impl AsFd for FakeConnection {
        fn as_fd(&self) -> BorrowedFd<'_> {
            self.waker.as_fd()
        }
    }

    impl Connection for FakeConnection {
        fn has_room(&self) -> bool {
            self.tags.len() < 2
        }

        fn submit(&mut self, tag: Tag, _: &Tcmd) {
            self.tags.push(tag);
        }

        fn transmit(&mut self, _: &[u8]) -> Result<bool, Error> {
            Ok(false)
        }

        fn receive(
            &mut self,
            _: &mut [u8],
            done: &mut dyn FnMut(Tag, Outcome),
        ) -> Result<(), Error> {
            self.tags.drain(..).for_each(|tag| done(tag, self.status.into()));
            Ok(())
        }

        fn receive_responses(
            &mut self,
            memory: &mut [u8],
            done: &mut dyn FnMut(Tag, TargetResponse),
        ) -> Result<(), Error> {
            let may_retry = self.status == Status::NAMESPACE_NOT_READY;
            self.receive(memory, &mut |tag, outcome| {
                done(tag, TargetResponse { outcome, may_retry })
            })
        }

        fn oldest_command(&self) -> Option<u64> {
            self.tags.first().map(|&tag| tag.into())
        }
    }

    fn reconnect(link: &mut Link, cache_epoch: u128) {
        reconnect_to(link, cache_epoch, Status::SUCCESS);
    }

    fn reconnect_to(link: &mut Link, cache_epoch: u128, status: Status) {
        link.disconnect();
        let connection =
            Box::new(FakeConnection { tags: Vec::new(), waker: Waker::new().unwrap(), status });
        link.connect(Dialed { connection, cache_epoch });
    }

    fn connected() -> Link {
        let mut link = Link::new(8);
        reconnect(&mut link, 1);
        link
    }

    fn tcmd(op: Op) -> Tcmd {
        Tcmd { op, blocks: 1, ..Tcmd::FLUSH }
    }

    fn write(fua: bool) -> Tcmd {
        tcmd(Op::Write { data: Span::default(), protected: true, fua })
    }

    fn exchange(link: &mut Link) -> Vec<(Tag, Status)> {
        link.transmit(&[]).unwrap();
        link.receive(&mut []).unwrap();
        std::iter::from_fn(|| link.next_done()).map(|(tag, _, end)| (tag, end.status)).collect()
    }

    fn run(link: &mut Link, tcmd: Tcmd) -> Status {
        link.submit(0, tcmd);
        exchange(link)[0].1
    }

    #[test]
    fn unanswered_commands_end_once_on_the_next_connection() {
        let mut link = connected();
        (10..13).for_each(|owner| link.submit(owner, write(false)));
        link.transmit(&[]).unwrap();
        link.disconnect();
        assert_eq!(exchange(&mut link), []);
        reconnect(&mut link, 1);
        assert_eq!(exchange(&mut link), [(10, Status::SUCCESS), (11, Status::SUCCESS)]);
        assert_eq!(exchange(&mut link), [(12, Status::SUCCESS)]);
        assert_eq!(exchange(&mut link), []);
    }

    #[test]
    fn a_transient_error_is_retried_but_not_for_ever() {
        let mut link = Link::new(8);
        reconnect_to(&mut link, 1, Status::TRANSIENT_TRANSPORT_ERROR);
        link.submit(3, write(false));
        (0..MAX_RETRIES).for_each(|_| assert_eq!(exchange(&mut link), []));
        assert_eq!(exchange(&mut link), [(3, Status::TRANSIENT_TRANSPORT_ERROR)]);
    }

    #[test]
    fn a_retry_waits_for_its_time_and_outlives_its_connection() {
        let (mut link, start) = (Link::new(8), Instant::now());
        reconnect_to(&mut link, 1, Status::NAMESPACE_NOT_READY);
        link.tick(start);
        link.submit(3, write(false));
        for _ in 0..3 {
            assert_eq!(exchange(&mut link), []);
        }
        assert_eq!(link.deadline(), Some(start + Duration::from_millis(1)));
        link.tick(start + Duration::from_millis(1));
        assert_eq!(exchange(&mut link), []);
        assert_eq!(link.deadline(), Some(start + Duration::from_millis(3)));
        link.retire();
        assert!(link.is_retired() && !link.disconnect(), "the target has answered it");
        reconnect(&mut link, 1);
        assert_eq!(exchange(&mut link), [(3, Status::SUCCESS)]);
        assert_eq!(link.deadline(), None);
    }

    #[test]
    fn a_command_that_no_connection_answers_counts_as_an_outage() {
        let (mut link, start) = (connected(), Instant::now());
        link.submit(3, write(false));
        let mut clock = (0..).map(|second| start + Duration::from_secs(second));
        for (seconds, is_stalled) in [(8, false), (16, true)] {
            link.transmit(&[]).unwrap();
            // As if other commands had ended.
            link.stalled = false;
            let waited = clock.position(|now| link.check_progress(now).is_err());
            assert_eq!((waited, link.is_stalled()), (Some(seconds), is_stalled));
            reconnect(&mut link, 1);
        }
    }

    #[test]
    fn a_path_error_retires_the_connection_with_no_write_unanswered() {
        let mut link = Link::new(8);
        reconnect_to(&mut link, 1, Status::ANA_INACCESSIBLE);
        link.submit(3, write(false));
        assert_eq!(exchange(&mut link), []);
        link.transmit(&[]).unwrap();
        assert!(link.is_retired() && !link.disconnect());
        reconnect(&mut link, 1);
        link.transmit(&[]).unwrap();
        assert!(link.disconnect(), "that write may yet land");
        link.give_up();
        assert_eq!(exchange(&mut link), [(3, Status::HOST_PATH_ERROR)]);
    }

    #[test]
    fn a_flush_covers_only_writes_that_ended_before_it() {
        let mut link = connected();
        assert!(link.needs_flush(), "an earlier process may have left writes");
        link.submit(0, write(false));
        link.submit(1, Tcmd::FLUSH);
        exchange(&mut link);
        assert!(link.needs_flush());
        run(&mut link, Tcmd::FLUSH);
        run(&mut link, write(true));
        assert!(!link.needs_flush());
    }

    #[test]
    fn a_flush_from_before_a_reboot_does_not_stand_in_for_the_next() {
        let mut link = connected();
        link.submit(0, Tcmd::FLUSH);
        link.forget_writes();
        exchange(&mut link);
        assert!(link.needs_flush());
        run(&mut link, Tcmd::FLUSH);
        assert!(!link.needs_flush());
    }

    #[test]
    fn lost_writes_fail_every_flush_and_read_until_forgotten() {
        let read = tcmd(Op::Read { data: Span::default(), protected: true });
        let mut link = connected();
        run(&mut link, write(false));
        reconnect(&mut link, 2);
        assert_eq!(run(&mut link, Tcmd::FLUSH), Status::WRITE_FAULT);
        reconnect(&mut link, 2);
        assert_eq!(run(&mut link, Tcmd::FLUSH), Status::WRITE_FAULT);
        assert_eq!(run(&mut link, read), Status::UNRECOVERED_READ_ERROR);
        link.forget_writes();
        assert_eq!(run(&mut link, read), Status::SUCCESS);
        assert_eq!(run(&mut link, Tcmd::FLUSH), Status::SUCCESS);
    }

    #[test]
    fn the_next_writer_answers_for_unflushed_writes() {
        for (cache_epoch, status) in [(1, Status::SUCCESS), (2, Status::WRITE_FAULT)] {
            let (mut first, mut next) = (connected(), Link::new(8));
            run(&mut first, write(false));
            next.inherit(first.hand_over().unwrap());
            reconnect(&mut next, cache_epoch);
            assert_eq!(run(&mut next, Tcmd::FLUSH), status);
            assert_eq!(next.hand_over(), (cache_epoch == 2).then_some(1));
        }
    }

    #[test]
    fn links_side_by_side_answer_for_each_others_writes() {
        let mut first = connected();
        run(&mut first, Tcmd::FLUSH);
        let mut second = first.beside(8);
        reconnect(&mut second, 1);
        run(&mut second, write(false));
        assert!(first.needs_flush());
        run(&mut first, Tcmd::FLUSH);
        assert!(!second.needs_flush());
        run(&mut second, write(false));
        reconnect(&mut first, 2);
        assert!(first.lost_writes());
    }

    #[test]
    fn a_restart_that_lost_nothing_fails_nothing() {
        let mut link = connected();
        run(&mut link, write(false));
        reconnect(&mut link, 1);
        assert_eq!(run(&mut link, Tcmd::FLUSH), Status::SUCCESS);
        reconnect(&mut link, 2);
        assert_eq!(run(&mut link, Tcmd::FLUSH), Status::SUCCESS);
    }
}
