//! Targets that are separate processes: absent, restarted, full or unsuitable.

use vhost_nvme_tests::driver::Command;
use vhost_nvme_tests::driver::spec::{Status, nvm};
use vhost_nvme_tests::harness::{Disk, Target};
use vhost_nvme_tests::{assert_same, pattern};

use crate::load::Load;
use crate::queues::wait_until_fetched;
use crate::{BLOCK, BLOCKS, SIZE, Transport, disk, remote_disk};

fn a_volume_spreads_over_all_its_targets_and_reopens_from_its_directory(transport: Transport) {
    let mut targets = [(); 4].map(|()| Target::start(transport, "--capacity 4G"));
    let mut disk = disk(&targets.each_ref().map(Target::flag).join(" "));
    let data = pattern(1, 16 << 20);
    disk.connect().write_durably(0, &data);
    disk.stop();
    for target in &mut targets {
        assert!(target.stored().allocated_bytes() >= 4 << 20);
        target.stop();
        target.start_again();
    }
    disk.start("");
    assert_same(&disk.connect().read(0, data.len() / BLOCK), &data);
}

fn targets_killed_and_restarted_under_load_cost_no_error_and_no_data(transport: Transport) {
    let (mut targets, disk) = remote_disk(transport);
    let mut driver = disk.connect();
    let mut load = Load::new(&driver, 1, 32);
    for round in 0..6 {
        load.run(&mut driver, 200);
        let target = &mut targets[round % 2];
        if round < 4 {
            target.kill()
        } else {
            target.stop()
        }
        target.start_again();
    }
    load.run(&mut driver, 200);
    load.verify(&mut driver);
    driver.io(Command::flush()).ok();
}

/// The daemon dies too, so nothing that the kills cut short is sent again.
fn after_kills_in_mid_write_each_block_is_old_or_new(transport: Transport) {
    const WRITES: usize = 32;
    const LENGTH: usize = 48 * BLOCK;
    let (mut targets, mut disk) = remote_disk(transport);
    let (mut rng, mut old) = (fastrand::Rng::with_seed(1), vec![0; WRITES * LENGTH]);
    for round in 1..=4 {
        let (mut driver, new) = (disk.connect(), pattern(round, old.len()));
        let writes: Vec<_> = (0..)
            .step_by(LENGTH / BLOCK)
            .zip(new.chunks(LENGTH))
            .map(|(lba, data)| {
                let buffer = driver.memory().place(data);
                let list = driver.memory().prp_list(buffer, LENGTH);
                driver.push(1, Command::blocks(nvm::WRITE, lba, LENGTH / BLOCK).prp(buffer, list))
            })
            .collect();
        driver.ring(1);
        let acknowledged = rng.usize(1..WRITES / 2);
        writes[..acknowledged].iter().for_each(|&cid| _ = driver.wait(1, cid).ok());
        targets.iter_mut().for_each(Target::kill);
        disk.kill();
        targets.iter_mut().for_each(Target::start_again);
        disk.start("");

        let found = disk.connect().read(0, old.len() / BLOCK);
        assert_same(&found[..acknowledged * LENGTH], &new[..acknowledged * LENGTH]);
        let either = old.chunks(BLOCK).zip(new.chunks(BLOCK));
        for (lba, (block, (old, new))) in found.chunks(BLOCK).zip(either).enumerate() {
            assert!(block == old || block == new, "round {round}: LBA {lba} is neither");
        }
        old = found;
    }
}

fn io_is_held_while_its_target_is_away(transport: Transport) {
    let (mut targets, disk) = remote_disk(transport);
    let mut driver = disk.connect();
    let data = pattern(1, BLOCK);
    targets.iter_mut().for_each(Target::kill);
    let buffer = driver.memory().place(&data);
    let write = driver.submit(1, Command::blocks(nvm::WRITE, 0, 1).prp(buffer, 0));
    wait_until_fetched(&mut driver, 1);
    disk.daemon().wait_for_log(targets[0].address());
    driver.smart();
    assert!(driver.pop(1).is_none());

    targets.iter_mut().for_each(Target::start_again);
    driver.wait(1, write).ok();
    assert_same(&driver.read(0, 1), &data);
}

