//! The real disk: a directory with the map, and with the data unless that is on a block device.

use std::collections::BTreeMap;
use std::fs::{DirBuilder, File, TryLockError};
use std::io::{self, IoSlice, IoSliceMut, Seek, SeekFrom};
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, FileExt, FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{Advice, FallocateFlags, OFlags, fadvise, fallocate};
use rustix::io::{Errno, ReadWriteFlags, preadv2, pwrite, pwritev};
use rustix::ioctl::{Opcode, Setter, ioctl, opcode};

use super::Error;
use super::disk::{Area, Disk};

/// The size of a data file, which is well within every common file system's limit.
const FILE_SPAN: u64 = 1 << 40;

/// Writeback is started after this much in long writes, so that the disk works while more arrives.
/// Short writes do better to wait, for neighbours to merge with.
const WRITEBACK_BYTES: usize = 8 << 20;
const LONG_WRITE: usize = 64 << 10;

/// A search for other data reads this much at each end, and evenly spaced samples between.
const BLANK_ENDS: u64 = 4 << 20;
const BLANK_SAMPLES: u64 = 1024;
const BLANK_SAMPLE: u64 = 256 << 10;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Name {
    Map,
    Data(u64),
}

struct Open {
    file: File,
    unsynced: bool,
}

struct Device {
    path: PathBuf,
    size: u64,
}

/// A store's files, held exclusively.
pub(super) struct Files {
    dir: PathBuf,
    /// Open since the start, so that a sync cannot fail for want of a descriptor.
    dir_handle: Open,
    device: Option<Device>,
    open: BTreeMap<Name, Open>,
    /// The bytes of long writes since writeback was last started.
    dirty_bytes: usize,
    is_cold: bool,
}

fn failed(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |source| Error::from_io(action, path.display().to_string(), source)
}

/// Creates `dir` and its missing parents, durably.
pub(crate) fn create_dir(dir: &Path) -> io::Result<()> {
    let dir = std::path::absolute(dir)?;
    let missing = dir.ancestors().take_while(|path| !path.exists()).count();
    DirBuilder::new().recursive(true).mode(0o700).create(&dir)?;
    dir.ancestors().skip(1).take(missing).try_for_each(|parent| File::open(parent)?.sync_all())
}

fn open_device(path: &Path) -> Result<(File, u64), Error> {
    if !path.metadata().map_err(failed("open", path))?.file_type().is_block_device() {
        return Err(Error::NotADevice(path.display().to_string()));
    }
    let exclusive = OFlags::EXCL.bits() as i32;
    match File::options().read(true).write(true).custom_flags(exclusive).open(path) {
        Ok(mut file) => {
            let size = file.seek(SeekFrom::End(0)).map_err(failed("measure", path))?;
            Ok((file, size))
        }
        Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {
            Err(Error::DeviceInUse(path.display().to_string()))
        }
        Err(error) => Err(failed("open", path)(error)),
    }
}

