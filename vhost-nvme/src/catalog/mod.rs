//! The catalog: a directory's targets, volumes, chunk maps and wrapped keys, in SQLite.
//!
//! Each change is one transaction, and is durable when its function returns.

mod lease;
mod records;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use rusqlite::{Connection, OpenFlags, OptionalExtension, Row, params};
use uuid::Uuid;

pub use lease::Legacy;
pub use records::{SiteRecord, TargetRecord, VolumeRecord, VolumeState};

use crate::controller::Health;
use crate::volume::{Chunk, Geometry, GuestFormat, MAX_TARGETS, MAX_VOLUMES};

/// Marks the file as ours: "vNVM".
const APPLICATION_ID: i32 = 0x764e_564d;
const FORMAT: i32 = 1;

const DAMAGED: &str = "the catalog is damaged; restore it from a backup";

pub struct Catalog(Connection);

impl Catalog {
    /// Opens the catalog at `path`, making an empty one if there is none.
    pub fn open(path: &Path) -> Result<Self> {
        // Without the default flag for URIs, a path is only ever a path.
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_CREATE;
        let open =
            || Self::prepare(Connection::open_with_flags(std::path::absolute(path)?, flags)?);
        open().with_context(|| format!("cannot open the catalog {path:?}"))
    }

    pub fn in_memory() -> Result<Self> {
        Self::prepare(Connection::open_in_memory()?)
    }

    fn prepare(mut db: Connection) -> Result<Self> {
        let header = |name| db.pragma_query_value(None, name, |row| row.get::<_, i32>(0));
        let application = header("application_id").context(DAMAGED)?;
        let (format, schema_changes) = (header("user_version")?, header("schema_version")?);
        let is_new = (application, format, schema_changes) == (0, 0, 0);
        ensure!(
            is_new || application == APPLICATION_ID,
            "it belongs to another program; choose another directory"
        );
        ensure!(
            format <= FORMAT,
            "it has format {format}, and this vhost-nvme knows only {FORMAT}; use a newer one"
        );
        // A rollback journal and secure deletion leave no old wrapped key in any file.
        db.execute_batch(
            "PRAGMA journal_mode = DELETE; PRAGMA synchronous = EXTRA;
             PRAGMA secure_delete = ON; PRAGMA foreign_keys = ON;",
        )?;
        if is_new {
            let mut salt = [0u8; 16];
            getrandom::fill(&mut salt).map_err(std::io::Error::other)?;
            let change = db.transaction()?;
            change.execute_batch(include_str!("schema.sql"))?;
            change.pragma_update(None, "application_id", APPLICATION_ID)?;
            change.pragma_update(None, "user_version", FORMAT)?;
            let site = params![Uuid::new_v4(), Uuid::new_v4(), salt];
            change.execute("INSERT INTO site VALUES (1, ?, ?, ?, 0, 1, NULL, NULL)", site)?;
            change.commit()?;
        }
        Ok(Self(db))
    }

