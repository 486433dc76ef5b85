//! Catalogs that are behind their targets: restored from a backup, or in a copy of a directory.

use std::fs;

use vhost_nvme_tests::driver::spec::Status;
use vhost_nvme_tests::harness::{Host, Transport, copy_dir, sql};
use vhost_nvme_tests::{assert_same, pattern};

use super::{attached, read_block, targets, write_block};
use crate::BLOCK;

const CATALOG: &str = "dir/catalog.sqlite";

/// Leaves in the catalog what a clock that was a year fast for a moment does.
fn run_a_year_fast(host: &Host) {
    let later = "json_set(value, '$.epoch', (unixepoch() + 365 * 86400) * 1000)";
    let update = format!("UPDATE records SET value = {later} WHERE key = 'site'");
    sql(
        &host.path(CATALOG),
        &format!("BEGIN; {update}; UPDATE revision SET value = value + 1; COMMIT"),
    );
}

/// Restarts the daemon, and copies a file meanwhile.
fn copy_while_stopped(host: &mut Host, from: &str, to: &str) {
    host.stop();
    fs::copy(host.path(from), host.path(to)).unwrap();
    host.start();
}

#[test]
fn a_deleted_volume_cannot_touch_the_next_owner_of_its_chunks() {
    for is_clock_fast in [false, true] {
        let targets = targets::<1>(Transport::Tcp);
        let (mut host, data) = (Host::serve(&targets, ""), pattern(1, BLOCK));
        host.run("volume create old --size 64M; volume attach old --to vm");
        copy_while_stopped(&mut host, CATALOG, "monday");
        host.connect("vm").write_durably(0, &data);
        if is_clock_fast {
            run_a_year_fast(&host);
        }
        host.run("volume detach old; volume delete old --yes");
        host.run("volume create new --size 64M; volume attach new --to vm");
        let nsid = host.json("volume show new")["attached"]["nsid"].as_u64().unwrap() as u32;
        assert_eq!(write_block(&mut host.connect("vm"), nsid, &data), Status::SUCCESS);
        sql(&host.path(CATALOG), &format!(".backup {:?}", host.path("tuesday")));

        copy_while_stopped(&mut host, "monday", CATALOG);
        let written = write_block(&mut host.connect("vm"), 1, &pattern(2, BLOCK));
        assert_eq!(written, Status::WRITE_FAULT);
        assert!(host.run("status").contains("it lacks chunks of volume old"));

        copy_while_stopped(&mut host, "tuesday", CATALOG);
        assert_same(&read_block(&mut host.connect("vm"), nsid).unwrap(), &data);
    }
}

fn a_copy_of_a_directory_stays_out_while_the_newer_writer_is_away(transport: Transport) {
    let targets = targets::<1>(transport);
    let mut older = Host::serve(&targets, "io_timeout_seconds = 1");
    drop(attached(&older, "disk"));
    older.stop();
    let mut newer = Host::new(&targets, "");
    copy_dir(&older.path("dir"), &newer.path("dir"));
    older.start();
    let (mut stale, data) = (older.connect("disk"), pattern(2, BLOCK));
    stale.write_durably(0, &pattern(1, BLOCK));
    older.daemon().freeze();
    newer.start();
    newer.connect("disk").write_durably(0, &data);
    newer.stop();
    // So that only what is stored can tell.
    let [mut target] = targets;
    target.kill();
    target.start_again();

    older.daemon().thaw();
    assert_eq!(write_block(&mut stale, 1, &pattern(3, BLOCK)), Status::WRITE_FAULT);
    older.daemon().wait_for_log("a later writer has the target");
    older.kill();
    newer.start();
    assert_same(&newer.connect("disk").read(0, 1), &data);
}

on_both_transports!(a_copy_of_a_directory_stays_out_while_the_newer_writer_is_away);

#[test]
fn a_restored_catalog_catches_up_with_a_clock_that_was_fast() {
    let targets = targets::<2>(Transport::Falcon);
    let (mut host, data) = (Host::serve(&targets, "io_timeout_seconds = 10"), pattern(1, BLOCK));
    for name in ["attached", "later", "scrubbed"] {
        attached(&host, name).write_durably(0, &data);
    }
    host.run("volume detach later; volume detach scrubbed");
    copy_while_stopped(&mut host, CATALOG, "backup");
    // A device takes its volumes as it connects, or is given one later, or a task takes one.
    let uses: [fn(&Host) -> Vec<u8>; 3] = [
        |host| host.connect("attached").read(0, 1),
        |host| {
            host.run("volume attach later");
            host.connect("later").read(0, 1)
        },
        |host| super::exported(host, "scrubbed")[..BLOCK].to_vec(),
    ];
    host.stop();
    run_a_year_fast(&host);
    host.start();
    for read in uses {
        assert_same(&read(&host), &data);
    }
    host.run("volume detach later; volume scrub later");
    for read in uses {
        copy_while_stopped(&mut host, "backup", CATALOG);
        assert_same(&read(&host), &data);
    }
}
