//! The `virtio-driver` crate, which libblkio is built on, as the client.

use std::fs::File;
use std::os::fd::AsRawFd;

use memmap2::MmapMut;
use rustix::fs::{MemfdFlags, memfd_create};
use vhost_nvme_tests::harness::eventually;
use vhost_nvme_tests::{assert_same, pattern};
use virtio_driver::{
    VhostUser, VirtioBlkFeatureFlags, VirtioBlkQueue, VirtioBlkTransport, VirtioFeatureFlags,
};

use crate::up;

const DEPTH: usize = 16;
const SLOT: usize = 512 << 10;

#[test]
fn virtio_driver_reads_back_what_it_wrote() {
    for event_index in [VirtioFeatureFlags::RING_EVENT_IDX, VirtioFeatureFlags::empty()] {
        let disk = up("");
        let features = (VirtioFeatureFlags::VERSION_1 | event_index).bits()
            | (VirtioBlkFeatureFlags::all() - VirtioBlkFeatureFlags::RO).bits();
        let client = VhostUser::new(disk.socket().to_str().unwrap(), features).unwrap();
        let mut client: Box<VirtioBlkTransport> = Box::new(client);
        assert_eq!(u64::from(client.get_config().unwrap().capacity), 64 << 11);
        let mut queues = VirtioBlkQueue::<()>::setup_queues(&mut *client, 2, 128).unwrap();

        let file = File::from(memfd_create("buffers", MemfdFlags::CLOEXEC).unwrap());
        file.set_len((DEPTH * SLOT) as u64).unwrap();
        // SAFETY: the file is this test's own, and the daemon touches a buffer only between its
        // request and its completion, when the test does not.
        let mut memory = unsafe { MmapMut::map_mut(&file) }.unwrap();
        client.map_mem_region(memory.as_ptr() as usize, memory.len(), file.as_raw_fd(), 0).unwrap();
        let finish = |queue: &mut VirtioBlkQueue<'_, ()>, index: usize, mut count: usize| {
            if queue.avail_notif_needed() {
                client.get_submission_notifier(index).notify().unwrap();
            }
            eventually("completions", || {
                count -= queue.completions().inspect(|done| assert_eq!(done.ret, 0)).count();
                count == 0
            });
        };

        let mut model = vec![0; DEPTH * SLOT];
        let mut random = fastrand::Rng::with_seed(1);
        for round in 0..10 {
            let (index, other) = (round % 2, 1 - round % 2);
            for (slot, buffer) in memory.chunks_mut(SLOT).enumerate() {
                let start = random.usize(..SLOT / 4096) * 4096;
                let length = random.usize(1..=(SLOT - start) / 4096) * 4096;
                let (offset, expected) =
                    (slot * SLOT + start, &mut model[slot * SLOT + start..][..length]);
                expected.fill(0);
                match random.u8(..6) {
                    0 => queues[index].discard(offset as u64, length as u64, ()),
                    1 => {
                        queues[index].write_zeroes(offset as u64, length as u64, random.bool(), ())
                    }
                    _ => {
                        expected.copy_from_slice(&pattern(random.u64(..), length));
                        buffer[..length].copy_from_slice(expected);
                        queues[index].write(offset as u64, &buffer[..length], ())
                    }
                }
                .unwrap();
            }
            queues[index].flush(()).unwrap();
            finish(&mut queues[index], index, DEPTH + 1);
            for (slot, buffer) in memory.chunks_mut(SLOT).enumerate() {
                queues[other].read((slot * SLOT) as u64, buffer, ()).unwrap();
            }
            finish(&mut queues[other], other, DEPTH);
            assert_same(&memory, &model);
        }
    }
}
