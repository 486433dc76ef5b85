//! The disk as virtio-blk, over vhost-user.

use std::fs;
use std::io::Write;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use serde_json::json;
use vhost_nvme_guests::{Guest, Lab, Monitor, Outcome, Qemu};
use vhost_nvme_tests::harness::{Disk, Process, Target, Transport, eventually};

const BLK: &str = "--device blk";

/// Fails if the guest's kernel warned about the disk or what is on it.
fn no_errors(outcome: &Outcome) -> Result<()> {
    let log = outcome.read("dmesg")?;
    ensure!(log.contains("[vda]"), "the kernel's log does not mention the disk");
    let subjects = ["virtio", "vda", "i/o error", "ext4", "xfs", "call trace"];
    let complaints = crate::kernel_complaints(&log, &subjects);
    ensure!(complaints.is_empty(), "the guest complains:\n{}", complaints.join("\n"));
    Ok(())
}

fn two_targets(transport: Transport) -> ([Target; 2], Disk) {
    let targets = [(); 2].map(|()| Target::start(transport, "--capacity 8G"));
    let flags = targets.each_ref().map(Target::flag).join(" ");
    (targets, Disk::up(transport, &format!("{BLK} --size 4G {flags}")))
}

fn fio_and_file_systems(mut disk: Disk, qemu: Qemu, block_size: u32) -> Result<()> {
    let lab = Lab::get()?;
    let both = [
        include_str!("../../guests/jobs/fio-verify.sh"),
        include_str!("../../guests/jobs/make-file-systems.sh"),
    ];
    let job = lab.script(&both.concat()).env("BLOCK_SIZE", block_size);
    let mut guest = job.qemu(qemu).blk(disk.socket()).start()?;
    if qemu == Qemu::Current {
        crate::wait_for_two_workers(&mut guest, &disk)?;
    }
    guest.wait_for("written")?;
    let first = guest.kill();
    no_errors(&first)?;

    disk.kill();
    disk.start(BLK);
    let job = lab.job("check-file-systems")?.file("sums", first.read("sums")?);
    no_errors(&job.qemu(qemu).blk(disk.socket()).run()?)
}

guest_test! {
    fn fio_ext4_and_xfs_pass(transport) {
        let disk = Disk::up(transport, &format!("{BLK} --size 4G --workers 2"));
        fio_and_file_systems(disk, Qemu::Current, 4096)
    }
}

#[test]
fn fio_ext4_and_xfs_pass_on_the_qemu_of_debian_12() -> Result<()> {
    let (_targets, disk) = crate::on_both_transports(512, BLK);
    fio_and_file_systems(disk, Qemu::Debian12, 512)
}

guest_test! {
    fn a_load_outlives_twenty_kills_new_memory_and_a_resize(transport) {
        const KILLS: usize = 20;
        let (mut targets, mut disk) = two_targets(transport);
        let job = Lab::get()?.job("blk-upheaval")?.env("KILLS", KILLS).blk(disk.socket());
        let mut guest = job.qemu_args(["-m", "1G,slots=2,maxmem=2G"]).start()?;
        for round in 1..=KILLS {
            guest.wait_for(&format!("progress-{round}"))?;
            // While one target stands still, later requests to the other overtake those to it.
            let frozen = (round % 4 != 0).then(|| targets[round % 2].process());
            let frozen = frozen.map(|target| (target.freeze(), target).1);
            std::thread::sleep(std::time::Duration::from_millis(round as u64 * 7));
            disk.kill();
            frozen.map(Process::thaw);
            disk.start(BLK);
            guest.signal(&format!("go-{round}"))?;
        }

        guest.wait_for("add-memory")?;
        let mut monitor = guest.monitor()?;
        let memory =
            json!({ "qom-type": "memory-backend-memfd", "id": "more", "size": 1 << 28, "share": true });
        monitor.run("object-add", memory)?;
        monitor.run("device_add", json!({ "driver": "pc-dimm", "memdev": "more" }))?;

        guest.wait_for("grow")?;
        disk.spawn("volume resize disk 6G").success();
        no_errors(&guest.finish()?.success()?)
    }
}

