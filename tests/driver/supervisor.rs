//! The worker is killed, hangs and is upgraded, and the guest notices nothing.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use vhost_nvme_tests::blk::ring::FLUSH;
use vhost_nvme_tests::blk::vmm::Vmm;
use vhost_nvme_tests::driver::spec::{Status, admin, nvm, register, smart};
use vhost_nvme_tests::driver::{Command, Doorbells, Driver};
use vhost_nvme_tests::harness::{Disk, Host, Target, binary, eventually};
use vhost_nvme_tests::{assert_same, pattern};

use crate::load::Load;
use crate::queues::wait_until_fetched;
use crate::{BLOCK, Transport, connected, disk, remote_disk};

/// The driver fails the test if a completion is lost, repeated or left without its interrupt.
fn fifty_kills(disk: &Disk, doorbells: Doorbells) {
    let mut driver = Driver::connect_with(&disk.socket(), doorbells);
    driver.create_pair(2, 32);
    let (mut load, is_over) = (Load::new(&driver, 2, 32), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut rng = fastrand::Rng::with_seed(1);
            for _ in 0..50 {
                // Some die while they start, and most under load.
                std::thread::sleep(Duration::from_micros(rng.u64(..150_000)));
                disk.daemon().kill_worker();
            }
            is_over.store(true, Relaxed);
        });
        while !is_over.load(Relaxed) {
            load.run(&mut driver, 50);
            driver.create_pair(3, 8);
            driver.run(3, Command::flush()).ok();
            driver.delete_pair(3);
        }
    });
    load.verify(&mut driver);
    let log = driver.smart();
    assert_eq!(
        [smart::POWER_CYCLES, smart::UNSAFE_SHUTDOWNS, smart::ERROR_ENTRIES].map(|it| it.of(&log)),
        [1, 0, 0]
    );
    let status = disk.status();
    assert_eq!(
        (&status["pid"], &status["worker_pid"]),
        (&disk.daemon().id().into(), &disk.daemon().worker().into())
    );
    assert_eq!(status["worker_restarts"], 50);
}

fn fifty_kills_under_load_cost_no_error_and_no_reset(transport: Transport) {
    let doorbells =
        if transport == Transport::Tcp { Doorbells::Trapped } else { Doorbells::Shadow };
    let (_targets, disk) = remote_disk(transport);
    fifty_kills(&disk, doorbells);
}

on_both_transports!(fifty_kills_under_load_cost_no_error_and_no_reset);

#[test]
fn nor_do_they_with_mapped_doorbells_and_targets_inside_the_worker() {
    fifty_kills(&disk("--poll"), Doorbells::Mapped);
}

#[test]
fn commands_that_wait_for_a_target_outlast_kills_and_can_still_be_aborted() {
    let (mut targets, disk) = remote_disk(Transport::Tcp);
    let (mut driver, data) = (disk.connect(), pattern(1, BLOCK));
    driver.write_durably(0, &data);
    targets.iter_mut().for_each(|target| target.process().freeze());
    let buffers = [(); 3].map(|()| driver.memory().allocate(BLOCK));
    let reads =
        buffers.map(|buffer| driver.submit(1, Command::blocks(nvm::READ, 0, 1).prp(buffer, 0)));
    wait_until_fetched(&mut driver, 1);
    for _ in 0..2 {
        disk.daemon().kill_worker();
        driver.smart();
    }
    assert_eq!(
        driver.admin(Command::new(admin::ABORT).or(10, u32::from(reads[1]) << 16 | 1)).ok(),
        0
    );
    targets.iter_mut().for_each(|target| target.process().thaw());
    assert_eq!(
        reads.map(|cid| driver.wait(1, cid).status),
        [Status::SUCCESS, Status::ABORTED_BY_REQUEST, Status::SUCCESS]
    );
    assert_eq!(buffers.map(|it| driver.memory().read(it, BLOCK) == data), [true, false, true]);
}

