//! [`VolumeEngine`], through which the front ends and the event loop use this crate.

use std::time::Instant;

use uuid::Uuid;
use vhost_nvme_crypto::xts::Xts;
use vhost_nvme_initiator::Link;
use vhost_nvme_spec::Status;
use vhost_nvme_spec::nvm::DsmRange;
use vhost_nvme_transport::Tag;

use crate::dispatcher::Dispatcher;
use crate::format::Formats;
use crate::format_state::{FormatState, FormatStep};
use crate::icmd::Waiter;
use crate::namespace::Namespace;
use crate::namespace_table::NamespaceTable;
use crate::tasks::TaskQueue;
use crate::{
    Change, ConnectionTable, Extent, Fault, FormatRecord, GuestFormat, GuestLba, InnerPi, Nsid,
    Opened, Opening, Refusal, TargetSet, Task, TaskReply, Volume,
};

/// How much data a front end starts before it lets that be sent. Less takes more packets and system
/// calls. More keeps the targets waiting longer while it is sealed.
const BATCH_BYTES: u64 = 1 << 20;

/// One device's open volumes, and the commands in flight on them. It belongs to one thread.
///
/// A front end starts a command with [`read`](Self::read), [`write`](Self::write) and the like,
/// which return its tag. The event loop has the [links](Self::link_and_memory) transmit and
/// receive, and then calls [`reap`](Self::reap). The front end learns from
/// [`next_done`](Self::next_done) that the command is done, and ends it with
/// [`collect`](Self::collect).
pub struct VolumeEngine {
    dispatcher: Dispatcher,
    formats: Formats,
    tasks: TaskQueue,
    /// The bytes that the guest's commands since [`VolumeEngine::begin_batch`] read or write.
    batch_bytes: u64,
}

/// What the event loop calls.
impl VolumeEngine {
    /// Makes an engine with no volumes and no targets.
    pub fn new(now: Instant) -> Self {
        Self::with(Dispatcher::new(NamespaceTable::default(), ConnectionTable::default(), now))
    }

    fn with(dispatcher: Dispatcher) -> Self {
        Self {
            dispatcher,
            formats: Formats::default(),
            tasks: TaskQueue::default(),
            batch_bytes: 0,
        }
    }

    /// The connection table.
    pub fn connections(&self) -> &ConnectionTable {
        self.dispatcher.connections()
    }

    /// The connection table, to be changed.
    pub fn connections_mut(&mut self) -> &mut ConnectionTable {
        self.dispatcher.connections_mut()
    }

    /// A target's link, with the buffer memory that it transmits from and receives into.
    pub fn link_and_memory(&mut self, target: usize) -> (&mut Link, &mut [u8]) {
        self.dispatcher.link_and_memory(target)
    }

    /// Takes in the tCMDs that a target's link has finished.
    pub fn reap(&mut self, target: usize) {
        self.dispatcher.reap(target);
    }

    /// Takes the time, and releases the commands that a limit has held back until then.
    pub fn tick(&mut self, now: Instant) {
        self.dispatcher.tick(now);
    }

    /// The time at the last [`VolumeEngine::tick`].
    pub fn now(&self) -> Instant {
        self.dispatcher.now()
    }

    /// When [`VolumeEngine::tick`] next has something to do.
    pub fn deadline(&self) -> Option<Instant> {
        self.dispatcher.icmds().next_due()
    }

    /// Whether no command is in flight.
    pub fn is_idle(&self) -> bool {
        self.dispatcher.icmds().is_empty()
    }

    /// Starts a flush of every volume, whose outcome nobody is told. It has ended once the engine
    /// is idle. This does nothing if there is no room for a command, but an idle engine has room.
    pub fn flush_all(&mut self) {
        if !self.dispatcher.icmds().is_full() {
            self.dispatcher.flush(None, Waiter::Nobody);
        }
    }

    /// Whether nothing but plain I/O is going on, so that another thread could serve the same
    /// volumes from a [copy](VolumeEngine::copy_for_member).
    pub fn is_steady(&self) -> bool {
        self.dispatcher.namespaces().iter().all(Namespace::is_steady)
            && !self.has_tasks()
            && self.connections().are_all_usable()
    }

    /// An engine with the same volumes and targets, for a member of a crew. It has no commands, and
    /// no connections yet.
    pub fn copy_for_member(&self) -> Self {
        let namespaces = self.dispatcher.namespaces().copy_for_member(self.now());
        Self::with(Dispatcher::new(namespaces, self.connections().copy_for_member(), self.now()))
    }
}

/// The guest's commands.
impl VolumeEngine {
    /// Starts to count towards [`VolumeEngine::has_full_batch`] afresh.
    pub fn begin_batch(&mut self) {
        self.batch_bytes = 0;
    }

    /// Whether the front end should take no more commands in this poll.
    pub fn has_full_batch(&self) -> bool {
        self.batch_bytes >= BATCH_BYTES
    }

