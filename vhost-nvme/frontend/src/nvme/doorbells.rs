//! The three ways in which a guest rings: a trapped write, a mapped page, and shadow doorbells in
//! its own memory (section 7.13).
//!
//! Doorbell `2n` is submission queue `n`'s tail, and `2n + 1` is completion queue `n`'s head.

use std::sync::atomic::{AtomicU32, Ordering, fence};

use vhost_nvme_spec::registers::Csts;
use vhost_nvme_spec::{Command, Status};

use super::events::Event;
use super::queues::Ring;
use super::registers::DOORBELLS;
use super::resume::Takeover;
use super::{Controller, PAGE, QUEUES};

impl Controller {
    /// The queue behind a doorbell, if it exists.
    fn ring(&mut self, doorbell: usize) -> Option<&mut Ring> {
        let live = &mut self.state.live;
        let ring = match doorbell % 2 {
            0 => &mut live.sqs.get_mut(doorbell / 2)?.ring,
            _ => &mut live.cqs.get_mut(doorbell / 2)?.ring,
        };
        ring.exists().then_some(ring)
    }

    /// The value that a doorbell was last seen to have.
    pub(super) fn rung(&mut self, doorbell: usize) -> Option<u32> {
        let ring = self.ring(doorbell)?;
        Some(if doorbell.is_multiple_of(2) { ring.tail } else { ring.head }.into())
    }

    /// The worker that has a doorbell's queue.
    pub(super) fn holder(&mut self, doorbell: usize) -> usize {
        self.ring(doorbell).map_or(0, |ring| ring.holder())
    }

    /// The last value written to a lent queue's doorbell, if it is to be had nowhere else.
    pub(super) fn rung_while_lent(&mut self, doorbell: usize) -> Option<u32> {
        let traps = self.shadow_in_use(doorbell).is_none() && self.mapped(doorbell).is_none();
        self.rung(doorbell).filter(|_| traps)
    }

    fn mapped(&self, doorbell: usize) -> Option<&AtomicU32> {
        self.mapped_bar.as_ref().map(|bar| &bar[DOORBELLS / 4 + doorbell])
    }

    /// The addresses of a doorbell's shadow and event index, if the guest has set them up.
    fn shadow(&self, doorbell: usize) -> Option<[u64; 2]> {
        let pages = self.state.live.shadow;
        (pages != [0; 2]).then(|| pages.map(|page| page + 4 * doorbell as u64))
    }

    /// The shadow to take a doorbell's value from. Linux shadows no admin doorbell, so those are
    /// always read from the register.
    fn shadow_in_use(&self, doorbell: usize) -> Option<u64> {
        self.shadow(doorbell).filter(|_| doorbell >= 2).map(|[shadow, _]| shadow)
    }

    fn doorbells_used(&self) -> std::ops::Range<usize> {
        0..2 * self.state.live.queues_used as usize
    }

    /// Takes a trapped write.
    pub(super) fn doorbell_written(&mut self, doorbell: usize, value: u32) {
        if self.holder(doorbell) != 0 && self.pass_on(doorbell, value) {
            return;
        }
        if self.ring(doorbell).is_none() {
            if Csts::from(self.state.live.csts).rdy() {
                self.bad_doorbell(doorbell, Event::INVALID_DOORBELL, "for no queue");
            }
        } else if let Some(mapped) = self.mapped(doorbell) {
            mapped.store(value, Ordering::Relaxed);
        } else if self.shadow_in_use(doorbell).is_none() {
            self.take_doorbell(doorbell, value);
        }
    }

    /// Tells the worker that has a queue of a trapped write, unless the value is outside the queue.
    /// Returns whether it did. If not, the queue is back.
    fn pass_on(&mut self, doorbell: usize, value: u32) -> bool {
        let Some(ring) = self.ring(doorbell).filter(|ring| value < ring.entries.into()) else {
            self.recall();
            return false;
        };
        *(if doorbell.is_multiple_of(2) { &mut ring.tail } else { &mut ring.head }) = value as u16;
        let worker = ring.holder();
        // The next process applies the stored value, so no member may have got ahead of that.
        self.commit_commands();
        self.mapped(doorbell).inspect(|mapped| mapped.store(value, Ordering::Relaxed));
        self.place.iter().for_each(|place| place.ring(worker, doorbell, value));
        true
    }

