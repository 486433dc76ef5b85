//! `vhost-nvme top`.

use std::io::{IsTerminal, Write};
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Args;

use super::dir::Dir;
use super::table::{table, word};
use crate::api::types::{Io, Status, Totals};
use crate::size::rounded;

const RATES: &str = "READS/s WRITES/s READ/s WRITTEN/s READ-ms WRITE-ms ERRORS";

#[derive(Args)]
pub(super) struct Top {
    #[command(flatten)]
    dir: Dir,
    /// The seconds between two screens
    #[arg(long, value_name = "SECONDS", default_value = "1")]
    interval: f64,
    /// Stop after this many screens [default: at Ctrl-C]
    #[arg(long)]
    count: Option<u64>,
}

/// The cells for one kind of command, between two screens.
struct Rates {
    commands: String,
    bytes: String,
    latency: String,
}

/// Makes a row: `name`, the cells under [`RATES`], and `last`.
fn row(name: String, old: Option<Io>, new: Io, seconds: f64, last: String) -> [String; 9] {
    let old = old.unwrap_or(new);
    let rates = |old: Totals, new: Totals| {
        let commands = new.commands.saturating_sub(old.commands) as f64;
        let mean = 1e3 * (new.seconds - old.seconds) / commands;
        Rates {
            commands: format!("{:.0}", commands / seconds),
            bytes: rounded(new.bytes.saturating_sub(old.bytes) as f64 / seconds),
            latency: if commands > 0.0 { format!("{mean:.2}") } else { "-".into() },
        }
    };
    let (read, write) = (rates(old.read, new.read), rates(old.write, new.write));
    let errors: u64 =
        [new.read, new.write, new.flush, new.discard].iter().map(|it| it.errors).sum();
    [
        name,
        read.commands,
        write.commands,
        read.bytes,
        write.bytes,
        read.latency,
        write.latency,
        errors.to_string(),
        last,
    ]
}

fn screen(old: &Status, new: &Status) -> String {
    let seconds = (new.uptime_seconds - old.uptime_seconds).max(1e-3);
    let is_here = |device: &str| new.devices.iter().any(|it| it.name == device && it.running);
    let volumes = new.volumes.iter().filter_map(|volume| {
        let device = volume.attached.as_ref().map(|it| &it.device).filter(|it| is_here(it))?;
        let before = old.volumes.iter().find(|it| it.id == volume.id).map(|it| it.io);
        Some(row(volume.name.clone(), before, volume.io, seconds, device.clone()))
    });
    let mut volumes: Vec<_> = volumes.collect();
    let commands =
        |row: &[String; 9]| row[1..3].iter().flat_map(|it| it.parse::<u64>()).sum::<u64>();
    volumes.sort_by_key(|row| std::cmp::Reverse(commands(row)));
    let targets = new.targets.iter().map(|target| {
        let before = old.targets.iter().find(|it| it.id == target.id).map(|it| it.io);
        row(target.number.to_string(), before, target.io, seconds, word(target.condition))
    });
    let volume_headings = format!("VOLUME {RATES} DEVICE");
    let target_headings = format!("TARGET {RATES} CONDITION");
    format!("{}\n{}", table(&volume_headings, volumes), table(&target_headings, targets))
}

impl Top {
    pub(super) fn run(self) -> Result<()> {
        ensure!((0.1..=3600.0).contains(&self.interval), "--interval is from 0.1 to 3600 seconds");
        self.dir.read()?.run(|client| {
            let mut old: Status = client.call("GET /v1/status", "", &())?;
            ensure!(old.pid.is_some(), "no daemon is running in {:?}; start one", self.dir.dir);
            let mut stdout = std::io::stdout();
            let between = if stdout.is_terminal() { "\x1b[H\x1b[2J" } else { "\n" };
            for _ in 0..self.count.unwrap_or(u64::MAX) {
                std::thread::sleep(Duration::from_secs_f64(self.interval));
                let new = client.call("GET /v1/status", "", &())?;
                if write!(stdout, "{between}{}", screen(&old, &new)).is_err() {
                    break;
                }
                old = new;
            }
            Ok(())
        })
    }
}
