//! Two daemons on one directory, and what a migration asks of each.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use vhost::{VhostBackend, VhostUserDirtyLogRegion};
use vhost_nvme_tests::driver::Memory;
use vhost_nvme_tests::harness::{Disk, Process, eventually};
use vhost_nvme_tests::{assert_same, pattern};

use crate::ring::{IN, IOERR, OUT};
use crate::vmm::{LOG_ALL, Vmm};
use crate::{BLK, STRIPE, up, up_on_targets};

fn spawn_incoming(disk: &Disk) -> (Process, PathBuf) {
    let socket = disk.dir().join("incoming.sock");
    (disk.spawn_up(&format!("{BLK} --incoming --socket {}", socket.display())), socket)
}

fn incoming(disk: &Disk) -> (Process, PathBuf) {
    let (mut daemon, socket) = spawn_incoming(disk);
    daemon.ready();
    (daemon, socket)
}

/// Gives the daemon a dirty log, and returns what lists the pages in it.
fn share_log(vmm: &mut Vmm) -> impl Fn() -> Vec<u64> + use<> {
    let size = vmm.memory.end() as usize / 4096 / 8;
    let log = Memory::new(0, size);
    let region =
        VhostUserDirtyLogRegion { mmap_size: size as u64, mmap_offset: 0, mmap_handle: log.fd() };
    vmm.front.set_log_base(0, Some(region)).unwrap();
    move || {
        let bits = log.read(0, size);
        (0..size as u64 * 8)
            .filter(|page| bits[*page as usize / 8] >> (page % 8) & 1 != 0)
            .collect()
    }
}

#[test]
fn only_one_daemon_writes_at_a_time() {
    let (_targets, mut disk) = up_on_targets();
    let (second_daemon, socket) = incoming(&disk);
    let mut first = Vmm::connect(&disk.socket());
    first.write(0, &pattern(1, 4096));

    let mut second = Vmm::connect(&socket);
    let write = second.submit(0, OUT, 0, &pattern(2, 4096), 0);
    second_daemon.wait_for_log("another daemon has the writer's lease");
    assert_same(&first.read(0, 4096), &pattern(1, 4096));
    assert_eq!(second.rings[0].completion(&second.memory), None);

    let bases = first.stop();
    second.finish(write).unwrap();
    second_daemon.wait_for_log("is the writer");
    first.start(bases);
    let write = first.submit(0, OUT, 0, &pattern(3, 4096), 0);
    disk.daemon().wait_for_log("another daemon has the writer's lease");
    assert_same(&second.read(0, 4096), &pattern(2, 4096));

    // A holder that dies leaves no lease behind.
    drop(second_daemon);
    first.finish(write).unwrap();
    assert_eq!(disk.daemon().log().matches("is the writer").count(), 2);
    disk.stop();
}

#[test]
fn a_ring_stops_only_when_its_requests_are_complete() {
    let (mut targets, disk) = up_on_targets();
    let mut vmm = Vmm::connect(&disk.socket());
    vmm.flush().unwrap();
    targets[0].process().freeze();
    let slow = vmm.submit(0, OUT, 0, &pattern(1, 4096), 0);
    vmm.write(STRIPE, &pattern(2, 4096));

    let front = vmm.front.clone();
    let stopping = std::thread::spawn(move || front.get_vring_base(0).unwrap());
    // The daemon goes on serving the other ring, and the answer still does not come.
    for _ in 0..20 {
        let read = vmm.submit(1, IN, STRIPE, &[], 4096);
        vmm.finish(read).unwrap();
    }
    assert!(!stopping.is_finished());
    targets[0].process().thaw();
    assert_eq!(stopping.join().unwrap(), 3);
    assert_eq!(vmm.rings[0].used_index(&vmm.memory), 3);
    vmm.finish(slow).unwrap();
}

#[test]
fn exactly_the_pages_that_the_device_writes_are_logged() {
    let disk = up("--memory");
    let mut vmm = Vmm::connect(&disk.socket());
    let logged = share_log(&mut vmm);
    vmm.read(0, 8192);
    assert_eq!(logged(), [] as [u64; 0]);

    // The idle ring has asked for its kick by now, so it has nothing more to write.
    eventually("sleep", || vmm.memory.load(vmm.rings[0].used + 4 + 128 * 8) == 1);
    vmm.front.set_features(vmm.features | LOG_ALL).unwrap();
    let read = vmm.submit(0, IN, 0, &[], 8192);
    vmm.finish(read).unwrap();
    vmm.sync();
    let first = read.reply / 4096;
    assert_eq!(logged(), [vmm.rings[0].used / 4096, first, first + 1, first + 2]);
}

#[test]
fn a_read_that_outlives_its_daemon_during_a_migration_is_logged() {
    let (mut targets, mut disk) = up_on_targets();
    let mut vmm = Vmm::connect(&disk.socket());
    vmm.flush().unwrap();
    targets[0].process().freeze();
    let read = vmm.submit(0, IN, 0, &[], 4096);
    vmm.sync();
    disk.kill();
    targets[0].process().thaw();
    disk.start(BLK);

    vmm.features |= LOG_ALL;
    vmm.reconnect_disabled(&disk.socket());
    disk.daemon().wait_for_log("is the writer");
    // Time enough to connect and read. Nothing shows that the daemon has chosen not to.
    std::thread::sleep(std::time::Duration::from_millis(500));
    let logged = share_log(&mut vmm);
    vmm.enable();
    vmm.finish(read).unwrap();
    assert!(logged().contains(&(read.reply / 4096)));
}

#[test]
fn the_destination_knows_what_the_source_knew() {
    let (mut targets, disk) = up_on_targets();
    let (_destination, socket) = incoming(&disk);
    let mut vmm = Vmm::connect(&disk.socket());
    vmm.write(0, &pattern(1, 4096));
    targets[0].cut_power();
    assert_eq!(vmm.flush(), Err(IOERR));
    vmm.set_write_cache(false);
    disk.spawn("volume resize disk 3G").success();

    let _source = vmm.migrate(&socket);
    assert_eq!(vmm.flush(), Err(IOERR), "the lost write");
    assert_eq!(vmm.config()[32], 0, "the write cache");
    assert_eq!(vmm.read((3 << 21) - 8, 4096), [0; 4096], "the size");
}

#[test]
fn a_second_daemon_needs_the_flag_remote_targets_and_a_blk_device() {
    let (_targets, mut disk) = up_on_targets();
    assert!(
        disk.spawn_up(&format!("{BLK} --socket {}/other", disk.dir().display()))
            .refusal()
            .contains("in use")
    );
    disk.stop();
    disk.start("");
    assert!(spawn_incoming(&disk).0.refusal().contains("--device blk"));
    assert!(spawn_incoming(&up("")).0.refusal().contains("--target"));
}

#[test]
fn a_lease_is_given_up_once_the_catalog_can_be_written_again() {
    let (_targets, disk) = up_on_targets();
    let (_second_daemon, socket) = incoming(&disk);
    let mut vmm = Vmm::connect(&disk.socket());
    vmm.write(0, &pattern(1, 4096));

    // SQLite cannot make its journal.
    let set_mode = |mode| fs::set_permissions(disk.dir(), Permissions::from_mode(mode)).unwrap();
    set_mode(0o500);
    let _source = vmm.migrate(&socket);
    disk.daemon().wait_for_log("cannot give up the writer's lease");
    set_mode(0o700);
    assert_same(&vmm.read(0, 4096), &pattern(1, 4096));
}
