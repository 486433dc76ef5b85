//! Requests that are well formed as chains.

use vhost::vhost_user::VhostUserFrontend;
use vhost::vhost_user::message::VhostUserConfigFlags;
use vhost_nvme_tests::driver::Memory;
use vhost_nvme_tests::harness::eventually;
use vhost_nvme_tests::{assert_same, pattern};

use crate::ring::*;
use crate::vmm::{Vmm, region};
use crate::{BLK, STRIPE, up, up_on_targets};

const SECTORS: u64 = 64 << 11;

#[test]
fn any_framing_carries_the_same_bytes() {
    let disk = up("--block-size 512");
    let mut vmm = Vmm::connect(&disk.socket());
    let mut random = fastrand::Rng::with_seed(1);
    for seed in 0..100 {
        let (sector, length) = (random.u64(..2 * STRIPE), random.usize(1..600) * 512);
        let data = pattern(seed, length);
        // Pieces of no bytes, pieces within the header, and pieces that run on into the data.
        let mut cut = |left: usize| [0, 1, 7, left / 3, left / 2, left][random.usize(..6)];
        let sent = [header(OUT, sector), data.clone()].concat();
        let write = vmm.submit_cut(0, (&sent, 0), seed % 2 == 0, &mut cut);
        vmm.finish(write).unwrap();
        let read = vmm.submit_cut(1, (&header(IN, sector), length), seed % 3 == 0, &mut cut);
        assert_same(&vmm.finish(read).unwrap(), &data);
    }
}

#[test]
fn a_request_may_be_larger_than_all_of_the_daemons_buffers() {
    let disk = up("");
    let mut vmm = Vmm::connect(&disk.socket());
    let data = pattern(1, (20 << 20) + 4096);
    vmm.write(24, &data);
    assert_same(&vmm.read(16, data.len() + 8192), &[&[0; 4096], &data[..], &[0; 4096]].concat());
}

#[test]
fn nvme_and_blk_read_what_the_other_wrote() {
    for block_size in [512, 4096] {
        let mut disk = up(&format!("--block-size {block_size}"));
        let (first, second) = (pattern(1, 256 << 10), pattern(2, 256 << 10));
        Vmm::connect(&disk.socket()).write(8, &first);
        disk.stop();
        disk.start("");
        let mut driver = disk.connect();
        assert_same(&driver.read(4096 / block_size, first.len() / block_size as usize), &first);
        driver.write((1 << 20) / block_size, &second);
        disk.stop();
        disk.start(BLK);
        assert_same(&Vmm::connect(&disk.socket()).read(2048, second.len()), &second);
    }
}

#[test]
fn discard_and_write_zeroes_clear_exactly_their_sectors() {
    let disk = up("");
    let mut vmm = Vmm::connect(&disk.socket());
    let mut expected = pattern(1, 2 << 20);
    vmm.write(0, &expected);
    vmm.request(DISCARD, 0, &[range(8, 16, 0), range(STRIPE - 8, 1040, 0)].concat(), 0).unwrap();
    vmm.request(WRITE_ZEROES, 0, &range(2048, 8, 0), 0).unwrap();
    vmm.request(WRITE_ZEROES, 0, &range(3000, 520, 1), 0).unwrap();
    for (sector, sectors) in [(8, 16), (STRIPE as usize - 8, 1040), (2048, 8), (3000, 520)] {
        expected[sector * 512..][..sectors * 512].fill(0);
    }
    assert_same(&vmm.read(0, expected.len()), &expected);
}

