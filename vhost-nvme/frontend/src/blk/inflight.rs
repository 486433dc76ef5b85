//! What a restarted daemon needs to carry on, kept in a file that the VMM holds.
//!
//! Each ring has the layout and the order of updates of vhost-user's "Inflight I/O tracking" for
//! split rings, so a kill between any two stores loses no request and repeats no completion.

use std::fs::File;
use std::io;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};

use uuid::Uuid;
use vhost::vhost_user::message::VhostUserInflight;
use vhost_nvme_sys::shared_memory::sealed_file;
use vhost_nvme_sys::sync::lock;
use vhost_nvme_volume::{ConnectionTable, MAX_TARGETS};
use vm_memory::{AtomicAccess, Bytes, MmapRegion, VolatileMemory};

use super::config::{MAX_ENTRIES, MAX_RINGS};
use super::memory::map;
use crate::guest_memory::Registered;

/// "vNVMblk" and the layout's version.
const MAGIC: u64 = u64::from_le_bytes(*b"vNVMblk\x01");

// The header.
const MAGIC_AT: usize = 0;
/// The size that the VMM was last told, or 0.
const BLOCKS_AT: usize = 8;
const WRITE_THROUGH_AT: usize = 16;
/// The two halves of the UUID of the guest's volume. An earlier release leaves zeros.
const VOLUME_AT: [usize; 2] = [24, 32];
/// For each target: whether it has unflushed writes, and the two halves of their cache epoch.
const TARGETS_AT: usize = 64;
const TARGET_SIZE: usize = 24;
const RINGS_AT: usize = TARGETS_AT + MAX_TARGETS * TARGET_SIZE;

// A ring's part, and each of its descriptors.
const VERSION_AT: usize = 8;
const ENTRIES_AT: usize = 10;
const LAST_HEAD_AT: usize = 12;
const USED_INDEX_AT: usize = 14;
const DESCRIPTORS_AT: usize = 16;
const DESCRIPTOR_SIZE: usize = 16;
const COUNTER_AT: usize = 8;

/// The in-flight file, mapped. Each worker of a crew has a clone.
#[derive(Clone)]
pub(super) struct Inflight {
    region: Arc<Registered<MmapRegion>>,
    /// Held by one of several workers while it updates the targets, which are common to all.
    targets_lock: Arc<Mutex<()>>,
    rings: usize,
    entries: u16,
    /// Goes up with each request that is taken, so that a restart can put them in order.
    counter: u64,
}

fn ring_size(entries: u16) -> usize {
    (DESCRIPTORS_AT + usize::from(entries) * DESCRIPTOR_SIZE).next_multiple_of(64)
}

fn file_size(shape: &VhostUserInflight) -> io::Result<usize> {
    let (rings, entries) = (usize::from(shape.num_queues), shape.queue_size);
    if rings > MAX_RINGS || entries > MAX_ENTRIES {
        return Err(io::Error::other(format!("over {MAX_RINGS} queues, or {MAX_ENTRIES} entries")));
    }
    Ok(RINGS_AT + rings * ring_size(entries))
}

impl Inflight {
    /// Makes a blank file for the rings that `shape` describes, and the reply that goes with it.
    pub(super) fn create(shape: &VhostUserInflight) -> io::Result<(VhostUserInflight, File)> {
        let size = file_size(shape)?;
        let reply = VhostUserInflight::new(size as u64, 0, shape.num_queues, shape.queue_size);
        Ok((reply, sealed_file("vhost-nvme-inflight", size)?))
    }

    /// Maps a file that the VMM has sent. It must be blank, or one that this program wrote.
    pub(super) fn open(shape: &VhostUserInflight, file: File) -> io::Result<Self> {
        let foreign = || io::Error::other("its in-flight state is another program's; restart it");
        if shape.mmap_size != file_size(shape)? as u64 {
            return Err(foreign());
        }
        let inflight = Self {
            region: Arc::new(map(file, shape.mmap_offset, shape.mmap_size)?),
            targets_lock: Arc::default(),
            rings: shape.num_queues.into(),
            entries: shape.queue_size,
            counter: 0,
        };
        if !matches!(inflight.get(MAGIC_AT), 0 | MAGIC) {
            return Err(foreign());
        }
        inflight.set(MAGIC_AT, MAGIC);
        Ok(inflight)
    }

