//! A state directory's SQLite file. It holds the directory's settings and, unless that is in etcd,
//! the catalog.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use anyhow::{Context, Result, ensure};
use rusqlite::TransactionBehavior::{Exclusive, Immediate};
use rusqlite::{Connection, ErrorCode, OpenFlags, params};
use uuid::Uuid;
use vhost_nvme_sys::sync::{FileLock, lock};

use crate::backend::{Backend, Presence, Records};
use crate::errors::DAMAGED;
use crate::records::ProcessId;
use crate::reserve::Reserve;

/// Marks the file as ours: "vNVM".
const APPLICATION_ID: i32 = 0x764e_564d;
const FORMAT: i32 = 1;

/// Each living process holds a lock on a file in this folder, beside the catalog.
pub const PROCESSES: &str = "processes";

/// Syncs the directory that holds the file.
pub(super) type SyncFolder = Box<dyn Fn() -> io::Result<()> + Send + Sync>;

/// An open SQLite file. It is the [`Backend`] for a single host, and it stores the settings of
/// every host.
pub struct Sqlite {
    db: Mutex<Connection>,
    sync_folder: SyncFolder,
    /// The [`PROCESSES`] folder. It is absent for a database in memory, which no other process
    /// uses.
    processes: Option<PathBuf>,
    /// This process's lock in that folder, once it has announced itself.
    presence: Mutex<Option<FileLock>>,
    /// Absent if the file is in memory, or is only read.
    reserve: Option<Reserve>,
}

const DISK_FAILS: &str = "the catalog's disk fails; check that it works, and try again";

/// Adds advice to an SQLite error. Restoring a backup is the wrong advice for a file that is intact
/// but cannot be reached.
pub(super) fn explain(error: rusqlite::Error) -> anyhow::Error {
    let advice = match error.sqlite_error_code() {
        Some(ErrorCode::DiskFull) => "the catalog's disk is full; free some space there",
        Some(ErrorCode::SystemIoFailure) => DISK_FAILS,
        Some(ErrorCode::CannotOpen | ErrorCode::ReadOnly | ErrorCode::PermissionDenied) => {
            "the catalog cannot be written; check its permissions, and that its disk works and has \
             room"
        }
        Some(ErrorCode::DatabaseBusy) => "another process keeps the catalog locked; try again",
        Some(ErrorCode::OutOfMemory) => "there is no memory for the catalog; free some",
        // SQLite reports a read that fails with EIO as damage.
        _ => {
            "the catalog is damaged, or cannot be read; check that its disk works, and if so \
             restore it from a backup"
        }
    };
    anyhow::Error::new(error).context(advice)
}

fn revision(db: &Connection) -> rusqlite::Result<u64> {
    db.query_row("SELECT value FROM revision", [], |row| row.get(0))
}

/// Whether the file is blank. One that is not for this program is refused.
fn is_new(db: &Connection) -> Result<bool> {
    let header = |name| db.pragma_query_value(None, name, |row| row.get::<_, i32>(0));
    let [application, format, schema_changes] =
        ["application_id", "user_version", "schema_version"].map(|it| header(it).map_err(explain));
    let (application, format) = (application?, format?);
    let is_new = (application, format, schema_changes?) == (0, 0, 0);
    ensure!(
        is_new || application == APPLICATION_ID,
        "it belongs to another program; choose another directory"
    );
    ensure!(
        format <= FORMAT,
        "it has format {format}, and this vhost-nvme knows only {FORMAT}; use a newer one"
    );
    Ok(is_new)
}

fn create(db: &Connection) -> rusqlite::Result<()> {
    db.execute_batch(include_str!("schema.sql"))?;
    db.pragma_update(None, "application_id", APPLICATION_ID)?;
    db.pragma_update(None, "user_version", FORMAT)?;
    let host = Uuid::new_v4().to_string();
    db.execute("INSERT INTO settings VALUES ('host', ?)", [host.as_bytes()]).map(drop)
}

