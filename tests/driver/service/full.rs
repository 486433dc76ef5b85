//! Disks that fill up, under a directory or under a target.

use std::fs;

use serde_json::Value;
use vhost_nvme_tests::driver::spec::{Status, nvm};
use vhost_nvme_tests::driver::{Command, Driver};
use vhost_nvme_tests::harness::{Host, Process, SmallDisk, Target, Transport, eventually};
use vhost_nvme_tests::{assert_same, pattern};

use super::attached;
use crate::{BLOCK, BLOCKS};

/// Writes new blocks until not even one more fits.
fn fill(driver: &mut Driver) {
    let mut lba = 64;
    for blocks in [64, 1] {
        let mut write = |lba| {
            let command = Command::blocks(nvm::WRITE, lba, blocks);
            driver.send(1, command, &vec![1; blocks * BLOCK]).status
        };
        while write(lba) == Status::SUCCESS {
            lba += blocks as u64;
            assert!(lba < BLOCKS, "the whole volume fits");
        }
        assert_eq!(write(lba), Status::CAPACITY_EXCEEDED);
    }
    driver.io(Command::flush()).ok();
}

fn up(disk: &SmallDisk) -> (Process, Driver) {
    let socket = disk.beside("socket");
    let mut daemon = disk.spawn(&format!("up --size 64M --socket {}", socket.display()));
    daemon.ready();
    (daemon, Driver::connect(&socket))
}

/// `fill_up` runs before each step, so that none lives on the room that the last has made.
fn a_full_directory_still_works(fill_up: impl Fn(&SmallDisk, &mut Driver)) {
    let (disk, data) = (SmallDisk::new(24 << 20), pattern(1, BLOCK));
    let (daemon, mut driver) = up(&disk);
    driver.write_durably(0, &data);
    disk.spawn("volume create spare --size 1M").success();

    fill_up(&disk, &mut driver);
    disk.spawn("volume detach spare").success();
    disk.spawn("volume delete spare --yes").success();

    fill_up(&disk, &mut driver);
    daemon.kill_worker();
    assert_same(&driver.read(0, 1), &data);

    fill_up(&disk, &mut driver);
    daemon.stop();
    let (daemon, mut driver) = up(&disk);
    assert_same(&driver.read(0, 1), &data);

    fill_up(&disk, &mut driver);
    drop(daemon);
    let image = disk.beside("image");
    disk.spawn(&format!("volume export disk {}", image.display())).success();
    assert_same(&fs::read(image).unwrap()[..BLOCK], &data);
}

#[test]
fn a_directory_that_its_guest_has_filled_deletes_restarts_and_exports() {
    a_full_directory_still_works(|_, driver| fill(driver));
}

#[test]
fn so_does_one_that_another_program_has_filled() {
    a_full_directory_still_works(|disk, _| disk.fill());
}

#[test]
fn a_target_is_listed_as_full_until_it_has_room_again() {
    let disk = SmallDisk::new(24 << 20);
    let (_daemon, mut driver) = up(&disk);
    let is_any_full = || {
        let list: Value =
            serde_json::from_str(&disk.spawn("target list --json").success()).unwrap();
        list.as_array().unwrap().iter().any(|target| target["full"] == true)
    };
    assert!(!is_any_full());
    disk.fill();
    fill(&mut driver);
    assert!(is_any_full());
    assert!(disk.spawn("status").success().contains(" (full)"));
    let metrics = disk.spawn("metrics").success();
    assert!(
        metrics.lines().any(|it| it.starts_with("vhost_nvme_target_full") && it.ends_with('1'))
    );
    disk.make_room();
    eventually("the room to be noticed", || !is_any_full());
}

fn a_full_target_gets_no_chunks(transport: Transport) {
    let small = Target::start_on_small_file_system(transport, "--capacity 8G", 20 << 20);
    let (targets, roomy) = ([small], Target::start(transport, "--capacity 8G"));
    let mut host = Host::serve(&targets, "");
    fill(&mut attached(&host, "disk"));
    host.refuses("volume create more --size 1G", "is full, so it gets no new chunks");

    // A new process has seen no write fail, so the target itself must refuse.
    host.stop();
    host.start();
    host.run(&format!("target add {}", roomy.urls()[0]));
    host.run("volume create more --size 4G --stripe-group 1");
    let chunks = host.json("volume show more")["chunks"].take();
    assert!(chunks.as_array().unwrap().iter().all(|run| run["target"] == 1), "{chunks}");
    assert_eq!(host.json("target list")[0]["full"], true);

    host.run("volume detach disk; volume delete disk --yes; volume create wide --size 2G");
}

on_both_transports!(a_full_target_gets_no_chunks);