    /// Checks whether a guest's command may start on a namespace now. Only if it may can the caller
    /// rely on the volume's format, which is otherwise perhaps about to change.
    pub fn admit(&self, nsid: Nsid) -> Result<(), Refusal> {
        self.dispatcher.admit_any(nsid)?;
        if self.namespace(nsid).admits_guest(self.now()) { Ok(()) } else { Err(Refusal::Busy) }
    }

    /// The same, for a command that changes blocks.
    fn admit_write(&self, nsid: Nsid) -> Result<(), Refusal> {
        if self.volume(nsid).read_only {
            return Err(Status::WRITE_PROTECTED.into());
        }
        self.admit(nsid)
    }

    /// Starts a read of any length. With `fua`, the writes that have ended are made durable too.
    pub fn read(&mut self, nsid: Nsid, extent: Extent, fua: bool) -> Result<Tag, Refusal> {
        self.admit(nsid)?;
        let tag = self.dispatcher.read(nsid, extent, fua, Waiter::FrontEnd)?;
        self.batch_bytes += self.dispatcher.icmds()[tag].bytes;
        Ok(tag)
    }

    /// Starts a write of at most [`MAX_TRANSFER`](crate::MAX_TRANSFER) bytes.
    ///
    /// `fill` supplies each block in turn, with its inner PI if the guest's format has metadata.
    /// If it fails, nothing is written.
    pub fn write(
        &mut self,
        nsid: Nsid,
        extent: Extent,
        fua: bool,
        fill: impl FnMut(GuestLba, &mut [u8]) -> Result<Option<InnerPi>, Fault>,
    ) -> Result<Tag, Refusal> {
        self.admit_write(nsid)?;
        let tag = self.dispatcher.write(nsid, extent, fua, Waiter::FrontEnd, fill)?;
        self.batch_bytes += self.dispatcher.icmds()[tag].bytes;
        Ok(tag)
    }

    /// Starts to zero at most 65,536 blocks.
    pub fn write_zeroes(&mut self, nsid: Nsid, extent: Extent, fua: bool) -> Result<Tag, Refusal> {
        self.admit_write(nsid)?;
        self.dispatcher.write_zeroes(nsid, extent, fua)
    }

    /// Starts to deallocate `ranges`, unless one of them lies outside the volume.
    /// With `durable`, a flush follows, since deallocation has no FUA.
    pub fn deallocate(
        &mut self,
        nsid: Nsid,
        ranges: &[DsmRange],
        durable: bool,
    ) -> Result<Tag, Refusal> {
        self.admit_write(nsid)?;
        for range in ranges {
            self.volume(nsid).extent(range.lba, range.blocks.into())?;
        }
        self.dispatcher.deallocate(nsid, ranges, durable)
    }

    /// Starts to flush one namespace or, with `None`, all of them.
    pub fn flush(&mut self, nsid: Option<Nsid>) -> Result<Tag, Refusal> {
        if self.dispatcher.icmds().is_full() || nsid.is_some_and(|nsid| self.is_held(nsid)) {
            return Err(Refusal::Busy);
        }
        Ok(self.dispatcher.flush(nsid, Waiter::FrontEnd))
    }

    /// The next command that waits for [`VolumeEngine::collect`].
    pub fn next_done(&mut self) -> Option<Tag> {
        self.dispatcher.next_done()
    }

    /// Ends a command that [`VolumeEngine::next_done`] returned, and returns its outcome.
    ///
    /// A read gives each block to `sink`, once the block has passed its checks. If the command has
    /// more to read, or a limit holds it back, this returns `None`, and `next_done` will return the
    /// command again.
    pub fn collect(
        &mut self,
        tag: Tag,
        sink: impl FnMut(GuestLba, Opened<'_>) -> Result<(), Fault>,
    ) -> Option<Result<(), Fault>> {
        self.dispatcher.collect(tag, sink)
    }

    /// Gives up on a command that has not ended. [`VolumeEngine::next_done`] will not return it.
    pub fn abandon(&mut self, tag: Tag) {
        self.dispatcher.abandon(tag);
    }
}

/// Finding, opening and changing volumes.
impl VolumeEngine {
    fn namespace(&self, nsid: Nsid) -> &Namespace {
        &self.dispatcher.namespaces()[nsid]
    }

    /// The volume behind a namespace.
    pub fn volume(&self, nsid: Nsid) -> &Volume {
        self.namespace(nsid).volume()
    }

    /// The namespace of the open volume with this UUID.
    pub fn find(&self, volume: Uuid) -> Option<Nsid> {
        self.dispatcher.namespaces().find(volume)
    }

    /// The namespaces of all open volumes, even those that the guest has detached.
    pub fn allocated(&self) -> impl Iterator<Item = Nsid> {
        self.dispatcher.namespaces().nsids()
    }

    /// The active namespaces, which are those that the guest can use.
    pub fn nsids(&self) -> impl Iterator<Item = Nsid> {
        self.allocated().filter(|&nsid| self.volume(nsid).active)
    }

    /// The namespace with this number, active or not. `None` says that the number is free.
    pub fn slot(&self, number: u32) -> Result<Option<Nsid>, Status> {
        self.dispatcher.namespaces().slot(number)
    }

