//! A store in real files: reopening it, damaging it, and the space that it takes.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use tempfile::{NamedTempFile, tempdir};
use vhost_nvme_remote::extension;
use vhost_nvme_remote::target::{Config, Storage, Target};
use vhost_nvme_spec::identify::{Cns, Controller, Namespace};
use vhost_nvme_spec::nvm::{IoDword, Opcode};
use vhost_nvme_spec::{Command, Status};

use crate::commands::allocate;
use crate::host::{Rig, blocks, config, io, unwritten};

/// Everything that this process logs from its first use on.
static LOG: LazyLock<NamedTempFile> = LazyLock::new(|| {
    let log = NamedTempFile::new().unwrap();
    tracing_subscriber::fmt().with_writer(Arc::new(log.reopen().unwrap())).init();
    log
});

fn files(dir: &Path) -> Config {
    config(Storage::Files(dir.into()))
}

#[track_caller]
fn refused(config: Config, expected: &str) {
    let message = Target::open(config).unwrap_err().to_string();
    assert!(message.contains(expected), "{message}");
}

fn disk_usage(dir: &Path) -> u64 {
    fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().metadata().unwrap().blocks() * 512).sum()
}

#[test]
fn data_claims_identity_and_epoch_outlive_a_kill_and_a_close() {
    let dir = tempdir().unwrap();
    let last = (256 << 40) / 4096 - 1;
    let (mut first_seen, mut capacity) = (None, Some(256 << 40));
    for life in 1..=4 {
        let rig = Rig::new(Config { capacity: capacity.take(), ..files(dir.path()) });
        let (mut admin, mut queue) = rig.associate(1);
        let controller: Controller = admin.identify(Cns::CONTROLLER);
        let namespace: Namespace = admin.identify(Cns::NAMESPACE);
        let seen =
            (controller.sn, controller.subnqn, extension::cache_epoch(&controller), namespace);
        assert!(*first_seen.get_or_insert(seen) == seen);
        let expected = if life == 1 { unwritten(1) } else { blocks(last, 1, life - 1) };
        assert!(queue.read(last, 1).ok().data == expected);
        assert_eq!(admin.run(allocate(9, 0, 1), &[], 0).ok().outcome().1, life as u32 - 1);
        queue.write(last, &blocks(last, 1, life)).ok();
        if life % 2 == 0 {
            rig.0.into_inner().close().unwrap();
        }
    }
    assert!(disk_usage(dir.path()) < 5 << 20);
}

#[test]
fn a_damaged_block_is_an_error_with_its_place_until_it_is_rewritten() {
    let (dir, log) = (tempdir().unwrap(), LOG.path());
    let path = dir.path().join("data.000");
    let rig = Rig::new(files(dir.path()));
    let (_admin, mut queue) = rig.associate(1);
    for version in [1, 2] {
        queue.write(0, &blocks(0, 8, version)).ok();
        queue.flush();
    }
    drop(rig);

    let stored = fs::read(&path).unwrap();
    let data = |lba| blocks(lba, 1, 2)[..4096].to_vec();
    let place = |lba| stored.chunks(4096).position(|page| page == data(lba)).unwrap() as u64 * 4096;
    let file = File::options().write(true).open(&path).unwrap();
    file.write_all_at(&[data(1)[77] ^ 1], place(1) + 77).unwrap();
    file.write_all_at(&[0; 4096], place(3)).unwrap();
    file.write_all_at(&data(5), place(6)).unwrap();
    file.write_all_at(&data(6), place(5)).unwrap();

    let rig = Rig::new(files(dir.path()));
    let (_admin, mut queue) = rig.associate(1);
    assert_eq!(queue.read(2, 6).outcome(), (Status::UNRECOVERED_READ_ERROR, 2));
    for lba in 0..8 {
        if [1, 3, 5, 6].contains(&lba) {
            assert_eq!(queue.read(lba, 1).outcome(), (Status::UNRECOVERED_READ_ERROR, 1));
            let line = format!("LBA {lba}: its data, at byte {} of {}", place(lba), path.display());
            assert!(fs::read_to_string(log).unwrap().contains(&line));
            queue.write(lba, &blocks(lba, 1, 2)).ok();
        }
        assert!(queue.read(lba, 1).ok().data == blocks(lba, 1, 2));
    }
}

#[test]
fn overwriting_takes_bounded_space_and_deallocation_returns_it() {
    let dir = tempdir().unwrap();
    let rig = Rig::new(files(dir.path()));
    let (_admin, mut queue) = rig.associate(1);
    let data = blocks(0, 64, 1);
    (0..256).for_each(|_| drop(queue.write(0, &data).ok()));
    assert!(disk_usage(dir.path()) < 28 << 20);
    let cdw12 = IoDword::new().with_blocks_z(63).with_deallocate(true).with_fua(true).into_bits();
    queue.run(Command { cdw12, ..io(Opcode::WRITE_ZEROES, 0, 64) }, &[], 0).ok();
    let start = Instant::now();
    while disk_usage(dir.path()) >= 4 << 20 {
        assert!(start.elapsed() < Duration::from_secs(120), "the space never came back");
        rig.0.borrow_mut().turn(Duration::from_millis(20)).unwrap();
    }
}

#[test]
fn settings_that_do_not_fit_the_store_are_refused_with_the_cure() {
    let dir = tempdir().unwrap();
    let base = || files(dir.path());
    refused(Config { capacity: None, ..base() }, "give --capacity");
    refused(Config { capacity: Some(1 << 60), ..base() }, "256 TiB");
    refused(Config { block_size: Some(1024), ..base() }, "give 4096 or 512");
    refused(Config { nqn: Some("disk".into()), ..base() }, "is not an NQN");
    let device = dir.path().into();
    refused(config(Storage::Device { dir: dir.path().into(), device }), "not a block device");

    let target =
        Target::open(Config { block_size: Some(512), metadata: Some(0), ..base() }).unwrap();
    refused(base(), "in use");
    refused(
        Config { tcp: Vec::from_iter(target.tcp_address()), ..config(Storage::Memory) },
        "cannot listen",
    );
    target.close().unwrap();
    refused(Config { block_size: Some(4096), ..base() }, "--block-size 512");
    refused(Config { metadata: Some(16), ..base() }, "--metadata 0");
    drop(Target::open(Config { capacity: Some(17 << 30), ..base() }).unwrap());
    refused(base(), "18253611008 bytes and cannot shrink");
}

#[test]
fn files_that_are_newer_missing_or_foreign_are_refused_untouched() {
    let dir = tempdir().unwrap();
    let (map, data) = (dir.path().join("map"), dir.path().join("data.000"));
    Target::open(files(dir.path())).unwrap().close().unwrap();
    let (sound_map, sound_data) = (fs::read(&map).unwrap(), fs::read(&data).unwrap());
    let mut newer = sound_map.clone();
    newer[16] = 3;
    // It holds a spare copy of the superblock.
    fs::remove_file(dir.path().join("journal")).unwrap();
    for (map_bytes, data_bytes, expected) in [
        (&newer[..], &sound_data[..], "newer format 3"),
        (&[], &sound_data, "map is not in this directory"),
        (&sound_map, &[], "does not hold this store's blocks"),
        (b"treasure", &[], "holds other data"),
        (&[], b"results", "holds other data"),
    ] {
        fs::write(&map, map_bytes).unwrap();
        fs::write(&data, data_bytes).unwrap();
        refused(files(dir.path()), expected);
        assert!(fs::read(&map).unwrap() == map_bytes && fs::read(&data).unwrap() == data_bytes);
    }
}
