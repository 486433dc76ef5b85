//! What passes from one holder of the writer's lease to the next.

use anyhow::{Result, ensure};
use rusqlite::params;

use super::Catalog;
use crate::volume::MAX_TARGETS;

impl Catalog {
    /// Starts the next writer's epoch. Returns it, with each target's unflushed writes as the last
    /// writer left them.
    pub fn begin_epoch(&mut self) -> Result<(u64, Vec<Option<u128>>)> {
        let mut unflushed = vec![None; MAX_TARGETS];
        self.rows("SELECT * FROM unflushed", [], |_, row| {
            let target: usize = row.get("target")?;
            ensure!(target < MAX_TARGETS, "a target's number is impossible");
            unflushed[target] = Some(u128::from_le_bytes(row.get("cache_epoch")?));
            Ok(())
        })?;
        let change = self.0.transaction()?;
        change.execute_batch("UPDATE site SET epoch = epoch + 1; DELETE FROM unflushed;")?;
        let epoch = change.query_row("SELECT epoch FROM site", [], |row| row.get(0))?;
        change.commit()?;
        Ok((epoch, unflushed))
    }

    /// Records the cache epoch of each target whose writes this writer could not flush.
    pub fn end_epoch(&self, unflushed: &[Option<u128>]) -> Result<()> {
        for (target, epoch) in unflushed.iter().enumerate() {
            if let Some(epoch) = epoch {
                let values = params![target, epoch.to_le_bytes()];
                self.0.execute("REPLACE INTO unflushed VALUES (?, ?)", values)?;
            }
        }
        Ok(())
    }
}