#[test]
fn a_format_and_a_shutdown_outlast_a_kill() {
    let (mut targets, disk) = remote_disk(Transport::Tcp);
    let mut driver = disk.connect();
    driver.write(0, &pattern(1, BLOCK));
    targets[0].process().freeze();
    let format = driver.submit(0, Command::new(admin::FORMAT).nsid(1).or(10, 2 << 9));
    driver.smart();
    disk.daemon().kill_worker();
    targets[0].process().thaw();
    driver.wait(0, format).ok();
    assert_same(&driver.read(0, 1), &[0; BLOCK]);

    driver.write(0, &pattern(2, BLOCK));
    targets[0].process().freeze();
    driver.device.write32(register::CC, register::CC_ENABLE | register::CC_SHUTDOWN);
    disk.daemon().kill_worker();
    targets[0].process().thaw();
    driver.wait_for_status(register::CSTS_READY | register::CSTS_SHUTDOWN_COMPLETE);
}

#[test]
fn a_new_worker_notices_that_a_target_lost_unflushed_writes() {
    let (mut targets, disk) = remote_disk(Transport::Tcp);
    let mut driver = disk.connect();
    driver.write(0, &pattern(1, BLOCK));
    disk.daemon().kill_worker();
    targets[0].cut_power();
    assert_eq!(driver.io(Command::flush()).status, Status::WRITE_FAULT);
}

#[test]
fn a_loss_that_a_reboot_has_cleared_does_not_come_back_with_a_new_worker() {
    let (mut targets, mut disk) = remote_disk(Transport::Tcp);
    let mut lose_a_write = |driver: &mut Driver| {
        driver.write(0, &pattern(1, BLOCK));
        targets[0].cut_power();
        assert_eq!(driver.io(Command::flush()).status, Status::WRITE_FAULT);
    };
    // The journal has recorded this loss.
    let mut driver = disk.connect();
    lose_a_write(&mut driver);
    driver.device.client.reset().unwrap();
    driver.device.enable_function();
    driver.bring_up();
    disk.daemon().kill_worker();
    driver.io(Command::flush()).ok();

    // The catalog records this one, as the daemon stops.
    lose_a_write(&mut driver);
    disk.restart();
    let mut driver = disk.connect();
    driver.io(Command::flush()).ok();
    // That returns once the device's earlier business with the catalog is done.
    disk.spawn("volume resize disk 128M").success();
    disk.daemon().kill_worker();
    driver.io(Command::flush()).ok();
}

#[test]
fn while_no_worker_can_start_registers_are_answered_and_even_a_reset_works() {
    let (disk, mut driver) = connected("");
    let (data, target, away) =
        (pattern(1, BLOCK), disk.dir().join("targets/0"), disk.dir().join("away"));
    driver.write_durably(0, &data);
    fs::rename(&target, &away).unwrap();
    disk.daemon().kill_worker();
    disk.daemon().wait_for_log("is gone");
    assert_eq!(driver.device.read32(register::CSTS), register::CSTS_READY);
    driver.disable();
    driver.enable();
    let create = driver.submit(0, Command::get_feature(6));
    fs::rename(&away, &target).unwrap();
    assert_eq!(driver.wait(0, create).ok(), 1);
    driver.create_pair(1, 16);
    assert_same(&driver.read(0, 1), &data);
}

#[test]
fn a_worker_that_hangs_is_replaced() {
    let (disk, mut driver) = connected("");
    driver.write(0, &pattern(1, BLOCK));
    disk.daemon().freeze_worker();
    assert_eq!(driver.device.read32(register::CSTS), register::CSTS_READY);
    assert_same(&driver.read(0, 1), &pattern(1, BLOCK));
    disk.daemon().wait_for_log("does not answer");
}

