//! Runs the scripts that build the lab.

use std::env;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdin, Command, Stdio};

use anyhow::{Context, Result, bail};
use sha2::{Digest, Sha256};

use crate::apt;
use crate::guest::tail;

/// Everything that decides what a built lab holds.
const RECIPE: [(&str, &str); 4] = [
    ("build.sh", include_str!("../lab/build.sh")),
    ("isolate.sh", include_str!("../lab/isolate.sh")),
    ("customize.sh", include_str!("../lab/customize.sh")),
    ("init.sh", include_str!("../lab/init.sh")),
];

const HOST_PACKAGES: [&str; 5] =
    ["mmdebstrap", "debian-archive-keyring", "erofs-utils", "uidmap", "zstd"];

/// Gives a command a process group of its own. It goes after `sudo`, which may need the terminal.
const ISOLATE: [&str; 4] = ["setsid", "--wait", "bash", "isolate.sh"];

/// A name that changes whenever the recipe does.
pub(crate) fn digest() -> String {
    hex::encode(&Sha256::digest(RECIPE.map(|(_, text)| text).concat())[..8])
}

/// Builds beside `dir` and renames, so that a lab is either whole or absent.
pub(crate) fn build(dir: &Path) -> Result<()> {
    eprintln!("building the guest lab in {} (once; a few minutes)", dir.display());
    if apt::is_root() {
        // An older keyring than the current one may not know the guest's release.
        apt::install(&HOST_PACKAGES)?;
    } else {
        apt::install_missing(&HOST_PACKAGES)?;
    }
    let mirror = env::var("VHOST_NVME_MIRROR").or_else(|_| apt::mirror())?;

    let staging = dir.with_extension("partial");
    if staging.exists() {
        fs::remove_dir_all(&staging)?;
    }
    fs::create_dir(&staging)?;
    Build::start(&staging, &mirror, &mmdebstrap())?.finish()?;
    rustix::fs::syncfs(File::open(&staging)?)?;
    Ok(fs::rename(staging, dir)?)
}

/// Installing packages takes root: the real one, or that of a user namespace.
fn mmdebstrap() -> Vec<&'static str> {
    let can_unshare = || {
        let probe = Command::new("mmdebstrap").args(["--unshare-helper", "true"]).output();
        probe.is_ok_and(|output| output.status.success())
    };
    if apt::is_root() {
        [&ISOLATE[..], &["mmdebstrap", "--mode=root"]].concat()
    } else if can_unshare() {
        [&ISOLATE[..], &["mmdebstrap", "--mode=unshare"]].concat()
    } else {
        [&["sudo"], &ISOLATE[..], &["mmdebstrap", "--mode=root"]].concat()
    }
}

/// A running `build.sh`.
struct Build {
    script: Child,
    /// Closing this stops the build, so Ctrl-C does, and any other end of this process.
    input: Option<ChildStdin>,
    log: PathBuf,
}

impl Build {
    fn start(dir: &Path, mirror: &str, mmdebstrap: &[&str]) -> Result<Self> {
        for (name, text) in RECIPE {
            fs::write(dir.join(name), text)?;
        }
        let log = dir.join("build.log");
        let output = File::create(&log)?;
        let mut script = Command::new("bash")
            .args(["build.sh", mirror])
            .args(mmdebstrap)
            .current_dir(dir)
            .stdin(Stdio::piped())
            .stdout(output.try_clone()?)
            .stderr(output)
            .spawn()
            .context("cannot run bash")?;
        // `Child::wait` would close it.
        let input = script.stdin.take();
        Ok(Self { script, input, log })
    }

    fn finish(mut self) -> Result<()> {
        let status = self.script.wait()?;
        drop(self.input);
        if !status.success() {
            let log = String::from_utf8_lossy(&fs::read(&self.log)?).into_owned();
            bail!(
                "build.sh failed ({status}), and {} ends:\n{}",
                self.log.display(),
                tail(&log, 50)
            );
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::thread;
    use std::time::{Duration, Instant};

    use tempfile::TempDir;

    use super::*;

    /// Starts the real recipe, with a shell script in place of mmdebstrap.
    fn start(dir: &TempDir, script: &str) -> Build {
        let stand_in = [&ISOLATE[..], &["bash", "-c", script, "stand-in"]].concat();
        Build::start(dir.path(), "no-mirror", &stand_in).unwrap()
    }

    #[test]
    fn an_archive_is_read_to_its_last_byte_and_a_later_step_that_fails_is_named() {
        let dir = TempDir::new().unwrap();
        // More padding than a pipe holds.
        let build = start(&dir, "tar --create init.sh && head --bytes=4M /dev/zero");
        let error = build.finish().unwrap_err().to_string();
        assert!(error.contains("failed with status 1 at build.sh:"), "{error}");
        assert!(error.ends_with("cp root/boot/initrd ."), "{error}");
    }

    #[test]
    fn a_failure_that_hangs_up_its_process_group_spares_the_caller_and_is_quoted() {
        let dir = TempDir::new().unwrap();
        let script = format!(
            r#"
            if [[ $* == *essential* ]]; then
                until [[ -e failed ]]; do sleep 0.01; done
                seq 100 >&2
                exec tar --create init.sh
            fi
            trap 'touch failed' EXIT
            read -r _ _ _ _ group _ </proc/$$/stat
            ((group != {})) || exit
            trap '' HUP
            kill -HUP 0
            echo "the mirror is down" >&2
            exit 25
            "#,
            rustix::process::getpgrp().as_raw_nonzero()
        );
        let error = start(&dir, &script).finish().unwrap_err().to_string();
        assert!(error.contains("the mirror is down"), "{error}");
        assert!(error.contains("failed with status 25"), "{error}");
        assert!(!error.contains("root.log"), "{error}");
    }

    #[test]
    fn the_build_stops_when_its_caller_ends() {
        let dir = TempDir::new().unwrap();
        let mut build = start(&dir, "echo >>started; sleep 60; touch survived");
        let deadline = Instant::now() + Duration::from_secs(60);
        while fs::read(dir.path().join("started")).unwrap_or_default().len() < 2 {
            assert!(Instant::now() < deadline, "gave up waiting for both halves to start");
            thread::sleep(Duration::from_millis(2));
        }
        build.input = None;
        build.finish().unwrap_err();
        assert!(!dir.path().join("survived").exists());
    }
}