    /// The active namespace with this number (NVMe 1.4 section 6.1.5).
    pub fn nsid(&self, number: u32) -> Result<Nsid, Status> {
        self.slot(number)?.filter(|&nsid| self.volume(nsid).active).ok_or(Status::INVALID_FIELD)
    }

    /// The bytes that a volume's chunks have room for.
    pub fn capacity(&self, nsid: Nsid) -> u64 {
        let geometry = self.dispatcher.namespaces().translation().geometry(nsid);
        geometry.rows(0..self.volume(nsid).blocks).end * geometry.chunk_size()
    }

    /// Opens a volume, and resumes its format if an earlier process left one unfinished.
    pub fn open(&mut self, opening: Opening) -> Nsid {
        let now = self.now();
        let erasing = opening.erasing;
        let namespaces = self.dispatcher.namespaces_mut();
        let nsid = namespaces.open(opening, now);
        if erasing {
            self.formats.start(&mut namespaces[nsid], FormatStep::Erase);
        }
        nsid
    }

    /// Works towards a change, and returns whether it has been made. Most changes wait for the
    /// commands in flight, so call this again until it returns true.
    pub fn apply(&mut self, nsid: Nsid, change: &Change) -> bool {
        change.apply(nsid, &mut self.dispatcher)
    }

    /// Whether a namespace is about to be closed or changed, so that no format or flush may start.
    pub fn is_held(&self, nsid: Nsid) -> bool {
        self.namespace(nsid).is_held() || self.namespace(nsid).is_paused()
    }

    /// Starts no more of the guest's commands on a volume. Returns whether none is in flight.
    pub fn pause(&mut self, nsid: Nsid) -> bool {
        if !self.namespace(nsid).is_paused() {
            self.dispatcher.namespaces_mut()[nsid].set_paused(true);
            self.dispatcher.cancel_delays(nsid);
        }
        self.namespace(nsid).is_idle()
    }

    /// Undoes [`VolumeEngine::pause`].
    pub fn resume(&mut self, nsid: Nsid) {
        self.dispatcher.namespaces_mut()[nsid].set_paused(false);
    }

    /// The targets that have yet to answer commands of a volume.
    pub fn awaited_targets(&self, nsid: Nsid) -> TargetSet {
        self.connections().holding_any(|tag| self.dispatcher.icmds()[tag].is_on(nsid))
    }

    /// Sends nothing more for a volume, because it has been taken away. It must still be closed.
    pub fn revoke(&mut self, nsid: Nsid) {
        let namespace = &mut self.dispatcher.namespaces_mut()[nsid];
        namespace.revoke();
        self.formats.take_offline(namespace);
        self.dispatcher.give_up(|icmd| icmd.is_on(nsid));
    }
}

/// Formats.
impl VolumeEngine {
    /// Starts to format a namespace that is not being formatted. Its other commands wait.
    pub fn format(&mut self, nsid: Nsid, format: GuestFormat, new_key: bool) {
        let namespace = &mut self.dispatcher.namespaces_mut()[nsid];
        self.formats.start(namespace, FormatStep::Begin { format, new_key });
    }

    /// Whether any namespace is being formatted.
    pub fn is_formatting(&self) -> bool {
        self.formats.any_running()
    }

    /// Whether a namespace is offline, because its last format failed or it has been revoked.
    pub fn is_offline(&self, nsid: Nsid) -> bool {
        self.namespace(nsid).format_state() == FormatState::Failed
    }

    /// Takes the steps of formats that are due. Returns whether there were any.
    pub fn advance_formats(&mut self) -> bool {
        self.formats.advance(&mut self.dispatcher)
    }

    /// The next record that a format needs the catalog to store. The format then waits for
    /// [`VolumeEngine::format_recorded`].
    pub fn next_format_record(&mut self) -> Option<FormatRecord> {
        self.formats.next_record()
    }

    /// Takes the catalog's answer to `record`: the new cipher if one was asked for, or a failure.
    pub fn format_recorded(&mut self, record: FormatRecord, answer: Result<Option<Xts>, ()>) {
        Formats::take_answer(self.dispatcher.namespaces_mut(), record, answer);
    }
}

/// The daemon's own I/O.
impl VolumeEngine {
    /// Queues a task, which is sent to `reply` when it has ended.
    pub fn add_task(&mut self, task: Task, reply: TaskReply) {
        self.tasks.add(task, reply);
    }

    /// Ends a volume's tasks as soon as possible, since they would keep buffers from the guest.
    pub fn withdraw_tasks(&mut self, volume: Uuid) {
        self.tasks.withdraw(volume, &mut self.dispatcher);
    }

    /// Whether any task is waiting or running.
    pub fn has_tasks(&self) -> bool {
        !self.tasks.is_empty()
    }

    /// Starts and ends what tasks it can. Returns whether there were any.
    pub fn advance_tasks(&mut self) -> bool {
        self.tasks.advance(&mut self.dispatcher)
    }
}
