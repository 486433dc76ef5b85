//! A loopback that loses each packet by itself, and yet has a network card's offloads.
//!
//! Loopback carries a GSO train whole, so nftables would lose all of it or none. Turning GSO off
//! cures that, but then charges both ends for every packet, as no card with GSO and GRO does.
//!
//! Here a BPF program counts packets down to the next loss. A train that ends before that passes
//! whole. Any other goes through a veth pair that cuts it up, and meets the program again as single
//! packets. The program does not know TCP from UDP.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use vhost_nvme_tests::harness::Network;

// Commands, types and hooks, from `linux/bpf.h`.
const MAP_CREATE: i32 = 0;
const MAP_LOOKUP: i32 = 1;
const PROGRAM_LOAD: i32 = 5;
const LINK_CREATE: i32 = 28;
const ARRAY: u32 = 2;
const CLASSIFIER: u32 = 3;
const INGRESS: u32 = 46;
const EGRESS: u32 = 47;

// The indexes of the loopback, and of the pair's two ends.
const LOOPBACK: u32 = 1;
const CUTTER: u32 = 100;
const SINGLES: u32 = 101;

/// The program's memory: the packets until the next loss, those passed, and those dropped.
type Counts = [u64; 3];

fn program(counts: &OwnedFd, percent: u8) -> Vec<u64> {
    // Opcodes. Those that end in `_R` take a register where the others take a constant.
    let [mov, add, add_r, sub_r, modulo] = [0xb7, 0x07, 0x0f, 0x1f, 0x97];
    let [map_value, load32, load64, store64] = [0x18, 0x61, 0x79, 0x7b];
    let [if_ne, if_gt_r, if_lt, call, exit] = [0x55, 0x2d, 0xa5, 0x85, 0x95];
    // Helpers, verdicts, and offsets in `struct __sk_buff`.
    let [random, redirect, change_type, pass, drop, device, gso_segs] = [7, 23, 32, 0, 2, 40, 164];
    // The opcode, destination, source, offset and constant.
    let code: [[i32; 5]; _] = [
        // r6 is the counts, r7 the train's packets, and r8 how many pass before the next loss.
        [map_value, 6, 2, 0, counts.as_raw_fd()],
        [0; 5],
        [load32, 7, 1, gso_segs, 0],
        [if_ne, 7, 0, 1, 0],
        [mov, 7, 0, 0, 1],
        [load64, 8, 6, 0, 0],
        [if_gt_r, 7, 8, 9, 0],
        // It passes, and is for this host whichever device it is on.
        [sub_r, 8, 7, 0, 0],
        [store64, 6, 8, 0, 0],
        [load64, 8, 6, 8, 0],
        [add_r, 8, 7, 0, 0],
        [store64, 6, 8, 8, 0],
        [mov, 2, 0, 0, 0],
        [call, 0, 0, 0, change_type],
        [mov, 0, 0, 0, pass],
        [exit, 0, 0, 0, 0],
        // A drop on the way out would be reported to the sender.
        [load32, 7, 1, device, 0],
        [if_ne, 7, 0, 12, SINGLES as i32],
        // It is the packet to lose. Throw dice for those after it, until one of them loses.
        [mov, 8, 0, 0, 0],
        [call, 0, 0, 0, random],
        [modulo, 0, 0, 0, 100],
        [if_lt, 0, 0, 2, percent.into()],
        [add, 8, 0, 0, 1],
        [if_lt, 8, 0, -5, 2000],
        [store64, 6, 8, 0, 0],
        [load64, 8, 6, 16, 0],
        [add, 8, 0, 0, 1],
        [store64, 6, 8, 16, 0],
        [mov, 0, 0, 0, drop],
        [exit, 0, 0, 0, 0],
        // It holds the packet to lose.
        [mov, 1, 0, 0, CUTTER as i32],
        [mov, 2, 0, 0, 0],
        [call, 0, 0, 0, redirect],
        [exit, 0, 0, 0, 0],
    ];
    let pack = |[opcode, to, from, offset, constant]: [i32; 5]| {
        (constant as u64) << 32
            | u64::from(offset as u16) << 16
            | (from << 12 | to << 8 | opcode) as u64
    };
    code.map(pack).into()
}

fn pair(low: u32, high: u32) -> u64 {
    u64::from(high) << 32 | u64::from(low)
}

/// # Safety
///
/// Each address among `attributes` is valid for what the command does with it.
unsafe fn bpf(command: i32, attributes: &[u64]) -> io::Result<i32> {
    // SAFETY: the kernel reads the slice, and the caller vouches for what that points to.
    match unsafe {
        libc::syscall(libc::SYS_bpf, command, attributes.as_ptr(), size_of_val(attributes))
    } {
        ..0 => Err(io::Error::last_os_error()),
        result => Ok(result as i32),
    }
}

/// # Safety
///
/// As for [`bpf`], and the command returns a new descriptor.
unsafe fn create(command: i32, attributes: &[u64]) -> io::Result<OwnedFd> {
    // SAFETY: the caller vouches for both.
    unsafe { Ok(OwnedFd::from_raw_fd(bpf(command, attributes)?)) }
}

/// Packets are lost until this is dropped.
pub struct LossyWire {
    counts: OwnedFd,
    _links: [OwnedFd; 2],
}

impl LossyWire {
    /// It takes root, and Linux 6.6.
    pub fn lay(network: &Network, percent: u8) -> io::Result<Self> {
        // SAFETY: these attributes hold no address.
        let counts =
            unsafe { create(MAP_CREATE, &[pair(ARRAY, 4), pair(size_of::<Counts>() as u32, 1)]) }?;
        let code = program(&counts, percent);
        let attributes = [
            pair(CLASSIFIER, code.len() as u32),
            code.as_ptr() as u64,
            c"Apache-2.0".as_ptr() as u64,
        ];
        // SAFETY: the kernel reads the instructions and the licence, which are alive.
        let program = unsafe { create(PROGRAM_LOAD, &attributes) }?;
        network.run(&format!(
            "ip link add cutter index {CUTTER} mtu 9000 type veth peer singles index {SINGLES} mtu 9000
            for device in cutter singles; do ip link set $device addrgenmode none gso_max_segs 1 up; done
            cd /proc/sys/net/ipv4/conf
            echo 1 | tee singles/route_localnet singles/accept_local
            echo 0 | tee singles/rp_filter all/rp_filter"
        ));
        let namespace = File::open(format!("/proc/{}/ns/net", network.id()))?;
        let attach = |device, hook| {
            // SAFETY: these attributes hold no address.
            unsafe {
                create(LINK_CREATE, &[pair(program.as_raw_fd() as u32, device), pair(hook, 0)])
            }
        };
        // A thread of its own enters the namespace, so that no other has to leave it.
        let inside = || {
            move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network))?;
            io::Result::Ok([attach(SINGLES, INGRESS)?, attach(LOOPBACK, EGRESS)?])
        };
        let links = std::thread::scope(|scope| scope.spawn(inside).join().unwrap())?;
        Ok(Self { counts, _links: links })
    }

    /// How many packets have passed, and how many were dropped.
    pub fn counts(&self) -> [u64; 2] {
        let (key, mut counts) = (0u32, Counts::default());
        let addresses =
            [self.counts.as_raw_fd() as u64, &raw const key as u64, &raw mut counts as u64];
        // SAFETY: the kernel reads the key and writes the value, and the map has their sizes.
        unsafe { bpf(MAP_LOOKUP, &addresses) }.expect("the map has one entry");
        [counts[1], counts[2]]
    }
}
