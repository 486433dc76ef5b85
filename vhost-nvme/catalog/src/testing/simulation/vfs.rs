//! An SQLite VFS on the simulated disk. It syncs the directory where SQLite's own does: at a new
//! journal's first sync, and after a deletion if asked. Its one connection needs no locks.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::sync::Once;
use std::{ptr, slice};

use rusqlite::ffi::{self, SQLITE_OK, sqlite3_file, sqlite3_io_methods, sqlite3_vfs};
use rusqlite::{Connection, OpenFlags};

use super::disk::{self, Fault};

const NAME: &CStr = c"simulated";

#[repr(C)]
struct Handle {
    base: sqlite3_file,
    file: usize,
    is_new_journal: bool,
}

pub fn connect() -> rusqlite::Result<Connection> {
    static REGISTERED: Once = Once::new();
    REGISTERED.call_once(|| {
        // SAFETY: a null name finds the default VFS, which always exists and is never freed.
        let default = unsafe { *ffi::sqlite3_vfs_find(ptr::null()) };
        let vfs = sqlite3_vfs {
            szOsFile: size_of::<Handle>() as c_int,
            zName: NAME.as_ptr(),
            xOpen: Some(open),
            xDelete: Some(delete),
            xAccess: Some(access),
            ..default
        };
        // SAFETY: it is leaked, so it outlives SQLite. Its other functions are the default's own.
        assert_eq!(unsafe { ffi::sqlite3_vfs_register(Box::leak(Box::new(vfs)), 0) }, SQLITE_OK);
    });
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_CREATE;
    Connection::open_with_flags_and_vfs("/simulated/catalog", flags, NAME)
}

fn code(result: Result<(), Fault>, failure: c_int) -> c_int {
    match result {
        Ok(()) => SQLITE_OK,
        Err(Fault::Full) => ffi::SQLITE_FULL,
        Err(Fault::Io) => failure,
    }
}

/// # Safety
/// `name` is what SQLite passed to the call in progress.
unsafe fn text(name: *const c_char) -> String {
    assert!(!name.is_null(), "the catalog needs no temporary file");
    // SAFETY: SQLite's names end in a NUL, and last for the call.
    unsafe { CStr::from_ptr(name) }.to_string_lossy().into()
}

/// # Safety
/// `file` is what SQLite passed to the call in progress, and the result ends with that call.
unsafe fn handle<'a>(file: *mut sqlite3_file) -> &'a mut Handle {
    // SAFETY: `open` wrote a `Handle` there, and SQLite makes one call on a file at a time.
    unsafe { &mut *file.cast() }
}

unsafe extern "C" fn open(
    _: *mut sqlite3_vfs,
    name: *const c_char,
    place: *mut sqlite3_file,
    flags: c_int,
    granted: *mut c_int,
) -> c_int {
    // SAFETY: the name is SQLite's.
    let (name, creates) = (unsafe { text(name) }, flags & ffi::SQLITE_OPEN_CREATE != 0);
    let file =
        disk::with(|disk| disk.find(&name).or_else(|| creates.then(|| disk.create(&name).ok())?));
    let base = sqlite3_file { pMethods: file.map_or(ptr::null(), |_| &METHODS) };
    let is_new_journal = creates && flags & ffi::SQLITE_OPEN_MAIN_JOURNAL != 0;
    // SAFETY: `place` has `szOsFile` bytes aligned to eight, and `granted` is null or an integer.
    unsafe {
        place.cast::<Handle>().write(Handle { base, file: file.unwrap_or(0), is_new_journal });
        granted.as_mut().into_iter().for_each(|granted| *granted = flags);
    }
    file.map_or(ffi::SQLITE_CANTOPEN, |_| SQLITE_OK)
}

unsafe extern "C" fn delete(_: *mut sqlite3_vfs, name: *const c_char, syncs: c_int) -> c_int {
    // SAFETY: the name is SQLite's.
    let name = unsafe { text(name) };
    disk::with(|disk| match code(disk.delete(&name), ffi::SQLITE_IOERR_DELETE) {
        SQLITE_OK if syncs != 0 => code(disk.sync_folder(), ffi::SQLITE_IOERR_DIR_FSYNC),
        other => other,
    })
}

