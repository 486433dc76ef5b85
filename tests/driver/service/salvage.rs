//! `volume export --skip-damaged`.

use std::fs;
use std::sync::mpsc;

use vhost_nvme_tests::harness::{Damage, Fate, Host, Process, Proxy, Transport, eventually};
use vhost_nvme_tests::{assert_same, pattern};

use super::{attached, targets};
use crate::BLOCK;

const EXPORT: &str = "volume export disk out --skip-damaged";

/// Checks that an export gave `original` with zeros for just the blocks that it listed, and returns
/// the list's rows.
pub(super) fn salvaged(host: &Host, mut export: Process, original: &[u8]) -> Vec<[usize; 5]> {
    assert_eq!(export.status().code(), Some(1));
    assert!(export.log().contains("is written, but has zeros"), "{}", export.log());
    let numbers: Vec<usize> =
        export.output().split_whitespace().skip(5).map(|it| it.parse().unwrap()).collect();
    let (rows, image) = (numbers.as_chunks().0.to_vec(), fs::read(host.path("out")).unwrap());
    let mut expected = original.to_vec();
    expected.resize(image.len(), 0);
    for &[lba, blocks, times, every, _] in &rows {
        for first in (0..times).map(|nth| lba + nth * every) {
            expected[first * BLOCK..][..blocks * BLOCK].fill(0);
        }
    }
    assert_same(&image, &expected);
    fs::remove_file(host.path("out")).unwrap();
    rows
}

#[test]
fn damaged_blocks_and_a_dead_target_are_listed_and_all_else_is_exported() {
    let mut targets = targets::<2>(Transport::Falcon);
    let (mut host, data) = (Host::serve(&targets, ""), pattern(1, 1 << 20));
    let mut driver = attached(&host, "disk");
    driver.write_durably(0, &data);
    let places = [3, 4, 70].map(|lba: usize| {
        targets[lba / 64].stored().locate(|| driver.write_durably(lba as u64, &pattern(2, BLOCK)))
    });
    host.run("volume detach disk");
    assert_eq!(host.run("volume export disk whole --skip-damaged"), "");
    places.iter().for_each(|place| place.damage(Damage::FlipBit));
    host.refuses("volume export disk out", "--skip-damaged");
    let listed = salvaged(&host, host.spawn(EXPORT), &data);
    assert_eq!(listed, [[3, 2, 1, 0, 0], [70, 1, 1, 0, 1]]);

    host.stop();
    targets[1].kill();
    let listed = salvaged(&host, host.spawn(EXPORT), &data);
    assert_eq!(listed, [[3, 2, 1, 0, 0], [64, 64, 128, 128, 1]]);
}

#[test]
fn a_target_that_dies_during_the_export_costs_only_what_was_still_to_come() {
    let targets = targets::<1>(Transport::Tcp);
    let (host, data) = (Host::serve(&targets, "io_timeout_seconds = 1"), pattern(1, 16 << 20));
    let path = Proxy::start(targets[0].address());
    let url = targets[0].urls()[0].replace(targets[0].address(), path.address());
    fs::write(host.path("in"), &data).unwrap();
    host.run(&format!("volume import disk in; target add {url}; volume attach disk"));
    let ((arrive, arrived), mut reads) = (mpsc::channel(), 0);
    path.meddle(move |pdu| {
        reads += u32::from(pdu.is_io(2));
        if reads == 30 && pdu.is_io(2) {
            arrive.send(()).unwrap();
            return Fate::Strand;
        }
        Fate::Pass
    });
    let export = host.spawn(EXPORT);
    eventually("part of the export", || arrived.try_recv().is_ok());
    path.cut();
    let listed = salvaged(&host, export, &data);
    assert!(listed.iter().any(|row| row[0] + row[1] == 4096), "{listed:?}");
    assert!(listed.iter().map(|row| row[1]).sum::<usize>() < 4096, "{listed:?}");
}

#[test]
fn chunks_that_a_restored_target_lacks_are_listed_but_its_older_blocks_are_refused() {
    let mut targets = targets::<2>(Transport::Tcp);
    let (mut host, data) = (Host::serve(&targets, ""), pattern(1, 1 << 20));
    host.run("volume create older --size 1M");
    targets[0].stop();
    let backup = targets[0].back_up();
    targets[0].start_again();
    attached(&host, "disk").write_durably(0, &data);
    host.run("volume attach older");
    host.connect("older").write_durably(0, &data);
    host.stop();
    targets[0].restore(&backup);

    assert_eq!(salvaged(&host, host.spawn(EXPORT), &data), [[0, 64, 128, 128, 0]]);
    host.refuses("volume export older out --skip-damaged", "accept-rollback");
    assert_eq!(host.json("volume show older")["availability"], "unavailable");
}