/// One end of a migration.
struct End {
    guest: Guest,
    monitor: Monitor,
    serial: UnixStream,
}

impl End {
    fn start(socket: &Path, incoming: Option<&str>) -> Result<Self> {
        let serial = PathBuf::from(format!("{}.serial", socket.display()));
        let job = Lab::get()?.job("blk-migrate")?.migratable().blk(socket);
        let job =
            job.qemu_args(["-serial", &format!("unix:{},server=on,wait=off", serial.display())]);
        let mut guest =
            job.qemu_args(incoming.into_iter().flat_map(|at| ["-incoming", at])).start()?;
        let monitor = guest.monitor()?;
        Ok(Self { guest, monitor, serial: UnixStream::connect(serial)? })
    }

    fn wait_for_progress(&mut self, step: &str) -> Result<()> {
        let (console, line) = (self.guest.path("console"), format!("progress {step}"));
        self.guest.wait_until(&line, || {
            fs::read_to_string(&console).is_ok_and(|text| text.contains(&line))
        })
    }

    /// Checks that the load is running on this end.
    fn makes_progress(&mut self, step: &str) -> Result<()> {
        writeln!(self.serial, "{step}")?;
        self.wait_for_progress(step)
    }

    fn wait_for_migration(&mut self, wanted: &str) {
        eventually(&format!("the migration to be {wanted}"), || {
            let migration = self.monitor.run("query-migrate", json!({})).unwrap();
            assert_ne!(migration["status"], "failed", "{migration}");
            migration["status"] == wanted
        });
    }

    /// Migrates as far as the moment at which the guest and its disk have stopped.
    fn migrate_until_stopped(&mut self, to: &str) -> Result<()> {
        let pause = json!([{ "capability": "pause-before-switchover", "state": true }]);
        self.monitor.run("migrate-set-capabilities", json!({ "capabilities": pause }))?;
        self.monitor.run("migrate-set-parameters", json!({ "downtime-limit": 600 }))?;
        self.monitor.run("migrate", json!({ "uri": to }))?;
        self.wait_for_migration("pre-switchover");
        Ok(())
    }
}

/// The epochs in which a daemon was the writer.
fn epochs(daemon: &Process) -> Vec<u64> {
    daemon
        .log()
        .lines()
        .filter_map(|line| line.split_once("the writer epoch=")?.1.parse().ok())
        .collect()
}

guest_test! {
    fn a_load_outlives_a_cancelled_migration_and_a_finished_one(transport) {
        let (_targets, mut disk) = two_targets(transport);
        let socket = disk.dir().join("incoming.sock");
        let mut incoming = disk.spawn_up(&format!("{BLK} --incoming --socket {}", socket.display()));
        incoming.ready();
        let channel = format!("unix:{}", disk.dir().join("migration").display());
        let mut source = End::start(&disk.socket(), None)?;
        source.wait_for_progress("start")?;

        let unused = End::start(&socket, Some(&channel))?;
        source.migrate_until_stopped(&channel)?;
        source.monitor.run("migrate_cancel", json!({}))?;
        source.wait_for_migration("cancelled");
        source.makes_progress("cancelled")?;
        drop(unused);
        assert!(epochs(&incoming).is_empty());

        let mut destination = End::start(&socket, Some(&channel))?;
        source.migrate_until_stopped(&channel)?;
        source.monitor.run("migrate-continue", json!({ "state": "pre-switchover" }))?;
        source.wait_for_migration("completed");
        destination.wait_for_migration("completed");
        destination.makes_progress("migrated")?;
        let last = *epochs(disk.daemon()).last().unwrap();
        assert!(matches!(epochs(&incoming)[..], [only] if only > last));

        drop(source);
        disk.stop();
        destination.makes_progress("alone")?;
        writeln!(destination.serial, "end")?;
        no_errors(&destination.guest.finish()?.success()?)
    }
}
