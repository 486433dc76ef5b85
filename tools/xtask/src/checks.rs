//! `cargo xtask test`. Every check runs even if an earlier one fails.
//!
//! Building the lab waits for the network, and many tests wait for timeouts. So the lab is built
//! beside the code, and the lints run beside the tests, on the processor time that those leave.

use std::io::{self, BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Instant;
use std::{fs, thread};

use anyhow::{Context, Result, ensure};
use vhost_nvme_guests::{Lab, apt};
use vhost_nvme_tests::harness::{ETCD_PACKAGES, build_binary, cargo, workspace};

use crate::{NETWORK_PACKAGES, OPENSSL_PACKAGES, package, structure};

type Check = fn() -> Result<()>;

const SET_UP: [(&str, Check); 1] = [("packages", || {
    apt::install_missing(
        &[
            &OPENSSL_PACKAGES[..],
            &NETWORK_PACKAGES,
            &ETCD_PACKAGES,
            &package::PACKAGES,
            &["shellcheck", "tshark", "prometheus", "qemu-utils", "sqlite3"],
        ]
        .concat(),
    )
})];

const LINTS: [(&str, Check); 5] = [
    ("rustfmt", || run_cargo("fmt --all --check")),
    ("shellcheck", shellcheck),
    ("structure", structure::run),
    ("clippy", || run_cargo("clippy --locked --workspace --all-targets -- -D warnings")),
    ("rustdoc", rustdoc),
];

/// A check's name, its result and its seconds.
type Verdict = (&'static str, Result<()>, u64);

fn timed(name: &'static str, check: impl FnOnce() -> Result<()>) -> Verdict {
    eprintln!("== {name}");
    let start = Instant::now();
    (name, check(), start.elapsed().as_secs())
}

pub fn run() -> Result<()> {
    let mut results = Vec::from(SET_UP.map(|(name, check)| timed(name, check)));
    thread::scope(|scope| {
        let (lab, mut binary) = (scope.spawn(|| timed("guest lab", lab)), None);
        results.push(timed("build", || {
            binary = build_binary(&["--locked", "--workspace", "--bins", "--tests"]);
            binary.as_ref().map(drop).context("see above")
        }));
        results.push(lab.join().expect("the lab does not panic"));
        let mut started = None;
        let start_lints = || started = Some(scope.spawn(lints));
        let binary = || binary.as_deref().context("the build failed");
        results.push(timed("tests", || tests(binary()?, start_lints)));
        results.push(timed("package", || package::check(binary()?).map(drop)));
        results.extend(started.map_or_else(lints, |it| it.join().expect("no lint panics")));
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

fn lints() -> [Verdict; LINTS.len()] {
    // This is for one thread and its children. Without it the tests are only slower.
    let _ = rustix::process::nice(10);
    LINTS.map(|(name, check)| timed(name, check))
}

fn run_cargo(args: &str) -> Result<()> {
    execute(cargo().args(args.split(' ')))
}

/// Keeps a command's output from mingling with that of the tests, and quotes it if it fails.
fn execute(command: &mut Command) -> Result<()> {
    let program = command.get_program().display().to_string();
    let output = command.output().with_context(|| format!("cannot run {program}"))?;
    let text = [output.stdout, output.stderr].concat();
    ensure!(output.status.success(), "{}\n{}", output.status, String::from_utf8_lossy(&text));
    Ok(())
}

fn rustdoc() -> Result<()> {
    let args = ["doc", "--locked", "--workspace", "--no-deps", "--document-private-items"];
    execute(cargo().args(args).arg("--keep-going").env("RUSTDOCFLAGS", "-D warnings"))
}

fn lab() -> Result<()> {
    eprintln!("guests run under {}", Lab::get()?.accelerator());
    Ok(())
}

/// Calls `unlocked` once cargo has let go of the build directory, and runs the first test.
fn tests(binary: &Path, unlocked: impl FnOnce()) -> Result<()> {
    let mut cargo = cargo();
    // Naming the binary saves the harness a second build, with other features in its dependencies.
    cargo.env("VHOST_NVME_BIN", binary).args(["test", "--locked", "--workspace", "--no-fail-fast"]);
    let mut child = cargo.stdout(Stdio::piped()).spawn().context("cannot run cargo")?;
    let mut output = BufReader::new(child.stdout.take().expect("it is piped"));
    output.fill_buf()?;
    unlocked();
    io::copy(&mut output, &mut io::stdout())?;
    let status = child.wait()?;
    ensure!(status.success(), "{status}");
    Ok(())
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
