//! Why a store cannot be opened or closed.

use std::io;

/// Why a target's store cannot be opened or closed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message says what its variant means")]
pub enum Error {
    #[error("a new store needs a capacity; give --capacity")]
    NoCapacity,
    #[error("a capacity of {0} bytes is not possible; give from one block to 256 TiB")]
    Capacity(u64),
    #[error("a block size of {0} is not supported; give 4096 or 512")]
    BlockSize(u32),
    #[error("{0} bytes of metadata are not supported; give 16 or 0")]
    Metadata(u32),
    #[error(
        "{0:?} is not an NQN; give at most 223 bytes that start with \"nqn.\" and hold no \
         control character"
    )]
    Nqn(String),
    #[error("the store was made with --{flag} {stored}, not {wanted}; leave the flag out")]
    Mismatch { flag: &'static str, stored: u32, wanted: u32 },
    #[error(
        "the store's capacity is {stored} bytes and cannot shrink to {wanted}; leave --capacity \
         out, or give at least that"
    )]
    Shrink { stored: u64, wanted: u64 },
    #[error("{0} is in use by another target; stop that one, or give another directory")]
    DirectoryInUse(String),
    #[error("{0} is in use by another target, a mount or a volume manager; free it first")]
    DeviceInUse(String),
    #[error("{0} is not a block device; give a disk, a partition or a logical volume")]
    NotADevice(String),
    #[error("{place} is too small for a store, which needs at least {needed} bytes")]
    TooSmall { place: String, needed: u64 },
    #[error(
        "{0} holds other data and was left untouched; if that data is not wanted, clear it (a \
         device with `blkdiscard --zeroout`)"
    )]
    Occupied(String),
    #[error(
        "{0} holds the blocks of a store whose map is not in this directory; give the directory \
         that it was made with"
    )]
    MapMissing(String),
    #[error(
        "{0} does not hold this store's blocks; give the device, or restore the data files, that \
         it was made with"
    )]
    DataMissing(String),
    #[error(
        "{place} has the newer format {found}, and this program knows format {known}; upgrade \
         vhost-nvme"
    )]
    NewerFormat { place: String, found: u32, known: u32 },
    #[error(
        "every copy of the store's {what} is damaged, at {place}; run `vhost-nvme target check \
         --repair` on its directory, or restore the store from a backup"
    )]
    Damaged { what: &'static str, place: String },
    #[error(
        "every copy of the store's {what} is damaged, at {place}, and it cannot be repaired; \
         restore the store from a backup"
    )]
    Destroyed { what: &'static str, place: String },
    #[error(
        "no copy of the map can be read at {place} ({cause}); if the disk is otherwise in order, \
         run `vhost-nvme target check --repair` on the store's directory"
    )]
    Unreadable { place: String, cause: String },
    #[error("{0} uses a feature that this program lacks; upgrade vhost-nvme")]
    NewerFeatures(String),
    #[error(
        "{0} holds no store; give the --dir of a target, which under a daemon's directory is \
         `targets/0` or `targets/1`"
    )]
    NoStore(String),
    #[error("a cache of {0} bytes is too small; give at least 4M")]
    Cache(u64),
    #[error(
        "there is no room beside {place} to bring the store to format 2, which takes up to \
         {needed_mib} MiB; free that much and try again. The store is unchanged, and the previous \
         release still opens it"
    )]
    NoRoomToMigrate { place: String, needed_mib: u64 },
    #[error("the store is recovering from a failure of its disk, which the log has")]
    Recovering,
    #[error(
        "the file system or device that holds {0} is full; free some space there, enlarge it or \
         deallocate blocks"
    )]
    Full(String),
    #[error("cannot {action} {place}")]
    Io { action: &'static str, place: String, source: io::Error },
}

impl Error {
    /// Wraps an error of the operating system. Every kind of exhausted space becomes
    /// [`Self::Full`].
    pub(crate) fn from_io(action: &'static str, place: String, source: io::Error) -> Self {
        use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
        match source.kind() {
            StorageFull | QuotaExceeded | FileTooLarge => Self::Full(place),
            _ => Self::Io { action, place, source },
        }
    }

    /// The message with its cause, for the log.
    pub(crate) fn with_cause(&self) -> String {
        match self {
            Self::Io { source, .. } => format!("{self}: {source}"),
            _ => self.to_string(),
        }
    }
}