    /// Records that the guest has `volume`, unless it has had another. Its VMM keeps the file until
    /// the guest resets the device, and so brings it to whatever next listens at the same path.
    pub(super) fn bind(&self, volume: Uuid) -> io::Result<()> {
        let halves = VOLUME_AT.into_iter().zip(<[u64; 2]>::from(volume.as_u64_pair()));
        if halves.clone().any(|(at, half)| ![0, half].contains(&self.get(at))) {
            let theirs = Uuid::from_u64_pair(self.get(VOLUME_AT[0]), self.get(VOLUME_AT[1]));
            return Err(io::Error::other(format!(
                "its guest was using another volume, whose UUID is {theirs}; serve that one at \
                 this socket again, or restart the VMM"
            )));
        }
        for (at, half) in halves {
            self.set(at, half);
        }
        Ok(())
    }

    fn get<T: AtomicAccess>(&self, offset: usize) -> T {
        let value = self.region.as_volatile_slice().load(offset, Ordering::Acquire);
        value.expect("the file's size was checked")
    }

    /// Stores `value` after every earlier store.
    fn set<T: AtomicAccess>(&self, offset: usize, value: T) {
        let stored = self.region.as_volatile_slice().store(value, offset, Ordering::Release);
        stored.expect("the file's size was checked");
    }

    /// The size that the VMM was last told, if this file has seen it.
    pub(super) fn blocks(&self) -> Option<u64> {
        Some(self.get(BLOCKS_AT)).filter(|&blocks| blocks != 0)
    }

    pub(super) fn write_through(&self) -> bool {
        self.get::<u8>(WRITE_THROUGH_AT) != 0
    }

    pub(super) fn remember(&self, blocks: Option<u64>, write_through: bool) {
        self.set(BLOCKS_AT, blocks.unwrap_or(0));
        self.set(WRITE_THROUGH_AT, u8::from(write_through));
    }

    /// The cache epoch of a target's unflushed writes, if it has any.
    pub(super) fn unflushed(&self, target: usize) -> Option<u128> {
        let at = TARGETS_AT + target * TARGET_SIZE;
        let half = |offset| u128::from(self.get::<u64>(at + offset));
        (half(0) != 0).then(|| half(8) | half(16) << 64)
    }

    /// Keeps what a restarted daemon needs to notice that a target has lost writes.
    pub(super) fn remember_unflushed(&self, targets: &mut ConnectionTable) {
        let is_shared = Arc::strong_count(&self.targets_lock) > 1;
        let _held =
            (is_shared && targets.has_unflushed_changes()).then(|| lock(&self.targets_lock));
        targets.unflushed_changes().for_each(|(target, epoch)| self.set_unflushed(target, epoch));
    }

    fn set_unflushed(&self, target: usize, cache_epoch: Option<u128>) {
        let at = TARGETS_AT + target * TARGET_SIZE;
        if let Some(epoch) = cache_epoch {
            self.set(at + 8, epoch as u64);
            self.set(at + 16, (epoch >> 64) as u64);
        }
        self.set(at, u64::from(cache_epoch.is_some()));
    }

    /// Whether it has room for a ring.
    pub(super) fn covers(&self, ring: usize, entries: u16) -> bool {
        ring < self.rings && entries <= self.entries
    }

    fn ring(&self, ring: usize) -> usize {
        RINGS_AT + ring * ring_size(self.entries)
    }

    fn descriptor(&self, ring: usize, head: u16) -> usize {
        self.ring(ring) + DESCRIPTORS_AT + usize::from(head) * DESCRIPTOR_SIZE
    }

    /// Starts to track a ring whose used index is `used`. Returns the
    /// requests that were taken and not completed, oldest first.
    pub(super) fn recover(&mut self, ring: usize, entries: u16, used: u16) -> Vec<u16> {
        let at = self.ring(ring);
        let tracked = self.get::<u16>(at + VERSION_AT) != 0;
        let last_head = self.get::<u16>(at + LAST_HEAD_AT);
        if tracked && self.get::<u16>(at + USED_INDEX_AT) != used && last_head < self.entries {
            // The guest has been given this one, but its mark was not yet cleared.
            self.set(self.descriptor(ring, last_head), 0u8);
        }
        self.set(at + USED_INDEX_AT, used);
        self.set(at + ENTRIES_AT, self.entries);
        self.set(at + VERSION_AT, 1u16);

        let age = |head: u16| self.get::<u64>(self.descriptor(ring, head) + COUNTER_AT);
        let mut heads: Vec<u16> =
            (0..entries).filter(|&head| self.get::<u8>(self.descriptor(ring, head)) != 0).collect();
        heads.sort_by_cached_key(|&head| age(head));
        self.counter = heads.last().map_or(0, |&head| age(head)).max(self.counter);
        heads
    }

