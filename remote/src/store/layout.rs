//! The stored structures of format 1, and their checksums. Integers are little-endian.

use crc_fast::{crc32_iscsi, crc64_nvme};
use uuid::Uuid;
use vhost_nvme_spec::{open_enum, padded, wire_struct};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::disk::{Area, Disk};
use super::journal::RECORDS;
use super::map::LEAF_KEYS;
use super::{Error, Geometry, Identity, METADATA, Settings};

/// The unit in which the structures are laid out, and in which space is given back.
pub(super) const PAGE: u64 = 4096;

const FORMAT: u32 = 1;
const SUPERBLOCK_MAGIC: [u8; 16] = *b"vhost-nvme map\0\0";
const LABEL_MAGIC: [u8; 16] = *b"vhost-nvme data\0";

/// Each area starts with two pages that hold a copy each of the superblock or the label.
pub(super) const HEAD: u64 = 2 * PAGE;

/// Ties a checksum to a store and to a place in it, so that stale or misplaced bytes fail.
#[derive(Clone, Copy, Debug)]
pub(super) struct Salt(u64);

impl Salt {
    const NONE: Self = Self(0);

    pub fn of(store: Uuid) -> Self {
        let (high, low) = store.as_u64_pair();
        Self(high).with(low)
    }

    /// Mixes `value` in, with the output function of SplitMix64.
    pub fn with(self, value: u64) -> Self {
        let mut bits = (self.0 ^ value).wrapping_add(0x9e37_79b9_7f4a_7c15);
        bits = (bits ^ bits >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        bits = (bits ^ bits >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        Self(bits ^ bits >> 31)
    }

    fn check(self, bytes: &[u8]) -> [u8; 4] {
        (crc32_iscsi(&bytes[..bytes.len() - 4]) ^ self.0 as u32).to_le_bytes()
    }

    /// Sets the last four bytes of `value` to a checksum of the others.
    pub fn seal<T: FromBytes + IntoBytes + Immutable>(self, mut value: T) -> T {
        let check = self.check(value.as_bytes());
        value.as_mut_bytes()[size_of::<T>() - 4..].copy_from_slice(&check);
        value
    }

    /// Whether `value` is as it was sealed with this salt.
    pub fn verify<T: IntoBytes + Immutable>(self, value: &T) -> bool {
        value.as_bytes().ends_with(&self.check(value.as_bytes()))
    }

    /// The checksum of a block's data. It is not CRC-32C, because some guests end a block with
    /// that CRC, and all such blocks then have the same one.
    pub fn sum(self, data: &[u8]) -> [u8; 6] {
        narrow(crc64_nvme(data) ^ self.0)
    }
}

fn narrow(value: u64) -> [u8; 6] {
    let [low @ .., _, _] = value.to_le_bytes();
    low
}

/// A place for one block's data: its offset in the data area, in blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Slot(pub u64);

wire_struct! {
    /// What the map knows of one block.
    pub(super) Entry [32] {
        /// The slot, or all ones for an unwritten block.
        value: [u8; 6],
        pub sum: [u8; 6],
        pub metadata: [u8; METADATA],
        check: u32,
    }
}

impl Entry {
    pub const VACANT: Self = Self { value: [0xff; 6], sum: [0; 6], metadata: [0; 16], check: 0 };

    pub fn new(value: u64, sum: [u8; 6], metadata: [u8; METADATA]) -> Self {
        Self { value: narrow(value), sum, metadata, check: 0 }
    }

    /// A block's slot, a claim's length or a grant's epoch, unless the entry is vacant.
    pub fn value(&self) -> Option<u64> {
        let mut bytes = [0; 8];
        bytes[..6].copy_from_slice(&self.value);
        (self.value != Self::VACANT.value).then_some(u64::from_le_bytes(bytes))
    }

    pub fn slot(&self) -> Option<Slot> {
        self.value().map(Slot)
    }
}

wire_struct! {
    /// One change to the map, as the journal holds it.
    pub(super) Record [40] {
        /// An LBA, or `CLAIM_KEYS` or `GRANT_KEYS` plus the GiB at which a claim starts.
        pub key: u64,
        pub entry: Entry,
    }
}

/// Claims are entries of the map too, beyond every LBA.
pub(super) const CLAIM_KEYS: u64 = 1 << 48;
/// So are their grants, beyond every claim.
pub(super) const GRANT_KEYS: u64 = CLAIM_KEYS + (1 << 32);
/// No key is as high as this.
pub(super) const KEYS: u64 = GRANT_KEYS + (1 << 32);

wire_struct! {
    /// A number with a checksum.
    pub(super) Number [16] {
        pub value: u64,
        reserved: u32,
        check: u32,
    }
}

impl Number {
    pub fn sealed(value: u64, salt: Salt) -> Self {
        salt.seal(Self { value, ..Self::default() })
    }
}

open_enum! {
    /// How the store was left.
    pub(super) State: u32 {
        CREATING = 1,
        OPEN = 2,
        CLOSED = 3,
    }
}

wire_struct! {
    /// The root of a store. It fills one sector, so a power cut cannot tear it.
    pub(super) Superblock [512] {
        magic: [u8; 16],
        format: u32,
        pub state: State,
        block_size: u32,
        metadata: u32,
        blocks: u64,
        /// Counts checkpoints. Only journal records of this generation are in force.
        pub generation: u64,
        pub journal_records: u64,
        /// How many groups of leaves the map has.
        pub groups: u64,
        uuid: [u8; 16],
        pub epoch: [u8; 16],
        /// The boot in which the store was last opened.
        pub boot: [u8; 16],
        nqn: [u8; 224],
        reserved: [u8; 172],
        check: u32,
    }
}

fn read_copies<T: FromBytes + IntoBytes>(disk: &mut dyn Disk, area: Area) -> Result<[T; 2], Error> {
    let mut copies = [T::new_zeroed(), T::new_zeroed()];
    disk.read(area, 0, copies[0].as_mut_bytes())?;
    disk.read(area, PAGE, copies[1].as_mut_bytes())?;
    Ok(copies)
}

fn write_copies(disk: &mut dyn Disk, area: Area, bytes: &[u8]) -> Result<(), Error> {
    disk.write(area, 0, bytes)?;
    disk.write(area, PAGE, bytes)
}

impl Superblock {
    pub fn new(identity: &Identity, journal_records: u64) -> Self {
        let (magic, state) = (SUPERBLOCK_MAGIC, State::CREATING);
        let mut new = Self { magic, format: FORMAT, state, journal_records, ..Self::default() };
        new.set_identity(identity);
        new
    }

    /// Reads the later of the sound copies, if there is one.
    pub fn read(disk: &mut dyn Disk) -> Result<Option<Self>, Error> {
        let copies = read_copies::<Self>(disk, Area::Map)?;
        let ours = || copies.iter().filter(|copy| copy.magic == SUPERBLOCK_MAGIC);
        if let Some(newer) = ours().find(|copy| copy.format > FORMAT) {
            let place = disk.name(Area::Map);
            return Err(Error::NewerFormat { place, found: newer.format, known: FORMAT });
        }
        let sound = ours().filter(|copy| Salt::NONE.verify(*copy) && copy.is_possible());
        match sound.max_by_key(|copy| copy.generation) {
            None if ours().next().is_some() => {
                Err(Error::Damaged { what: "superblock", place: disk.place(Area::Map, 0) })
            }
            later => Ok(later.copied()),
        }
    }

    /// Whether a store could have written it. Its numbers go on to size buffers and bound loops.
    fn is_possible(&self) -> bool {
        let bytes = self.blocks.saturating_mul(self.block_size.into());
        let (block_size, metadata) = (Some(self.block_size), Some(self.metadata));
        Settings { capacity: Some(bytes), block_size, metadata, nqn: None }.check().is_ok()
            && [State::CREATING, State::OPEN, State::CLOSED].contains(&self.state)
            && (LEAF_KEYS..=RECORDS).contains(&self.journal_records)
            && self.generation < 1 << 63
    }

    pub fn write(&self, disk: &mut dyn Disk) -> Result<(), Error> {
        write_copies(disk, Area::Map, Salt::NONE.seal(*self).as_bytes())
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
}

wire_struct! {
    /// Says which store a data area belongs to.
    pub(super) Label [36] {
        magic: [u8; 16],
        uuid: [u8; 16],
        check: u32,
    }
}

impl Label {
    /// The store that the data area belongs to, if any.
    pub fn read(disk: &mut dyn Disk) -> Result<Option<Uuid>, Error> {
        let copies = read_copies::<Self>(disk, Area::Data)?;
        let sound =
            copies.iter().find(|copy| copy.magic == LABEL_MAGIC && Salt::NONE.verify(*copy));
        Ok(sound.map(|label| Uuid::from_bytes(label.uuid)))
    }

    pub fn write(disk: &mut dyn Disk, store: Uuid) -> Result<(), Error> {
        let label = Self { magic: LABEL_MAGIC, uuid: store.into_bytes(), check: 0 };
        write_copies(disk, Area::Data, Salt::NONE.seal(label).as_bytes())
    }
}
