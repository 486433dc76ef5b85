//! The daemon uses a target that we did not write: Linux's, in a guest.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result};
use serde_json::json;
use vhost_nvme_guests::{Guest, Lab};
use vhost_nvme_tests::driver::Driver;
use vhost_nvme_tests::driver::spec::nvm;
use vhost_nvme_tests::harness::{Disk, Fate, Keys, Pdu, Proxy, Transport, eventually};
use vhost_nvme_tests::{assert_same, pattern};

const NQN: &str = "nqn.2026-01.test:";
const SHAPE: &str = "--size 64M --no-protect";

/// In the order of their ports. After them comes a second port of the first.
const SUBSYSTEMS: [&str; 9] =
    ["paths", "plain", "digests", "tls", "chap", "concatenation", "ext4", "xfs", "gpt"];

struct Nvmet {
    guest: Guest,
    keys: Keys,
    /// Where each of its ports is on the host's loopback.
    addresses: Vec<String>,
    disks: BTreeMap<&'static str, Disk>,
}

/// Makes one of a guest's ports reachable, and returns where.
fn forward(guest: &mut Guest, port: usize) -> Result<String> {
    let mut monitor = guest.monitor()?;
    let mut ask =
        |line: &str| monitor.run("human-monitor-command", json!({ "command-line": line }));
    ask(&format!("hostfwd_add tcp:127.0.0.1:0-:{port}"))?;
    let table = ask("info usernet")?;
    let rows = table
        .as_str()
        .unwrap_or_default()
        .lines()
        .map(|row| row.split_whitespace().collect::<Vec<_>>());
    let row = rows.filter(|row| row.len() > 5).find(|row| row[5] == port.to_string());
    Ok(format!("127.0.0.1:{}", row.context("the port is not forwarded")?[3]))
}

impl Nvmet {
    fn start() -> Result<Self> {
        let (keys, disks) =
            (Keys::default(), SUBSYSTEMS.map(|name| (name, Disk::new(Transport::Tcp))));
        let job = Lab::get()?.job("kernel-target")?.host_network();
        let mut job = job.env("NQN", NQN).env("SUBSYSTEMS", SUBSYSTEMS.join(" "));
        for name in ["tls", "host", "target384"] {
            job = job.file(name, keys.text(name));
        }
        for (name, disk) in &disks {
            job = job.file(&format!("host-{name}"), disk.spawn("host-nqn").success());
        }
        let mut guest = job.timeout(std::time::Duration::from_secs(600)).start()?;
        guest.wait_for("listening")?;
        let ports = 4420..=4420 + SUBSYSTEMS.len();
        let addresses = ports.map(|port| forward(&mut guest, port)).collect::<Result<_>>()?;
        Ok(Self { guest, keys, addresses, disks: disks.into() })
    }

    fn flags(&self, name: &str, more: &str) -> String {
        let address = &self.addresses[SUBSYSTEMS.iter().position(|it| *it == name).unwrap()];
        self.keys.fill(&format!("--target tcp://{address}/{NQN}{name} {more}"))
    }

    fn refuses(&self) {
        let plain = SHAPE;
        for (name, flags, words) in [
            ("plain", "--size 64M", "--no-protect"),
            ("ext4", plain, "ext4 file system"),
            ("xfs", plain, "XFS"),
            ("gpt", plain, "GPT"),
            ("tls", plain, "--tls-key-file"),
            ("tls", "--tls-key-file @tls", "--tls-derivation legacy"),
            (
                "concatenation",
                "--tls required --chap-key-file @host --chap-target-key-file @target384",
                "drop --chap-target-key-file",
            ),
            ("chap", plain, "--chap-key-file"),
            ("chap", "--chap-key-file @other", "refused to authenticate"),
            ("chap", "--chap-key-file @host --chap-target-key-file @other", "did not prove itself"),
        ] {
            let message = self.disks[name].spawn_up(&self.flags(name, flags)).refusal();
            assert!(message.contains(words), "{name} {flags}: {message}");
        }
    }

    fn carries_another_guests_volumes(&mut self) -> Result<()> {
        let chap = "--chap-key-file @host --chap-target-key-file @target384";
        let ways = [
            ("plain", ""),
            ("digests", "--digests both"),
            ("tls", "--tls-key-file @tls --tls-derivation legacy"),
            ("chap", chap),
            ("concatenation", "--chap-key-file @host --tls required"),
            ("ext4", "--overwrite"),
        ];
        let mut job = Lab::get()?.job("every-disk")?.env("DISKS", ways.len());
        for (name, more) in ways {
            let flags = self.flags(name, &format!("{SHAPE} {more}"));
            let disk = self.disks.get_mut(name).unwrap();
            disk.start(&flags);
            job = job.nvme(disk.socket());
        }
        crate::no_complaints(&job.run()?)?;
        ways.iter().for_each(|(name, _)| self.disks.get_mut(name).unwrap().stop());
        Ok(())
    }

    fn steers_by_ana_and_outlasts_a_late_write(&mut self) -> Result<()> {
        let paths = [0, SUBSYSTEMS.len()].map(|index| Proxy::start(&self.addresses[index]));
        let disk = self.disks.get_mut("paths").unwrap();
        let [first, second] = paths.each_ref().map(Proxy::address);
        disk.start(&format!("{SHAPE} --target tcp://{first},{second}/{NQN}paths"));
        let mut driver = disk.connect();

        paths[0].meddle(|pdu| if pdu.is_io(nvm::WRITE) { Fate::Strand } else { Fate::Pass });
        driver.write(0, &pattern(1, 512));
        driver.write(0, &pattern(2, 512));
        paths[0].deliver_late();
        assert_same(&driver.read(0, 1), &pattern(2, 512));

        let seen = paths.each_ref().map(|path| path.record(|_| Fate::Pass));
        paths[0].mend();
        write_until_seen(&mut driver, &seen[0]);
        for (state, path) in [("non-optimized", 1), ("optimized", 0), ("inaccessible", 1)] {
            self.guest.signal(&format!("make-{state}"))?;
            write_until_seen(&mut driver, &seen[path]);
        }
        Ok(())
    }
}

/// Verifies writes until one takes the path that `seen` records.
fn write_until_seen(driver: &mut Driver, seen: &Arc<Mutex<Vec<Pdu>>>) {
    seen.lock().unwrap().clear();
    let mut seed = 0;
    eventually("a write on the other path", || {
        seed += 1;
        driver.write(8, &pattern(seed, 4096));
        assert_same(&driver.read(8, 8), &pattern(seed, 4096));
        seen.lock().unwrap().drain(..).any(|pdu| pdu.is_io(nvm::WRITE))
    });
}

/// One test, since the target's guest is slow to start.
#[test]
fn volumes_live_on_the_kernels_target() -> Result<()> {
    let mut nvmet = Nvmet::start()?;
    nvmet.refuses();
    nvmet.carries_another_guests_volumes()?;
    nvmet.steers_by_ana_and_outlasts_a_late_write()?;
    nvmet.guest.signal("finished")?;
    nvmet.guest.finish()?.success().map(drop)
}