impl Sqlite {
    /// Opens the file at `path`, making it if there is none.
    pub fn open(path: &Path) -> Result<Self> {
        // Without the default flag for URIs, a path is only ever a path.
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_CREATE;
        let open = || {
            let file = std::path::absolute(path)?;
            let db = Connection::open_with_flags(&file, flags).map_err(explain)?;
            let sync_folder = move || File::open(file.with_file_name("."))?.sync_all();
            let processes = Some(path.with_file_name(PROCESSES));
            let sqlite = Self::prepare(db, Box::new(sync_folder), processes)?;
            let reserve = Reserve::new(path.with_extension("reserve"));
            reserve.fill();
            anyhow::Ok(Self { reserve: Some(reserve), ..sqlite })
        };
        open().with_context(|| format!("cannot open the catalog {path:?}"))
    }

    /// Opens an existing file only to read it, or returns `None` if it is blank. A daemon may be
    /// using it.
    pub fn open_to_read(path: &Path) -> Result<Option<Self>> {
        let open = || {
            // A change that a crash cut short must be rolled back before anything can be read.
            let flags = OpenFlags::SQLITE_OPEN_READ_WRITE;
            let db = Connection::open_with_flags(std::path::absolute(path)?, flags);
            let db = db.map_err(explain)?;
            if is_new(&db)? {
                return Ok(None);
            }
            Self::prepare(db, Box::new(|| Ok(())), None).map(Some)
        };
        open().with_context(|| format!("cannot open the catalog {path:?}"))
    }

    /// Makes a database that is lost when it is dropped.
    pub fn in_memory() -> Result<Self> {
        Self::prepare(Connection::open_in_memory()?, Box::new(|| Ok(())), None)
    }

    /// Checks and configures a connection, and makes the tables if the file is blank.
    pub(super) fn prepare(
        mut db: Connection,
        sync_folder: SyncFolder,
        processes: Option<PathBuf>,
    ) -> Result<Self> {
        let was_new = is_new(&*db.transaction().map_err(explain)?)?;
        // A rollback journal and secure deletion leave no old wrapped key in any file.
        db.execute_batch(
            "PRAGMA journal_mode = DELETE; PRAGMA synchronous = EXTRA; PRAGMA secure_delete = ON;",
        )
        .map_err(explain)?;
        if was_new {
            let change = db.transaction_with_behavior(Exclusive).map_err(explain)?;
            if is_new(&change)? {
                create(&change).map_err(explain)?;
            }
            change.commit().map_err(explain)?;
        }
        Ok(Self {
            db: Mutex::new(db),
            sync_folder,
            processes,
            presence: Mutex::default(),
            reserve: None,
        })
    }

    /// Makes what has been read durable, before anything is built on it.
    ///
    /// A change can be read once its journal is deleted. If its writer then died, or could not
    /// sync the directory, a power cut would bring the journal back and undo it.
    fn make_durable<T>(&self, read: rusqlite::Result<T>) -> Result<T> {
        let read = read.map_err(explain)?;
        (self.sync_folder)().context(DISK_FAILS).and(Ok(read))
    }

    /// Runs a transaction that writes. If the disk is full, it runs again in the reserve's space.
    fn write<T>(&self, transaction: impl Fn(&mut Connection) -> rusqlite::Result<T>) -> Result<T> {
        let mut db = lock(&self.db);
        let mut outcome = transaction(&mut db);
        if let Some(reserve) = &self.reserve {
            // SQLite reports a quota that is used up as a failed write, and not as a full disk.
            let codes = [rusqlite::ffi::SQLITE_FULL, rusqlite::ffi::SQLITE_IOERR_WRITE];
            let error = outcome.as_ref().err().and_then(rusqlite::Error::sqlite_error);
            if error.is_some_and(|it| codes.contains(&it.extended_code.get()))
                && reserve.release().is_ok()
            {
                outcome = transaction(&mut db);
            }
            reserve.fill();
        }
        outcome.map_err(explain)
    }

    #[cfg(test)]
    pub(super) fn execute(&self, sql: &str) -> Result<()> {
        lock(&self.db).execute_batch(sql).map_err(explain)
    }

    /// The UUID by which targets know this directory.
    pub fn host(&self) -> Result<Uuid> {
        let text = self.setting("host")?.context(DAMAGED)?;
        Uuid::try_parse_ascii(text.as_bytes()).context(DAMAGED)
    }

