//! Volumes that take each other's places under a guest.

use vhost_nvme_tests::driver::spec::Status;
use vhost_nvme_tests::harness::{Disk, Host, Transport, eventually};

use super::{active, attached, read_block, write_block};
use crate::BLOCK;

#[test]
fn a_write_for_a_detached_volume_fails_even_after_a_new_worker_has_attached_another() {
    let mut host = Host::serve(&[], "");
    let mut driver = attached(&host, "vm");
    let mut last = "vm";
    for (nsid, name) in (2..).zip(["at-once", "after-a-crash", "after-an-upgrade"]) {
        host.run(&format!("volume create {name} --size 1M; volume detach {last}"));
        // The catalog alone must remember, so the guest takes the controller's note of it.
        driver.log(4, 8);
        match name {
            "after-a-crash" => host.daemon().kill_worker(),
            "after-an-upgrade" => drop(host.run("upgrade")),
            _ => {}
        }
        host.run(&format!("volume attach {name} --to vm"));
        for stale in 1..nsid {
            assert_eq!(write_block(&mut driver, stale, &[1; BLOCK]), Status::INVALID_FIELD);
        }
        assert_eq!(read_block(&mut driver, nsid), Ok(vec![0; BLOCK]));
        last = name;
    }

    // A volume gets its own identifier back, and any is free once the guest has gone.
    host.run("volume attach after-a-crash --to vm");
    assert_eq!(active(&mut driver), [3, 4]);
    drop(driver);
    eventually("the VMM to be gone", || host.json("status")["devices"][0]["has_vmm"] == false);
    host.run("volume attach at-once --to vm");
    assert_eq!(active(&mut host.connect("vm")), [1, 3, 4]);
}

#[test]
fn a_new_volume_of_up_does_not_take_a_deleted_ones_place() {
    let disk = Disk::up(Transport::Tcp, "--size 1M");
    let mut driver = disk.connect();
    for command in ["detach disk", "delete disk --yes", "create disk --size 1M"] {
        disk.spawn(&format!("volume {command}")).success();
    }
    assert_eq!(write_block(&mut driver, 1, &[1; BLOCK]), Status::INVALID_FIELD);
    assert_eq!(active(&mut driver), [2]);
}

#[test]
fn a_volume_that_was_detached_from_up_stays_so_after_a_restart() {
    let mut disk = Disk::up(Transport::Tcp, "--size 1M");
    disk.spawn("volume create extra --size 1M").success();
    disk.spawn("volume detach extra").success();
    disk.restart();
    disk.daemon().wait_for_log("volume \"extra\" is detached");
    let mut driver = disk.connect();
    assert_eq!(active(&mut driver), [1]);
    disk.spawn("volume attach extra").success();
    assert_eq!(active(&mut driver), [1, 2]);
}
