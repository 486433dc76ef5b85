//! The label, which ties a data area to its store, and the checks that keep a store from opening
//! or overwriting the wrong files or device.

use uuid::Uuid;
use zerocopy::IntoBytes;

use crate::Error;
use crate::buffer::Buffer;
use crate::disk::Area;
use crate::format::{Label, PAGE, State, Superblock};
use crate::head::{read_copies, write_copies};
use crate::runtime::Runtime;

const LABELS: [(Area, u64); 2] = [(Area::Data, 0), (Area::Data, PAGE as u64)];

/// To see whether an area is blank, `BLANK_ENDS` bytes are read at each end, and `BLANK_SAMPLES`
/// evenly spaced samples of `BLANK_SAMPLE` bytes between.
const BLANK_ENDS: u64 = 4 << 20;
const BLANK_SAMPLES: u64 = 1024;
const BLANK_SAMPLE: u64 = 256 << 10;

/// What the copies of the label say.
pub(crate) struct Labels {
    /// The store that the data area belongs to, if any.
    pub store: Option<Uuid>,
    /// The locations of the copies that are missing or damaged, for messages.
    pub damaged: Vec<String>,
    /// Why a copy could not be read, if none names a store.
    pub error: Option<Error>,
}

impl Labels {
    pub async fn read(runtime: &Runtime) -> Self {
        let copies: [Result<Label, _>; 2] = read_copies(runtime, LABELS).await;
        let stores = copies.each_ref().map(|copy| copy.as_ref().ok().and_then(Label::store));
        let damaged = LABELS.into_iter().zip(stores).filter(|(_, store)| store.is_none());
        let damaged = damaged.map(|((area, at), _)| runtime.disk().location(area, at)).collect();
        let store = stores[0].or(stores[1]);
        let error = if store.is_none() { copies.into_iter().find_map(Result::err) } else { None };
        Self { store, damaged, error }
    }

    pub async fn write(runtime: &Runtime, store: Uuid) -> Result<(), Error> {
        write_copies(runtime, LABELS, Label::new(store).as_bytes()).await
    }
}

/// Refuses an area that seems to hold anything.
pub(crate) async fn check_blank(runtime: &Runtime, area: Area) -> Result<(), Error> {
    let size = runtime.disk().length(area);
    let step = (size / BLANK_SAMPLES).next_multiple_of(BLANK_SAMPLE).max(BLANK_SAMPLE);
    let last = size.saturating_sub(BLANK_ENDS) / BLANK_SAMPLE * BLANK_SAMPLE;
    let ends = [0..BLANK_ENDS.min(size), last..size];
    let ends = ends.into_iter().flat_map(|end| end.step_by(BLANK_SAMPLE as usize));
    let mut sample = Buffer::new(BLANK_SAMPLE.min(size) as usize);
    for offset in ends.chain((0..size).step_by(step as usize)) {
        runtime.io.read(area, offset, &mut sample).await?;
        if sample.as_chunks().0.iter().any(|page| *page != [0; PAGE]) {
            return Err(Error::Occupied(runtime.disk().name(area)));
        }
    }
    Ok(())
}

/// The error for a data area that has a label but no superblock: either the map is elsewhere, or it
/// has been destroyed.
pub(crate) async fn without_superblock(runtime: &Runtime) -> Error {
    let disk = runtime.disk();
    match check_blank(runtime, Area::Head).await {
        Ok(()) if disk.length(Area::MapA) == 0 => Error::MapMissing(disk.name(Area::Data)),
        _ => Error::Destroyed { what: "superblock", place: disk.location(Area::Head, 0) },
    }
}

/// Makes sure that the data area is this store's. It labels one whose creation is unfinished.
pub(crate) async fn check_label(runtime: &Runtime, superblock: &Superblock) -> Result<(), Error> {
    let labels = Labels::read(runtime).await;
    let uuid = superblock.identity().uuid;
    let name = runtime.disk().name(Area::Data);
    match labels {
        Labels { store: Some(store), .. } if store == uuid => Ok(()),
        Labels { error: Some(error), .. } => Err(error),
        _ if superblock.state != State::CREATING => Err(Error::DataMissing(name)),
        Labels { store: Some(_), .. } => Err(Error::MapMissing(name)),
        Labels { store: None, .. } => {
            check_blank(runtime, Area::Data).await?;
            Labels::write(runtime, uuid).await
        }
    }
}
