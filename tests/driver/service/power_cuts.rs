//! Scrubs and drains of a target that has lost writes which a guest had not flushed.

use vhost_nvme_tests::blk::ring::{IN, IOERR};
use vhost_nvme_tests::blk::vmm::Vmm;
use vhost_nvme_tests::driver::Command;
use vhost_nvme_tests::driver::spec::Status;
use vhost_nvme_tests::harness::{Host, Transport};
use vhost_nvme_tests::{assert_same, pattern};

use super::{attached, read_block, targets, write_block};
use crate::BLOCK;

fn attached_as_blk(host: &Host) -> Vmm {
    host.run("volume create disk --size 64M; volume attach disk --device blk");
    Vmm::connect(&host.socket("disk"))
}

#[test]
fn scrub_and_drain_report_lost_writes_and_not_damage() {
    // Without the flushed block, the target has nothing that a read would be sent for.
    for has_flushed_block in [true, false] {
        let mut targets = targets::<2>(Transport::Tcp);
        let host = Host::serve(&targets, "");
        let (mut vmm, data) = (attached_as_blk(&host), pattern(1, BLOCK));
        if has_flushed_block {
            vmm.write(8, &data);
            vmm.flush().unwrap();
        }
        vmm.write(0, &data);
        targets[0].cut_power();
        for command in ["volume scrub disk", "target drain 0", "target drain 0 --lose-damaged"] {
            let message = host.spawn(command).refusal();
            assert!(message.contains("target 0: a target has lost writes"), "{message}");
            assert!(message.contains("reboot the guest") && !message.contains("--lose-damaged"));
        }
        assert_eq!(vmm.flush(), Err(IOERR));
        assert_eq!(host.json("status")["volumes"][0]["io"]["pi_errors"], 0);

        host.run("target drain 0 --cancel");
        vmm.reboot();
        vmm.flush().unwrap();
        host.run("volume scrub disk; target drain 0");
        assert_same(&vmm.read(8, BLOCK), if has_flushed_block { &data } else { &[0; BLOCK] });
    }
}

#[test]
fn a_guest_that_was_away_during_a_drain_learns_whether_its_writes_came_along() {
    for (loses_power, has_daemon) in [(true, true), (true, false), (false, true)] {
        let mut targets = targets::<2>(Transport::Tcp);
        let mut host = Host::serve(&targets, "");
        let (mut vmm, data) = (attached_as_blk(&host), pattern(1, BLOCK));
        vmm.write(0, &data);
        host.kill();
        if loses_power {
            targets[0].cut_power();
        }
        // The config would add the target again.
        let config = std::fs::read_to_string(host.path("config.toml")).unwrap();
        let config = config.replace(&format!("{:?}, ", targets[0].urls()[0]), "");
        std::fs::write(host.path("config.toml"), config).unwrap();
        if has_daemon {
            host.start();
            host.run("target drain 0");
        } else {
            host.run("target drain 0");
            host.start();
        }
        vmm.reconnect(&host.socket("disk"));
        if !loses_power {
            vmm.flush().unwrap();
            assert_same(&vmm.read(0, BLOCK), &data);
            continue;
        }
        assert_eq!(vmm.flush(), Err(IOERR));
        host.kill();
        host.start();
        vmm.reconnect(&host.socket("disk"));
        assert_eq!(vmm.request(IN, 0, &[], BLOCK), Err(IOERR));
        vmm.reboot();
        vmm.flush().unwrap();
    }
}

#[test]
fn a_loss_on_a_new_target_is_not_blamed_on_a_volume_that_was_drained_from_the_one_before() {
    let mut targets = targets::<3>(Transport::Tcp);
    let (host, data) = (Host::serve(&targets[..2], ""), pattern(1, BLOCK));
    let mut driver = attached(&host, "drained");
    driver.write_durably(0, &data);
    host.run(&format!("target drain 1; target add {}", targets[2].urls()[0]));
    host.run("volume create new --size 64M --stripe-group 1; volume attach new --to drained");
    assert_eq!(write_block(&mut driver, 2, &data), Status::SUCCESS);
    targets[2].cut_power();
    assert_eq!(read_block(&mut driver, 2), Err(Status::UNRECOVERED_READ_ERROR));
    host.run("volume detach new --force");
    assert_same(&driver.read(0, 1), &data);
    driver.io(Command::flush()).ok();
}
