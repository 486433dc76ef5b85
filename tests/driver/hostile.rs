//! Guests and VMMs that misbehave, and many of them.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use vhost_nvme_tests::driver::spec::{Status, nvm, register};
use vhost_nvme_tests::driver::{Command, Driver, Memory};
use vhost_nvme_tests::harness::{Disk, Host, Process, eventually};
use vhost_nvme_tests::{assert_same, pattern};

use crate::load::Load;
use crate::queues::wait_until_fetched;
use crate::{BLOCK, SIZE, Transport, disk, remote_disk};

#[test]
fn memory_that_is_truncated_ends_only_its_vmm_and_writes_nothing() {
    let (mut targets, disk) = remote_disk(Transport::Tcp);
    let (data, worker) = (pattern(1, BLOCK), disk.daemon().worker());
    disk.connect().write_durably(0, &data);
    for (round, opcode) in [(1, nvm::READ), (2, nvm::WRITE)] {
        let (mut driver, added) = (disk.connect(), Memory::new(1 << 40, BLOCK));
        driver.device.add_memory(&added);
        targets[0].process().freeze();
        if opcode == nvm::WRITE {
            added.truncate();
        }
        driver.submit(1, Command::blocks(opcode, 0, 1).prp(added.base(), 0));
        if opcode == nvm::READ {
            wait_until_fetched(&mut driver, 1);
            added.truncate();
        }
        targets[0].process().thaw();
        eventually("the VMM to be sent away", || {
            disk.daemon().log().matches("cut short").count() == round
        });
        driver.device.wait_until_dismissed();
        assert_same(&disk.connect().read(0, 1), &data);
    }
    assert_eq!(disk.daemon().worker(), worker);
}

fn a_page_that_repeats_or_changes_in_a_request_gives_no_false_error(transport: Transport) {
    let disk = Disk::up(transport, &format!("{SIZE} --memory --digests both"));
    let (mut driver, shared, is_over) =
        (disk.connect(), Memory::new(1 << 40, BLOCK), AtomicBool::new(false));
    driver.device.add_memory(&shared);
    let list = driver.memory().place(&[shared.base(); 63].map(u64::to_le_bytes).concat());
    let repeated = |opcode| Command::blocks(opcode, 0, 64).prp(1 << 40, list);
    shared.write(shared.base(), &pattern(1, BLOCK));
    driver.io(repeated(nvm::WRITE)).ok();
    assert_same(&driver.read(0, 64), &pattern(1, BLOCK).repeat(64));
    std::thread::scope(|scope| {
        let is_over = &is_over;
        scope.spawn(move || {
            for count in (0u32..).take_while(|_| !is_over.load(Relaxed)) {
                shared.store(shared.base() + u64::from(count % 1024) * 4, count);
            }
        });
        let statuses: Vec<_> = [nvm::WRITE, nvm::READ]
            .repeat(100)
            .into_iter()
            .map(|it| driver.io(repeated(it)).status)
            .collect();
        is_over.store(true, Relaxed);
        assert!(statuses.iter().all(|&status| status == Status::SUCCESS), "{statuses:?}");
    });
    assert!(!disk.daemon().log().contains("reconnecting"));
}

on_both_transports!(a_page_that_repeats_or_changes_in_a_request_gives_no_false_error);

/// The descriptors and the shared mappings of both processes.
fn holdings(daemon: &Process) -> [[usize; 2]; 2] {
    [daemon.id(), daemon.worker().unwrap()].map(|id| {
        let maps = fs::read_to_string(format!("/proc/{id}/maps")).unwrap();
        [fs::read_dir(format!("/proc/{id}/fd")).unwrap().count(), maps.matches("/memfd:").count()]
    })
}

#[test]
fn a_thousand_vmms_leave_no_descriptor_and_no_mapping() {
    let disk = disk("--memory");
    let visit = || {
        let mut driver = disk.connect();
        driver.read(0, 128);
        driver
    };
    let before = (visit(), holdings(disk.daemon())).1;
    (0..1000).for_each(|_| drop(visit()));
    let _last = visit();
    eventually("the same holdings", || holdings(disk.daemon()) == before);
}

#[test]
fn a_thousand_attachments_leave_no_descriptor_and_no_mapping() {
    let host = &mut Host::serve(&[], "transport = 'tcp'");
    host.run("volume create it --size 64M --no-encrypt; device create vm");
    let round = |host: &Host, to: &str| {
        for (verb, body) in [("attach", to), ("detach", "")] {
            let request = format!(
                "POST /v1/volumes/it/{verb} HTTP/1.1\r\nContent-Length: {}\r\n\r\n{body}",
                body.len()
            );
            let (status, answer) = host.send(request.as_bytes());
            assert_eq!(status, 200, "{verb}: {answer}");
        }
    };
    let before = holdings(host.daemon());
    for _ in 0..500 {
        round(host, r#"{"device":"vm"}"#);
        round(host, r#"{"kind":"blk"}"#);
    }
    eventually("the same holdings", || {
        holdings(host.daemon())
            .as_flattened()
            .iter()
            .zip(before.as_flattened())
            .all(|(now, then)| now <= then)
    });
}

#[test]
fn sixty_four_controllers_start_at_once_and_outlast_a_kill() {
    let mut host = Host::serve(&[], "");
    for nth in 0..64 {
        host.run(&format!("volume create v{nth} --size 1M; volume attach v{nth}"));
    }
    host.stop();
    host.start();
    let write = |nth: u64| {
        let mut driver = host.connect(&format!("v{nth}"));
        driver.write(0, &pattern(nth, BLOCK));
        driver
    };
    let drivers: Vec<Driver> = std::thread::scope(|scope| {
        let threads: Vec<_> = (0..64).map(|nth| scope.spawn(move || write(nth))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    });
    host.daemon().kill_worker();
    for (nth, mut driver) in (0..).zip(drivers) {
        assert_same(&driver.read(0, 1), &pattern(nth, BLOCK));
    }
}

#[test]
fn a_guest_that_misbehaves_neither_stalls_another_nor_floods_the_log() {
    let mut host = Host::serve(&[], "");
    host.run("volume create bad --size 64M; volume attach bad; volume create good --size 64M; volume attach good");
    let (mut bad, mut good) = (host.connect("bad"), host.connect("good"));
    let (mut load, start) = (Load::new(&good, 1, 8), std::time::Instant::now());
    let mischief = std::thread::spawn(move || {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            bad.device.write32(register::DOORBELLS + 4 * rng.u64(..200), rng.u32(..));
            bad.device.write32(register::CC, rng.u32(..));
            bad.device.write32(register::CC, 0);
            bad.device.write32(register::CC, register::CC_ENABLE);
        }
    });
    while !mischief.is_finished() {
        load.run(&mut good, 20);
    }
    mischief.join().unwrap();
    load.verify(&mut good);
    // Each window of ten seconds has 50 lines, and one that counts the rest.
    let most = 20 + 51 * (start.elapsed().as_secs() as usize / 10 + 1);
    assert!(host.daemon().log().lines().count() <= most);
}