    /// The value of one setting, if it is set.
    pub fn setting(&self, name: &str) -> Result<Option<OsString>> {
        Ok(self.settings("")?.remove(name))
    }

    /// The settings whose names start with `prefix`, by the rest of their names.
    pub fn settings(&self, prefix: &str) -> Result<BTreeMap<String, OsString>> {
        let db = lock(&self.db);
        let read = || {
            let mut query = db.prepare("SELECT name, value FROM settings")?;
            let rows = query.query_map([], |row| Ok((row.get(0)?, row.get(1)?)))?;
            rows.collect::<Result<Vec<(String, Vec<u8>)>, _>>()
        };
        let chosen = self.make_durable(read())?.into_iter().filter_map(|(name, value)| {
            Some((name.strip_prefix(prefix)?.to_owned(), OsString::from_vec(value)))
        });
        Ok(chosen.collect())
    }

    /// Replaces all the settings whose names start with `prefix`.
    pub fn set_settings(&self, prefix: &str, values: &BTreeMap<String, OsString>) -> Result<()> {
        if self.settings(prefix)? == *values {
            return Ok(());
        }
        self.write(|db| {
            let change = db.transaction_with_behavior(Immediate)?;
            change.execute("DELETE FROM settings WHERE instr(name, ?) = 1", [prefix])?;
            for (name, value) in values {
                let row = params![format!("{prefix}{name}"), value.as_bytes()];
                change.execute("INSERT INTO settings VALUES (?, ?)", row)?;
            }
            change.commit()
        })
    }

    /// Sets or removes one setting. No other setting's name may start with `name`.
    pub fn set_setting(&self, name: &str, value: Option<OsString>) -> Result<()> {
        self.set_settings(name, &value.into_iter().map(|value| (String::new(), value)).collect())
    }
}

impl Backend for Sqlite {
    fn revision(&self) -> Result<u64> {
        revision(&lock(&self.db)).map_err(explain)
    }

    fn load(&self) -> Result<(u64, Records)> {
        let mut db = lock(&self.db);
        let mut read = || {
            let snapshot = db.transaction()?;
            let mut query = snapshot.prepare("SELECT key, value FROM records")?;
            let records = query.query_map([], |row| row.try_into())?.collect::<Result<_, _>>()?;
            Ok((revision(&snapshot)?, records))
        };
        self.make_durable(read())
    }

    fn commit(&self, expected: u64, changes: &[(String, Option<String>)]) -> Result<Option<u64>> {
        self.write(|db| {
            let change = db.transaction_with_behavior(Immediate)?;
            if revision(&change)? != expected {
                return Ok(None);
            }
            for (key, value) in changes {
                match value {
                    Some(value) => {
                        change.execute("REPLACE INTO records VALUES (?, ?)", [key, value])
                    }
                    None => change.execute("DELETE FROM records WHERE key = ?", [key]),
                }?;
            }
            change.execute("UPDATE revision SET value = value + 1", [])?;
            change.commit()?;
            Ok(Some(expected + 1))
        })
    }

    fn announce(&self, me: ProcessId) -> Result<Presence> {
        let mut presence = lock(&self.presence);
        if presence.is_none()
            && let Some(dir) = &self.processes
        {
            fs::create_dir_all(dir).with_context(|| format!("cannot make {dir:?}"))?;
            // Remove the files of dead processes. The folder's lock keeps this from removing a file
            // that another process has made but has yet to lock.
            let _folder_lock = FileLock::wait(dir)?;
            for entry in fs::read_dir(dir)? {
                let path = entry?.path();
                if FileLock::take(&path, true)?.is_some() {
                    fs::remove_file(path)?;
                }
            }
            *presence = FileLock::take(&dir.join(me.process.to_string()), false)?;
        }
        Ok(Presence { alive_for: None, lapsed: false })
    }

    fn is_alive(&self, id: ProcessId) -> Result<bool> {
        let path = self.processes.as_ref().map(|dir| dir.join(id.process.to_string()));
        let Some(path) = path.filter(|path| path.exists()) else { return Ok(false) };
        Ok(FileLock::take(&path, true)?.is_none())
    }

    fn leave(&self, _: ProcessId) {
        *lock(&self.presence) = None;
    }
}
