//! The workspace's packages, as `cargo metadata` describes them.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use vhost_nvme_tests::harness::cargo;

pub struct Package {
    pub name: String,
    /// The folder that has its `Cargo.toml`.
    pub folder: PathBuf,
    /// The root file of its library and of each of its programs, but of no test.
    pub crate_roots: Vec<PathBuf>,
}

pub fn list() -> Result<Vec<Package>> {
    let output = cargo().args(["metadata", "--no-deps", "--format-version=1"]).output();
    let output = output.context("cannot run cargo")?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let metadata: Value = serde_json::from_slice(&output.stdout)?;
    let packages = metadata["packages"].as_array().and_then(|all| all.iter().map(read).collect());
    packages.context("the output of `cargo metadata` has an unknown form")
}

fn read(package: &Value) -> Option<Package> {
    let mut crate_roots = Vec::new();
    for target in package["targets"].as_array()? {
        if target["kind"][0] != "test" {
            crate_roots.push(target["src_path"].as_str()?.into());
        }
    }
    let manifest = PathBuf::from(package["manifest_path"].as_str()?);
    Some(Package {
        name: package["name"].as_str()?.to_owned(),
        folder: manifest.parent()?.to_owned(),
        crate_roots,
    })
}