    /// Runs a query, and turns any row that makes no sense into one message.
    fn rows<T>(
        &self,
        sql: &str,
        parameters: impl rusqlite::Params,
        mut parse: impl FnMut(usize, &Row<'_>) -> Result<T>,
    ) -> Result<Vec<T>> {
        let read = || {
            let mut statement = self.0.prepare(sql)?;
            let (mut rows, mut values) = (statement.query(parameters)?, Vec::new());
            while let Some(row) = rows.next()? {
                values.push(parse(values.len(), row)?);
            }
            anyhow::Ok(values)
        };
        read().context(DAMAGED)
    }

    pub fn site(&self) -> Result<SiteRecord> {
        let mut sites = self.rows("SELECT * FROM site", [], |_, row| {
            let path = |bytes: Option<Vec<u8>>| bytes.map(|bytes| OsString::from_vec(bytes).into());
            Ok(SiteRecord {
                host: row.get("host")?,
                controller: row.get("controller")?,
                key_salt: row.get("key_salt")?,
                key_file: path(row.get("key_file")?),
                fleet: path(row.get("fleet")?),
            })
        })?;
        sites.pop().context(DAMAGED)
    }

    pub fn set_key_file(&self, path: Option<&Path>) -> Result<()> {
        let bytes = path.map(|path| path.as_os_str().as_bytes());
        self.0.execute("UPDATE site SET key_file = ?", [bytes])?;
        Ok(())
    }

    pub fn set_fleet(&self, path: &Path) -> Result<()> {
        self.0.execute("UPDATE site SET fleet = ?", [path.as_os_str().as_bytes()])?;
        Ok(())
    }

    pub fn tcp_flags(&self) -> Result<BTreeMap<String, OsString>> {
        let flag = |_, row: &Row<'_>| Ok((row.get(0)?, OsString::from_vec(row.get(1)?)));
        Ok(self.rows("SELECT name, value FROM tcp_flags", [], flag)?.into_iter().collect())
    }

    pub fn set_tcp_flags(&mut self, flags: &BTreeMap<String, OsString>) -> Result<()> {
        let change = self.0.transaction()?;
        change.execute("DELETE FROM tcp_flags", [])?;
        for (name, value) in flags {
            change
                .execute("INSERT INTO tcp_flags VALUES (?, ?)", params![name, value.as_bytes()])?;
        }
        Ok(change.commit()?)
    }

    /// Where the last chunk in use on a target ends.
    pub fn used_gib(&self, target: usize) -> Result<u64> {
        let sql = "SELECT coalesce(max((number + 1) << chunk_shift), 0)
                   FROM chunks JOIN volumes USING (nsid) WHERE target = ?";
        self.0.query_row(sql, [target], |row| row.get(0)).context(DAMAGED)
    }

    pub fn targets(&self) -> Result<Vec<TargetRecord>> {
        self.rows("SELECT * FROM targets ORDER BY id", [], |index, row| {
            ensure!(row.get::<_, usize>("id")? == index && index < MAX_TARGETS, "a target is lost");
            let target = TargetRecord {
                namespace: row.get("namespace")?,
                own: row.get("own")?,
                native: row.get("native")?,
                url: row.get_ref("url")?.as_str()?.parse()?,
                block_size: row.get("block_size")?,
                metadata: row.get("metadata")?,
            };
            ensure!(matches!(target.metadata, 0 | 16), "a target's metadata size is impossible");
            Ok(target)
        })
    }

    /// Replaces the targets. Those that hold chunks must keep their places.
    pub fn set_targets(&mut self, targets: &[TargetRecord]) -> Result<()> {
        let change = self.0.transaction()?;
        change.execute_batch("PRAGMA defer_foreign_keys = ON; DELETE FROM targets;")?;
        for (id, target) in targets.iter().enumerate() {
            let TargetRecord { namespace, own, native, url, block_size, metadata } = target;
            let values = params![id, namespace, own, url.to_string(), block_size, metadata, native];
            change.execute("INSERT INTO targets VALUES (?, ?, ?, ?, ?, ?, ?)", values)?;
        }
        Ok(change.commit()?)
    }

    pub fn volumes(&self) -> Result<Vec<VolumeRecord>> {
        self.rows("SELECT * FROM volumes ORDER BY nsid", [], |index, row| {
            let protected = row.get("protected")?;
            let format = GuestFormat::new(row.get::<_, u32>("guest_format")?.into(), protected);
            let volume = VolumeRecord {
                nsid: row.get("nsid")?,
                name: row.get("name")?,
                id: row.get("id")?,
                state: match row.get_ref("state")?.as_str()? {
                    "creating" => VolumeState::Creating,
                    "ready" => VolumeState::Ready,
                    "erasing" => VolumeState::Erasing,
                    other => bail!("a volume is in the unknown state {other:?}"),
                },
                blocks: row.get("blocks")?,
                geometry: Geometry {
                    block_shift: row.get("block_shift")?,
                    chunk_shift: row.get("chunk_shift")?,
                    stripe_shift: row.get("stripe_shift")?,
                    group_shift: row.get("group_shift")?,
                },
                protected,
                wrapped_key: row.get("wrapped_key")?,
                format: format.context("a volume's format is impossible")?,
                write_cache: row.get("write_cache")?,
            };
            ensure!(volume.nsid as usize == index + 1 && index < MAX_VOLUMES, "a volume is lost");
            ensure!(
                volume.geometry.is_valid() && volume.geometry.can_hold(volume.blocks),
                "a volume's geometry is impossible"
            );
            Ok(volume)
        })
    }

    /// A volume's rows of the LBA translation table, checked against its size and `targets`.
    pub fn chunks(&self, volume: &VolumeRecord, targets: &[TargetRecord]) -> Result<Vec<Chunk>> {
        let sql = "SELECT row, target, number FROM chunks WHERE nsid = ? ORDER BY row";
        let chunks = self.rows(sql, [volume.nsid], |index, row| {
            let chunk = Chunk { target: row.get("target")?, number: row.get("number")? };
            ensure!(row.get::<_, usize>("row")? == index, "a chunk is lost");
            let fits = targets.get(chunk.target).is_some_and(|target| {
                target.block_size == volume.geometry.block_size()
                    && target.metadata == targets[0].metadata
                    && (target.metadata == 16 || !volume.protected)
            });
            ensure!(fits, "a chunk is on a target that cannot hold it");
            Ok(chunk)
        })?;
        ensure!(chunks.len() as u64 == volume.rows(), DAMAGED);
        Ok(chunks)
    }

    /// Notes a volume before any target gives it chunks, so that a crash can leak none.
    pub fn begin_volume(&self, volume: &VolumeRecord) -> Result<()> {
        let Geometry { block_shift, chunk_shift, stripe_shift, group_shift } = volume.geometry;
        self.0.execute(
            "INSERT INTO volumes VALUES (?, ?, ?, 'creating', ?, ?, ?, ?, ?, ?, ?, 0, 1)",
            params![
                volume.nsid,
                volume.name,
                volume.id,
                volume.blocks,
                block_shift,
                chunk_shift,
                stripe_shift,
                group_shift,
                volume.protected,
                volume.wrapped_key,
            ],
        )?;
        Ok(())
    }

    pub fn finish_volume(&mut self, nsid: u32, chunks: &[Chunk]) -> Result<()> {
        let change = self.0.transaction()?;
        insert_chunks(&change, nsid, 0, chunks)?;
        change.execute("UPDATE volumes SET state = 'ready' WHERE nsid = ?", [nsid])?;
        Ok(change.commit()?)
    }

    /// Notes the owner under which a volume is about to get more chunks.
    pub fn begin_growth(&self, nsid: u32, owner: Uuid) -> Result<()> {
        self.0.execute("INSERT INTO growths VALUES (?, ?, 0)", params![owner, nsid])?;
        Ok(())
    }

    /// Gives `volume` the size `blocks`, and `chunks` as its next rows.
    pub fn finish_growth(
        &mut self,
        volume: &VolumeRecord,
        blocks: u64,
        chunks: &[Chunk],
    ) -> Result<()> {
        let (change, nsid) = (self.0.transaction()?, volume.nsid);
        change.execute("UPDATE volumes SET blocks = ? WHERE nsid = ?", params![blocks, nsid])?;
        change.execute("UPDATE growths SET finished = 1 WHERE nsid = ?", [nsid])?;
        insert_chunks(&change, nsid, volume.rows(), chunks)?;
        Ok(change.commit()?)
    }

    /// The owners of chunks that were asked for by a creation or a growth that never finished.
    pub fn unfinished_owners(&self) -> Result<Vec<Uuid>> {
        let sql = "SELECT id FROM volumes WHERE state = 'creating'
                   UNION SELECT id FROM growths WHERE NOT finished";
        self.rows(sql, [], |_, row| Ok(row.get(0)?))
    }

    /// Forgets one of those, once its chunks are released.
    pub fn abandon(&self, owner: Uuid) -> Result<()> {
        self.0.execute("DELETE FROM volumes WHERE id = ? AND state = 'creating'", [owner])?;
        self.0.execute("DELETE FROM growths WHERE id = ? AND NOT finished", [owner])?;
        Ok(())
    }

    pub fn set_write_cache(&self, nsid: u32, enabled: bool) -> Result<()> {
        self.0
            .execute("UPDATE volumes SET write_cache = ? WHERE nsid = ?", params![enabled, nsid])?;
        Ok(())
    }

    /// A number that changes whenever another process changes the catalog.
    pub fn version(&self) -> Result<i64> {
        Ok(self.0.pragma_query_value(None, "data_version", |row| row.get(0))?)
    }

    /// Runs `read` on one state of the catalog, whatever other processes do meanwhile.
    pub fn snapshot<T>(&self, read: impl FnOnce() -> Result<T>) -> Result<T> {
        let _reading = self.0.unchecked_transaction()?;
        read()
    }

    /// Gives a volume a new format, and perhaps a new key, and marks it as erasing.
    pub fn begin_format(&self, nsid: u32, format: GuestFormat, key: Option<&[u8]>) -> Result<()> {
        self.0.execute(
            "UPDATE volumes SET state = 'erasing', guest_format = ?,
             wrapped_key = coalesce(?, wrapped_key) WHERE nsid = ?",
            params![format.dword().into_bits(), key, nsid],
        )?;
        Ok(())
    }

    pub fn end_format(&self, nsid: u32) -> Result<()> {
        self.0.execute("UPDATE volumes SET state = 'ready' WHERE nsid = ?", [nsid])?;
        Ok(())
    }

    pub fn health(&self) -> Result<Health> {
        let mut values = [0u64; Health::NAMES.len()];
        for (name, value) in Health::NAMES.iter().zip(&mut values) {
            let sql = "SELECT value FROM health WHERE name = ?";
            let stored = self.0.query_row(sql, [name], |row| row.get(0)).optional();
            *value = stored.context(DAMAGED)?.unwrap_or(0);
        }
        Ok(zerocopy::transmute!(values))
    }

    pub fn set_health(&mut self, health: Health) -> Result<()> {
        let values: [u64; Health::NAMES.len()] = zerocopy::transmute!(health);
        let change = self.0.transaction()?;
        for (name, value) in Health::NAMES.iter().zip(values) {
            change.execute("REPLACE INTO health VALUES (?, ?)", params![name, value])?;
        }
        Ok(change.commit()?)
    }
}

fn insert_chunks(db: &Connection, nsid: u32, first_row: u64, chunks: &[Chunk]) -> Result<()> {
    let mut insert = db.prepare("INSERT INTO chunks VALUES (?, ?, ?, ?)")?;
    for (row, chunk) in (first_row..).zip(chunks) {
        insert.execute(params![nsid, row, chunk.target, chunk.number])?;
    }
    Ok(())
}
