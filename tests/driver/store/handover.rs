//! A worker that finds stores of format 1 under a running guest, as the first after an upgrade does.

use std::fs;

use vhost_nvme_tests::driver::Command;
use vhost_nvme_tests::driver::spec::nvm;
use vhost_nvme_tests::harness::{Disk, eventually, sql};
use vhost_nvme_tests::{assert_same, pattern};

use crate::stored::{assert_has_both_volumes, lines, stored_formats, unpack};
use crate::{BLOCK, TRANSPORT};

/// Makes the catalog as the previous release leaves it, or the old stores would pass for a rollback.
fn forget_stamps(disk: &Disk) {
    let volumes = "key LIKE 'volumes/%'";
    let owners = "SELECT count(DISTINCT it.value ->> 'target' || (it.value ->> 'owner'))";
    let [stamps, runs] = ["stamps", "runs"]
        .map(|list| format!("({owners} FROM json_each(records.value, '$.{list}') AS it)"));
    let unstamped = format!("SELECT count(*) FROM records WHERE {volumes} AND {stamps} < {runs}");
    let catalog = disk.dir().join("catalog.sqlite");
    eventually("the catalog to have every stamp", || sql(&catalog, &unstamped).trim() == "0");
    sql(
        &catalog,
        &format!("UPDATE records SET value = json_remove(value, '$.stamps') WHERE {volumes}"),
    );
}

#[test]
fn stores_are_migrated_only_once_the_supervisor_cannot_go_back_to_the_old_binary() {
    let (mut disk, old) = (Disk::new(TRANSPORT), Disk::new(TRANSPORT));
    unpack("format-1", &disk);
    unpack("format-1", &old);
    disk.start("");
    let mut driver = disk.connect();
    assert_has_both_volumes(&mut driver);

    forget_stamps(&disk);
    disk.daemon().freeze_worker();
    let targets = disk.dir().join("targets");
    fs::rename(&targets, old.dir().join("migrated")).unwrap();
    fs::rename(old.dir().join("targets"), &targets).unwrap();
    assert_eq!(stored_formats(&disk), [1, 1]);
    let buffer = driver.memory().allocate(BLOCK);
    disk.daemon().kill_worker();
    let read = driver.submit(1, Command::blocks(nvm::READ, 0, 1).prp(buffer, 0));
    driver.wait(1, read).ok();
    assert_same(&driver.memory().read(buffer, BLOCK), &lines("disk", BLOCK));

    // One worker prepared the stores and had the supervisor upgrade to its own binary.
    let upgrades = || disk.daemon().log().matches("the worker now runs a new binary").count();
    eventually("the supervisor's upgrade", || upgrades() > 0);
    assert_eq!(stored_formats(&disk), [2, 2]);
    assert_eq!(disk.status()["worker_restarts"], 2);
    assert_has_both_volumes(&mut driver);
    driver.write_durably(1000, &pattern(1, BLOCK));

    // A later worker has nothing to hand over.
    disk.daemon().kill_worker();
    assert_same(&driver.read(1000, 1), &pattern(1, BLOCK));
    assert_eq!((upgrades(), &disk.status()["worker_restarts"]), (1, &3.into()));
}
