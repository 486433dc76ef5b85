//! A store's files, held exclusively, and the system calls that block on them.

use std::fs::{DirBuilder, File, TryLockError};
use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::os::unix::fs::{DirBuilderExt, FileExt, FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use rustix::fs::{FallocateFlags, OFlags, fallocate, fcntl_getfl, fcntl_setfl, fstatvfs};
use rustix::io::{Errno, retry_on_intr};
use rustix::ioctl::{Opcode, Setter, ioctl, opcode};

use super::{Area, Kind, Operation};
use crate::Error;
use crate::buffer::Buffer;
use crate::format::PAGE;

/// The size of a data file, which is well within every common file system's limit.
pub(super) const FILE_SPAN: u64 = 1 << 40;
pub(super) const DATA_FILES: usize = 1000;

/// The files that come before the data files in [`Files::files`].
const METADATA_FILES: [(Area, &str); 4] =
    [(Area::Head, "map"), (Area::MapA, "map.a"), (Area::MapB, "map.b"), (Area::Journal, "journal")];
const FIRST_DATA: usize = METADATA_FILES.len();

/// The kernel finishes a killed process's writes after that process has gone, and keeps its files
/// open until then. These are how long the next process waits for a file, and for a device. The
/// wait for a device is short, since something else may be using it for good.
const FILE_TIMEOUT: Duration = Duration::from_secs(60);
const DEVICE_TIMEOUT: Duration = Duration::from_secs(3);

/// Blocks leave a sixteenth of their file system free, up to this much, and the map and the journal
/// half of that. A daemon's catalog may be there too, and no space can be freed without changing it.
const MOST_HEADROOM: u64 = 32 << 20;

/// Held from a check of the free space until that space is reserved, since a daemon's two stores
/// share a file system.
static RESERVING: Mutex<()> = Mutex::new(());

struct Device {
    path: PathBuf,
    size: u64,
}

/// A store's directory, its files, and its block device if it has one.
pub(super) struct Files {
    dir: PathBuf,
    /// The open directory, which holds its lock. Keeping it open means that no sync can fail for
    /// want of a descriptor.
    dir_handle: File,
    is_dir_unsynced: AtomicBool,
    device: Option<Device>,
    /// The metadata files, and then the data files or the device. A file that does not exist yet is
    /// created by its first change.
    files: Vec<OnceLock<File>>,
    creating: Mutex<()>,
    direct: bool,
    /// Whether the data area bypasses the page cache, once that is known.
    is_data_direct: OnceLock<bool>,
}

fn failed(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |source| Error::from_io(action, path.display().to_string(), source)
}

/// Creates `dir` and its missing parents, durably.
pub fn create_dir(dir: &Path) -> io::Result<()> {
    let dir = std::path::absolute(dir)?;
    let missing = dir.ancestors().take_while(|path| !path.exists()).count();
    DirBuilder::new().recursive(true).mode(0o700).create(&dir)?;
    dir.ancestors().skip(1).take(missing).try_for_each(|parent| File::open(parent)?.sync_all())
}

/// Repeats `attempt` while it finds something busy, for up to `timeout`.
fn retry<T>(timeout: Duration, mut attempt: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let start = Instant::now();
    loop {
        match attempt() {
            Err(error) if is_busy(&error) && start.elapsed() < timeout => {
                std::thread::sleep(Duration::from_millis(2));
            }
            result => return result,
        }
    }
}

fn is_busy(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::ResourceBusy)
}

fn open_device(path: &Path) -> Result<(File, u64), Error> {
    if !path.metadata().map_err(failed("open", path))?.file_type().is_block_device() {
        return Err(Error::NotADevice(path.display().to_string()));
    }
    let mut options = File::options();
    options.read(true).write(true).custom_flags(OFlags::EXCL.bits() as i32);
    match retry(DEVICE_TIMEOUT, || options.open(path)) {
        Ok(mut file) => {
            let size = file.seek(SeekFrom::End(0)).map_err(failed("measure", path))?;
            Ok((file, size))
        }
        Err(error) if is_busy(&error) => Err(Error::DeviceInUse(path.display().to_string())),
        Err(error) => Err(failed("open", path)(error)),
    }
}

