//! Creating, filling and deleting queues, with each kind of doorbell.

use vhost_nvme_tests::driver::spec::{PAGE, Status, admin, nvm};
use vhost_nvme_tests::driver::{Command, Doorbells, Driver, IO_QUEUES};
use vhost_nvme_tests::harness::eventually;
use vhost_nvme_tests::{assert_same, pattern};

use crate::load::Load;
use crate::{BLOCK, Transport, connected, disk, remote_disk};

const MODES: [(&str, Doorbells); 5] = [
    ("", Doorbells::Trapped),
    ("", Doorbells::Shadow),
    ("--poll", Doorbells::Trapped),
    ("--poll", Doorbells::Shadow),
    ("--poll", Doorbells::Mapped),
];

/// Waits until the controller has taken everything submitted, by sending after it a command that
/// fails without reaching a target.
pub fn wait_until_fetched(driver: &mut Driver, sq: u16) {
    assert_eq!(driver.run(sq, Command::new(0x7e).nsid(1)).status, Status::INVALID_OPCODE);
}

#[test]
fn all_64_queue_pairs_carry_verified_load() {
    for (flags, doorbells) in MODES {
        let disk = disk(&format!("--memory {flags}"));
        let mut driver = Driver::connect_with(&disk.socket(), doorbells);
        (2..=IO_QUEUES).for_each(|id| driver.create_pair(id, 4));
        let mut load = Load::new(&driver, IO_QUEUES, 2 * IO_QUEUES);
        load.run(&mut driver, 1500);
        load.verify(&mut driver);
        (1..=IO_QUEUES).for_each(|id| driver.delete_pair(id));
    }
}

#[test]
fn a_guest_with_shadow_doorbells_does_not_trap_while_the_daemon_is_awake() {
    let disk = disk("--memory --poll");
    let mut driver = Driver::connect_with(&disk.socket(), Doorbells::Shadow);
    driver.read(0, 1);
    let before = driver.traps;
    (0..1024).for_each(|_| drop(driver.read(0, 1)));
    // An event index that was left alone would trap in each of these four rounds of the queue. A
    // right one traps too if the daemon takes a command between the guest's ring and its look.
    let traps = driver.traps - before;
    assert!(traps <= 2, "{traps} traps");
}

#[test]
fn no_wake_up_is_lost_at_depth_one() {
    let disk = disk("--memory");
    let mut driver = Driver::connect_with(&disk.socket(), Doorbells::Shadow);
    let mut rng = fastrand::Rng::with_seed(1);
    // The pauses straddle the moment at which the daemon stops polling and goes to sleep.
    for _ in 0..3000 {
        driver.io(Command::blocks(nvm::VERIFY, 0, 1)).ok();
        let pause = std::time::Duration::from_micros(rng.u64(..400));
        let start = std::time::Instant::now();
        while start.elapsed() < pause {
            std::hint::spin_loop();
        }
    }
}

#[test]
fn a_full_completion_queue_holds_commands_back() {
    for (flags, doorbells) in MODES {
        let disk = disk(&format!("--memory {flags}"));
        let mut driver = Driver::connect_with(&disk.socket(), doorbells);
        driver.create_cq(2, 2);
        driver.create_sq(2, 64, 2);
        driver.create_sq(3, 64, 2);
        for lba in 0..100 {
            driver.submit(2 + lba % 2, Command::blocks(nvm::VERIFY, lba.into(), 1));
        }
        eventually("the first completion", || driver.pop(2).is_some());
        driver.read(0, 1);
        assert!(driver.pop(2).is_none(), "{flags} {doorbells:?}: a queue of two holds one entry");
        driver.release(2);
        for _ in 1..100 {
            driver.next(2).ok();
        }
    }
}

#[test]
fn the_largest_queue_is_filled_with_one_doorbell() {
    let (_disk, mut driver) = connected("--memory");
    driver.create_pair(2, 4096);
    let data = pattern(1, BLOCK);
    let buffer = driver.memory().place(&data);
    for lba in 0..4095 {
        driver.push(2, Command::blocks(nvm::WRITE, lba, 1).prp(buffer, 0));
    }
    driver.ring(2);
    for _ in 0..4095 {
        driver.next(2).ok();
    }
    assert_same(&driver.read(0, 4095), &data.repeat(4095));
}

