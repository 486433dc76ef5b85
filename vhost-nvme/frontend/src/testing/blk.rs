//! A fuzzing harness for virtio descriptor chains, and a device for the vhost-user harness.

use uuid::Uuid;
use vhost::vhost_user::message::VhostUserMemoryRegion;
use vhost_nvme_fuzz_kit::{Harness, Input, Seed};
use vhost_nvme_spec::wire_struct;
use vhost_nvme_sys::shared_memory::sealed_file;
use vhost_nvme_volume::Nsid;
use vhost_nvme_volume::testing::{BLOCKS, GEOMETRY};
use zerocopy::FromBytes;

use crate::blk::chain::{Chain, DescriptorTable};
use crate::blk::memory::Memory;
use crate::blk::{Blk, Disk};

/// Loads arbitrary descriptor chains, and writes to them.
pub const CHAINS: Harness = Harness { name: "virtio descriptor chains", seeds, run };

wire_struct! {
    /// A descriptor, as a guest writes it.
    pub Descriptor [16] {
        pub address: u64,
        pub length: u32,
        pub flags: u16,
        pub next: u16,
    }
}

/// The flag of a descriptor that another follows.
pub const NEXT: u16 = 1;
/// The flag of a descriptor that the device writes.
pub const WRITE: u16 = 2;
const INDIRECT: u16 = 4;

/// A front end for the first of the fuzzers' volumes.
pub fn device() -> Blk {
    let (id, nsid) = (Uuid::from_u128(1), Nsid::FIRST);
    let disk = Disk { id, blocks: BLOCKS, geometry: GEOMETRY, read_only: false, write_cache: true };
    Blk::new(disk, nsid)
}

/// Checks that filling a chain's writable part changes only bytes of writable descriptors.
fn run(mut input: Input<'_>) -> bool {
    const SIZE: usize = 4096;
    let (entries, head, mut memory) = (input.get(), input.get(), Memory::default());
    let region = VhostUserMemoryRegion::new(0, SIZE as u64, 0, 0);
    memory.add(region, sealed_file("guest", SIZE).unwrap()).unwrap();
    let (mut before, mut after) = ([0; SIZE], [0; SIZE]);
    let table = &input.0[..input.0.len().min(SIZE)];
    before[..table.len()].copy_from_slice(table);
    memory.write(0, &before).unwrap();

    let mut chain = Chain::default();
    if chain.load(&memory, DescriptorTable { address: 0, entries }, head).is_err() {
        return false;
    }
    let bytes = vec![0xa5; chain.writable.min(2 * SIZE as u64) as usize];
    let written = chain.at(&memory, chain.readable).write(&bytes);
    assert!(written.is_ok() || !chain.is_inside(&memory));

    memory.read(0, &mut after).unwrap();
    for bytes in before.windows(16).take(table.len()) {
        let Descriptor { address, length, flags, .. } = Descriptor::read_from_bytes(bytes).unwrap();
        if flags & WRITE != 0 && address < SIZE as u64 {
            let named = address as usize..SIZE.min(address as usize + length as usize);
            after[named.clone()].copy_from_slice(&before[named]);
        }
    }
    assert!(before == after, "a byte was written that no writable descriptor names");
    written.is_ok()
}

fn seeds() -> Vec<Seed> {
    let entry = |address, length, flags, next| Descriptor { address, length, flags, next };
    let chain =
        [entry(512, 16, NEXT, 1), entry(1024, 512, NEXT | WRITE, 2), entry(99, 1, WRITE, 0)];
    let start = Seed::default().put([8u16, 0]);
    vec![start.clone().put(chain), start.put(entry(16, 48, INDIRECT, 0)).put(chain)]
}
