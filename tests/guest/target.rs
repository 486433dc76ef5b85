//! The target serves a host that we did not write: Linux's.

use anyhow::Result;
use vhost_nvme_crypto::pi::{Pi, crc16};
use vhost_nvme_guests::Lab;
use vhost_nvme_tests::harness::{Keys, Target, Transport, binary, workspace};

const NQN: &str = "nqn.2026-01.test:";

fn start(name: &str, metadata: u8) -> Target {
    Target::start(Transport::Tcp, &format!("--capacity 1G --metadata {metadata} --nqn {NQN}{name}"))
}

fn port(target: &Target) -> &str {
    target.address().rsplit(':').next().unwrap()
}

fn extended_block(lba: u16) -> Vec<u8> {
    let covered = [lba as u8; 4096 + 8];
    let pi = Pi { guard: crc16(&covered), app_tag: lba, ref_tag: lba.into() };
    [&covered[..], &pi.to_bytes()].concat()
}

#[test]
fn the_kernels_host_verifies_data_across_a_kill_and_has_its_pi_checked() -> Result<()> {
    let (mut plain, mut protected) = (start("plain", 0), start("protected", 16));
    let good = [extended_block(100), extended_block(101)].concat();
    let mut bad = good.clone();
    bad[5000] ^= 1;
    let job = Lab::get()?.job("kernel-host")?.host_network().file("good", good).file("bad", bad);
    let job = job.env("PLAIN_PORT", port(&plain)).env("PROTECTED_PORT", port(&protected));
    let mut guest = job.env("NQN", NQN).start()?;
    guest.wait_for("written")?;
    plain.kill();
    plain.start_again();
    guest.signal("restarted")?;
    guest.finish()?.success()?;
    assert!(!plain.process().log().contains("NVMe/TCP"), "a side complained of the protocol");
    protected.process().wait_for_log("READ of LBA 101 failed its PI check");
    Ok(())
}

#[test]
fn the_kernels_host_needs_the_right_keys() -> Result<()> {
    let (keys, host) = (Keys::default(), format!("{NQN}guest"));
    let chap =
        format!("--chap-key-file @host --chap-target-key-file @target384 --allow-host {host}");
    let mut job = Lab::get()?.job("kernel-host-keys")?.host_network();
    let mut targets = Vec::new();
    for (name, flags) in [
        ("tls", "--tls-key-file @tls"),
        ("secp384r1", "--tls-key-file @tls --tls-groups secp384r1"),
        ("chap", &chap),
        ("concatenation", &format!("{chap} --tls required")),
    ] {
        let flags = keys.fill(&format!("--capacity 1G --metadata 0 --nqn {NQN}{name} {flags}"));
        let target = Target::start(Transport::Tcp, &flags);
        job = job.file(&format!("port-{name}"), port(&target));
        targets.push(target);
    }
    for name in ["tls", "tls-other", "host", "target384", "other"] {
        job = job.file(name, keys.text(name));
    }
    job.env("NQN", NQN).env("HOST_NQN", host).run()?;
    for (target, why) in [(0, "TLS is required"), (2, "authentication failed"), (2, "unlisted")] {
        targets[target].process().wait_for_log(why);
    }
    Ok(())
}

/// It runs in a guest because a loop device takes root.
#[test]
fn a_block_device_is_guarded_filled_discarded_checked_and_migrated() -> Result<()> {
    let old = std::fs::read(workspace().join("tests/fixtures/store-1/killed-512.tar.gz"))?;
    let job = Lab::get()?.job("target-on-device")?.file("format-1.tar.gz", old);
    job.file("vhost-nvme", std::fs::read(binary())?).run()?;
    Ok(())
}
