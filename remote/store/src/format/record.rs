//! The journal's records, and the mark that says how many of them are durable.

use vhost_nvme_spec::{open_enum, wire_struct};

/// A position in the journal. Each checkpoint starts a new generation, at offset 0.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    zerocopy::FromBytes,
    zerocopy::IntoBytes,
    zerocopy::Immutable,
    zerocopy::KnownLayout,
)]
#[repr(C)]
pub(crate) struct Position {
    pub generation: u64,
    pub offset: u64,
}

impl Position {
    pub fn start_of(generation: u64) -> Self {
        Self { generation, offset: 0 }
    }
}

open_enum! {
    /// What a record does to its keys, which lie in one leaf.
    pub(crate) RecordKind: u32 {
        SET = 1,
        CLEAR = 2,
        END_OF_GENERATION = 3,
    }
}

wire_struct! {
    /// The start of a record. If its kind is `SET`, an entry for each key follows.
    pub(crate) RecordHeader [24] {
        /// The CRC-32C of the rest of the record, salted with its position.
        pub check: u32,
        /// The superblock's count of openings when it was written.
        pub opening: u32,
        pub key: u64,
        pub count: u32,
        pub kind: RecordKind,
    }
}

wire_struct! {
    /// How far the journal and its blocks are durable. The mark may lag behind the truth, but never
    /// runs ahead of it.
    pub(crate) Mark [40] {
        /// The blocks of the records before this are durable, though the records may not be.
        pub data_synced: Position,
        /// The records before this are durable too.
        pub durable: Position,
        pub reserved: u32,
        pub check: u32,
    }
}
