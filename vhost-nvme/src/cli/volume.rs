//! `vhost-nvme volume`.

use std::path::PathBuf;

use anyhow::Result;
use clap::Subcommand;

use super::say;
use super::shape::Shape;
use crate::catalog::VolumeRecord;
use crate::site::Site;
use crate::size::Size;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Add a volume on the directory's targets. A daemon serves it from its next start
    Create {
        /// Up to 64 letters, digits, dots, dashes and underscores
        #[arg(value_parser = name)]
        name: String,
        /// A directory that `up` has used
        #[arg(long)]
        dir: PathBuf,
        #[command(flatten)]
        shape: Shape,
    },
    /// Make a volume larger. A running guest is told within a second
    Resize {
        /// The volume
        name: String,
        /// Its new size
        size: Size,
        /// A directory that `up` has used
        #[arg(long)]
        dir: PathBuf,
    },
    /// List the directory's volumes
    List {
        /// A directory that `up` has used
        #[arg(long)]
        dir: PathBuf,
    },
}

fn name(text: &str) -> Result<String, &'static str> {
    let allowed = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
    let valid = text.starts_with(|c: char| c.is_ascii_alphanumeric())
        && text.len() <= 64
        && text.chars().all(allowed);
    let how = "use up to 64 letters, digits, dots, dashes and underscores, a letter or digit first";
    valid.then(|| text.to_owned()).ok_or(how)
}

impl Command {
    pub(super) fn run(self) -> Result<()> {
        match self {
            Self::Create { name, dir, shape } => {
                let plan = shape.plan()?;
                let mut site = Site::open_to_change(&dir)?;
                site.unlock(shape.key_file.as_deref(), plan.encrypted)?;
                change(site, |site| site.create_volume(&name, plan))
            }
            Self::Resize { name, size, dir } => {
                change(Site::open_to_change(&dir)?, |site| site.grow_volume(&name, size.0))
            }
            Self::List { dir } => Site::list(&dir).map(|volumes| say(&table(&volumes))),
        }
    }
}

/// Makes a change that needs the targets, and shows its result.
fn change(mut site: Site, make: impl FnOnce(&mut Site) -> Result<()>) -> Result<()> {
    site.find_targets(&[])?;
    make(&mut site)?;
    say(&table(&site.volumes()?));
    site.own_targets.close()
}

fn table(volumes: &[VolumeRecord]) -> String {
    const HEADINGS: [&str; 9] =
        ["NSID", "NAME", "SIZE", "BLOCK", "CHUNK", "STRIPE", "GROUP", "ENCRYPTED", "PROTECTED"];
    let yes = |is: bool| if is { "yes" } else { "no" }.to_owned();
    let cells = |volume: &VolumeRecord| {
        [
            volume.nsid.to_string(),
            volume.name.clone(),
            Size(volume.size()).to_string(),
            volume.geometry.block_size().to_string(),
            Size(volume.geometry.chunk_size()).to_string(),
            Size(volume.geometry.stripe_size()).to_string(),
            volume.geometry.group().to_string(),
            yes(volume.wrapped_key.is_some()),
            yes(volume.protected),
        ]
    };
    let rows: Vec<_> =
        [HEADINGS.map(String::from)].into_iter().chain(volumes.iter().map(cells)).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
    let widths: [usize; HEADINGS.len()] = std::array::from_fn(width);
    let line = |row: &[String; HEADINGS.len()]| {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
        format!("{}\n", cells.collect::<String>().trim_end())
    };
    rows.iter().map(line).collect()
}
