//! vfio-user messages that the `vfio_user` client never sends: QEMU's, and malformed ones.
//! Their layouts are those of libvfio-user's `vfio-user.h`.

use std::io::{ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use vhost_nvme_tests::driver::spec::register;
use vhost_nvme_tests::harness::{Disk, PATIENCE};
use vhost_nvme_tests::{assert_same, pattern};

use crate::{BLOCK, disk};

const VERSION: u16 = 1;
const DMA_MAP: u16 = 2;
const DMA_UNMAP: u16 = 3;
const REGION_INFO: u16 = 5;
const IRQ_INFO: u16 = 7;
const SET_IRQS: u16 = 8;
const REGION_READ: u16 = 9;
const REGION_WRITE: u16 = 10;

const REPLY: u32 = 1;
const NO_REPLY: u32 = 0x10;
const ERROR: u32 = 0x20;

const HEADER: usize = 16;
const PROPOSAL: &[u8] = b"\0\0\0\0{\"capabilities\":{\"max_msg_fds\":16,\"max_data_xfer_size\":1048576,\
    \"pgsizes\":4096,\"max_dma_maps\":65535,\"migration\":{\"pgsize\":4096},\"write_multiple\":true}}\0";

fn dwords(values: &[u32]) -> Vec<u8> {
    values.iter().flat_map(|value| value.to_le_bytes()).collect()
}

fn header(command: u16, size: u32, flags: u32) -> Vec<u8> {
    dwords(&[u32::from(command) << 16 | 0x77, size, flags, 0])
}

fn message(command: u16, flags: u32, body: &[u8]) -> Vec<u8> {
    [&header(command, (HEADER + body.len()) as u32, flags), body].concat()
}

fn access(region: u32, offset: u64, count: u32) -> Vec<u8> {
    dwords(&[offset as u32, (offset >> 32) as u32, region, count])
}

struct Peer(UnixStream);

impl Drop for Peer {
    /// Closing is not enough while another test's child, not yet at its exec, holds a copy.
    fn drop(&mut self) {
        let _ = self.0.shutdown(Shutdown::Both);
    }
}

impl Peer {
    fn connect(disk: &Disk) -> Self {
        let stream = UnixStream::connect(disk.socket()).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(stream)
    }

    fn negotiated(disk: &Disk) -> Self {
        let mut peer = Self::connect(disk);
        peer.call(VERSION, PROPOSAL).unwrap().unwrap();
        peer
    }

    /// The next reply's body or error number; `None` if the daemon hung up instead.
    fn reply(&mut self, command: u16) -> Option<Result<Vec<u8>, u32>> {
        let mut bytes = [[0; 4]; 4];
        match self.0.read_exact(bytes.as_flattened_mut()).map_err(|error| error.kind()) {
            Err(ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset) => return None,
            other => other.unwrap(),
        }
        let [id, size, flags, errno] = bytes.map(u32::from_le_bytes);
        assert_eq!((id, flags & 0xf), (u32::from(command) << 16 | 0x77, REPLY));
        let mut body = vec![0; size as usize - HEADER];
        self.0.read_exact(&mut body).unwrap();
        assert_eq!(flags & ERROR != 0, errno != 0, "QEMU takes error number 0 for success");
        Some(if errno == 0 { Ok(body) } else { Err(errno) })
    }

    fn call(&mut self, command: u16, body: &[u8]) -> Option<Result<Vec<u8>, u32>> {
        self.0.write_all(&message(command, 0, body)).unwrap();
        self.reply(command)
    }

    #[track_caller]
    fn assert_in_step(&mut self) {
        let reply = self.call(REGION_READ, &access(0, register::VS, 4)).unwrap().unwrap();
        assert_eq!(reply[16..], 0x0001_0400u32.to_le_bytes());
    }
}

fn assert_serves_the_next_vmm(disk: &Disk) {
    let mut driver = disk.connect();
    driver.write(0, &pattern(1, BLOCK));
    assert_same(&driver.read(0, 1), &pattern(1, BLOCK));
}

#[test]
fn the_version_reply_suits_qemu() {
    let disk = disk("--memory");
    let reply = Peer::connect(&disk).call(VERSION, PROPOSAL).unwrap().unwrap();
    assert!(reply.len() <= PROPOSAL.len(), "QEMU reads the reply into its request's buffer");
    let [0, 0, 0, 0, json @ .., 0] = &reply[..] else { panic!("{reply:?}") };
    let json: serde_json::Value = serde_json::from_slice(json).unwrap();
    assert!(json["capabilities"]["max_msg_fds"].as_u64().is_some_and(|most| most <= 16), "{json}");
}

#[test]
fn a_second_vmm_is_turned_away_and_disturbs_nothing() {
    let disk = disk("--memory");
    let mut driver = disk.connect();
    assert!(Peer::connect(&disk).reply(VERSION).is_none());
    disk.daemon().wait_for_log("another VMM");
    assert_same(&driver.read(0, 1), &[0; BLOCK]);
}

#[test]
fn a_vmm_that_connects_just_before_the_old_one_is_gone_gets_the_disk() {
    let disk = disk("--memory");
    let mut old = Peer::negotiated(&disk);
    let start = Instant::now();
    let mut new = Peer::connect(&disk);
    old.assert_in_step();
    drop(old);
    // The daemon keeps a newcomer waiting for this long, and is then right to refuse it.
    if start.elapsed() >= Duration::from_millis(500) {
        new = Peer::connect(&disk);
    }
    new.call(VERSION, PROPOSAL).unwrap().unwrap();
    new.assert_in_step();
}

#[test]
fn messages_may_arrive_in_pieces_or_together() {
    let disk = disk("--memory");
    let mut peer = Peer::connect(&disk);
    for byte in message(VERSION, 0, PROPOSAL) {
        peer.0.write_all(&[byte]).unwrap();
        std::thread::yield_now();
    }
    peer.reply(VERSION).unwrap().unwrap();

    let write = |value| [access(0, register::AQA, 4), dwords(&[value])].concat();
    let mut burst: Vec<_> =
        (1..=500).flat_map(|n| message(REGION_WRITE, NO_REPLY, &write(n))).collect();
    burst.extend(message(REGION_READ, 0, &access(0, register::AQA, 4)));
    peer.0.write_all(&burst).unwrap();
    assert_eq!(peer.reply(REGION_READ).unwrap().unwrap()[16..], dwords(&[500]));
}

#[test]
fn a_bad_register_access_gets_a_whole_reply_or_none_if_posted() {
    let disk = disk("--memory");
    let mut peer = Peer::negotiated(&disk);
    // cloud-hypervisor ignores the error flag, and waits for ever for the rest of a short reply.
    for (region, offset, count) in [
        (0, 0x4000, 4),
        (0, 0x3ffe, 4),
        (0, 1, 3),
        (0, u64::MAX, 8),
        (7, 0x1000, 4),
        (3, 0, 4),
        (99, 0, 4),
    ] {
        let request = access(region, offset, count);
        let reply = peer.call(REGION_READ, &request).unwrap().unwrap();
        assert_eq!(reply.len(), 16 + count as usize);
        let write = [request, vec![0xff; count as usize]].concat();
        assert_eq!(peer.call(REGION_WRITE, &write).unwrap().unwrap().len(), 16);
        peer.0.write_all(&message(REGION_WRITE, NO_REPLY, &write)).unwrap();
        peer.assert_in_step();
    }
}

#[test]
fn a_refused_message_leaves_the_stream_in_step() {
    let disk = disk("--memory");
    let mut peer = Peer::negotiated(&disk);
    for (command, body) in [
        (0, vec![]),
        (999, vec![0xff; 300]),
        (DMA_MAP, vec![0; 3]),
        (DMA_MAP, dwords(&[32, 3, 0, 0, !0xfff, !0, 0x2000, 0])),
        (REGION_INFO, dwords(&[32, 0, 99, 0, 0, 0, 0, 0])),
        (SET_IRQS, dwords(&[20, 0x24, 2, 60, 10])),
        (SET_IRQS, dwords(&[20, 0x24, 2, !0, 2])),
        (REGION_READ, access(0, 0, u32::MAX)),
        (REGION_READ, vec![0; 5]),
    ] {
        let reply = peer.call(command, &body).expect("the daemon hung up");
        assert!(reply.is_err(), "command {command} with {body:x?}");
        peer.assert_in_step();
    }
}

#[test]
fn a_broken_stream_ends_only_that_connection() {
    let disk = disk("--memory");
    for size in [0, 15, u32::MAX] {
        let mut peer = Peer::negotiated(&disk);
        peer.0.write_all(&header(REGION_WRITE, size, 0)).unwrap();
        assert!(peer.reply(REGION_WRITE).is_none_or(|reply| reply.is_err()), "size {size}");
    }
    let unknown_major = b"\x01\0\0\0{}\0";
    for body in [&b""[..], unknown_major] {
        let reply = Peer::connect(&disk).call(VERSION, body);
        assert!(reply.is_none_or(|reply| reply.is_err()), "{body:?}");
    }
    for cut in [0, 7, 20] {
        Peer::connect(&disk).0.write_all(&message(VERSION, 0, PROPOSAL)[..cut]).unwrap();
    }
    assert_serves_the_next_vmm(&disk);
}

#[test]
fn random_messages_each_get_a_reply() {
    let disk = disk("--memory");
    let mut rng = fastrand::Rng::with_seed(1);
    let mut peer = Peer::negotiated(&disk);
    for _ in 0..10_000 {
        let commands = [rng.u16(2..20), DMA_UNMAP, IRQ_INFO, SET_IRQS, REGION_READ, REGION_WRITE];
        let command = commands[rng.usize(..commands.len())];
        let body: Vec<_> = (0..rng.usize(..10))
            .map(|_| [0, 0, 4, rng.u32(..10), rng.u32(..0x4100), rng.u32(..), !0][rng.usize(..7)])
            .collect();
        assert!(peer.call(command, &dwords(&body)).is_some(), "command {command} with {body:x?}");
    }
    peer.assert_in_step();
    drop(peer);
    assert_serves_the_next_vmm(&disk);
}

#[test]
fn queues_in_unshared_memory_get_a_clear_message() {
    let disk = disk("--memory");
    let mut peer = Peer::negotiated(&disk);
    // QEMU maps memory that it cannot share with no descriptor.
    peer.call(DMA_MAP, &dwords(&[32, 3, 0, 0, 0, 0, 1 << 30, 0])).unwrap().unwrap();
    for (offset, value) in [
        (register::AQA, 7 << 16 | 7),
        (register::ASQ, 0x10_0000),
        (register::ACQ, 0x20_0000),
        (register::CC, register::CC_ENABLE),
        (register::DOORBELLS, 1),
    ] {
        peer.call(REGION_WRITE, &[access(0, offset, 4), dwords(&[value])].concat())
            .unwrap()
            .unwrap();
    }
    let line = disk.daemon().wait_for_log("not shared");
    assert!(line.contains("share=on"), "the message says what to do: {line}");
    drop(peer);
    assert_serves_the_next_vmm(&disk);
}
