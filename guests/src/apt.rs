//! The host's Debian packages.

use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};

/// Installs `packages` if any is missing, through sudo unless the caller is root.
pub fn install_missing(packages: &[&str]) -> Result<()> {
    for package in packages {
        if !is_installed(package)? {
            return install(packages);
        }
    }
    Ok(())
}

/// Installs `packages`, or brings them up to date.
pub(crate) fn install(packages: &[&str]) -> Result<()> {
    let names = packages.join(" ");
    eprintln!("installing {names}");
    // One broken third-party source fails the update but not the installation, which has the say.
    let _ = apt_get(&["update"]);
    apt_get(&[&["install", "--yes", "--no-install-recommends"], packages].concat())
        .with_context(|| format!("cannot install packages; as root, run: apt-get install {names}"))
}

/// The Debian mirror that apt is configured with.
pub(crate) fn mirror() -> Result<String> {
    if let Some(mirror) = indexed_mirror()? {
        return Ok(mirror);
    }
    // apt learns which source is Debian's from the indexes, and a new machine has none yet.
    let _ = apt_get(&["update"]);
    indexed_mirror()?.context(
        "apt has no Debian source; set VHOST_NVME_MIRROR to the address of a Debian mirror",
    )
}

pub(crate) fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

fn indexed_mirror() -> Result<Option<String>> {
    let listing = query("apt-get", &["indextargets", "--format", "$(LABEL) $(REPO_URI)"])?;
    Ok(listing.lines().find_map(|line| {
        let (label, uri) = line.rsplit_once(' ')?;
        (label == "Debian").then(|| uri.to_owned())
    }))
}

fn is_installed(package: &str) -> Result<bool> {
    Ok(query("dpkg-query", &["--show", "--showformat=${db:Status-Status}\n", package])?
        .lines()
        .any(|status| status == "installed"))
}

fn query(program: &str, args: &[&str]) -> Result<String> {
    match Command::new(program).args(args).stderr(Stdio::null()).output() {
        Ok(output) => Ok(String::from_utf8_lossy(&output.stdout).into_owned()),
        Err(error) => bail!(
            "the tests and the demo install what they need from Debian's packages, so they need a \
             Debian host or container; cannot run {program}: {error}"
        ),
    }
}

fn apt_get(args: &[&str]) -> Result<()> {
    let mut command = Command::new(if is_root() { "env" } else { "sudo" });
    command.args(["DEBIAN_FRONTEND=noninteractive", "apt-get", "-o", "DPkg::Lock::Timeout=300"]);
    let output = command.args(args).output().context("cannot become root")?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(())
}
