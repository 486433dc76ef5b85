//! One open volume with its run-time state, which decides whether a command may start on it.

use std::time::{Duration, Instant};

use vhost_nvme_crypto::xts::Xts;
use vhost_nvme_spec::Status;

use crate::format_state::FormatState;
use crate::icmd::{Icmd, Waiter};
use crate::limits::RateLimiter;
use crate::metrics::Kind;
use crate::mirror::Mirror;
use crate::{Chunk, GuestFormat, Limits, Refusal, TargetSet, Volume};

/// An open volume, and what is happening to it.
pub(crate) struct Namespace {
    volume: Volume,
    format_state: FormatState,
    /// The targets that hold its chunks.
    targets: TargetSet,
    /// How many iCMDs it has.
    in_flight: u32,
    /// How many of those change blocks and have been abandoned. No command starts until they have
    /// ended, because an old write could otherwise overtake a newer one.
    abandoned_writes: u32,
    /// Whether no command starts, because a [`crate::Change`] waits for those in flight.
    held: bool,
    /// Whether the guest's commands wait, because the volume is being flushed for a detach.
    paused: bool,
    /// Whether the last flush before it is closed has been started, or is not wanted.
    flushed: bool,
    /// Whether the volume is no longer this device's, so that none of its commands waits for a
    /// target.
    revoked: bool,
    rate_limiter: RateLimiter,
    mirror: Option<Mirror>,
}

impl Namespace {
    pub(crate) fn new(volume: Volume, targets: TargetSet, limits: Limits, now: Instant) -> Self {
        Self {
            volume,
            format_state: FormatState::Serving,
            targets,
            in_flight: 0,
            abandoned_writes: 0,
            held: false,
            paused: false,
            flushed: false,
            revoked: false,
            rate_limiter: RateLimiter::new(limits, now),
            mirror: None,
        }
    }

    pub(crate) fn volume(&self) -> &Volume {
        &self.volume
    }

    /// The targets that hold its chunks, without those that hold only its mirror.
    pub(crate) fn targets(&self) -> TargetSet {
        self.targets
    }

    /// Checks whether any command, even a task's, may start now.
    pub(crate) fn admit_any(&self) -> Result<(), Refusal> {
        match self.format_state {
            FormatState::Serving if self.abandoned_writes == 0 && !self.held => Ok(()),
            FormatState::Failed => Err(Status::NAMESPACE_NOT_READY.into()),
            _ => Err(Refusal::Busy),
        }
    }

    /// Whether a command of the guest's passes the further checks that tasks are spared.
    pub(crate) fn admits_guest(&self, now: Instant) -> bool {
        !self.paused && self.rate_limiter.admits(now, self.in_flight)
    }

    /// Counts a command of the guest's against the limits. Returns how long they delay it.
    pub(crate) fn charge(&mut self, now: Instant, kind: Kind, bytes: u64) -> Duration {
        let wait = self.rate_limiter.charge(now, kind, bytes);
        if !wait.is_zero() {
            self.volume.metrics.throttled_nanoseconds.add(wait.as_nanos() as u64);
        }
        wait + self.rate_limiter.latency()
    }

    /// Decides whether a command of the guest's is to fail on purpose, and counts it if so.
    pub(crate) fn injects_error(&mut self, kind: Kind) -> bool {
        let fails = self.rate_limiter.fails(kind);
        if fails {
            self.volume.metrics.injected_errors.add(1);
        }
        fails
    }

    pub(crate) fn command_started(&mut self) {
        self.in_flight += 1;
    }

    pub(crate) fn write_abandoned(&mut self) {
        self.abandoned_writes += 1;
    }

    /// Counts the end of one of its iCMDs.
    pub(crate) fn command_ended(&mut self, icmd: &Icmd, now: Instant) {
        self.in_flight -= 1;
        if icmd.work.changed_namespace().is_some() {
            self.volume.metrics.changes.add(1);
            if icmd.waiter == Waiter::Nobody {
                self.abandoned_writes -= 1;
            }
        }
        if icmd.waiter == Waiter::FrontEnd {
            let flow = &self.volume.metrics.traffic.flows[icmd.work.kind() as usize];
            flow.record(now - icmd.started, icmd.bytes, icmd.fault.is_none());
        }
    }

    pub(crate) fn has_commands(&self) -> bool {
        self.in_flight > 0
    }

    /// Whether it has neither a command in flight nor a format.
    pub(crate) fn is_idle(&self) -> bool {
        !self.has_commands() && !self.format_state.is_running()
    }

    /// Whether its commands are independent of each other, so that several threads can serve them.
    pub(crate) fn is_steady(&self) -> bool {
        self.format_state == FormatState::Serving
            && !self.held
            && !self.paused
            && self.mirror.is_none()
            && self.abandoned_writes == 0
            && self.rate_limiter.is_unlimited()
    }

    pub(crate) fn is_held(&self) -> bool {
        self.held
    }

    pub(crate) fn set_held(&mut self, held: bool) {
        self.held = held;
    }

    pub(crate) fn is_paused(&self) -> bool {
        self.paused
    }

    pub(crate) fn set_paused(&mut self, paused: bool) {
        self.paused = paused;
    }

    /// Whether a flush must be started before it is closed. Whoever pauses a volume flushes it.
    pub(crate) fn needs_last_flush(&self) -> bool {
        !self.flushed && !self.paused
    }

    pub(crate) fn last_flush_started(&mut self) {
        self.flushed = true;
    }

    pub(crate) fn is_revoked(&self) -> bool {
        self.revoked
    }

    /// Notes that the volume has been taken away. No command starts on it, not even a last flush.
    pub(crate) fn revoke(&mut self) {
        self.held = true;
        self.flushed = true;
        self.revoked = true;
    }

    pub(crate) fn format_state(&self) -> FormatState {
        self.format_state
    }

    pub(crate) fn set_format_state(&mut self, state: FormatState) {
        self.format_state = state;
    }

    pub(crate) fn end_format_step(&mut self, succeeded: bool) {
        self.format_state = self.format_state.after_step(succeeded);
    }

    /// Gives the volume a new format. Without a new cipher, it keeps the one that it has.
    pub(crate) fn set_format(&mut self, format: GuestFormat, new_cipher: Option<Xts>) {
        self.volume.format = format;
        if new_cipher.is_some() {
            self.volume.codec.cipher = new_cipher;
        }
    }

    /// Sets its size, and notes which targets now have its chunks.
    pub(crate) fn resize(&mut self, blocks: u64, chunks: &[Chunk]) {
        self.volume.blocks = blocks;
        self.targets = TargetSet::of_chunks(chunks);
    }

    pub(crate) fn set_limits(&mut self, limits: Limits, now: Instant) {
        self.rate_limiter = RateLimiter::new(limits, now);
    }

    pub(crate) fn set_active(&mut self, active: bool) {
        self.volume.active = active;
    }

    pub(crate) fn mirror(&self) -> Option<&Mirror> {
        self.mirror.as_ref()
    }

    pub(crate) fn mirror_mut(&mut self) -> Option<&mut Mirror> {
        self.mirror.as_mut()
    }

    pub(crate) fn set_mirror(&mut self, mirror: Option<Mirror>) {
        self.mirror = mirror;
    }
}
