//! A controller's queues, spread over several workers.

use std::fs;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use vhost_nvme_tests::driver::spec::{Status, error_entry, nvm, smart};
use vhost_nvme_tests::driver::{Command, Doorbells, Driver};
use vhost_nvme_tests::harness::{Disk, Fate, Proxy, Target, eventually};
use vhost_nvme_tests::{assert_same, pattern};

use crate::load::Load;
use crate::{BLOCK, BLOCKS, SIZE, Transport, disk};

/// Each has one queue: the first has queue 1.
const WORKERS: u16 = 3;

fn start(transport: Transport, flags: &str) -> ([Target; 2], Disk) {
    let targets = [(); 2].map(|()| Target::start(transport, "--capacity 4G"));
    let both = targets.each_ref().map(Target::flag).join(" ");
    (targets, disk(&format!("--workers {WORKERS} {both} {flags}")))
}

fn connect(disk: &Disk, doorbells: Doorbells) -> Driver {
    let mut driver = Driver::connect_with(&disk.socket(), doorbells);
    (2..=WORKERS).for_each(|queue| driver.create_pair(queue, 64));
    driver
}

/// Reads until the queues are spread.
fn spread(disk: &Disk, driver: &mut Driver, workers: u16) {
    eventually("the queues to be spread", || {
        driver.read(BLOCKS - 1, 1);
        disk.workers() == u64::from(workers)
    });
}

fn write(driver: &mut Driver, queue: u16, lba: u64, data: &[u8]) {
    driver.send(queue, Command::blocks(nvm::WRITE, lba, data.len() / BLOCK), data).ok();
}

/// How many system calls the thread of that name has made to write, as it does for an interrupt.
fn writes_by(disk: &Disk, name: &str) -> u64 {
    let tasks = fs::read_dir(format!("/proc/{}/task", disk.daemon().worker().unwrap())).unwrap();
    let mut tasks = tasks.map(|task| task.unwrap().path());
    let is_it = |task: &_| {
        fs::read_to_string(std::path::Path::join(task, "comm")).is_ok_and(|it| it.trim() == name)
    };
    let io = fs::read_to_string(tasks.find(|task| is_it(task)).unwrap().join("io")).unwrap();
    io.lines().find_map(|line| line.strip_prefix("syscw: ")).unwrap().parse().unwrap()
}

fn each_worker_serves_its_queue(disk: &Disk, doorbells: Doorbells) {
    let mut driver = connect(disk, doorbells);
    spread(disk, &mut driver, WORKERS);
    for queue in 2..=WORKERS {
        let name = format!("worker-{}", queue - 1);
        let (before, counted) = (writes_by(disk, &name), smart::WRITES.of(&driver.smart()));
        (0..100).for_each(|_| write(&mut driver, queue, BLOCKS - 1, &pattern(1, BLOCK)));
        assert!(writes_by(disk, &name) >= before + 99, "{name} has not raised the interrupts");
        assert_eq!(smart::WRITES.of(&driver.smart()), counted + 100);
    }
    let mut load = Load::new(&driver, WORKERS, 48);
    load.run(&mut driver, 2000);
    load.verify(&mut driver);
    assert_eq!(disk.workers(), u64::from(WORKERS), "reading the SMART log has ended the crew");

    let counted = smart::WRITES.of(&driver.smart());
    driver.delete_pair(WORKERS);
    assert_eq!(smart::WRITES.of(&driver.smart()), counted);
    spread(disk, &mut driver, WORKERS - 1);
    drop(driver);
    eventually("the crew to end", || disk.workers() == 1);
}

#[test]
fn each_worker_serves_its_queue_with_trapped_doorbells() {
    each_worker_serves_its_queue(&start(Transport::Tcp, "").1, Doorbells::Trapped);
}

#[test]
fn each_worker_serves_its_queue_with_shadow_doorbells() {
    each_worker_serves_its_queue(&start(Transport::Falcon, "").1, Doorbells::Shadow);
}

#[test]
fn each_worker_serves_its_queue_with_mapped_doorbells_and_targets_in_memory() {
    let disk = Disk::up(Transport::Tcp, &format!("{SIZE} --memory --poll --workers {WORKERS}"));
    each_worker_serves_its_queue(&disk, Doorbells::Mapped);
}

