//! What passes from one holder of the writer's lease to the next.

use anyhow::{Result, ensure};
use rusqlite::params;

use super::Catalog;
use crate::volume::MAX_TARGETS;

/// What a writer leaves for the next.
pub struct Legacy {
    /// The cache epoch of each target whose writes it could not flush.
    pub unflushed: Vec<Option<u128>>,
    /// Whether every write that it sent was answered.
    pub settled: bool,
}

impl Catalog {
    /// Starts the next writer's epoch, and returns it.
    pub fn begin_epoch(&mut self) -> Result<(u64, Legacy)> {
        let mut unflushed = vec![None; MAX_TARGETS];
        self.rows("SELECT * FROM unflushed", [], |_, row| {
            let target: usize = row.get("target")?;
            ensure!(target < MAX_TARGETS, "a target's number is impossible");
            unflushed[target] = Some(u128::from_le_bytes(row.get("cache_epoch")?));
            Ok(())
        })?;
        let change = self.0.transaction()?;
        let next = "UPDATE site SET epoch = epoch + 1 RETURNING epoch, settled";
        let (epoch, settled) = change.query_row(next, [], |row| row.try_into())?;
        // The unflushed writes stay on record, in case this writer is killed before it flushes them.
        change.execute("UPDATE site SET settled = 0", [])?;
        change.commit()?;
        Ok((epoch, Legacy { unflushed, settled }))
    }

    pub fn end_epoch(&mut self, legacy: &Legacy) -> Result<()> {
        let change = self.0.transaction()?;
        change.execute("UPDATE site SET settled = ?", [legacy.settled])?;
        change.execute("DELETE FROM unflushed", [])?;
        for (target, epoch) in legacy.unflushed.iter().enumerate() {
            if let Some(epoch) = epoch {
                let values = params![target, epoch.to_le_bytes()];
                change.execute("INSERT INTO unflushed VALUES (?, ?)", values)?;
            }
        }
        Ok(change.commit()?)
    }
}