/// Turns direct I/O on or off, and says whether the file system allows that.
fn set_direct(file: &File, direct: bool) -> bool {
    let change =
        |flags: OFlags| if direct { flags | OFlags::DIRECT } else { flags - OFlags::DIRECT };
    fcntl_getfl(file).and_then(|flags| fcntl_setfl(file, change(flags))).is_ok()
}

/// Bypasses the page cache, if the file allows that for I/O in units of `size`. The alignment of a
/// read is checked only where there is data, so this reads from the label.
fn try_direct(file: &File, size: usize) -> bool {
    let probe = || file.read_at(&mut Buffer::new(2 * PAGE)[size..2 * size], size as u64);
    let works =
        set_direct(file, true) && !probe().is_err_and(|it| it.kind() == ErrorKind::InvalidInput);
    if !works {
        set_direct(file, false);
    }
    works
}

fn read_or_zero(file: &File, mut offset: u64, mut bytes: &mut [u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        match file.read_at(bytes, offset) {
            Ok(0) => break,
            Ok(count) => (offset, bytes) = (offset + count as u64, &mut bytes[count..]),
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            Err(error) => return Err(error),
        }
        // Direct I/O may refuse to go on from the end of a file, which need not be aligned.
        if !bytes.is_empty() && file.metadata().is_ok_and(|it| it.is_file() && it.len() <= offset) {
            break;
        }
    }
    bytes.fill(0);
    Ok(())
}

/// Discards a range of a block device. `fallocate` would not do: punching a hole in a device asks
/// for zeros, which many that can discard do not offer.
fn discard_on_device(device: &File, offset: u64, length: u64) -> Result<(), Errno> {
    const BLKDISCARD: Opcode = opcode::none(0x12, 119);
    // SAFETY: BLKDISCARD only reads its argument, which is a start and a length in bytes.
    unsafe { ioctl(device, Setter::<BLKDISCARD, [u64; 2]>::new([offset, length])) }
}

/// Sets space aside where there is no `fallocate`, by making the file reach `end` with zeros.
fn extend_with_zeros(file: &File, end: u64) -> io::Result<()> {
    let zeros = Buffer::new(64 * PAGE);
    let start = file.metadata()?.len().next_multiple_of(PAGE as u64);
    (start..end).step_by(zeros.len()).try_for_each(|offset| {
        file.write_all_at(&zeros[..zeros.len().min((end - offset) as usize)], offset)
    })
}