    /// Records that the request at `head` has been taken from the guest.
    pub(super) fn taken(&mut self, ring: usize, head: u16) {
        self.counter = self.counter.wrapping_add(1);
        self.set(self.descriptor(ring, head) + COUNTER_AT, self.counter);
        self.set(self.descriptor(ring, head), 1u8);
    }

    /// Records which request is about to be completed. Call it before the ring's used index moves.
    pub(super) fn completing(&self, ring: usize, head: u16) {
        self.set(self.ring(ring) + LAST_HEAD_AT, head);
    }

    /// Records that the request is complete. Call it once the ring's used index has moved, to
    /// `used`.
    pub(super) fn completed(&self, ring: usize, head: u16, used: u16) {
        self.set(self.descriptor(ring, head), 0u8);
        self.set(self.ring(ring) + USED_INDEX_AT, used);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_kill_after_any_store_loses_and_repeats_nothing() {
        for stores in 0..=4 {
            let (shape, file) = Inflight::create(&VhostUserInflight::new(0, 0, 2, 8)).unwrap();
            let mut first = Inflight::open(&shape, file.try_clone().unwrap()).unwrap();
            let mut used = u16::MAX;
            assert_eq!(first.recover(1, 8, used), [0; 0]);
            [5, 2, 7].into_iter().for_each(|head| first.taken(1, head));
            // Request 2 completes, out of order.
            if stores >= 1 {
                first.completing(1, 2);
            }
            used = used.wrapping_add((stores >= 2).into());
            if stores == 3 {
                first.set(first.descriptor(1, 2), 0u8);
            } else if stores == 4 {
                first.completed(1, 2, used);
            }

            let mut next = Inflight::open(&shape, file).unwrap();
            let mut expected = if stores >= 2 { vec![5, 7] } else { vec![5, 2, 7] };
            assert_eq!(next.recover(1, 8, used), expected, "{stores}");
            next.taken(1, 0);
            expected.push(0);
            assert_eq!(next.recover(1, 8, used), expected);
            assert_eq!(next.recover(0, 8, 0), [0; 0]);
        }
    }

    #[test]
    fn the_layout_is_the_one_that_earlier_workers_left() {
        let (shape, file) = Inflight::create(&VhostUserInflight::new(0, 0, 2, 8)).unwrap();
        let mut inflight = Inflight::open(&shape, file.try_clone().unwrap()).unwrap();
        inflight.bind(Uuid::from_u64_pair(0xa1, 0xa2)).unwrap();
        inflight.remember(Some(0xb1), true);
        inflight.set_unflushed(1, Some(0xc2 << 64 | 0xc1));
        inflight.recover(1, 8, 0xd1);
        inflight.taken(1, 3);
        inflight.completing(1, 3);

        let (target, ring) = (64 + 24, 1600 + 192);
        let descriptor = ring + 16 + 3 * 16;
        let mut expected = vec![0; 1600 + 2 * 192];
        expected[..8].copy_from_slice(b"vNVMblk\x01");
        let header = [(8, 0xb1), (16, 1), (24, 0xa1), (32, 0xa2)];
        let unflushed = [(target, 1), (target + 8, 0xc1), (target + 16, 0xc2)];
        let ring = [(ring + 8, 1), (ring + 10, 8), (ring + 12, 3), (ring + 14, 0xd1)];
        let request = [(descriptor, 1), (descriptor + 8, 1)];
        for (offset, byte) in [&header[..], &unflushed, &ring, &request].concat() {
            expected[offset] = byte;
        }
        let mut bytes = Vec::new();
        io::Read::read_to_end(&mut &file, &mut bytes).unwrap();
        assert_eq!(bytes, expected);
    }
}