fn the_queues_come_back_under_load_whatever_happens(transport: Transport) {
    let (mut targets, disk) = start(transport, "");
    let doorbells =
        if transport == Transport::Tcp { Doorbells::Shadow } else { Doorbells::Trapped };
    let mut driver = connect(&disk, doorbells);
    let mut load = Load::new(&driver, WORKERS, 48);
    for round in 0..16 {
        spread(&disk, &mut driver, WORKERS);
        // Every worker then has commands in flight.
        load.run(&mut driver, 100);
        load.drain(&mut driver);
        targets[0].process().freeze();
        load.run(&mut driver, 48);
        match round % 4 {
            0 => disk.daemon().kill_worker(),
            1 => drop(disk.spawn(&format!("volume resize disk {}M", 64 + round)).success()),
            2 => (driver.create_pair(9, 8), driver.delete_pair(9)).0,
            _ => (targets[1].kill(), targets[1].start_again()).0,
        }
        targets[0].process().thaw();
        load.verify(&mut driver);
    }
    assert_eq!(smart::ERROR_ENTRIES.of(&driver.smart()), 0);
}

/// The driver fails the test if a completion is lost, repeated or left without its interrupt.
fn kills_at_any_moment_cost_no_error(transport: Transport) {
    let (_targets, disk) = start(transport, "");
    let doorbells =
        if transport == Transport::Tcp { Doorbells::Trapped } else { Doorbells::Shadow };
    let mut driver = connect(&disk, doorbells);
    let (mut load, mut rng) = (Load::new(&driver, WORKERS, 24), fastrand::Rng::with_seed(1));
    // Queues are spread only if the commands in flight end soon. On a busy machine, many may not.
    let is_light = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let killer = scope.spawn(|| {
            for round in 0..20 {
                // The others fall while the process starts, dials or lends its queues.
                if round % 2 == 0 {
                    is_light.store(true, Relaxed);
                    eventually("the queues to be spread", || disk.workers() > 1);
                    is_light.store(false, Relaxed);
                }
                std::thread::sleep(Duration::from_micros(rng.u64(..100_000)));
                disk.daemon().kill_worker();
            }
        });
        while !killer.is_finished() {
            if is_light.load(Relaxed) {
                load.drain(&mut driver);
                driver.read(BLOCKS - 1, 1);
            } else {
                load.run(&mut driver, 50);
            }
        }
    });
    load.verify(&mut driver);
    assert_eq!(smart::ERROR_ENTRIES.of(&driver.smart()), 0);
}

on_both_transports!(
    the_queues_come_back_under_load_whatever_happens,
    kills_at_any_moment_cost_no_error
);

#[test]
fn a_flush_on_one_queue_answers_for_a_write_on_another() {
    let (mut targets, disk) = start(Transport::Tcp, "");
    let (mut driver, data) = (connect(&disk, Doorbells::Shadow), pattern(1, BLOCK));
    driver.io(Command::flush()).ok();
    spread(&disk, &mut driver, WORKERS);
    write(&mut driver, 2, 0, &data);
    driver.run(3, Command::flush()).ok();
    targets[0].cut_power();
    assert_same(&driver.read(0, 1), &data);

    spread(&disk, &mut driver, WORKERS);
    write(&mut driver, 2, 0, &data);
    targets[0].cut_power();
    assert_eq!(driver.run(3, Command::flush()).status, Status::WRITE_FAULT);
}

#[test]
fn a_new_process_answers_for_every_workers_unflushed_writes() {
    let (mut targets, disk) = start(Transport::Tcp, "");
    let mut driver = connect(&disk, Doorbells::Shadow);
    spread(&disk, &mut driver, WORKERS);
    write(&mut driver, 3, 0, &pattern(1, BLOCK));
    disk.daemon().kill_worker();
    targets[0].cut_power();
    assert_eq!(driver.io(Command::flush()).status, Status::WRITE_FAULT);
}

