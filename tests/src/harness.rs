//! Builds the binary and runs it as a daemon or a target.

mod central;
mod disk;
mod etcd;
mod host;
mod keys;
mod network;
mod port;
mod process;
mod proxy;
mod small_disk;
mod spdk;
mod stored;

use std::env;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::OnceLock;

pub use central::Central;
pub use disk::{Disk, Target, Transport, copy_dir};
pub use etcd::{ETCD_PACKAGES, Etcd};
pub use host::Host;
pub use keys::Keys;
pub use network::Network;
pub use port::Port;
pub use process::Process;
pub use proxy::{Fate, Pdu, Proxy};
pub use small_disk::SmallDisk;
pub use spdk::{SpdkRpc, SpdkTree, spdk_loopback};
pub use stored::{Damage, Stored, StoredLocation};

pub use crate::wait::{PATIENCE, eventually};

/// The binary under test: `$VHOST_NVME_BIN`, or else a fresh build in the caller's profile.
pub fn binary() -> &'static Path {
    static BINARY: OnceLock<PathBuf> = OnceLock::new();
    BINARY.get_or_init(|| env::var_os("VHOST_NVME_BIN").map_or_else(build, PathBuf::from))
}

/// The binary without its symbols, for a guest in which copying and loading are slow.
#[must_use]
pub fn stripped_binary() -> Vec<u8> {
    stripped(binary())
}

/// The same for any program.
#[must_use]
pub fn stripped(program: &Path) -> Vec<u8> {
    let copy = tempfile::NamedTempFile::new().unwrap();
    let _ = Process::spawn(Command::new("strip").arg(program).arg("-o").arg(copy.path())).success();
    std::fs::read(copy.path()).unwrap()
}

fn build() -> PathBuf {
    let profile = if cfg!(debug_assertions) { "dev" } else { "release" };
    build_binary(&["--package", "vhost-nvme", "--profile", profile]).expect("the build failed")
}

/// Runs `cargo build` with `args`, and returns where that left the binary if it succeeds.
#[must_use]
pub fn build_binary(args: &[&str]) -> Option<PathBuf> {
    executable(cargo().arg("build").args(args), "vhost-nvme")
}

/// Runs a `cargo build`, and returns where that left the program `name` if it succeeds.
#[must_use]
pub fn executable(cargo: &mut Command, name: &str) -> Option<PathBuf> {
    cargo.arg("--message-format=json-render-diagnostics");
    let output = cargo.stderr(Stdio::inherit()).output().expect("cannot run cargo");
    let mut messages = serde_json::Deserializer::from_slice(&output.stdout).into_iter();
    let executable = messages.find_map(|message| {
        let message: serde_json::Value = message.ok()?;
        let wanted = message["target"]["name"] == name && message["profile"]["test"] == false;
        message["executable"].as_str().filter(|_| wanted).map(PathBuf::from)
    });
    executable.filter(|_| output.status.success())
}

/// The root of the checkout.
#[must_use]
pub fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("this crate is a folder of the workspace")
}

/// Cargo, in the workspace.
#[must_use]
pub fn cargo() -> Command {
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    // Some build scripts watch the variables that the outer cargo set for this process.
    for (name, _) in env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") {
            cargo.env_remove(name);
        }
    }
    cargo.current_dir(workspace());
    cargo
}

/// Runs a statement on a catalog's SQLite file, and returns what it prints.
#[track_caller]
pub fn sql(catalog: &Path, statement: &str) -> String {
    let mut command = Command::new("sqlite3");
    let output = command.arg(catalog).args([".timeout 60000", statement]).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}
