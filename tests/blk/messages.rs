//! Peers that break vhost-user's rules.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use vhost::vhost_user::{Frontend, VhostUserFrontend};
use vhost::{VhostBackend, VhostUserMemoryRegionInfo};
use vhost_nvme_tests::harness::PATIENCE;

use crate::up;
use crate::vmm::{Vmm, region};

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

#[test]
fn a_bad_message_ends_its_connection_with_a_reason() {
    let disk = up("--memory");
    for (bytes, reason) in [
        (b"GET / HTTP/1.1\r\n\r\n".to_vec(), "does not speak vhost-user"),
        (words(&[1, 1, 1 << 20]), "does not speak vhost-user"),
        (words(&[999, 1, 0]), "999 is unknown"),
        (words(&[8, 1, 8, 256, 128]), "past the 256th"),
        (words(&[2, 1, 8, 0, 1 << 2]), "not offered"),
        (words(&[8, 1, 8, 0]), "half sent"),
        (words(&[1, 1, 0]).repeat(2000), "replies unread"),
    ] {
        let logged = disk.daemon().log().len();
        let mut socket = UnixStream::connect(disk.socket()).unwrap();
        socket.write_all(&bytes).unwrap();
        vhost_nvme_tests::harness::eventually(reason, || {
            let log = disk.daemon().log();
            log[logged..].lines().any(|line| line.contains("detached") && line.contains(reason))
        });
    }
    assert_eq!(Vmm::connect(&disk.socket()).read(0, 4096), [0; 4096]);
}

#[test]
fn a_message_may_arrive_a_byte_at_a_time() {
    let disk = up("--memory");
    let mut socket = UnixStream::connect(disk.socket()).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    for byte in words(&[1, 1, 0]) {
        socket.write_all(&[byte]).unwrap();
        std::thread::yield_now();
    }
    let mut reply = [0; 20];
    socket.read_exact(&mut reply).unwrap();
    assert_eq!(reply[..12], words(&[1, 0b101, 8]));
}

#[test]
fn memory_beyond_its_file_is_refused() {
    let disk = up("--memory");
    let mut vmm = Vmm::connect(&disk.socket());
    let beyond = VhostUserMemoryRegionInfo {
        guest_phys_addr: 1 << 40,
        mmap_offset: 4096,
        ..region(&vmm.memory)
    };
    assert!(vmm.front.add_mem_region(&beyond).is_err());
    disk.daemon().wait_for_log("ADD_MEM_REG is refused");
    vmm.wait_until_dismissed();
    vmm.reconnect(&disk.socket());
    assert_eq!(vmm.read(0, 4096), [0; 4096]);
}

#[test]
fn a_second_vmm_is_turned_away() {
    let disk = up("--memory");
    let mut vmm = Vmm::connect(&disk.socket());
    assert!(Frontend::connect(disk.socket(), 1).unwrap().get_features().is_err());
    disk.daemon().wait_for_log("another VMM has the disk");
    assert_eq!(vmm.read(0, 4096), [0; 4096]);
}
