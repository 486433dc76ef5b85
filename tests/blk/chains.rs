//! Chains that break virtio's rules.

use vhost_nvme_tests::harness::eventually;
use vhost_nvme_tests::{assert_same, pattern};

use crate::ring::*;
use crate::up;
use crate::vmm::Vmm;

const NOWHERE: u64 = 1 << 40;

#[test]
fn a_chain_with_no_sure_status_byte_stops_its_queue_and_no_other() {
    let disk = up("");
    let mut vmm = Vmm::connect(&disk.socket());
    let data = pattern(1, 4096);
    vmm.write(0, &data);
    let request = vmm.memory.place(&[header(OUT, 0), vec![1; 4096]].concat());
    let (sent, status) = ((request, 4112, 0), (vmm.memory.place(&[UNANSWERED]), 1, WRITE));
    let indirect = |vmm: &Vmm, descriptors: &[Descriptor], trim: u32| {
        let table = table(descriptors);
        vec![Descriptor(vmm.memory.place(&table), table.len() as u32 - trim, INDIRECT, 0)]
    };
    let good = chain(0, &[sent, status]);
    let overlong = chain(0, &[vec![(request, 0, 0); 1023], vec![sent, status]].concat());
    let looping = [Descriptor(request, 16, NEXT, 1), Descriptor(request, 0, NEXT, 0)];
    // Each ring is new, so its first descriptor has index 0.
    for (descriptors, cause) in [
        (looping.to_vec(), "loops"),
        (indirect(&vmm, &looping, 0), "loops"),
        (indirect(&vmm, &overlong, 0), "over 1,024 descriptors"),
        (chain(0, &[sent, (request, u32::MAX, 0), status]), "over 4 GiB"),
        (vec![Descriptor(request, 16, NEXT, ENTRIES)], "index is out of range"),
        (indirect(&vmm, &good, 16), "index is out of range"),
        (indirect(&vmm, &good, 3), "not whole descriptors"),
        (indirect(&vmm, &indirect(&vmm, &good, 0), 0), "nested"),
        (vec![Descriptor(NOWHERE, 32, INDIRECT, 0)], "descriptor is outside"),
        (vec![Descriptor(u64::MAX - 7, 32, INDIRECT, 0)], "descriptor is outside"),
        (chain(0, &[status, sent]), "follows a writable"),
        (chain(0, &[sent]), "no status byte"),
        (chain(0, &[sent, (NOWHERE, 1, WRITE)]), "status byte is outside"),
        (chain(0, &[sent, (u64::MAX, 2, WRITE)]), "status byte is outside"),
    ] {
        let logged = disk.daemon().log().matches(cause).count();
        vmm.offer(1, |_| descriptors.clone());
        eventually("the ring's error", || vmm.rings[1].error.read().is_ok());
        eventually(cause, || disk.daemon().log().matches(cause).count() > logged);
        assert_same(&vmm.read(0, 4096), &data);
        assert_eq!(vmm.rings[1].completion(&vmm.memory), None);
        vmm.reboot();
    }
    let read = vmm.submit(1, IN, 0, &[], 4096);
    assert_same(&vmm.finish(read).unwrap(), &data);
}

#[test]
fn an_impossible_head_or_index_stops_its_queue_and_no_other() {
    let disk = up("--memory");
    let mut vmm = Vmm::connect(&disk.socket());
    vmm.rings[1].offer(&vmm.memory, ENTRIES);
    disk.daemon().wait_for_log("index is out of range");
    vmm.reboot();
    vmm.memory.store(vmm.rings[1].available, u32::from(ENTRIES + 1) << 16);
    vmm.rings[1].kick.write(1).unwrap();
    disk.daemon().wait_for_log("index is impossible");
    let bases = vmm.stop();
    vmm.rings[1].used = NOWHERE;
    vmm.start(bases);
    disk.daemon().wait_for_log("outside the memory that is shared");
    assert_eq!(vmm.read(0, 4096), [0; 4096]);
}

#[test]
fn data_outside_memory_fails_its_request_before_any_of_it_is_written() {
    let disk = up("");
    let mut vmm = Vmm::connect(&disk.socket());
    let request = vmm.memory.place(&[header(OUT, 0), vec![1; 1 << 20]].concat());
    for address in [NOWHERE, 0, vmm.memory.end() - 2048, u64::MAX - 100] {
        let status = vmm.memory.place(&[UNANSWERED]);
        let buffers = [(request, 16 + (1 << 20), 0), (address, 4096, 0), (status, 1, WRITE)];
        let head = vmm.offer(0, |first| chain(first, &buffers));
        assert_eq!((vmm.next_completion(0).0, vmm.memory.read(status, 1)), (head, vec![IOERR]));
    }
    assert_eq!(vmm.read(0, 4096), [0; 4096]);
}

#[test]
fn random_descriptors_complete_or_stop_their_queue() {
    let disk = up("--memory");
    let mut vmm = Vmm::connect(&disk.socket());
    let mut random = fastrand::Rng::with_seed(1);
    let (scratch, mut completed) = (vmm.memory.allocate(1 << 16), 0);
    for _ in 0..400 {
        vmm.memory.write(scratch, &header(random.u32(..14), random.u64(..3) * 8));
        let mut descriptor = |index: u16| {
            let address =
                [scratch, scratch, scratch, scratch + 4099, random.u64(..)][random.usize(..5)];
            let length =
                [16, 16, 1, 4096, 4097, random.u32(..) >> random.u32(..32)][random.usize(..6)];
            let flags = if random.u8(..8) == 0 {
                random.u16(..8)
            } else {
                [NEXT, NEXT | WRITE, WRITE][usize::from(index)]
            };
            Descriptor(address, length.min(1 << 15), flags, index + 1)
        };
        let descriptors: Vec<_> = (0..3).map(&mut descriptor).collect();
        vmm.offer(1, |_| descriptors.clone());
        eventually("an answer", || {
            let done = vmm.rings[1].completion(&vmm.memory).is_some();
            completed += usize::from(done);
            done || vmm.rings[1].error.read().is_ok()
        });
        vmm.reboot();
    }
    assert!((100..400).contains(&completed), "{completed} completed");
    vmm.flush().unwrap();
}