unsafe extern "C" fn access(
    _: *mut sqlite3_vfs,
    name: *const c_char,
    _: c_int,
    exists: *mut c_int,
) -> c_int {
    // SAFETY: the name is SQLite's, and `exists` is its place for the answer.
    let (name, exists) = unsafe { (text(name), &mut *exists) };
    *exists = disk::with(|disk| disk.find(&name).is_some_and(|file| disk.length(file) > 0)).into();
    SQLITE_OK
}

unsafe extern "C" fn read(
    file: *mut sqlite3_file,
    to: *mut c_void,
    length: c_int,
    at: i64,
) -> c_int {
    // SAFETY: the file is SQLite's, and `to` has room for `length` bytes, which are set first.
    let (file, bytes) = unsafe {
        to.cast::<u8>().write_bytes(0, length as usize);
        (handle(file).file, slice::from_raw_parts_mut(to.cast(), length as usize))
    };
    match disk::with(|disk| disk.read(file, at as usize, bytes)) {
        Ok(count) if count < bytes.len() => ffi::SQLITE_IOERR_SHORT_READ,
        // This is what SQLite's own VFS makes of EIO.
        other => code(other.map(drop), ffi::SQLITE_IOERR_CORRUPTFS),
    }
}

unsafe extern "C" fn write(
    file: *mut sqlite3_file,
    from: *const c_void,
    length: c_int,
    at: i64,
) -> c_int {
    // SAFETY: the file is SQLite's, and `from` has `length` bytes.
    let (file, bytes) =
        unsafe { (handle(file).file, slice::from_raw_parts(from.cast(), length as usize)) };
    code(disk::with(|disk| disk.write(file, at as usize, bytes)), ffi::SQLITE_IOERR_WRITE)
}

unsafe extern "C" fn truncate(file: *mut sqlite3_file, length: i64) -> c_int {
    // SAFETY: the file is SQLite's.
    let file = unsafe { handle(file) }.file;
    code(disk::with(|disk| disk.truncate(file, length as usize)), ffi::SQLITE_IOERR_TRUNCATE)
}

unsafe extern "C" fn sync(file: *mut sqlite3_file, _: c_int) -> c_int {
    // SAFETY: the file is SQLite's.
    let Handle { file, is_new_journal, .. } = unsafe { handle(file) };
    let synced = disk::with(|disk| {
        disk.sync(*file)?;
        // SQLite ignores a failure of this sync, so it is given none.
        if std::mem::take(is_new_journal) {
            disk.store_names();
        }
        Ok(())
    });
    code(synced, ffi::SQLITE_IOERR_FSYNC)
}

unsafe extern "C" fn length(file: *mut sqlite3_file, length: *mut i64) -> c_int {
    // SAFETY: the file is SQLite's, and `length` is its place for the answer.
    let (file, length) = unsafe { (handle(file).file, &mut *length) };
    *length = disk::with(|disk| disk.length(file)) as i64;
    SQLITE_OK
}

unsafe extern "C" fn is_reserved(_: *mut sqlite3_file, answer: *mut c_int) -> c_int {
    // SAFETY: it is SQLite's place for the answer.
    unsafe { answer.write(0) };
    SQLITE_OK
}

extern "C" fn lock(_: *mut sqlite3_file, _: c_int) -> c_int {
    SQLITE_OK
}

extern "C" fn control(_: *mut sqlite3_file, _: c_int, _: *mut c_void) -> c_int {
    ffi::SQLITE_NOTFOUND
}

extern "C" fn constant<const VALUE: c_int>(_: *mut sqlite3_file) -> c_int {
    VALUE
}

static METHODS: sqlite3_io_methods = sqlite3_io_methods {
    iVersion: 1,
    xClose: Some(constant::<SQLITE_OK>),
    xRead: Some(read),
    xWrite: Some(write),
    xTruncate: Some(truncate),
    xSync: Some(sync),
    xFileSize: Some(length),
    xLock: Some(lock),
    xUnlock: Some(lock),
    xCheckReservedLock: Some(is_reserved),
    xFileControl: Some(control),
    xSectorSize: Some(constant::<4096>),
    xDeviceCharacteristics: Some(constant::<{ ffi::SQLITE_IOCAP_POWERSAFE_OVERWRITE }>),
    xShmMap: None,
    xShmLock: None,
    xShmBarrier: None,
    xShmUnmap: None,
    xFetch: None,
    xUnfetch: None,
};
