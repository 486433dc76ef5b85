//! `cargo xtask peers`: tests with programs that CI cannot install, from builds that exist.

mod spdk;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use vhost_nvme_guests::{Lab, apt};
use vhost_nvme_tests::harness::{SpdkTree, stripped, stripped_binary};

use crate::OPENSSL_PACKAGES;

const CLOUD_HYPERVISOR_PROGRAMS: [&str; 2] = ["cloud-hypervisor", "ch-remote"];

#[derive(clap::Args)]
#[group(required = true, multiple = true)]
pub struct Options {
    /// The folder that has the programs cloud-hypervisor and ch-remote
    #[arg(long, value_name = "DIR", value_parser = cloud_hypervisor_build)]
    cloud_hypervisor: Option<PathBuf>,
    /// An SPDK tree, built with vfio-user and crypto
    #[arg(long, value_name = "DIR", value_parser = SpdkTree::at)]
    spdk: Option<SpdkTree>,
}

fn cloud_hypervisor_build(dir: &str) -> Result<PathBuf> {
    let dir = PathBuf::from(dir);
    for name in CLOUD_HYPERVISOR_PROGRAMS {
        ensure!(dir.join(name).is_file(), "it has no {name}; name the folder of a build");
    }
    Ok(dir)
}

/// A failure with one peer does not keep the other from running.
pub fn run(options: &Options) -> Result<()> {
    apt::install_missing(&[&OPENSSL_PACKAGES[..], &["binutils"]].concat())?;
    let with_spdk = options.spdk.as_ref().map_or(Ok(()), spdk::run);
    if let Some(dir) = &options.cloud_hypervisor {
        cloud_hypervisor(dir)?;
    }
    with_spdk
}

/// It needs KVM, so it runs inside the lab's guest, with the daemon.
fn cloud_hypervisor(dir: &Path) -> Result<()> {
    let mut job = Lab::get()?.job("cloud-hypervisor")?.nested_kvm();
    for name in CLOUD_HYPERVISOR_PROGRAMS {
        job = job.file(name, stripped(&dir.join(name)));
    }
    let job = job.file("vhost-nvme", stripped_binary()).timeout(Duration::from_secs(1800));
    let output = job.run()?.output();
    for line in output.lines().filter(|line| line.contains(" verif")) {
        println!("cloud-hypervisor: {line}");
    }
    Ok(())
}
