//! Keeps the built lab in a cache, and finds out whether KVM works.

use std::env;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};

use crate::installation::{Accelerator, Installation};
use crate::{Job, recipe};

/// A built lab.
#[derive(Debug)]
pub struct Lab {
    installation: Installation,
}

impl Lab {
    /// Opens the cached lab, building it first if no process has done so.
    pub fn get() -> Result<&'static Self> {
        static LAB: OnceLock<Result<Lab>> = OnceLock::new();
        LAB.get_or_init(Self::open).as_ref().map_err(|error| anyhow!("{error:#}"))
    }

    /// How this lab's guests run.
    #[must_use]
    pub fn accelerator(&self) -> Accelerator {
        self.installation.accelerator
    }

    /// Prepares to run `guests/jobs/NAME.sh`.
    pub fn job(&self, name: &str) -> Result<Job<'_>> {
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("jobs/{name}.sh"));
        let script = fs::read_to_string(&path);
        Ok(self.script(&script.with_context(|| format!("cannot read {}", path.display()))?))
    }

    /// Prepares to run a bash script.
    pub fn script(&self, script: &str) -> Job<'_> {
        Job::new(&self.installation, script)
    }

    fn open() -> Result<Self> {
        ensure!(cfg!(target_arch = "x86_64"), "the guest lab needs an x86-64 host");
        let cache = cache_dir()?;
        fs::create_dir_all(&cache).with_context(|| format!("cannot make {}", cache.display()))?;
        let dir = cache.join(format!("lab-{}", recipe::digest()));

        let lock = File::create(dir.with_extension("lock"))?;
        lock.lock()?;
        if !dir.exists() {
            recipe::build(&dir).context("cannot build the guest lab")?;
        }
        let mut lab = Self { installation: Installation { dir, accelerator: Accelerator::Kvm } };
        lab.installation.accelerator = match env::var("VHOST_NVME_ACCEL").as_deref() {
            Ok("kvm") => Accelerator::Kvm,
            Ok("tcg") => Accelerator::Tcg,
            Ok(other) => bail!("VHOST_NVME_ACCEL is {other}, not kvm or tcg"),
            Err(_) if lab.kvm_works() => Accelerator::Kvm,
            Err(_) => Accelerator::Tcg,
        };
        Ok(lab)
    }

    /// Inside a virtual machine /dev/kvm can open and still not run a guest, so this boots one.
    /// The answer is kept until the host restarts.
    fn kvm_works(&self) -> bool {
        if File::options().read(true).write(true).open("/dev/kvm").is_err() {
            return false;
        }
        let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        let record = self.installation.path("kvm-probe");
        let known = fs::read_to_string(&record).unwrap_or_default();
        known.strip_prefix(&boot).and_then(|answer| answer.parse().ok()).unwrap_or_else(|| {
            let works = self.script("true").timeout(Duration::from_secs(15)).run().is_ok();
            // Without the record the next process merely probes again.
            let _ = fs::write(record, format!("{boot}{works}"));
            works
        })
    }
}

fn cache_dir() -> Result<PathBuf> {
    let absolute = |name| env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let base = absolute("XDG_CACHE_HOME").or_else(|| Some(absolute("HOME")?.join(".cache")));
    Ok(base.context("neither XDG_CACHE_HOME nor HOME is set")?.join("vhost-nvme"))
}