#[test]
fn a_bad_request_fails_alone_and_changes_nothing() {
    let disk = up("");
    let mut vmm = Vmm::connect(&disk.socket());
    let data = pattern(1, 8192);
    vmm.write(0, &data);
    let then = |bad: Vec<u8>| [range(0, 8, 0), bad].concat();
    for (kind, sector, sent, room, status) in [
        (OUT, 1, vec![1; 4096], 0, IOERR),
        (OUT, 0, vec![1; 512], 0, IOERR),
        (OUT, 0, vec![1; 4096], 4096, IOERR),
        (OUT, SECTORS - 8, vec![1; 8192], 0, IOERR),
        (IN, 0, vec![], 4097, IOERR),
        (IN, 0, vec![1; 16], 4096, IOERR),
        (IN, SECTORS, vec![], 4096, IOERR),
        (IN, u64::MAX - 7, vec![], 8192, IOERR),
        (DISCARD, 0, then(range(SECTORS, 8, 0)), 0, IOERR),
        (DISCARD, 0, then(range(9, 8, 0)), 0, IOERR),
        (DISCARD, 0, then(range(8, 8, 1)), 0, UNSUPP),
        (DISCARD, 0, then(vec![0; 3]), 0, IOERR),
        (DISCARD, 0, range(0, 8, 0).repeat(257), 0, IOERR),
        (WRITE_ZEROES, 0, then(range(8, 8, 0)), 0, IOERR),
        (WRITE_ZEROES, 0, range(0, 8, 2), 0, UNSUPP),
        (99, 0, vec![], 0, UNSUPP),
    ] {
        assert_eq!(vmm.request(kind, sector, &sent, room), Err(status), "{kind} at {sector}");
    }
    let short = vmm.submit_cut(0, (&header(FLUSH, 0)[..15], 0), false, |left| left);
    assert_eq!(vmm.finish(short), Err(IOERR));
    assert_same(&vmm.read(0, 8192), &data);
    assert_eq!(vmm.read(SECTORS - 8, 4096), [0; 4096]);
}

#[test]
fn the_configuration_describes_the_chosen_volume() {
    let mut disk = up("");
    let first = Vmm::connect(&disk.socket()).request(GET_ID, 0, &[], 20).unwrap();
    disk.spawn("volume create wide --size 3G --stripe-size 1M --stripe-group 4").success();
    disk.stop();
    disk.start(&format!("{BLK} --volume wide"));
    let mut vmm = Vmm::connect(&disk.socket());
    let config = vmm.config();
    let as_older_cloud_hypervisor =
        vmm.front.get_config(0x100, 60, VhostUserConfigFlags::WRITABLE, &[0; 60]);
    assert_eq!(as_older_cloud_hypervisor.unwrap().1, config);
    assert_eq!(config[..8], (3u64 << 21).to_le_bytes(), "sectors");
    assert_eq!(config[20..24], 4096u32.to_le_bytes(), "block size");
    assert_eq!(config[26..33], [0, 1, 0, 4, 0, 0, 1], "stripe and group in blocks, write cache");
    assert_ne!(vmm.request(GET_ID, 0, &[], 20).unwrap(), first);
    disk.stop();
    assert!(disk.spawn_up(&format!("{BLK} --volume none")).refusal().contains("volume list"));
    disk.start(BLK);
    assert_eq!(Vmm::connect(&disk.socket()).request(GET_ID, 0, &[], 20).unwrap(), first);
}

#[test]
fn a_read_only_disk_says_so_and_refuses_every_change() {
    const F_RO: u64 = 1 << 5;
    let mut disk = up("");
    let data = pattern(1, 4096);
    Vmm::connect(&disk.socket()).write(0, &data);
    disk.stop();
    disk.start(&format!("{BLK} --read-only"));
    let mut vmm = Vmm::connect(&disk.socket());
    assert_ne!(vmm.features & F_RO, 0);
    for (kind, sent) in
        [(OUT, vec![1; 4096]), (DISCARD, range(0, 8, 0)), (WRITE_ZEROES, range(0, 8, 0))]
    {
        assert_eq!(vmm.request(kind, 0, &sent, 0), Err(IOERR));
    }
    assert_eq!((vmm.flush(), vmm.read(0, 4096)), (Ok(()), data));
}

#[test]
fn the_guest_is_interrupted_only_at_its_event_index() {
    let disk = up("--memory");
    let mut vmm = Vmm::connect(&disk.socket());
    vmm.rings[0].interrupt_after(&vmm.memory, 2);
    vmm.rings[0].call.read().unwrap();
    for interrupted in [false, false, true, false] {
        vmm.read(0, 4096);
        vmm.sync();
        assert_eq!(vmm.rings[0].call.read().is_ok(), interrupted);
    }
}

