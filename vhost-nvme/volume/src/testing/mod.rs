//! Real volumes on targets that are only maps in memory, for the front ends' harnesses.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Once};
use std::time::Instant;

use uuid::Uuid;
use vhost_nvme_initiator::Dialed;
use vhost_nvme_spec::Status;
use vhost_nvme_sys::poller::Waker;
use vhost_nvme_transport::{Connection, Error, Op, Outcome, Tag, Tcmd};

use crate::{Chunk, Codec, Geometry, Opening, Volume, VolumeEngine};

/// The size of each volume.
pub const BLOCKS: u64 = 2048;
/// The geometry of each volume: blocks of 512 bytes, striped over two targets.
pub const GEOMETRY: Geometry =
    Geometry { block_shift: 9, chunk_shift: 0, stripe_shift: 0, group_shift: 1 };
const BLOCK: usize = 512;
const STRIDE: usize = BLOCK + 16;
const TARGETS: usize = 2;

/// A connection to a target that keeps its blocks in a map, and answers when it is asked to
/// receive.
struct Target {
    descriptor: Waker,
    submitted: Vec<(Tag, Tcmd)>,
    blocks: BTreeMap<u64, Vec<u8>>,
    /// What every command ends with.
    status: Arc<AtomicU16>,
}

impl AsFd for Target {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.descriptor.as_fd()
    }
}

impl Connection for Target {
    fn has_room(&self) -> bool {
        true
    }

    fn submit(&mut self, tag: Tag, tcmd: &Tcmd) {
        // Namespace `n` has chunk `n`, and half of its blocks on each target.
        let offset = tcmd.lba.0 % GEOMETRY.chunk_blocks();
        assert!(offset + u64::from(tcmd.blocks) <= BLOCKS / 2, "{tcmd:?} leaves its volume");
        self.submitted.push((tag, *tcmd));
    }

    fn transmit(&mut self, _: &[u8]) -> Result<bool, Error> {
        Ok(false)
    }

    fn receive(
        &mut self,
        memory: &mut [u8],
        done: &mut dyn FnMut(Tag, Outcome),
    ) -> Result<(), Error> {
        for (tag, Tcmd { op, lba, blocks, .. }) in self.submitted.drain(..) {
            let range = lba.0..lba.0 + u64::from(blocks);
            match op {
                Op::Read { data, .. } => {
                    for (lba, block) in range.zip(memory[data.range()].chunks_mut(STRIDE)) {
                        block[..BLOCK].fill(0);
                        block[BLOCK..].fill(0xff);
                        if let Some(stored) = self.blocks.get(&lba) {
                            block.copy_from_slice(stored);
                        }
                    }
                }
                Op::Write { data, .. } => {
                    self.blocks
                        .extend(range.zip(memory[data.range()].chunks(STRIDE).map(Vec::from)));
                }
                _ => self.blocks.retain(|lba, _| !range.contains(lba)),
            }
            done(tag, Status(self.status.load(Relaxed)).into());
        }
        Ok(())
    }
}

/// Once glibc has seen a buffer pool freed, it takes the next from its heap and clears all 29 MiB.
fn keep_pools_out_of_the_heap() {
    #[cfg(target_env = "gnu")]
    for (option, bytes) in [(libc::M_MMAP_THRESHOLD, 8 << 20), (libc::M_TRIM_THRESHOLD, 64 << 20)] {
        // SAFETY: it takes no pointer, and only changes where later allocations come from.
        unsafe { libc::mallopt(option, bytes) };
    }
}

/// Three namespaces: a protected one, a plain one of the guest's own, and one that is read-only.
pub struct Volumes {
    /// The engine that has them open.
    pub engine: VolumeEngine,
    status: Arc<AtomicU16>,
}

impl Default for Volumes {
    fn default() -> Self {
        Self::new()
    }
}

impl Volumes {
    /// Opens the volumes, and connects their targets.
    pub fn new() -> Self {
        static TUNED: Once = Once::new();
        TUNED.call_once(keep_pools_out_of_the_heap);
        let mut engine = VolumeEngine::new(Instant::now());
        let status = Arc::default();
        for target in 0..TARGETS {
            let connection = Box::new(Target {
                descriptor: Waker::new().unwrap(),
                submitted: Vec::new(),
                blocks: BTreeMap::new(),
                status: Arc::clone(&status),
            });
            engine.connections_mut().add(target, target.to_string(), Arc::default());
            engine.connections_mut().link(target).connect(Dialed { connection, cache_epoch: 1 });
        }
        for nsid in 1..=3 {
            let volume = Volume {
                name: nsid.to_string(),
                id: Uuid::from_u128(nsid.into()),
                blocks: BLOCKS,
                format: Default::default(),
                codec: Codec {
                    block_size: BLOCK,
                    metadata: 16,
                    cipher: None,
                    protected: nsid != 2,
                },
                read_only: nsid == 3,
                guests_own: nsid == 2,
                active: true,
                metrics: Arc::default(),
            };
            let chunks = (0..TARGETS).map(|target| Chunk { target, number: nsid }).collect();
            let (geometry, limits) = (GEOMETRY, Default::default());
            engine.open(Opening { nsid, volume, geometry, chunks, limits, erasing: false });
        }
        Self { engine, status }
    }

    /// Has the targets and the catalog answer all that they have been asked, and fail it unless
    /// `choice` is zero. Returns whether there was anything.
    pub fn answer(&mut self, choice: u8) -> bool {
        let faults = [Status::WRITE_FAULT, Status::UNRECOVERED_READ_ERROR, Status::INVALID_FIELD];
        let fault = choice.checked_sub(1).map(|index| faults[usize::from(index) % faults.len()]);
        self.status.store(fault.unwrap_or(Status::SUCCESS).0, Relaxed);
        let engine = &mut self.engine;
        let mut progress = engine.advance_formats();
        while let Some(record) = engine.next_format_record() {
            engine.format_recorded(record, fault.map_or(Ok(None), |_| Err(())));
        }
        for target in 0..TARGETS {
            let (link, memory) = engine.link_and_memory(target);
            progress |= link.outstanding() > 0;
            link.transmit(memory).unwrap();
            link.receive(memory).unwrap();
            engine.reap(target);
        }
        progress
    }

    /// Checks that nothing is left in flight once the front end has gone.
    pub fn finish(mut self) {
        while self.answer(0) {}
        assert!(self.engine.is_idle(), "an iCMD has leaked");
    }
}
