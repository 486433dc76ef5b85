//! `cargo xtask fuzz`. The corpora and the findings are kept under `target/fuzz/`.

use std::fs;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use vhost_nvme_guests::apt;
use vhost_nvme_tests::harness::{cargo, executable, workspace};

use crate::{OPENSSL_PACKAGES, execute};

const PACKAGE: &str = "vhost-nvme-fuzz";

/// An area of the code, whose harnesses share a corpus.
#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Target {
    /// vfio-user, and the controller's registers, queues and commands
    Nvme,
    /// vhost-user and virtqueues
    Blk,
    /// NVMe/TCP at both ends, authentication and discovery
    Tcp,
    /// Falcon at both ends, and its connection manager
    Falcon,
    /// The store, the catalog, the API, and what users write
    Files,
}

#[derive(clap::Args)]
pub struct Options {
    /// By default, each in turn
    target: Option<Target>,
    /// The processor time for each target
    #[arg(long, default_value_t = 600)]
    seconds: u32,
    /// Run this one input, such as a finding
    #[arg(long, requires = "target", conflicts_with = "seconds")]
    replay: Option<PathBuf>,
}

pub fn run(Options { target, seconds, replay }: Options) -> Result<()> {
    apt::install_missing(&[&OPENSSL_PACKAGES[..], &["g++"]].concat())?;
    let mut build = cargo();
    build.env("RUSTC_WORKSPACE_WRAPPER", workspace().join("fuzz/instrument.sh"));
    build.args(["build", "--locked", "--package", PACKAGE, "--features", "libfuzzer"]);
    let fuzzer = executable(&mut build, PACKAGE).context("the build failed")?;

    let mut failed = Vec::new();
    for target in target.as_ref().map_or(Target::value_variants(), std::slice::from_ref) {
        let name = format!("{target:?}").to_lowercase();
        let folder = workspace().join("target/fuzz").join(&name);
        let corpus = folder.join("corpus");
        fs::create_dir_all(&corpus)?;
        let mut command = Command::new(&fuzzer);
        command.env("FUZZ_TARGET", &name).env("FUZZ_CORPUS", &corpus).stdin(Stdio::null());
        command.env("FUZZ_SECONDS", seconds.to_string());
        command.args(["-max_len=8192", "-timeout=120", "-print_final_stats=1", "-print_funcs=0"]);
        command.args(["-len_control=10", "-entropic_scale_per_exec_time=1"]);
        command.arg(format!("-artifact_prefix={}/", folder.display()));
        eprintln!("== {name}");
        if execute(command.arg(replay.as_ref().unwrap_or(&corpus))).is_err() {
            failed.push(name);
        }
    }
    ensure!(failed.is_empty(), "failed: {}; the inputs are named above", failed.join(", "));
    Ok(())
}
