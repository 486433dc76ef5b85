use std::fs;
use std::path::PathBuf;

use super::*;

fn targets() -> Vec<TargetRecord> {
    let url = "tcp://localhost:1/nqn.x';--".parse().unwrap();
    vec![TargetRecord {
        namespace: Uuid::max(),
        native: true,
        own: false,
        url,
        block_size: 4096,
        metadata: 16,
    }]
}

fn volume() -> VolumeRecord {
    VolumeRecord {
        nsid: 1,
        name: "disk".into(),
        id: Uuid::max(),
        state: VolumeState::Ready,
        blocks: 300_000,
        geometry: Geometry { block_shift: 12, chunk_shift: 0, stripe_shift: 1, group_shift: 0 },
        protected: true,
        wrapped_key: Some(vec![0xa5; 72]),
        format: GuestFormat::default(),
        write_cache: true,
    }
}

const CHUNKS: [Chunk; 2] = [Chunk { target: 0, number: 7 }, Chunk { target: 0, number: 3 }];

fn filled() -> (tempfile::TempDir, PathBuf, Catalog) {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("catalog");
    let mut catalog = Catalog::open(&path).unwrap();
    catalog.set_targets(&targets()).unwrap();
    catalog.begin_volume(&volume()).unwrap();
    catalog.finish_volume(1, &CHUNKS).unwrap();
    (dir, path, catalog)
}

#[test]
fn what_is_stored_is_read_back_after_reopening() {
    let (_dir, path, mut catalog) = filled();
    let health: Health = zerocopy::transmute!([1u64, 2, 3, 4, 5, 6, 7, 8, 9, 10, 1]);
    catalog.set_health(health).unwrap();
    catalog.set_targets(&targets()).unwrap();
    let reopened = Catalog::open(&path).unwrap();
    assert_eq!(reopened.site().unwrap().controller, catalog.site().unwrap().controller);
    assert_eq!(reopened.targets().unwrap(), targets());
    assert_eq!(reopened.volumes().unwrap(), [volume()]);
    assert_eq!(reopened.chunks(&volume(), &targets()).unwrap(), CHUNKS);
    assert_eq!(reopened.health().unwrap(), health);
}

#[test]
fn a_replaced_key_is_in_no_file() {
    let (dir, _, catalog) = filled();
    catalog.begin_format(1, GuestFormat::default(), Some(&[0x5a; 72])).unwrap();
    assert_eq!(catalog.volumes().unwrap()[0].state, VolumeState::Erasing);
    let files = fs::read_dir(dir.path()).unwrap().map(|entry| entry.unwrap().path());
    let bytes: Vec<u8> = files.flat_map(|path| fs::read(path).unwrap()).collect();
    assert!(bytes.windows(72).any(|window| window == [0x5a; 72]));
    assert!(!bytes.windows(8).any(|window| window == [0xa5; 8]));
}

#[test]
fn a_newer_or_foreign_file_is_refused_untouched() {
    for (pragma, cure) in [("user_version", "use a newer one"), ("application_id", "another")] {
        let (_dir, path, catalog) = filled();
        catalog.0.pragma_update(None, pragma, 2).unwrap();
        let before = fs::read(&path).unwrap();
        let message = format!("{:#}", Catalog::open(&path).err().unwrap());
        assert!(message.contains(cure), "{message}");
        assert_eq!(fs::read(&path).unwrap(), before);
    }
}

#[test]
fn rows_that_make_no_sense_are_called_damage() {
    for damage in [
        "DELETE FROM chunks WHERE row = 0",
        "DELETE FROM chunks WHERE row = 1",
        "UPDATE chunks SET number = -1",
        "UPDATE targets SET metadata = 0",
        "UPDATE targets SET block_size = 512",
        "UPDATE volumes SET blocks = 9223372036854775807",
        "UPDATE volumes SET blocks = 0",
        "UPDATE volumes SET chunk_shift = 250",
        "UPDATE volumes SET stripe_shift = 13",
        "UPDATE volumes SET guest_format = 2",
    ] {
        let (_dir, _, catalog) = filled();
        catalog.0.execute(damage, []).unwrap();
        let load = || catalog.chunks(&catalog.volumes()?[0], &catalog.targets()?);
        assert_eq!(load().unwrap_err().to_string(), DAMAGED, "{damage}");
    }
}

#[test]
fn a_writer_that_is_killed_passes_on_what_it_was_left() {
    let mut catalog = Catalog::in_memory().unwrap();
    assert!(catalog.begin_epoch().unwrap().1.settled);
    catalog.end_epoch(&Legacy { unflushed: vec![None, Some(7)], settled: true }).unwrap();
    for (epoch, settled) in [(2, true), (3, false)] {
        let (begun, legacy) = catalog.begin_epoch().unwrap();
        assert_eq!((begun, legacy.settled, legacy.unflushed[1]), (epoch, settled, Some(7)));
    }
    catalog.end_epoch(&Legacy { unflushed: vec![None, None], settled: true }).unwrap();
    assert_eq!(catalog.begin_epoch().unwrap().1.unflushed[1], None);
}