#[test]
fn an_upgrade_runs_the_new_binary_or_else_the_old_one() {
    let (disk, mut driver) = connected("");
    let (mut load, path) = (Load::new(&driver, 1, 32), disk.dir().join("new"));
    let mut upgrade = |content: &[u8]| {
        let _ = fs::remove_file(&path);
        fs::write(&path, content).unwrap();
        fs::set_permissions(&path, fs::Permissions::from_mode(0o700)).unwrap();
        // Another test's fork may hold the file open for writing until it has run its program.
        eventually("the file to be free", || {
            let run = std::process::Command::new(&path).arg("--version").output();
            !run.is_err_and(|error| error.kind() == std::io::ErrorKind::ExecutableFileBusy)
        });
        let mut command = disk.spawn(&format!("upgrade --binary {}", path.display()));
        while !command.has_ended() {
            load.run(&mut driver, 20);
        }
        load.verify(&mut driver);
        command
    };
    let running =
        || fs::read_link(format!("/proc/{}/exe", disk.daemon().worker().unwrap())).unwrap();
    let first = disk.daemon().worker();
    assert!(
        upgrade(b"#!/bin/sh\necho another program")
            .refusal()
            .contains("cannot take running guests over")
    );
    assert_eq!(disk.daemon().worker(), first);
    let broken =
        format!("#!/bin/sh\n[ $1 = worker-version ] && exec {} $1; exit 3", binary().display());
    assert!(upgrade(broken.as_bytes()).refusal().contains("the old one runs again"));
    assert_eq!(running(), binary().canonicalize().unwrap());
    upgrade(&fs::read(binary()).unwrap()).success();
    assert_eq!(running(), path);

    // A package has replaced the file, and the daemon has not been told.
    fs::remove_file(&path).unwrap();
    disk.daemon().kill_worker();
    load.verify(&mut driver);
}

#[test]
fn a_volume_in_memory_is_not_passed_off_as_blank_by_a_new_worker() {
    let mut daemon = Disk::new(Transport::Tcp);
    daemon.start("--memory");
    assert!(daemon.spawn("upgrade").refusal().contains("in memory would be lost"));
    let other = Disk::new(Transport::Tcp);
    let mut daemon = other.spawn_up("--memory");
    daemon.ready();
    daemon.kill_worker();
    assert_eq!(daemon.status().code(), Some(1));
    assert!(daemon.log().contains("no other can carry on"));
}

#[test]
fn neither_process_has_privileges_and_the_worker_is_under_seccomp() {
    let disk = disk("--memory");
    let status = |id: u32| fs::read_to_string(format!("/proc/{id}/status")).unwrap();
    let [supervisor, worker] = [disk.daemon().id(), disk.daemon().worker().unwrap()].map(status);
    for line in ["CapPrm:\t0000000000000000\n", "NoNewPrivs:\t1\n"] {
        assert!(supervisor.contains(line) && worker.contains(line), "{line}");
    }
    let filters = |status: &str| status.split("Seccomp_filters:\t").nth(1).unwrap().as_bytes()[0];
    assert_eq!(filters(&worker), filters(&supervisor) + 1);
}

#[test]
fn with_every_target_frozen_sigterm_still_ends_the_daemon() {
    let (mut targets, mut disk) = remote_disk(Transport::Falcon);
    let mut driver = disk.connect();
    driver.write(0, &pattern(1, 128 * BLOCK));
    targets.iter_mut().for_each(|target| target.process().freeze());
    driver.submit(1, Command::flush());
    // It exits with success only if the worker did before the supervisor's nine seconds were up.
    disk.stop();
    assert!(!disk.socket().exists());
}

#[test]
fn sigterm_ends_devices_of_both_kinds_together_when_no_target_can_be_reached() {
    let mut targets = [(); 2].map(|()| Target::start(Transport::Tcp, "--capacity 4G"));
    let mut host = Host::serve(&targets, "");
    host.run("volume create a --size 64M; volume attach a; volume create b --size 64M; volume attach b --device blk");
    let (mut driver, mut vmm) = (host.connect("a"), Vmm::connect(&host.socket("b")));
    driver.write(0, &pattern(1, 128 * BLOCK));
    vmm.write(0, &pattern(2, 128 * BLOCK));
    targets[0].kill();
    targets[1].process().freeze();
    driver.submit(1, Command::flush());
    vmm.submit(0, FLUSH, 0, &[], 0);
    vmm.sync();
    // Each device waits five seconds, so one after the other they would overrun the nine.
    host.stop();
    assert!(!host.socket("a").exists() && !host.socket("b").exists());
}