    /// Looks at the doorbells that ring without a trap.
    pub(super) fn read_doorbells(&mut self) {
        for doorbell in self.doorbells_used() {
            if self.ring(doorbell).is_none_or(|ring| ring.holder() != 0) {
                continue;
            }
            let value = match self.shadow_in_use(doorbell) {
                Some(address) => self.memory.load(address).ok(),
                None => self.mapped(doorbell).map(|mapped| mapped.load(Ordering::Acquire)),
            };
            let passed_on = || self.place.as_ref()?.doorbell(doorbell);
            if let Some(value) = value.or_else(passed_on) {
                self.take_doorbell(doorbell, value);
            }
        }
    }

    pub(super) fn take_doorbell(&mut self, doorbell: usize, value: u32) {
        let Some(ring) = self.ring(doorbell).filter(|ring| !ring.is_halted()) else { return };
        let valid =
            if doorbell.is_multiple_of(2) { ring.move_tail(value) } else { ring.move_head(value) };
        if !valid {
            ring.halt();
            self.bad_doorbell(doorbell, Event::INVALID_DOORBELL_VALUE, "with an impossible value");
        }
    }

    fn bad_doorbell(&mut self, doorbell: usize, event: Event, how: &str) {
        if self.log_limiter.allow() {
            tracing::warn!(queue = doorbell / 2, "the guest rang a doorbell {how}");
        }
        self.log_error(None, Status::INVALID_FIELD.into());
        self.state.live.events.raise(event);
    }

    /// Makes a doorbell's page and shadow agree with its queue, when either is new.
    pub(super) fn restore_doorbell(&mut self, doorbell: usize) {
        let value = self.rung(doorbell).unwrap_or(0);
        if let Some(mapped) = self.mapped(doorbell) {
            mapped.store(value, Ordering::Relaxed);
        }
        for address in self.shadow(doorbell).into_iter().flatten() {
            // Shadows that the VMM has unmapped stop the guest's own queues, and nothing else.
            let _ = self.memory.store(address, value);
        }
    }

    /// Doorbell Buffer Config.
    pub(super) fn configure_shadows(&mut self, command: &Command) -> Result<(), Status> {
        let usable = |page: u64| {
            page.is_multiple_of(PAGE) && self.memory.check(page, 8 * QUEUES, true).is_ok()
        };
        let [shadows, event_indices] = command.dptr;
        if !usable(shadows) || !usable(event_indices) || shadows == event_indices {
            return Err(Status::INVALID_FIELD);
        }
        self.state.live.shadow = command.dptr;
        (2..self.doorbells_used().end).for_each(|doorbell| self.restore_doorbell(doorbell));
        self.arm_admin_doorbells();
        Ok(())
    }

    fn arm(&mut self, doorbell: usize) {
        if let (Some([_, event_index]), Some(value)) = (self.shadow(doorbell), self.rung(doorbell))
        {
            let _ = self.memory.store(event_index, value);
        }
    }

    /// Puts a busy queue's event indices just behind its doorbells. Left where they were, they would
    /// make the guest trap each time round. [`Controller::arm_doorbells`] comes before any sleep.
    pub(super) fn disarm(&mut self, sqid: usize, cqid: usize) {
        // The admin queue may have deleted it since, which leaves the admin's own identifier.
        for doorbell in [2 * sqid, 2 * cqid + 1].into_iter().filter(|&doorbell| doorbell >= 2) {
            let entries = self.ring(doorbell).map_or(0, |ring| u32::from(ring.entries));
            if let (Some([_, event_index]), Some(value)) =
                (self.shadow(doorbell), self.rung(doorbell))
            {
                let _ = self.memory.store(event_index, value.checked_sub(1).unwrap_or(entries - 1));
            }
        }
    }

    /// Keeps a driver that does shadow the admin queue ringing it for every command.
    pub(super) fn arm_admin_doorbells(&mut self) {
        (0..2).for_each(|doorbell| self.arm(doorbell));
    }

    /// Asks a guest with shadow doorbells to trap on its next ring. The caller must poll once more
    /// before it sleeps, for a ring that came first. Returns whether that is needed.
    pub fn arm_doorbells(&mut self) -> bool {
        if self.takeover == Takeover::Briefing
            || self.shadow(0).is_none()
            || !self.takes_commands()
            || self.state.config.is_dma_stopped()
        {
            return false;
        }
        for doorbell in self.doorbells_used() {
            // A completion queue's head matters only while that queue is full.
            let matters =
                doorbell.is_multiple_of(2) || !self.state.live.cqs[doorbell / 2].has_room();
            if matters && self.holder(doorbell) == 0 {
                self.arm(doorbell);
            }
        }
        fence(Ordering::SeqCst);
        true
    }
}
