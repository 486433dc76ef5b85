//! `cargo xtask package`: the files under `tools/package`, the binary and what it prints, as a .deb.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use vhost_nvme_guests::{Lab, apt};
use vhost_nvme_tests::harness::{binary, build_binary, workspace};

/// What builds the package, and what checks its units.
pub const PACKAGES: [&str; 3] = ["binutils", "dpkg-dev", "systemd"];

/// Where each shell looks for completions.
const COMPLETIONS: [(&str, &str); 3] = [
    ("bash", "usr/share/bash-completion/completions/vhost-nvme"),
    ("fish", "usr/share/fish/vendor_completions.d/vhost-nvme.fish"),
    ("zsh", "usr/share/zsh/vendor-completions/_vhost-nvme"),
];

fn output(command: &mut Command) -> Result<String> {
    let program = command.get_program().display().to_string();
    let output = command.output().with_context(|| format!("cannot run {program}"))?;
    ensure!(output.status.success(), "{program}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}

/// Runs a script in `dir`, in which the checkout is `$1`.
fn shell(dir: &Path, script: &str) -> Result<String> {
    output(Command::new("sh").current_dir(dir).args(["-ec", script, "sh"]).arg(workspace()))
}

#[derive(clap::Args)]
pub struct Options {
    /// Test the package of a debug build instead, in a guest that has systemd
    #[arg(long)]
    check: bool,
}

pub fn run(options: &Options) -> Result<()> {
    apt::install_missing(&[&crate::OPENSSL_PACKAGES[..], &PACKAGES].concat())?;
    if options.check {
        return try_under_systemd(&check(binary())?);
    }
    let binary = build_binary(&["--locked", "--release", "--package", "vhost-nvme"]);
    let deb = build(&binary.context("the build failed")?, &workspace().join("target/package"))?;
    println!("{}", deb.display());
    Ok(())
}

/// Packs `binary` in a new directory `out`.
fn build(binary: &Path, out: &Path) -> Result<PathBuf> {
    let root = out.join("root");
    if out.exists() {
        fs::remove_dir_all(out)?;
    }
    fs::create_dir_all(root.join("usr/bin"))?;
    output(Command::new("strip").arg(binary).arg("-o").arg(root.join("usr/bin/vhost-nvme")))?;
    for (name, path) in COMPLETIONS {
        fs::create_dir_all(root.join(path).with_file_name(""))?;
        fs::write(root.join(path), output(Command::new(binary).args(["completions", name]))?)?;
    }
    shell(
        &root,
        r#"cp -R "$1/tools/package/." .
        cp "$1/docs/vhost-nvme.toml" etc/vhost-nvme/config.toml
        usr/bin/vhost-nvme manual usr/share/man/man1
        gzip -9n usr/share/man/man1/*
        mkdir -p usr/share/doc/vhost-nvme
        cp -R "$1/README.md" "$1/CONTRIBUTING.md" "$1/docs" usr/share/doc/vhost-nvme
        cp "$1/LICENSE" usr/share/doc/vhost-nvme/copyright
        # Links to the source become their text.
        sed -i -E 's/\[([^]]*)\]\(\.\.\/[^)]*\.(rs|sql|sh|lua)\)/\1/g' usr/share/doc/vhost-nvme/docs/*.md
        sed -i 's/](LICENSE)/](copyright)/' usr/share/doc/vhost-nvme/README.md
        chmod -R u=rwX,go=rX,g-s ."#,
    )?;
    // dpkg-shlibdeps wants to be in a source package.
    let script = "mkdir debian; touch debian/control; dpkg-shlibdeps -O root/usr/bin/vhost-nvme";
    let libraries = shell(out, script)?.replace("shlibs:Depends=", "");
    let (version, architecture) =
        (env!("CARGO_PKG_VERSION"), shell(out, "dpkg --print-architecture")?);
    let control = fs::read_to_string(root.join("DEBIAN/control"))?
        .replace("@VERSION@", version)
        .replace("@ARCHITECTURE@", architecture.trim())
        .replace("@LIBRARIES@", libraries.trim());
    fs::write(root.join("DEBIAN/control"), control)?;
    let deb = out.join(format!("vhost-nvme_{version}_{}.deb", architecture.trim()));
    output(
        Command::new("dpkg-deb")
            .args(["--root-owner-group", "-Zgzip", "--build"])
            .args([&root, &deb]),
    )?;
    Ok(deb)
}

/// Packs `binary`, unpacks it again, and has each part checked by the program that reads it.
/// Returns the package.
pub fn check(binary: &Path) -> Result<PathBuf> {
    let out = workspace().join("target/package-check");
    let deb = build(binary, &out)?;
    output(Command::new("dpkg-deb").arg("--extract").arg(&deb).arg(out.join("unpacked")))?;
    let script = r#"shellcheck "$1"/tools/package/DEBIAN/p* usr/libexec/vhost-nvme/*
        perl -e 'do "./etc/needrestart/conf.d/vhost-nvme.conf";
            die "needrestart would restart it" unless grep { "vhost-nvme.service" =~ $_ } keys %{$nrconf{override_rc}}'
        for page in $(find usr/share/doc -name '*.md'); do
            for link in $(grep -oP '\]\(\K(?!https?:)[^)#]+' "$page"); do ls "${page%/*}/$link" >/dev/null; done
        done
        usr/bin/vhost-nvme check --config etc/vhost-nvme/config.toml
        bash -n usr/share/bash-completion/completions/vhost-nvme
        zcat usr/share/man/man1/vhost-nvme-volume-resize.1.gz | grep -q SYNOPSIS
        systemd-sysusers --dry-run --root "$PWD" 2>&1 | grep -q "Creating user 'vhost-nvme'"
        sed -i "s|/usr/bin/|$PWD&|; s|/usr/libexec/|$PWD&|" usr/lib/systemd/system/*
        complaints=$(systemd-analyze verify --man=no usr/lib/systemd/system/* 2>&1 | grep vhost-nvme) || exit 0
        echo "$complaints" >&2
        exit 1"#;
    shell(&out.join("unpacked"), script)?;
    Ok(deb)
}

/// Has a guest install a package, use its units and purge it.
fn try_under_systemd(deb: &Path) -> Result<()> {
    let job = Lab::get()?.job("package")?.under_systemd().nested_kvm();
    job.file("vhost-nvme.deb", fs::read(deb)?).timeout(Duration::from_secs(900)).run()?;
    println!("The units started, served a guest, reloaded, outlasted an OOM kill and were purged.");
    Ok(())
}