/// Has the second worker's write of block 0 stay in the network, until the proxy delivers it.
fn strand_a_write() -> (Target, Proxy, Disk, Driver) {
    let target = Target::start(Transport::Tcp, "--capacity 4G");
    let path = Proxy::start(target.address());
    let flag = target.flag().replace(target.address(), path.address());
    let disk = disk(&format!("--workers 2 {flag}"));
    let mut driver = connect(&disk, Doorbells::Shadow);
    driver.io(Command::flush()).ok();
    spread(&disk, &mut driver, 2);
    let (stranded, is_stranded) = std::sync::mpsc::channel();
    path.meddle(move |pdu| match pdu.is_io(nvm::WRITE) {
        true => (stranded.send(()), Fate::StrandQuietly).1,
        false => Fate::Pass,
    });
    let buffer = driver.memory().allocate(BLOCK);
    driver.memory().write(buffer, &pattern(1, BLOCK));
    driver.submit(2, Command::blocks(nvm::WRITE, 0, 1).prp(buffer, 0));
    eventually("the write to be stranded", || is_stranded.try_recv().is_ok());
    path.meddle(|_| Fate::Pass);
    (target, path, disk, driver)
}

#[test]
fn a_workers_late_write_cannot_overtake_one_made_after_a_reset() {
    let (_target, path, _disk, mut driver) = strand_a_write();
    driver.disable();
    driver.bring_up();
    driver.write_durably(0, &pattern(2, BLOCK));
    path.deliver_late();
    assert_same(&driver.read(0, 1), &pattern(2, BLOCK));
}

#[test]
fn nor_can_it_land_once_its_volume_is_detached() {
    let (_target, path, disk, mut driver) = strand_a_write();
    disk.spawn("volume detach disk").success();
    assert_ne!(driver.next(2).status, Status::SUCCESS);
    path.deliver_late();
    disk.spawn("volume attach disk --to up").success();
    assert_same(&driver.read(0, 1), &[0; BLOCK]);
}

#[test]
fn any_workers_error_is_in_the_one_log() {
    let (_targets, disk) = start(Transport::Tcp, "");
    let mut driver = connect(&disk, Doorbells::Trapped);
    for queue in 1..=WORKERS {
        spread(&disk, &mut driver, WORKERS);
        let read = driver.receive(queue, Command::blocks(nvm::READ, BLOCKS, 1), BLOCK);
        assert_eq!(read, Err(Status::LBA_OUT_OF_RANGE));
        let newest = driver.log(1, 64);
        assert_eq!(
            [error_entry::COUNT, error_entry::SQID].map(|it| it.of(&newest)),
            [u64::from(queue); 2]
        );
    }
    spread(&disk, &mut driver, WORKERS);
    driver.write_doorbell(Driver::sq_doorbell(2), 64);
    assert_eq!(smart::ERROR_ENTRIES.of(&driver.smart()), 4);
    write(&mut driver, 3, 0, &pattern(1, BLOCK));
}

#[test]
fn memory_that_is_cut_short_under_another_worker_ends_only_its_vmm() {
    let (mut targets, disk) = start(Transport::Tcp, "");
    let (mut driver, process) = (connect(&disk, Doorbells::Trapped), disk.daemon().worker());
    spread(&disk, &mut driver, WORKERS);
    targets[0].process().freeze();
    let buffer = driver.memory().allocate(BLOCK);
    driver.submit(2, Command::blocks(nvm::READ, 0, 1).prp(buffer, 0));
    driver.memory().truncate();
    targets[0].process().thaw();
    disk.daemon().wait_for_log("cut short");
    driver.device.wait_until_dismissed();
    assert_same(&disk.connect().read(0, 1), &[0; BLOCK]);
    assert_eq!(disk.daemon().worker(), process);
}

#[test]
fn a_limit_has_one_worker_take_every_queue() {
    let (_targets, disk) = start(Transport::Tcp, "");
    let mut driver = connect(&disk, Doorbells::Shadow);
    spread(&disk, &mut driver, WORKERS);
    disk.spawn("volume limit disk --read-errors 1").success();
    for queue in (1..=WORKERS).cycle().take(300) {
        let read = driver.receive(queue, Command::blocks(nvm::READ, 0, 1), BLOCK);
        assert_eq!(read, Err(Status::UNRECOVERED_READ_ERROR));
    }
    disk.spawn("volume limit disk --read-errors 0").success();
    spread(&disk, &mut driver, WORKERS);
}

#[test]
fn an_impossible_count_is_refused() {
    for count in ["0", "17", "two"] {
        let mut up = Disk::new(Transport::Tcp).spawn_up(&format!("--workers {count}"));
        assert_eq!(up.status().code(), Some(2));
        assert!(up.log().contains("from 1 to 16 workers"), "{}", up.log());
    }
}