fn read_or_zero(file: &File, mut offset: u64, mut bytes: &mut [u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        match file.read_at(bytes, offset) {
            Ok(0) => break,
            Ok(count) => (offset, bytes) = (offset + count as u64, &mut bytes[count..]),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    bytes.fill(0);
    Ok(())
}

/// Writes the first `length` bytes of `pieces`, and takes them off.
fn write_front(
    file: &File,
    mut offset: u64,
    pieces: &mut &mut [IoSlice<'_>],
    mut length: usize,
) -> io::Result<()> {
    let mut written = 0;
    loop {
        IoSlice::advance_slices(pieces, written);
        (offset, length) = (offset + written as u64, length - written);
        if length == 0 {
            return Ok(());
        }
        let fitting =
            pieces.iter().scan(length, |room, it| room.checked_sub(it.len()).map(|it| *room = it));
        let count = fitting.count();
        written = rustix::io::retry_on_intr(|| match count {
            0 | 1 => pwrite(file, &pieces[0][..length.min(pieces[0].len())], offset),
            _ => pwritev(file, &pieces[..count], offset),
        })?;
        if written == 0 {
            return Err(io::ErrorKind::WriteZero.into());
        }
    }
}

fn reserve(file: &File, offset: u64, length: usize) -> io::Result<()> {
    match rustix::io::retry_on_intr(|| {
        fallocate(file, FallocateFlags::empty(), offset, length as u64)
    }) {
        Err(Errno::OPNOTSUPP) => {
            // Writing back what is there fills the holes.
            let mut bytes = vec![0; length];
            read_or_zero(file, offset, &mut bytes)?;
            file.write_all_at(&bytes, offset)
        }
        result => Ok(result?),
    }
}

fn punch_hole(file: &File, offset: u64, length: u64) -> Result<(), Errno> {
    fallocate(file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, offset, length)
}

/// Punching a hole in a device asks for zeros, which many that can discard do not offer.
fn discard_on_device(device: &File, offset: u64, length: u64) -> Result<(), Errno> {
    const BLKDISCARD: Opcode = opcode::none(0x12, 119);
    // SAFETY: BLKDISCARD only reads its argument, which is a start and a length in bytes.
    unsafe { ioctl(device, Setter::<BLKDISCARD, [u64; 2]>::new([offset, length])) }
}

/// Waits for nothing. An error stays with the file, for the next sync to report.
fn start_writeback(file: &File) {
    // SAFETY: the call takes no pointer, and `file` keeps its descriptor open.
    unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, libc::SYNC_FILE_RANGE_WRITE) };
}

impl Files {
    pub fn open(dir: &Path, device: Option<&Path>) -> Result<Self, Error> {
        create_dir(dir).map_err(failed("create the directory", dir))?;
        let file = File::open(dir).map_err(failed("open", dir))?;
        file.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Error::DirectoryInUse(dir.display().to_string()),
            TryLockError::Error(error) => failed("lock", dir)(error),
        })?;
        // A process that was killed may have left anything unsynced.
        let dir_handle = Open { file, unsynced: true };
        let mut files = Self {
            dir: dir.into(),
            dir_handle,
            device: None,
            open: BTreeMap::new(),
            dirty_bytes: 0,
            is_cold: false,
        };
        if let Some(path) = device {
            let (file, size) = open_device(path)?;
            files.device = Some(Device { path: path.into(), size });
            files.open.insert(Name::Data(0), Open { file, unsynced: true });
        }
        Ok(files)
    }

    fn path(&self, name: Name) -> PathBuf {
        match (name, &self.device) {
            (Name::Map, _) => self.dir.join("map"),
            (Name::Data(_), Some(device)) => device.path.clone(),
            (Name::Data(number), None) => self.dir.join(format!("data.{number:03}")),
        }
    }

    /// The file that holds `offset`, the offset in it, and how far the file goes on from there.
    fn resolve(&self, area: Area, offset: u64) -> (Name, u64, u64) {
        match area {
            Area::Map => (Name::Map, offset, u64::MAX),
            Area::Data if self.device.is_some() => (Name::Data(0), offset, u64::MAX),
            Area::Data => {
                (Name::Data(offset / FILE_SPAN), offset % FILE_SPAN, FILE_SPAN - offset % FILE_SPAN)
            }
        }
    }

    /// Opens a file on first use. One that does not exist is created only for a change.
    fn file(&mut self, name: Name, change: bool) -> io::Result<Option<&File>> {
        if !self.open.contains_key(&name) {
            let mut options = File::options();
            options.read(true).write(true).create(change).mode(0o600);
            let file = match options.open(self.path(name)) {
                Err(error) if error.kind() == io::ErrorKind::NotFound && !change => {
                    return Ok(None);
                }
                result => result?,
            };
            self.dir_handle.unsynced = true;
            self.open.insert(name, Open { file, unsynced: true });
        }
        Ok(self.open.get_mut(&name).map(|open| {
            open.unsynced |= change;
            &open.file
        }))
    }

    /// Calls `action` for each file that `bytes` touches, with the offset in that file and the
    /// part of `bytes`, counted from its start, that lies there.
    fn each_file(
        &mut self,
        (verb, change): (&'static str, bool),
        area: Area,
        bytes: Range<u64>,
        mut action: impl FnMut(Option<&File>, u64, Range<usize>) -> io::Result<()>,
    ) -> Result<(), Error> {
        let mut at = bytes.start;
        while at < bytes.end {
            let (name, offset, room) = self.resolve(area, at);
            let end = at + room.min(bytes.end - at);
            let part = (at - bytes.start) as usize..(end - bytes.start) as usize;
            let result = self.file(name, change).and_then(|file| action(file, offset, part));
            result.map_err(|error| failed(verb, &self.path(name))(error))?;
            at = end;
        }
        Ok(())
    }
}

impl Disk for Files {
    fn read(&mut self, area: Area, offset: u64, bytes: &mut [u8]) -> Result<(), Error> {
        let span = offset..offset + bytes.len() as u64;
        let mut is_cold = false;
        let read = self.each_file(("read", false), area, span, |file, offset, part| {
            let bytes = &mut bytes[part];
            let Some(file) = file else {
                bytes.fill(0);
                return Ok(());
            };
            // Any other failure, such as a file system's not knowing the flag, is left to the rest.
            let cached =
                preadv2(file, &mut [IoSliceMut::new(bytes)], offset, ReadWriteFlags::NOWAIT);
            is_cold |=
                cached.map_or_else(|errno| errno == Errno::AGAIN, |count| count < bytes.len());
            let cached = cached.unwrap_or(0);
            read_or_zero(file, offset + cached as u64, &mut bytes[cached..])
        });
        self.is_cold |= is_cold;
        read
    }

    fn take_cold(&mut self) -> bool {
        std::mem::take(&mut self.is_cold)
    }

    fn prefetch(&mut self, area: Area, bytes: Range<u64>) {
        let _ = self.each_file(("read", false), area, bytes, |file, offset, part| {
            let length = NonZeroU64::new(part.len() as u64);
            file.map_or(Ok(()), |file| Ok(fadvise(file, offset, length, Advice::WillNeed)?))
        });
    }

    fn write(&mut self, area: Area, offset: u64, bytes: &[u8]) -> Result<(), Error> {
        self.gather(area, offset, &mut [IoSlice::new(bytes)])
    }

