//! The commands that are run, and what must be true once one has reported success.

use fastrand::Rng;
use serde_json::Value;

use super::guests::{BLK, NVME};
use super::{Rig, TARGETS};

/// Volumes that come and go. Each starts with the rig's image, and no guest writes to it.
pub(super) const SPARES: [&str; 2] = ["spare-a", "spare-b"];

#[derive(Clone, Copy, Debug)]
pub(super) enum Operation {
    Import(&'static str),
    Export { volume: &'static str, file: u32 },
    Delete(&'static str),
    Attach { volume: &'static str, flags: &'static str },
    Detach { volume: &'static str, flags: &'static str },
    Resize { volume: &'static str, mib: u64 },
    Scrub(&'static str),
    Limit { volume: &'static str, iops: u32 },
    Drain(usize),
    CancelDrain(usize),
    AddTarget(usize),
    Rekey { file: u32 },
    Upgrade,
}

/// The volume of this name in a list, or null.
fn find<'a>(volumes: &'a Value, name: &str) -> &'a Value {
    volumes.as_array().unwrap().iter().find(|it| it["name"] == name).unwrap_or(&Value::Null)
}

impl Operation {
    /// Chooses one that would mostly succeed alone, on a daemon with this `status`. `serial` is
    /// higher for each operation of a run.
    pub(super) fn choose(serial: u32, status: &Value, mut rng: Rng) -> Self {
        loop {
            let operation = Self::random(serial, &mut rng);
            if operation.suits(status) || rng.u8(..16) == 0 {
                return operation;
            }
        }
    }

    fn suits(self, status: &Value) -> bool {
        let targets = status["targets"].as_array().unwrap();
        let volume = |name| find(&status["volumes"], name);
        match self {
            Self::Import(name) => volume(name).is_null(),
            Self::Delete(name) | Self::Attach { volume: name, .. } => {
                volume(name).is_object() && volume(name)["attached"].is_null()
            }
            Self::Detach { volume: name, .. } => volume(name)["attached"].is_object(),
            Self::Export { volume: name, .. }
            | Self::Resize { volume: name, .. }
            | Self::Scrub(name)
            | Self::Limit { volume: name, .. } => volume(name).is_object(),
            Self::Drain(_) => targets.len() > 1,
            Self::AddTarget(_) => targets.len() < TARGETS,
            Self::CancelDrain(_) | Self::Rekey { .. } | Self::Upgrade => true,
        }
    }

    fn random(serial: u32, rng: &mut Rng) -> Self {
        let spare = SPARES[rng.usize(..SPARES.len())];
        let any = [NVME, BLK, spare][rng.usize(..3)];
        let target = rng.usize(..TARGETS);
        match rng.u8(..26) {
            0..2 => Self::Import(spare),
            2..4 => Self::Export { volume: spare, file: serial },
            4 => Self::Delete(spare),
            5..7 => {
                let flags = ["", "--device blk", "--to nvme"][rng.usize(..3)];
                Self::Attach { volume: spare, flags }
            }
            7..9 => Self::Detach { volume: spare, flags: ["", "--force"][rng.usize(..2)] },
            9..11 => Self::Resize { volume: any, mib: 128 * (u64::from(serial) + 1) },
            11..13 => Self::Scrub(any),
            13 => Self::Limit { volume: any, iops: [0, 5000][rng.usize(..2)] },
            14..17 => Self::Drain(target),
            17 => Self::CancelDrain(target),
            18..24 => Self::AddTarget(target),
            24 => Self::Rekey { file: serial },
            _ => Self::Upgrade,
        }
    }

    /// Makes any file that the command needs, and returns its arguments.
    pub(super) fn prepare(self, rig: &Rig) -> String {
        let url = |target: usize| &rig.targets[target].urls()[0];
        match self {
            Self::Import(volume) => format!("volume import {volume} image.raw"),
            Self::Export { volume, file } => {
                let flag = if file.is_multiple_of(3) { "--skip-damaged" } else { "" };
                format!("volume export {volume} export-{file} {flag}")
            }
            Self::Delete(volume) => format!("volume delete {volume} --yes"),
            Self::Attach { volume, flags } => format!("volume attach {volume} {flags}"),
            Self::Detach { volume, flags } => format!("volume detach {volume} {flags}"),
            Self::Resize { volume, mib } => format!("volume resize {volume} {mib}M"),
            Self::Scrub(volume) => format!("volume scrub {volume}"),
            Self::Limit { volume, iops } => format!("volume limit {volume} --iops {iops}"),
            Self::Drain(target) => format!("target drain {}", url(target)),
            Self::CancelDrain(target) => format!("target drain {} --cancel", url(target)),
            Self::AddTarget(target) => format!("target add {}", url(target)),
            Self::Rekey { file } => {
                let passphrase = format!("passphrase number {file} of a few");
                std::fs::write(rig.host.path(format!("key-{file}")), passphrase).unwrap();
                format!("rekey key-{file}")
            }
            Self::Upgrade => "upgrade".into(),
        }
    }

    /// Whether this may undo `other`, if it comes second.
    fn may_undo(self, other: Self) -> bool {
        match (self, other) {
            (Self::Delete(gone), Self::Import(volume) | Self::Resize { volume, .. })
            | (Self::Delete(gone), Self::Detach { volume, .. })
            | (Self::Import(gone), Self::Delete(volume))
            | (Self::Detach { volume: gone, .. }, Self::Attach { volume, .. })
            | (Self::Attach { volume: gone, .. }, Self::Detach { volume, .. }) => gone == volume,
            (Self::AddTarget(added), Self::Drain(drained)) => added == drained,
            _ => false,
        }
    }

    /// Checks that it has done what it reported, unless `beside` may have undone that.
    pub(super) fn check_success(self, rig: &Rig, beside: Self) {
        if beside.may_undo(self) {
            return;
        }
        let listed = |name| find(&rig.host.json("volume list"), name).clone();
        match self {
            Self::Import(volume) => assert_eq!(listed(volume)["state"], "ready"),
            Self::Export { file, .. } => rig.check_export(&format!("export-{file}")),
            Self::Delete(volume) => assert_eq!(listed(volume), Value::Null),
            Self::Attach { volume, .. } => assert!(listed(volume)["attached"].is_object()),
            Self::Detach { volume, .. } => assert_eq!(listed(volume)["attached"], Value::Null),
            Self::Resize { volume, mib } => {
                assert!(listed(volume)["size"].as_u64().unwrap() >= mib << 20);
            }
            Self::Drain(target) => {
                let url = &rig.targets[target].urls()[0];
                let targets = rig.host.json("target list");
                assert!(targets.as_array().unwrap().iter().all(|it| it["url"] != **url));
            }
            _ => {}
        }
    }
}