fn with_the_cache_off_a_deallocation_outlasts_a_power_cut(transport: Transport) {
    const VOLATILE_WRITE_CACHE: u32 = 6;
    let (mut targets, disk) = remote_disk(transport);
    let mut driver = disk.connect();
    driver.admin(Command::set_feature(VOLATILE_WRITE_CACHE, 0)).ok();
    driver.write(0, &pattern(1, BLOCK));
    driver.deallocate(&[(0, 1)]).ok();
    targets[0].cut_power();
    assert_same(&driver.read(0, 1), &[0; BLOCK]);
}

fn sigterm_stops_a_daemon_whose_targets_are_frozen(transport: Transport) {
    let (mut targets, mut disk) = remote_disk(transport);
    let mut driver = disk.connect();
    driver.write_durably(0, &pattern(1, BLOCK));
    targets.iter_mut().for_each(|target| target.process().freeze());
    driver.submit(1, Command::blocks(nvm::VERIFY, 0, 1));
    wait_until_fetched(&mut driver, 1);
    disk.stop();
}

fn a_target_too_small_for_the_volume_is_named(transport: Transport) {
    let target = Target::start(transport, "--capacity 2G");
    let mut disk = Disk::new(transport);
    let message = disk.spawn_up(&format!("--size 4G {}", target.flag())).refusal();
    assert!(message.contains("full") && message.contains(target.address()), "{message}");

    // The refusal has claimed nothing.
    disk.start(&format!("--size 2G {}", target.flag()));
    assert_same(&disk.connect().read(0, 1), &[0; BLOCK]);
}

fn a_target_whose_file_system_fills_says_so_and_recovers(transport: Transport) {
    let target = Target::start_on_small_file_system(transport, "--capacity 4G", 32 << 20);
    let disk = disk(&target.flag());
    let mut driver = disk.connect();
    let data = |lba| pattern(lba, 64 * BLOCK);
    let failure = (0..BLOCKS).step_by(64).find_map(|lba| {
        let status = driver.send(1, Command::blocks(nvm::WRITE, lba, 64), &data(lba)).status;
        (status != Status::SUCCESS).then_some((lba, status))
    });
    let (end, status) = failure.expect("64 MiB fit in 32");
    assert_eq!(status, Status::CAPACITY_EXCEEDED);
    let line = disk.daemon().wait_for_log("is full");
    assert!(line.contains(target.address()), "{line}");

    driver.io(Command::flush()).ok();
    assert!(end >= 2048, "full after {end} blocks");
    for lba in (0..end).step_by(64) {
        assert_same(&driver.read(lba, 64), &data(lba));
    }
    driver.deallocate(&[(0, 2048)]).ok();
    driver.io(Command::flush()).ok();
    driver.write_durably(end, &data(end));
    assert_same(&driver.read(end, 64), &data(end));
}

fn a_target_without_metadata_takes_only_unprotected_volumes(transport: Transport) {
    let target = Target::start(transport, "--capacity 4G --metadata 0");
    let mut disk = Disk::new(transport);
    let message = disk.spawn_up(&format!("{SIZE} {}", target.flag())).refusal();
    assert!(message.contains("--no-protect"), "{message}");

    disk.start(&format!("{SIZE} --no-protect {}", target.flag()));
    let mut driver = disk.connect();
    let mut load = Load::new(&driver, 1, 8);
    load.run(&mut driver, 200);
    load.verify(&mut driver);
}

fn two_daemons_on_one_target_keep_apart(transport: Transport) {
    let target = Target::start(transport, "--capacity 4G");
    let disks = [(); 2].map(|()| disk(&target.flag()));
    let mut drivers = disks.each_ref().map(Disk::connect);
    for (seed, driver) in (0..).zip(&mut drivers) {
        assert_same(&driver.read(0, 64), &vec![0; 64 * BLOCK]);
        driver.write(0, &pattern(seed, 64 * BLOCK));
    }
    for (seed, driver) in (0..).zip(&mut drivers) {
        assert_same(&driver.read(0, 64), &pattern(seed, 64 * BLOCK));
    }
}

on_both_transports!(
    a_volume_spreads_over_all_its_targets_and_reopens_from_its_directory,
    targets_killed_and_restarted_under_load_cost_no_error_and_no_data,
    after_kills_in_mid_write_each_block_is_old_or_new,
    io_is_held_while_its_target_is_away,
    with_the_cache_off_a_deallocation_outlasts_a_power_cut,
    sigterm_stops_a_daemon_whose_targets_are_frozen,
    a_target_too_small_for_the_volume_is_named,
    a_target_whose_file_system_fills_says_so_and_recovers,
    a_target_without_metadata_takes_only_unprotected_volumes,
    two_daemons_on_one_target_keep_apart,
);
