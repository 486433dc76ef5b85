//! `cargo xtask demo`.

use anyhow::{Context, Result};
use serde_json::Value;
use vhost_nvme_guests::{Accelerator, Lab, apt};
use vhost_nvme_tests::harness::{Disk, Transport, binary};

pub fn run() -> Result<()> {
    apt::install_missing(&crate::OPENSSL_PACKAGES)?;
    binary();
    let lab = Lab::get()?;
    let mut disk = Disk::up(Transport::Falcon, "--size 4G");
    println!("$ vhost-nvme up --dir {} --size 4G", disk.dir().display());
    println!("{}", disk.daemon().output());
    println!("Booting a Linux guest ({}) and running fio in it...\n", lab.accelerator());
    let outcome = lab.job("demo")?.nvme(disk.socket()).run()?;
    disk.stop();

    println!("{}", outcome.read("disks")?);
    println!("fio wrote 64 MiB in pieces of 4 KiB to 1 MiB, and verified all of it.\n");
    let report: Value = serde_json::from_str(&outcome.read("fio.json")?)?;
    for job in report["jobs"].as_array().context("fio reported no jobs")? {
        let total = |key| ["read", "write"].iter().filter_map(|way| job[way][key].as_f64()).sum();
        let (iops, bytes): (f64, f64) = (total("iops"), total("bw_bytes"));
        let name = job["jobname"].as_str().context("a job has no name")?;
        println!("{name:<30}{iops:>9.0} IOPS{:>8.0} MiB/s", bytes / f64::from(1 << 20));
    }
    if lab.accelerator() == Accelerator::Tcg {
        println!("\nKVM does not work here, so these figures are bound by QEMU's emulation.");
    }
    println!("This is a test build. `cargo xtask bench` measures a release build with no guest.");
    Ok(())
}
