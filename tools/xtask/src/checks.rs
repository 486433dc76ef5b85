//! `cargo xtask test`. Every check runs even if an earlier one fails.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use vhost_nvme_guests::{Lab, apt};
use vhost_nvme_tests::harness::{build_binary, cargo, workspace};

use crate::{NETWORK_PACKAGES, OPENSSL_PACKAGES, execute};

type Check = fn() -> Result<()>;

const CHECKS: [(&str, Check); 6] = [
    ("packages", || {
        apt::install_missing(
            &[&OPENSSL_PACKAGES[..], &NETWORK_PACKAGES, &["shellcheck", "tshark"]].concat(),
        )
    }),
    ("rustfmt", || run_cargo("fmt --all --check")),
    ("shellcheck", shellcheck),
    ("clippy", || run_cargo("clippy --locked --workspace --all-targets -- -D warnings")),
    ("guest lab", lab),
    ("tests", tests),
];

pub fn run() -> Result<()> {
    let results = CHECKS.map(|(name, check)| {
        eprintln!("\n== {name}");
        let start = Instant::now();
        (name, check(), start.elapsed().as_secs())
    });
    eprintln!();
    for (name, result, seconds) in &results {
        match result {
            Ok(()) => eprintln!("{name:<12}{seconds:>5} s  ok"),
            Err(error) => eprintln!("{name:<12}{seconds:>5} s  FAILED: {error:#}"),
        }
    }
    let failed: Vec<_> =
        results.iter().filter(|check| check.1.is_err()).map(|check| check.0).collect();
    ensure!(failed.is_empty(), "failed: {}", failed.join(", "));
    Ok(())
}

fn run_cargo(args: &str) -> Result<()> {
    execute(cargo().args(args.split(' ')))
}

fn lab() -> Result<()> {
    eprintln!("guests run under {}", Lab::get()?.accelerator());
    Ok(())
}

fn tests() -> Result<()> {
    // Naming the binary saves the harness a second build, with other features in its dependencies.
    let binary = build_binary(&["--locked", "--workspace", "--bins", "--tests"]);
    let mut cargo = cargo();
    cargo.env("VHOST_NVME_BIN", binary.context("the build failed")?);
    execute(cargo.args(["test", "--locked", "--workspace", "--no-fail-fast"]))
}

fn shellcheck() -> Result<()> {
    let mut scripts = vec![workspace().join(".ci/run")];
    find_scripts(workspace(), &mut scripts)?;
    let mut shellcheck = Command::new("shellcheck");
    execute(shellcheck.args(["--external-sources", "--source-path=SCRIPTDIR"]).args(scripts))
}

fn find_scripts(dir: &Path, scripts: &mut Vec<PathBuf>) -> Result<()> {
    for entry in fs::read_dir(dir)? {
        let entry = entry?;
        let path = entry.path();
        if entry.file_type()?.is_dir() && !path.ends_with("target") && !path.ends_with(".git") {
            find_scripts(&path, scripts)?;
        } else if path.extension().is_some_and(|extension| extension == "sh") {
            scripts.push(path);
        }
    }
    Ok(())
}
