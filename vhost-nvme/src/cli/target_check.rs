//! `vhost-nvme target check`.

use std::fmt::Write;
use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::Args;
use vhost_nvme_remote::target::{Report, Storage};

use super::terminal::say;
use crate::supervisor::drop_privileges;

/// The most repairable findings that are printed. Lost blocks are always listed in full.
const MOST_LISTED: usize = 20;

#[derive(Args)]
pub(super) struct Check {
    /// The target's directory. Those that `up` and `serve` make are under their own, in `targets`
    #[arg(long)]
    dir: PathBuf,
    /// The device that holds its blocks, if it has one
    #[arg(long, value_name = "PATH")]
    block_device: Option<PathBuf>,
    /// Restore what has a sound copy, and make the store usable without what has none
    #[arg(long)]
    repair: bool,
}

fn describe(report: &Report) -> String {
    let mut text = String::new();
    let heading = if report.was_repaired { "Repaired" } else { "Damaged" };
    for finding in report.repairable.iter().take(MOST_LISTED) {
        let _ = writeln!(text, "{heading}: {finding}.");
    }
    if let more @ 1.. = report.repairable.len().saturating_sub(MOST_LISTED) {
        let _ = writeln!(text, "{heading}: {more} more places.");
    }
    for loss in &report.unnamed_losses {
        let _ = writeln!(text, "Lost: {loss}.");
    }
    for loss in &report.losses {
        let (first, last) = (loss.blocks.start.0, loss.blocks.end.0 - 1);
        let blocks =
            if first == last { format!("LBA {first}") } else { format!("LBAs {first} to {last}") };
        let owner = loss.owner.map(|owner| format!(", of owner {owner}")).unwrap_or_default();
        let _ = writeln!(text, "Lost: {blocks}{owner}: {}.", loss.cause);
    }
    let (format, sound, lost) = (report.format, report.sound_blocks, report.lost_blocks());
    let _ =
        writeln!(text, "The store, of format {format}, has {sound} sound blocks and {lost} lost.");
    if report.was_repaired && format == 1 {
        text.push_str(
            "The repair has brought it to format 2, which the previous release cannot open.\n",
        );
    }
    text
}

impl Check {
    pub(super) fn run(self) -> Result<()> {
        let storage = match self.block_device {
            Some(device) => Storage::Device { dir: self.dir, device },
            None => {
                // Root would leave files there that the target could not open.
                drop_privileges(&self.dir)?;
                Storage::Files(self.dir)
            }
        };
        let report = storage.check(self.repair)?;
        say(&describe(&report));
        if !report.repairable.is_empty() && !report.was_repaired {
            bail!("the store is damaged; run this again with --repair");
        } else if !report.losses.is_empty() {
            bail!(
                "the target can start, but the lost blocks read as errors until they are written \
                 again; `vhost-nvme volume scrub` says where they are in a volume"
            );
        } else if !report.unnamed_losses.is_empty() {
            bail!(
                "the target can start, but not all that it held is left; check the volumes' contents"
            );
        }
        Ok(())
    }
}
