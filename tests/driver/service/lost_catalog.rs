//! A directory whose catalog has gone, or is damaged.

use std::fs;

use vhost_nvme_tests::harness::{Disk, Host, Transport, sql};
use vhost_nvme_tests::{assert_same, pattern};

use super::{attached, targets};
use crate::BLOCK;

const LOST: &str = "has lost its catalog";

#[test]
fn every_command_refuses_and_makes_none_and_a_backup_brings_the_volumes_back() {
    for targets in [&[][..], &targets::<1>(Transport::Tcp)] {
        let (mut host, data) = (Host::serve(targets, ""), pattern(1, BLOCK));
        attached(&host, "disk").write_durably(0, &data);
        host.stop();
        let (catalog, backup) = (host.path("dir/catalog.sqlite"), host.path("backup"));
        fs::rename(&catalog, &backup).unwrap();
        for command in ["up", "up --memory", "status", "host-nqn", "volume create new"] {
            host.refuses(command, LOST);
        }
        assert!(host.with_config("check").refusal().contains(LOST));
        assert!(!catalog.exists());
        // SQLite takes an empty file for a new database.
        fs::write(&catalog, "").unwrap();
        assert!(host.with_config("serve").refusal().contains(LOST));

        fs::copy(backup, catalog).unwrap();
        host.start();
        assert_same(&host.connect("disk").read(0, 1), &data);
    }
}

#[test]
fn a_target_url_that_makes_no_sense_is_damage() {
    let mut host = Host::serve(&[], "");
    host.stop();
    let spoil = "UPDATE records SET value = json_set(value, '$.url', 'x') WHERE key = 'targets/0'";
    sql(&host.path("dir/catalog.sqlite"), spoil);
    host.refuses("status", "the catalog is damaged");
    assert!(host.with_config("check").refusal().contains("the catalog is damaged"));
}

#[test]
fn a_new_directory_may_have_been_given_its_key() {
    let mut disk = Disk::new(Transport::Tcp);
    fs::write(disk.dir().join("key"), "a passphrase of some length").unwrap();
    disk.start("--size 1M");
}
