//! The superblock: reading its three copies, changing it durably, and what a failed sync does to
//! it.
//!
//! The *head* is the file `map`, which holds two of the copies. The third is in the journal's file.

use std::cell::Cell;
use std::rc::Rc;

use uuid::Uuid;
use zerocopy::{FromBytes, IntoBytes};

use crate::buffer::Buffer;
use crate::disk::Area;
use crate::format::{FORMAT, PAGE, Salt, State, Superblock};
use crate::runtime::{Lock, Runtime, Transfer};
use crate::{CacheEpoch, Error};

/// The head and the data area each start with two pages, which hold a copy each of the superblock
/// or of the label.
pub(crate) const HEAD_BYTES: u64 = 2 * PAGE as u64;

/// The offset of the third copy of the superblock, in the journal's file.
pub(crate) const SPARE_SUPERBLOCK: u64 = PAGE as u64;

const SUPERBLOCKS: [(Area, u64); 3] =
    [(Area::Head, 0), (Area::Head, PAGE as u64), (Area::Journal, SPARE_SUPERBLOCK)];

/// The kernel's boot id, which tells whether the page cache has survived since the store was last
/// open. Without `/proc`, every start of the process counts as a new boot, which errs on the safe
/// side.
pub(crate) fn boot_id() -> Uuid {
    let text = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    Uuid::parse_str(text.trim()).unwrap_or_else(|_| Uuid::new_v4())
}

/// Reads a `T` from the start of the page at each of `places`.
pub(crate) async fn read_copies<T: FromBytes, const N: usize>(
    runtime: &Runtime,
    places: [(Area, u64); N],
) -> [Result<T, Error>; N] {
    let mut buffer = Buffer::new(N * PAGE);
    let mut transfers: [_; N] = std::array::from_fn(|index| {
        Transfer::new(places[index].0, places[index].1, index * PAGE..(index + 1) * PAGE)
    });
    runtime.io.read_all(&mut buffer, &mut transfers).await;
    transfers.map(|transfer| match transfer.error {
        Some(error) => Err(error),
        None => Ok(T::read_from_prefix(&buffer[transfer.bytes]).expect("it fits a page").0),
    })
}

/// Writes `bytes` at each of `places`. Whole pages are written, because the kernel would first
/// read the rest of one, and that may be what has gone bad.
pub(crate) async fn write_copies<const N: usize>(
    runtime: &Runtime,
    places: [(Area, u64); N],
    bytes: &[u8],
) -> Result<(), Error> {
    let mut page = runtime.buffers.take(PAGE);
    page.fill(0);
    page[..bytes.len()].copy_from_slice(bytes);
    let mut transfers = places.map(|(area, offset)| Transfer::new(area, offset, 0..PAGE));
    runtime.io.write_all(&page, &mut transfers).await;
    runtime.buffers.give_back(page);
    Transfer::outcome(&mut transfers)
}

/// What the copies of the superblock say.
pub(crate) struct Superblocks {
    /// The superblock in force, which may be of format 1, or `None` if there is no store.
    pub current: Option<Superblock>,
    /// The one that a migration of `current` has prepared, but not put in force.
    pub staged: Option<Superblock>,
    /// The locations of the damaged copies, for messages.
    pub damaged: Vec<String>,
}

impl Superblocks {
    pub async fn read(runtime: &Runtime) -> Result<Self, Error> {
        let disk = runtime.disk();
        let copies: [Result<Superblock, _>; 3] = read_copies(runtime, SUPERBLOCKS).await;
        let ours = || copies.iter().flatten().filter(|copy| copy.has_magic());
        // A later format may compute its checksum differently, so the checksum is not required
        // here.
        if let Some(newer) = ours().find(|copy| copy.format > FORMAT) {
            let place = disk.name(Area::Head);
            let found = newer.format;
            return Err(Error::NewerFormat { place, found, known: FORMAT });
        }
        let has_magic = ours().next().is_some();
        let sound =
            copies.each_ref().map(|copy| copy.as_ref().ok().copied().filter(Superblock::is_sound));
        let rank = |copy: &Superblock| (copy.format, copy.sequence, copy.generation);
        let main = sound[..2].iter().flatten().copied().max_by_key(rank);
        let spare = sound[2];
        let is_old = main.is_some_and(|main| main.format < FORMAT);
        let staged = spare.zip(main).filter(|(spare, main)| {
            is_old && spare.migrated_from == main.generation && spare.identity() == main.identity()
        });
        let spare = spare.filter(|spare| {
            let is_foreign = main.is_some_and(|main| main.identity().uuid != spare.identity().uuid);
            !is_old && !is_foreign && spare.state != State::CREATING
        });
        let current = main.into_iter().chain(spare).max_by_key(rank);
        if current.is_none() {
            copies.into_iter().try_for_each(|copy| copy.map(drop))?;
            if has_magic {
                return Err(Error::Destroyed {
                    what: "superblock",
                    place: disk.location(Area::Head, 0),
                });
            }
        } else if current.is_some_and(|current| current.format == FORMAT && current.features != 0) {
            return Err(Error::NewerFeatures(disk.name(Area::Head)));
        }
        let places = SUPERBLOCKS.into_iter().zip(sound).take(if is_old { 2 } else { 3 });
        let damaged = places.filter(|(_, copy)| copy.is_none());
        let damaged = damaged.map(|((area, offset), _)| disk.location(area, offset)).collect();
        Ok(Self { current, staged: staged.map(|(spare, _)| spare), damaged })
    }
}