impl Files {
    pub fn open(dir: &Path, device: Option<&Path>, direct: bool) -> Result<Self, Error> {
        create_dir(dir).map_err(failed("create the directory", dir))?;
        let dir_handle = File::open(dir).map_err(failed("open", dir))?;
        dir_handle.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Error::DirectoryInUse(dir.display().to_string()),
            TryLockError::Error(error) => failed("lock", dir)(error),
        })?;
        let mut files = Self {
            dir: dir.into(),
            dir_handle,
            // A process that was killed may have created files without syncing the directory.
            is_dir_unsynced: AtomicBool::new(true),
            device: None,
            files: (0..FIRST_DATA + DATA_FILES).map(|_| OnceLock::new()).collect(),
            creating: Mutex::new(()),
            direct,
            is_data_direct: OnceLock::new(),
        };
        if let Some(path) = device {
            let (file, size) = open_device(path)?;
            files.device = Some(Device { path: path.into(), size });
            files.files.truncate(FIRST_DATA);
            files.files.push(file.into());
        }
        for index in 0..files.files.len() {
            match files.open_file(index, false) {
                Err(error) if error.kind() != ErrorKind::NotFound => {
                    return Err(failed("open", &files.path(index))(error));
                }
                _ => {}
            }
        }
        Ok(files)
    }

    fn path(&self, index: usize) -> PathBuf {
        match (index.checked_sub(FIRST_DATA), &self.device) {
            (None, _) => self.dir.join(METADATA_FILES[index].1),
            (Some(_), Some(device)) => device.path.clone(),
            (Some(number), None) => self.dir.join(format!("data.{number:03}")),
        }
    }

    /// The index of the file that holds `offset`, and the offset in it.
    fn resolve(&self, area: Area, offset: u64) -> (usize, u64) {
        match METADATA_FILES.iter().position(|(it, _)| *it == area) {
            Some(index) => (index, offset),
            None if self.device.is_some() => (FIRST_DATA, offset),
            None => (FIRST_DATA + (offset / FILE_SPAN) as usize, offset % FILE_SPAN),
        }
    }

    /// The file that holds `offset`, if it exists, and the offset in it.
    pub fn existing(&self, area: Area, offset: u64) -> Option<(&File, u64)> {
        let (index, offset) = self.resolve(area, offset);
        Some((self.files.get(index)?.get()?, offset))
    }

    fn open_file(&self, index: usize, create: bool) -> io::Result<&File> {
        let cell = self.files.get(index).ok_or(ErrorKind::FileTooLarge)?;
        if let Some(file) = cell.get() {
            return Ok(file);
        }
        let _creating = self.creating.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(file) = cell.get() {
            return Ok(file);
        }
        let mut options = File::options();
        let file =
            options.read(true).write(true).create(create).mode(0o600).open(self.path(index))?;
        retry(FILE_TIMEOUT, || Ok(file.try_lock()?))?;
        self.is_dir_unsynced.store(true, Ordering::SeqCst);
        let is_direct = match METADATA_FILES.get(index) {
            Some((area, _)) => self.direct && Area::MAPS.contains(area),
            None => self.is_data_direct.get() == Some(&true),
        };
        if is_direct {
            // These files need no probe: they are written in whole pages or in blocks that the
            // first data file has taken.
            set_direct(&file, true);
        }
        Ok(cell.get_or_init(|| file))
    }

    fn data_files(&self) -> impl Iterator<Item = &File> {
        self.files[FIRST_DATA..].iter().filter_map(OnceLock::get)
    }

    /// Turns direct I/O on for the data area, where that works for blocks of this size.
    pub fn set_block_size(&self, bytes: usize) {
        if !self.direct {
            return;
        }
        let Some(first) = self.data_files().next() else { return };
        if *self.is_data_direct.get_or_init(|| try_direct(first, bytes)) {
            for file in self.data_files() {
                set_direct(file, true);
            }
        } else {
            let path = self.path(FIRST_DATA);
            tracing::info!("{path:?} does not allow direct I/O, so the page cache is used");
        }
    }

    pub fn length(&self, area: Area) -> u64 {
        let length = |file: &File| file.metadata().map_or(0, |metadata| metadata.len());
        match (area, &self.device) {
            (Area::Data, Some(device)) => device.size,
            (Area::Data, None) => {
                let mut files = self.files[FIRST_DATA..].iter().enumerate().rev();
                let last = files.find_map(|(number, file)| Some((number as u64, file.get()?)));
                last.map_or(0, |(number, file)| number * FILE_SPAN + length(file).min(FILE_SPAN))
            }
            _ => self.existing(area, 0).map_or(0, |(file, _)| length(file)),
        }
    }

    pub fn device_size(&self) -> Option<u64> {
        self.device.as_ref().map(|device| device.size)
    }

    /// The bytes that the file system has free beyond a tenth of its size. A device has no such
    /// limit, since it is the store's alone.
    pub fn spare_bytes(&self) -> u64 {
        match (&self.device, fstatvfs(&self.dir_handle)) {
            (None, Ok(it)) => {
                it.f_bavail.saturating_sub(it.f_blocks / 10).saturating_mul(it.f_frsize)
            }
            _ => u64::MAX,
        }
    }

    /// Checks that `area` can grow by `bytes`, and still leave its headroom.
    fn check_headroom(&self, area: Area, bytes: u64) -> io::Result<()> {
        // A file system that does not tell its size will say when it is full.
        let Ok(system) = fstatvfs(&self.dir_handle) else { return Ok(()) };
        let headroom = (system.f_blocks.saturating_mul(system.f_frsize) / 16).min(MOST_HEADROOM);
        let headroom = if area == Area::Data { headroom } else { headroom / 2 };
        if system.f_blocks > 0 && system.f_bavail.saturating_mul(system.f_frsize) < bytes + headroom
        {
            return Err(ErrorKind::StorageFull.into());
        }
        Ok(())
    }

    pub fn locate(&self, area: Area, offset: u64) -> (String, u64) {
        let (index, offset) = self.resolve(area, offset);
        (self.path(index).display().to_string(), offset)
    }

    fn sync(&self, area: Area) -> io::Result<()> {
        match area {
            Area::Data => self.data_files().try_for_each(File::sync_data)?,
            _ => self.existing(area, 0).map_or(Ok(()), |(file, _)| file.sync_data())?,
        }
        // The lock keeps a file from being created between the directory's sync and the clearing of
        // the flag.
        let _creating = self.creating.lock().unwrap_or_else(PoisonError::into_inner);
        if self.is_dir_unsynced.load(Ordering::SeqCst) {
            self.dir_handle.sync_all()?;
            self.is_dir_unsynced.store(false, Ordering::SeqCst);
        }
        Ok(())
    }

    /// Carries an operation out, blocking for as long as it takes.
    ///
    /// # Safety
    ///
    /// The operation's memory is valid and reserved for it, as [`super::Disk::start`] requires.
    pub unsafe fn execute(&self, operation: &Operation) -> io::Result<()> {
        let area = operation.area;
        let length = operation.length();
        let (index, offset) = self.resolve(area, operation.bytes.start);
        let existing = self.existing(area, operation.bytes.start).map(|(file, _)| file);
        let is_device = area == Area::Data && self.device.is_some();
        let allocate =
            |file, flags| retry_on_intr(|| fallocate(file, flags, offset, length as u64));
        match (operation.kind, existing) {
            (Kind::Read, file) => {
                // SAFETY: the caller lends this much memory to a read alone.
                let bytes =
                    unsafe { std::slice::from_raw_parts_mut(operation.memory.as_ptr(), length) };
                let Some(file) = file else {
                    bytes.fill(0);
                    return Ok(());
                };
                read_or_zero(file, offset, bytes)
            }
            (Kind::Write, _) => {
                // SAFETY: the caller lends this much memory, and nothing writes to it meanwhile.
                let bytes =
                    unsafe { std::slice::from_raw_parts(operation.memory.as_ptr(), length) };
                self.open_file(index, true)?.write_all_at(bytes, offset)
            }
            (Kind::Sync, _) => self.sync(area),
            (Kind::Reserve, _) if is_device => Ok(()),
            (Kind::Reserve, _) => {
                let file = self.open_file(index, true)?;
                let _reserving = RESERVING.lock().unwrap_or_else(PoisonError::into_inner);
                self.check_headroom(area, length as u64)?;
                match allocate(file, FallocateFlags::empty()) {
                    // A write of data that finds no room fails alone, so it needs no guarantee.
                    Err(Errno::OPNOTSUPP) if area == Area::Data => Ok(()),
                    Err(Errno::OPNOTSUPP) => extend_with_zeros(file, offset + length as u64),
                    result => Ok(result?),
                }
            }
            (Kind::Discard, Some(device)) if is_device => {
                Ok(discard_on_device(device, offset, length as u64)?)
            }
            (Kind::Discard, Some(file)) => {
                Ok(allocate(file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE)?)
            }
            (Kind::Truncate, Some(file)) => file.set_len(offset),
            (Kind::Discard | Kind::Truncate, None) => Ok(()),
        }
    }
}