#[test]
fn no_kick_is_lost_while_the_indices_wrap() {
    const BATCH: usize = 100;
    for flags in ["--memory", "--memory --poll"] {
        let disk = up(flags);
        let mut vmm = Vmm::connect(&disk.socket());
        let heads: Vec<_> = (0..BATCH).map(|_| vmm.submit(0, GET_ID, 0, &[], 20).head).collect();
        for _ in 0..70_000 / BATCH {
            for &head in &heads {
                assert_eq!(vmm.next_completion(0).0, head);
                vmm.rings[0].offer(&vmm.memory, head);
            }
        }
    }
}

#[test]
fn memory_is_usable_from_when_it_is_added_until_it_is_removed() {
    let disk = up("");
    let mut vmm = Vmm::connect(&disk.socket());
    let (data, more) = (pattern(1, 4096), Memory::new(1 << 32, 1 << 20));
    vmm.write(0, &data);
    let read_into_it = |vmm: &mut Vmm| {
        let (request, status) = (vmm.memory.place(&header(IN, 0)), vmm.memory.place(&[UNANSWERED]));
        let buffers = [(request, 16, 0), (more.base(), 4096, WRITE), (status, 1, WRITE)];
        vmm.offer(0, |first| chain(first, &buffers));
        eventually("a status", || vmm.memory.read(status, 1) != [UNANSWERED]);
        vmm.memory.read(status, 1)[0]
    };
    assert_eq!(read_into_it(&mut vmm), IOERR);
    vmm.front.add_mem_region(&region(&more)).unwrap();
    assert_eq!((read_into_it(&mut vmm), more.read(more.base(), 4096)), (OK, data));
    vmm.front.remove_mem_region(&region(&more)).unwrap();
    assert_eq!(read_into_it(&mut vmm), IOERR);
}

/// QEMU does this whenever a region's bounds change.
#[test]
fn rings_outlast_their_memory_being_removed_and_added_again() {
    let disk = up("--memory");
    let mut vmm = Vmm::connect(&disk.socket());
    let data = pattern(1, 4096);
    vmm.write(0, &data);
    vmm.front.remove_mem_region(&region(&vmm.memory)).unwrap();
    vmm.sync();
    vmm.front.add_mem_region(&region(&vmm.memory)).unwrap();
    assert!(vmm.rings.iter().all(|ring| ring.error.read().is_err()), "a ring has stopped");
    assert_same(&vmm.read(0, 4096), &data);
}

#[test]
fn requests_outlast_their_memory_being_removed_and_added_again() {
    let (mut targets, disk) = up_on_targets();
    let mut vmm = Vmm::connect(&disk.socket());
    let (data, more) = (pattern(1, 4096), Memory::new(1 << 32, 1 << 20));
    vmm.write(0, &data);
    vmm.front.add_mem_region(&region(&more)).unwrap();
    let answered_reads = || {
        let (metrics, name) = (disk.spawn("metrics").success(), "vhost_nvme_target_commands_total");
        let count = format!("{name}{{target=\"0\",op=\"read\"}} ");
        metrics.lines().find_map(|line| line.strip_prefix(&count)).unwrap().parse::<u64>().unwrap()
    };
    for in_flight in [false, true] {
        let (request, status) = (vmm.memory.place(&header(IN, 0)), vmm.memory.place(&[UNANSWERED]));
        let buffer = more.allocate(4096);
        let buffers = [(request, 16, 0), (buffer, 4096, WRITE), (status, 1, WRITE)];
        if in_flight {
            let before = answered_reads();
            targets[0].process().freeze();
            vmm.offer(0, |first| chain(first, &buffers));
            vmm.sync();
            vmm.front.remove_mem_region(&region(&more)).unwrap();
            targets[0].process().thaw();
            eventually("the target's answer", || answered_reads() > before);
        } else {
            vmm.front.remove_mem_region(&region(&more)).unwrap();
            vmm.offer(0, |first| chain(first, &buffers));
        }
        vmm.sync();
        vmm.front.add_mem_region(&region(&more)).unwrap();
        vmm.next_completion(0);
        assert_eq!(vmm.memory.read(status, 1), [OK], "in flight: {in_flight}");
        assert_same(&more.read(buffer, 4096), &data);
    }
}
