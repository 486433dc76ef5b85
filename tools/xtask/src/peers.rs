//! `cargo xtask peers`: tests with programs that CI cannot install, from builds that exist.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use vhost_nvme_guests::{Lab, apt};
use vhost_nvme_tests::harness::{stripped, stripped_binary};

use crate::OPENSSL_PACKAGES;

#[derive(clap::Args)]
#[group(required = true)]
pub struct Options {
    /// The folder that has the programs cloud-hypervisor and ch-remote
    #[arg(long, value_name = "DIR")]
    cloud_hypervisor: Option<PathBuf>,
}

pub fn run(options: &Options) -> Result<()> {
    apt::install_missing(&[&OPENSSL_PACKAGES[..], &["binutils"]].concat())?;
    if let Some(dir) = &options.cloud_hypervisor {
        cloud_hypervisor(dir)?;
    }
    Ok(())
}

/// It needs KVM, so it runs inside the lab's guest, with the daemon.
fn cloud_hypervisor(dir: &Path) -> Result<()> {
    let mut job = Lab::get()?.job("cloud-hypervisor")?.nested_kvm();
    for name in ["cloud-hypervisor", "ch-remote"] {
        let program = dir.join(name);
        ensure!(program.is_file(), "{dir:?} has no {name}; name the folder of a build");
        job = job.file(name, stripped(&program));
    }
    let job = job.file("vhost-nvme", stripped_binary()).timeout(Duration::from_secs(1800));
    let output = job.run()?.output();
    for line in output.lines().filter(|line| line.contains(" verif")) {
        println!("cloud-hypervisor: {line}");
    }
    Ok(())
}
