//! Limits and faults. The benchmark measures the rates.

use vhost_nvme_tests::driver::Command;
use vhost_nvme_tests::driver::spec::{Status, admin, nvm};
use vhost_nvme_tests::harness::Host;
use vhost_nvme_tests::{assert_same, pattern};

use super::{attached, read_block, write_block};
use crate::BLOCK;
use crate::load::Load;

#[test]
fn injected_errors_write_nothing_and_end_when_told() {
    let (host, data) = (Host::serve(&[], ""), pattern(1, BLOCK));
    let mut driver = attached(&host, "disk");
    driver.write(0, &data);
    host.run("volume limit disk --write-errors 100%");
    assert_eq!(write_block(&mut driver, 1, &[7; BLOCK]), Status::WRITE_FAULT);
    assert_same(&driver.read(0, 1), &data);
    host.run("volume limit disk --read-errors 1; volume scrub disk");
    assert_eq!(read_block(&mut driver, 1), Err(Status::UNRECOVERED_READ_ERROR));
    assert!(host.run("metrics").contains("injected_errors_total{volume=\"disk\"} 2\n"));
    assert_eq!(host.json("target list")[0]["condition"], "healthy");
    host.run("volume limit disk --read-errors 0 --write-errors 0");
    assert_same(&driver.read(0, 1), &data);
}

#[test]
fn a_command_that_is_held_back_holds_up_no_other_volume_of_its_queue() {
    let (host, data) = (Host::serve(&[], ""), pattern(1, BLOCK));
    let mut driver = attached(&host, "slow");
    driver.write(0, &data);
    host.run("volume create fast --size 1G; volume attach fast --to slow; volume limit slow --latency 600s");
    // More than there are buffers of that size.
    let buffer = driver.memory().allocate(64 * BLOCK);
    let read =
        Command::blocks(nvm::READ, 0, 64).prp(buffer, driver.memory().prp_list(buffer, 64 * BLOCK));
    let mut held: Vec<_> = (0..50).map(|_| driver.submit(1, read)).collect();
    driver.receive(1, Command::blocks(nvm::READ, 0, 64).nsid(2), 64 * BLOCK).unwrap();
    let aborted = held.pop().unwrap();
    assert_eq!(
        driver.admin(Command::new(admin::ABORT).or(10, u32::from(aborted) << 16 | 1)).ok(),
        0
    );
    assert_eq!(driver.wait(1, aborted).status, Status::ABORTED_BY_REQUEST);
    assert_eq!(host.json("volume show slow")["io"]["read"]["commands"], 0);

    host.run("volume limit slow --latency 0");
    held.into_iter().for_each(|cid| _ = driver.wait(1, cid).ok());
    assert_same(&driver.memory().read(buffer, BLOCK), &data);
}

#[test]
fn data_is_right_under_every_limit_and_the_wait_is_counted() {
    let host = Host::serve(&[], "");
    let mut driver = attached(&host, "disk");
    let mut load = Load::new(&driver, 1, 16);
    host.run("volume limit disk --iops 100 --bandwidth 4M --latency 1ms");
    load.run(&mut driver, 80);
    host.run("volume limit disk --iops 2000 --bandwidth 100M --burst 1");
    load.run(&mut driver, 200);
    load.verify(&mut driver);
    let metrics = host.run("metrics");
    let value = |name: &str| metrics.lines().find_map(|it| it.strip_prefix(name)).unwrap().trim();
    assert_ne!(value("vhost_nvme_volume_throttled_seconds_total{volume=\"disk\"}"), "0");
    assert_eq!(
        value(
            r#"vhost_nvme_volume_latency_seconds_bucket{volume="disk",op="write",le="0.000512"}"#
        ),
        "0"
    );
}