/// The superblock in force, and whether the store's state in memory can still be trusted. It
/// survives each recovery.
pub(crate) struct Head {
    runtime: Rc<Runtime>,
    /// The last superblock that was written, or whose write was tried. It is safe to go on from
    /// either.
    superblock: Cell<Superblock>,
    writing: Lock,
    is_stopped: Cell<bool>,
}

impl Head {
    pub fn new(runtime: Rc<Runtime>, superblock: Superblock) -> Self {
        let superblock = Cell::new(superblock);
        let writing = Lock::new(&runtime);
        Self { runtime, superblock, writing, is_stopped: Cell::new(false) }
    }

    pub fn superblock(&self) -> Superblock {
        self.superblock.get()
    }

    pub fn epoch(&self) -> CacheEpoch {
        self.superblock().epoch()
    }

    /// Stops the store: every change and every wait fails, until the store has been loaded from the
    /// disk again.
    pub fn stop(&self) {
        self.is_stopped.set(true);
        self.runtime.wake_all();
    }

    pub fn is_stopped(&self) -> bool {
        self.is_stopped.get()
    }

    pub fn ensure_running(&self) -> Result<(), Error> {
        if self.is_stopped() { Err(Error::Recovering) } else { Ok(()) }
    }

    /// Undoes [`Self::stop`], just before the store is loaded again.
    pub fn restart(&self) {
        self.is_stopped.set(false);
    }

    /// Changes the superblock in memory. The next commit stores that.
    pub fn change(&self, change: impl FnOnce(&mut Superblock)) {
        let mut superblock = self.superblock.get();
        change(&mut superblock);
        self.superblock.set(superblock);
    }

    /// Writes the superblock to `places` under a new sequence number, without a sync.
    async fn write<const N: usize>(&self, places: [(Area, u64); N]) -> Result<(), Error> {
        let _writing = self.writing.acquire().await;
        self.change(|superblock| superblock.sequence += 1);
        write_copies(&self.runtime, places, Salt::NONE.seal(self.superblock()).as_bytes()).await
    }

    /// Durably changes the superblock. The spare copy becomes durable with the journal.
    pub async fn commit(&self, change: impl FnOnce(&mut Superblock)) -> Result<(), Error> {
        self.ensure_running()?;
        self.change(change);
        self.write(SUPERBLOCKS).await?;
        self.sync(&[Area::Head]).await
    }

    /// Durably writes only the two copies in the head, since a new store has no journal yet.
    pub async fn create(&self) -> Result<(), Error> {
        self.write([SUPERBLOCKS[0], SUPERBLOCKS[1]]).await?;
        self.runtime.io.sync(&[Area::Head]).await
    }

    /// Durably writes only the spare copy. A migration does that to leave a store of format 1
    /// usable.
    pub async fn stage(&self) -> Result<(), Error> {
        self.write([SUPERBLOCKS[2]]).await?;
        self.runtime.io.sync(&[Area::Journal]).await
    }

    /// Syncs `areas`. Every sync of a store in use goes through here, and no two of one area
    /// overlap.
    ///
    /// The kernel reports lost writes once and then forgets them, so a failure is treated as a
    /// power cut: the store stops, and gets a new cache epoch.
    pub async fn sync(&self, areas: &[Area]) -> Result<(), Error> {
        let Err(error) = self.runtime.io.sync(areas).await else { return Ok(()) };
        self.stop();
        self.change(|superblock| {
            superblock.set_epoch(CacheEpoch::fresh());
            superblock.boot = Uuid::nil().into_bytes();
            if superblock.state == State::CLOSED {
                superblock.state = State::OPEN;
            }
        });
        // Record the failure at once for the next process, in case this one dies before it
        // recovers.
        if let Err(error) = self.write(SUPERBLOCKS).await {
            tracing::debug!("{}", error.with_cause());
        }
        Err(error)
    }
}
