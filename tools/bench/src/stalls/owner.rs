//! A run of chunks on a target, as a volume would have, and the one host that may touch it.

use uuid::Uuid;
use vhost_nvme_remote::initiator::Allocation;

use crate::client::Client;
use crate::size::Size;
use crate::target::Target;
use crate::workload::{BLOCK, Workload};

const CHUNK_BLOCKS: u64 = (1 << 30) / BLOCK as u64;

#[derive(Clone, Copy)]
pub struct Owner {
    /// It names the owner's host too.
    pub id: Uuid,
    /// The LBA at which its run starts.
    pub first: u64,
    /// How much of the run is used.
    pub blocks: u64,
}

impl Owner {
    pub fn create(target: &Target, size: Size) -> Self {
        let (id, blocks) = (Uuid::new_v4(), size.blocks());
        let mut client = Client::connect(&target.url, id);
        let chunks = blocks.div_ceil(CHUNK_BLOCKS) as u32;
        let Allocation::Granted(chunk) = client.admin().allocate(id, 0, chunks).unwrap() else {
            panic!("the target has no room for {size}");
        };
        Self { id, first: u64::from(chunk) * CHUNK_BLOCKS, blocks }
    }

    pub fn connect(self, target: &Target) -> Client {
        let mut client = Client::connect(&target.url, self.id);
        client.admin().grant(self.id, 1).unwrap();
        client
    }

    /// The endless places of `load` among its blocks.
    pub fn lbas(self, load: &Workload) -> impl Iterator<Item = u64> {
        load.lbas(self.blocks).map(move |lba| self.first + lba)
    }

    pub fn commands_to_fill(self, load: &Workload) -> usize {
        self.blocks as usize / (load.bytes / BLOCK)
    }

    /// Each of its blocks once, in random order.
    pub fn shuffled(self) -> Vec<u64> {
        let mut lbas = Vec::from_iter(self.first..self.first + self.blocks);
        fastrand::shuffle(&mut lbas);
        lbas
    }
}
