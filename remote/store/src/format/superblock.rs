//! The root of a store, and the label that ties its data area to it.

use uuid::Uuid;
use vhost_nvme_spec::{open_enum, padded, wire_struct};

use super::{Pointer, Position, Salt};
use crate::{CacheEpoch, Geometry, Identity, Settings};

pub(crate) const FORMAT: u32 = 2;

open_enum! {
    /// How the store was left.
    pub(crate) State: u32 {
        CREATING = 1,
        OPEN = 2,
        CLOSED = 3,
    }
}

wire_struct! {
    /// The trees, as a checkpoint left them.
    pub(crate) Roots [64] {
        /// Every owner's tree of blocks, and the claims.
        pub blocks: Pointer,
        /// One bit for each slot, set if `blocks` refers to it.
        pub slots: Pointer,
        /// A summary of each leaf of `slots`.
        pub summaries: Pointer,
        /// One bit for each page, set if one of the three trees above has it.
        pub pages: Pointer,
    }
}

wire_struct! {
    /// The root of a store. It fills one sector, so a power cut cannot tear it. Format 1 has the
    /// same fields up to `nqn`.
    pub(crate) Superblock [512] {
        magic: [u8; 16],
        pub format: u32,
        pub state: State,
        block_size: u32,
        metadata: u32,
        blocks: u64,
        /// The first generation of the journal that the trees lack.
        pub generation: u64,
        /// In format 1, the size of the journal and of the map. Otherwise zero.
        pub old_journal_records: u64,
        pub old_groups: u64,
        uuid: [u8; 16],
        epoch: [u8; 16],
        /// The boot in which the store was last opened, or nil once a sync has failed.
        pub boot: [u8; 16],
        nqn: [u8; 224],
        /// Counts the superblock's writes. The copy with the highest is in force.
        pub sequence: u64,
        pub roots: Roots,
        /// Where the journal ended when the store was last opened. All before it is durable. It is
        /// zero until the first opening, and after a repair.
        pub opened_at: Position,
        /// The generation of format 1 that the store was migrated from.
        pub migrated_from: u64,
        /// How many times the store has been opened. Records carry it, so that those which one
        /// opening has dropped are never replayed by a later one.
        pub opening: u32,
        /// 1 if the store was closed with no free space left to give back to the file system.
        pub is_trimmed: u32,
        /// One bit for each feature that a program must know to open the store. None is defined.
        pub features: u32,
        reserved: [u8; 64],
        check: u32,
    }
}

impl Superblock {
    const MAGIC: [u8; 16] = *b"vhost-nvme map\0\0";

    pub fn new(identity: &Identity) -> Self {
        let mut new = Self {
            magic: Self::MAGIC,
            format: FORMAT,
            state: State::CREATING,
            generation: 1,
            ..Self::default()
        };
        new.set_identity(identity);
        new
    }

    pub fn has_magic(&self) -> bool {
        self.magic == Self::MAGIC
    }

    /// Whether its checksum is right and a store could have written its fields. They are checked
    /// because they go on to size buffers and bound loops.
    pub fn is_sound(&self) -> bool {
        let bytes = self.blocks.saturating_mul(self.block_size.into());
        let block_size = Some(self.block_size);
        let metadata = Some(self.metadata);
        self.has_magic()
            && Salt::NONE.verify(self)
            && Settings { capacity: Some(bytes), block_size, metadata, nqn: None }.check().is_ok()
            && [State::CREATING, State::OPEN, State::CLOSED].contains(&self.state)
            && self.format > 0
            && self.generation.max(self.sequence) < 1 << 63
    }

    pub fn identity(&self) -> Identity {
        let nqn = self.nqn.split(|&byte| byte == 0).next().unwrap_or_default();
        Identity {
            uuid: Uuid::from_bytes(self.uuid),
            nqn: String::from_utf8_lossy(nqn).into_owned(),
            geometry: Geometry {
                block_size: self.block_size as usize,
                metadata: self.metadata as usize,
                blocks: self.blocks,
            },
        }
    }

    pub fn set_identity(&mut self, identity: &Identity) {
        self.uuid = identity.uuid.into_bytes();
        self.nqn = padded(&identity.nqn, 0);
        self.block_size = identity.geometry.block_size as u32;
        self.metadata = identity.geometry.metadata as u32;
        self.blocks = identity.geometry.blocks;
    }

    pub fn salt(&self) -> Salt {
        Salt::of(Uuid::from_bytes(self.uuid))
    }

    pub fn epoch(&self) -> CacheEpoch {
        CacheEpoch(u128::from_le_bytes(self.epoch))
    }

    pub fn set_epoch(&mut self, epoch: CacheEpoch) {
        self.epoch = epoch.0.to_le_bytes();
    }

    /// Whether what was written but not synced may be gone, for a process that runs in `boot`.
    pub fn may_have_lost_writes(&self, boot: Uuid) -> bool {
        self.state != State::CLOSED && self.boot != boot.into_bytes()
    }
}

wire_struct! {
    /// Says which store a data area belongs to. It is the same in format 1.
    pub(crate) Label [36] {
        magic: [u8; 16],
        uuid: [u8; 16],
        check: u32,
    }
}

impl Label {
    const MAGIC: [u8; 16] = *b"vhost-nvme data\0";

    pub fn new(store: Uuid) -> Self {
        Salt::NONE.seal(Self { magic: Self::MAGIC, uuid: store.into_bytes(), check: 0 })
    }

    /// The store that it names, if it is sound.
    pub fn store(&self) -> Option<Uuid> {
        (self.magic == Self::MAGIC && Salt::NONE.verify(self)).then(|| Uuid::from_bytes(self.uuid))
    }
}