#[test]
fn bad_queue_commands_get_their_specified_status() {
    let (_disk, mut driver) = connected("");
    let at = driver.memory().allocate(PAGE);
    let delete = |opcode, id| Command::new(opcode).or(10, id);
    let scattered = Command::new(admin::CREATE_CQ).prp(at, 0).or(10, 7 << 16 | 2);
    for (command, status) in [
        (Command::create_cq(0, 8, at, 1), Status::INVALID_QUEUE_IDENTIFIER),
        (Command::create_cq(1, 8, at, 1), Status::INVALID_QUEUE_IDENTIFIER),
        (Command::create_cq(65, 8, at, 1), Status::INVALID_QUEUE_IDENTIFIER),
        (Command::create_cq(0xffff, 8, at, 1), Status::INVALID_QUEUE_IDENTIFIER),
        (Command::create_cq(2, 1, at, 1), Status::INVALID_QUEUE_SIZE),
        (Command::create_cq(2, 4097, at, 1), Status::INVALID_QUEUE_SIZE),
        (Command::create_cq(2, 65536, at, 1), Status::INVALID_QUEUE_SIZE),
        (Command::create_cq(2, 8, at, 65), Status::INVALID_INTERRUPT_VECTOR),
        (Command::create_cq(2, 8, at + 16, 1), Status::INVALID_PRP_OFFSET),
        (scattered, Status::INVALID_FIELD),
        (Command::create_sq(0, 8, at, 1), Status::INVALID_QUEUE_IDENTIFIER),
        (Command::create_sq(1, 8, at, 1), Status::INVALID_QUEUE_IDENTIFIER),
        (Command::create_sq(65, 8, at, 1), Status::INVALID_QUEUE_IDENTIFIER),
        (Command::create_sq(2, 1, at, 1), Status::INVALID_QUEUE_SIZE),
        (Command::create_sq(2, 4097, at, 1), Status::INVALID_QUEUE_SIZE),
        (Command::create_sq(2, 8, at + 64, 1), Status::INVALID_PRP_OFFSET),
        (Command::create_sq(2, 8, at, 2), Status::COMPLETION_QUEUE_INVALID),
        (delete(admin::DELETE_SQ, 0), Status::INVALID_QUEUE_IDENTIFIER),
        (delete(admin::DELETE_SQ, 2), Status::INVALID_QUEUE_IDENTIFIER),
        (delete(admin::DELETE_SQ, 0xffff), Status::INVALID_QUEUE_IDENTIFIER),
        (delete(admin::DELETE_CQ, 0), Status::INVALID_QUEUE_IDENTIFIER),
        (delete(admin::DELETE_CQ, 2), Status::INVALID_QUEUE_IDENTIFIER),
        (delete(admin::DELETE_CQ, 1), Status::INVALID_QUEUE_DELETION),
    ] {
        assert_eq!(driver.admin(command).status, status, "{command:x?}");
    }
    // Revisions of the specification differ on these two.
    for cq in [0, 65] {
        let status = driver.admin(Command::create_sq(2, 8, at, cq)).status;
        let allowed = [Status::INVALID_QUEUE_IDENTIFIER, Status::COMPLETION_QUEUE_INVALID];
        assert!(allowed.contains(&status), "{status:?}");
    }
    driver.io(Command::flush()).ok();
}

fn deleting_a_queue_ends_its_commands_and_leaves_their_buffers_alone(transport: Transport) {
    let (mut targets, disk) = remote_disk(transport);
    let mut driver = disk.connect();
    let data = pattern(1, BLOCK);
    driver.write(0, &data);
    driver.create_pair(2, 8);
    targets.iter_mut().for_each(|target| target.process().freeze());
    let buffer = driver.memory().allocate(BLOCK);
    driver.submit(2, Command::blocks(nvm::READ, 0, 1).prp(buffer, 0));
    wait_until_fetched(&mut driver, 2);

    driver.admin(Command::new(admin::DELETE_SQ).or(10, 2)).ok();
    // The read may end with this status or with none, but not later than the deletion.
    assert!(driver.pop(2).is_none_or(|read| read.status == Status::ABORTED_SQ_DELETION));
    driver.create_sq(2, 8, 2);
    targets.iter_mut().for_each(|target| target.process().thaw());
    assert_same(&driver.read(0, 1), &data);
    assert!(driver.pop(2).is_none());
    assert_same(&driver.memory().read(buffer, BLOCK), &[0; BLOCK]);
}

on_both_transports!(deleting_a_queue_ends_its_commands_and_leaves_their_buffers_alone,);