    fn gather(
        &mut self,
        area: Area,
        offset: u64,
        mut pieces: &mut [IoSlice<'_>],
    ) -> Result<(), Error> {
        let length: usize = pieces.iter().map(|piece| piece.len()).sum();
        let span = offset..offset + length as u64;
        if length >= LONG_WRITE {
            self.dirty_bytes += length;
        }
        let hurry = self.dirty_bytes >= WRITEBACK_BYTES;
        if hurry {
            self.dirty_bytes = 0;
        }
        self.each_file(("write", true), area, span, |file, offset, part| {
            let file = file.ok_or(io::ErrorKind::NotFound)?;
            write_front(file, offset, &mut pieces, part.len())?;
            if hurry {
                start_writeback(file);
            }
            Ok(())
        })
    }

    fn reserve(&mut self, area: Area, bytes: Range<u64>) -> Result<(), Error> {
        if area == Area::Data && self.device.is_some() {
            return Ok(());
        }
        self.each_file(("extend", true), area, bytes, |file, offset, part| {
            reserve(file.ok_or(io::ErrorKind::NotFound)?, offset, part.len())
        })
    }

    fn discard(&mut self, bytes: Range<u64>) {
        let discard = if self.device.is_some() { discard_on_device } else { punch_hole };
        let result = self.each_file(("discard", false), Area::Data, bytes, |file, offset, part| {
            file.map_or(Ok(()), |file| Ok(discard(file, offset, part.len() as u64)?))
        });
        // The store reuses the space either way.
        if let Err(error) = result {
            tracing::trace!("{}", error.with_cause());
        }
    }

    fn sync(&mut self, area: Area) -> Result<(), Error> {
        let in_area = |name: Name| (name == Name::Map) == (area == Area::Map);
        while let Some((&name, open)) =
            self.open.iter_mut().find(|(name, open)| open.unsynced && in_area(**name))
        {
            match open.file.sync_data() {
                Ok(()) => open.unsynced = false,
                Err(error) => return Err(failed("sync", &self.path(name))(error)),
            }
        }
        if self.dir_handle.unsynced {
            self.dir_handle.file.sync_all().map_err(failed("sync", &self.dir))?;
            self.dir_handle.unsynced = false;
        }
        Ok(())
    }

    fn is_blank(&mut self, area: Area) -> Result<bool, Error> {
        let name = self.resolve(area, 0).0;
        let size = match (area, &self.device) {
            (Area::Data, Some(device)) => device.size,
            _ => self.path(name).metadata().map_or(0, |metadata| metadata.len()),
        };
        let step = (size / BLANK_SAMPLES).next_multiple_of(BLANK_SAMPLE).max(BLANK_SAMPLE);
        let ends = [0..BLANK_ENDS.min(size), size.saturating_sub(BLANK_ENDS)..size];
        let ends = ends.into_iter().flat_map(|end| end.step_by(BLANK_SAMPLE as usize));
        let (mut sample, zeros) = (vec![0; BLANK_SAMPLE as usize], vec![0; BLANK_SAMPLE as usize]);
        for offset in ends.chain((0..size).step_by(step as usize)) {
            self.read(area, offset, &mut sample)?;
            if sample != zeros {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn data_limit(&self) -> u64 {
        self.device.as_ref().map_or(1000 * FILE_SPAN, |device| device.size)
    }

    fn locate(&self, area: Area, offset: u64) -> (String, u64) {
        let (name, offset, _) = self.resolve(area, offset);
        (self.path(name).display().to_string(), offset)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_may_span_two_data_files() {
        let dir = tempfile::tempdir().unwrap();
        let mut files = Files::open(dir.path(), None).unwrap();
        files.write(Area::Data, FILE_SPAN - 2, &[1, 2, 3, 4]).unwrap();
        files.sync(Area::Data).unwrap();
        assert_eq!(std::fs::read(dir.path().join("data.001")).unwrap(), [3, 4]);
        let mut bytes = [9; 6];
        files.read(Area::Data, FILE_SPAN - 3, &mut bytes).unwrap();
        assert_eq!(bytes, [0, 1, 2, 3, 4, 0]);
    }

    #[test]
    fn gathered_pieces_lie_end_to_end_wherever_a_file_ends() {
        let pieces: [&[u8]; 6] = [&[], &[1, 2], &[3], &[], &[4, 5, 6], &[7]];
        for before_the_end in 0..=8 {
            let dir = tempfile::tempdir().unwrap();
            let mut files = Files::open(dir.path(), None).unwrap();
            let offset = FILE_SPAN - before_the_end;
            files.gather(Area::Data, offset, &mut pieces.map(IoSlice::new)).unwrap();
            let mut bytes = [9; 9];
            files.read(Area::Data, offset - 1, &mut bytes).unwrap();
            assert_eq!(bytes, [0, 1, 2, 3, 4, 5, 6, 7, 0], "{before_the_end}");
            let first = dir.path().join("data.000").metadata().map_or(0, |it| it.len());
            assert!(first <= FILE_SPAN);
        }
    }
}
