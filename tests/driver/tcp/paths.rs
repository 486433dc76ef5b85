//! Several paths to a target, none, and targets that change places.

use vhost_nvme_tests::driver::Command;
use vhost_nvme_tests::driver::spec::{Status, nvm};
use vhost_nvme_tests::harness::{Fate, Proxy, Target, eventually};
use vhost_nvme_tests::{assert_same, pattern};

use super::{assert_refused, target, through};
use crate::load::Load;
use crate::{BLOCK, disk};

#[test]
fn a_load_fails_over_and_back_without_an_error() {
    let target = target("");
    let paths = [(); 2].map(|()| Proxy::start(target.address()));
    let disk = disk(&through(&target, &paths.each_ref()));
    let mut driver = disk.connect();
    let mut load = Load::new(&driver, 1, 32);
    let mut run_until_used = |path: &Proxy| {
        let seen = path.record(|_| Fate::Pass);
        eventually("writes on the path", || {
            load.run(&mut driver, 50);
            seen.lock().unwrap().drain(..).any(|pdu| pdu.is_io(nvm::WRITE))
        });
        path.meddle(|_| Fate::Pass);
    };
    run_until_used(&paths[0]);
    paths[0].cut();
    run_until_used(&paths[1]);
    paths[0].mend();
    run_until_used(&paths[0]);
    load.verify(&mut driver);
}

#[test]
fn a_write_delayed_on_the_old_path_never_lands_over_a_newer_one() {
    let target = target("");
    let paths = [(); 2].map(|()| Proxy::start(target.address()));
    let disk = disk(&through(&target, &paths.each_ref()));
    let mut driver = disk.connect();
    paths[0].meddle(|pdu| if pdu.is_io(nvm::WRITE) { Fate::Strand } else { Fate::Pass });
    driver.write(5, &pattern(1, BLOCK));
    driver.write(5, &pattern(2, BLOCK));
    paths[0].deliver_late();
    assert_same(&driver.read(5, 1), &pattern(2, BLOCK));
}

#[test]
fn a_target_listens_on_each_address_that_it_is_given() {
    let target = target("--tcp 127.0.0.2:0");
    let (first, second) = target.address().split_once(',').unwrap();
    let urls = [first, second].map(|address| target.flag().replace(target.address(), address));
    assert_refused(&urls.join(" "), &["the same target", "comma"]);
    super::exercise(&disk(&urls[1]), 10);
}

#[test]
fn io_fails_after_its_timeout_and_works_when_the_target_is_back() {
    let mut target = target("");
    let disk = disk(&format!("--io-timeout 1 {}", target.flag()));
    let mut driver = disk.connect();
    let data = pattern(1, BLOCK);
    // The timeout runs for the first connection too.
    eventually("a connection", || disk.status()["targets"][0]["condition"] == "healthy");
    driver.write_durably(0, &data);
    target.kill();
    assert_eq!(driver.try_read(0, 1), Err(Status::UNRECOVERED_READ_ERROR));
    assert_eq!(
        driver.send(1, Command::blocks(nvm::WRITE, 1, 1), &data).status,
        Status::WRITE_FAULT
    );
    disk.daemon().wait_for_log("--io-timeout");
    target.start_again();
    disk.daemon().wait_for_log("is connected at");
    assert_same(&driver.read(0, 1), &data);
}

#[test]
fn io_times_out_too_if_it_breaks_every_new_connection() {
    let target = target("");
    let path = Proxy::start(target.address());
    let disk = disk(&format!("--io-timeout 1 {}", through(&target, &[&path])));
    let mut driver = disk.connect();
    path.meddle(|pdu| {
        pdu.bytes[2] ^= u8::from(pdu.is_io(nvm::READ)); // HLEN
        Fate::Pass
    });
    assert_eq!(driver.try_read(0, 1), Err(Status::UNRECOVERED_READ_ERROR));
}

#[test]
fn targets_that_swap_addresses_are_never_mixed_up() {
    let mut targets = [(); 2].map(|()| target("--nqn nqn.2026-01.test:same"));
    let flags = targets.each_ref().map(Target::flag).join(" ");
    let mut disk = disk(&flags);
    let data = pattern(1, 256 * BLOCK);
    disk.connect().write_durably(0, &data);
    disk.stop();
    targets.iter_mut().for_each(Target::stop);
    let [first, second] = &mut targets;
    first.swap_addresses(second);
    targets.iter_mut().for_each(Target::start_again);

    disk.start("--io-timeout 1");
    assert_eq!(disk.connect().try_read(0, 1), Err(Status::UNRECOVERED_READ_ERROR));
    disk.daemon().wait_for_log("give its new address with --target");
    disk.stop();
    disk.start(&flags);
    assert_same(&disk.connect().read(0, 256), &data);
}
