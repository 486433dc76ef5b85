//! `cargo xtask released-api`: the integration tests of the released commit must still compile,
//! unchanged, against today's crates. They stand for the programs that others have written.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use vhost_nvme_tests::harness::{cargo, workspace};

use crate::{execute, packages};

const RELEASED_COMMIT: &str = "5796625";
/// No two of their files have the same name, so one folder can hold them all.
const TEST_FOLDERS: [&str; 2] = ["crypto/tests", "remote/tests"];
/// The crates of this workspace that those tests import.
const OWN_DEPENDENCIES: [&str; 3] = ["vhost-nvme-crypto", "vhost-nvme-remote", "vhost-nvme-spec"];

/// The scratch crate, with the other crates that the tests import, in the release's versions.
const MANIFEST: &str = r#"[workspace]

[package]
name = "released-api"
edition = "2024"

[dev-dependencies]
aes = "0.9"
crc32c = "0.6"
fastrand = "2"
hex = "0.4"
rustix = { version = "1", features = ["event", "fs", "mm", "net", "process", "system", "thread", "time"] }
serde_json = "1"
tempfile = "3"
tracing-subscriber = { version = "0.3", default-features = false, features = ["fmt"] }
uuid = { version = "1", features = ["v4"] }
xts-mode = "0.6"
zerocopy = { version = "0.8", features = ["derive", "alloc"] }
"#;

pub fn run() -> Result<()> {
    let commit = format!("{RELEASED_COMMIT}^{{commit}}");
    let lookup = git().args(["cat-file", "-e", &commit]).output().context("cannot run git")?;
    ensure!(
        lookup.status.success(),
        "the released commit {RELEASED_COMMIT} is not in this checkout's history; if this is a \
         shallow clone, run `git fetch --unshallow`"
    );

    let scratch = workspace().join("target/released-api");
    extract_tests(&scratch)?;
    fs::write(scratch.join("Cargo.toml"), manifest()?)?;
    // With this, cargo chooses the versions that the workspace uses.
    fs::copy(workspace().join("Cargo.lock"), scratch.join("Cargo.lock"))?;
    execute(cargo().current_dir(&scratch).args(["check", "--tests", "--keep-going"]))
        .with_context(|| format!("the tests of commit {RELEASED_COMMIT} do not compile"))?;
    eprintln!("The tests of commit {RELEASED_COMMIT} compile.");
    Ok(())
}

fn git() -> Command {
    let mut git = Command::new("git");
    git.current_dir(workspace());
    git
}

/// Replaces the scratch crate's tests with those of the release.
fn extract_tests(scratch: &Path) -> Result<()> {
    let tests = scratch.join("tests");
    if tests.exists() {
        fs::remove_dir_all(&tests)?;
    }
    fs::create_dir_all(&tests)?;
    let archive = scratch.join("tests.tar");
    for folder in TEST_FOLDERS {
        let tree = format!("{RELEASED_COMMIT}:{folder}");
        execute(git().args(["archive", "--output"]).arg(&archive).arg(tree))?;
        execute(Command::new("tar").arg("-xf").arg(&archive).arg("-C").arg(&tests))?;
    }
    Ok(())
}

fn manifest() -> Result<String> {
    let packages = packages::list()?;
    let mut manifest = MANIFEST.to_owned();
    for name in OWN_DEPENDENCIES {
        let package = packages.iter().find(|package| package.name == name);
        let package = package.with_context(|| format!("the released crate {name} is gone"))?;
        manifest += &format!("{name} = {{ path = {:?} }}\n", package.folder);
    }
    Ok(manifest)
}
