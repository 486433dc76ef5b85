//! Import, export and scrub.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};

use vhost_nvme_tests::harness::{Damage, Disk, Host, Transport};
use vhost_nvme_tests::{assert_same, pattern};

use super::{attached, exported, image, targets};
use crate::BLOCK;

#[test]
fn an_image_comes_out_as_it_went_in_and_stays_sparse_however_large() {
    let targets = targets::<2>(Transport::Falcon);
    let mut host = Host::serve(&targets, "");
    let bytes = image(&host, "in", 1);
    host.run("volume import small in; volume attach small");
    let mut driver = host.connect("small");
    assert_same(&driver.read(0, 256), &bytes[..256 * BLOCK]);
    host.refuses("volume export small out", "a guest has volume");
    host.refuses("volume export small in", "exists");
    host.refuses("volume import other in --size 1M", "the image has 64M");
    host.stop();
    assert_same(&exported(&host, "small"), &bytes);

    let (own, size) = (Host::serve(&[], ""), 1 << 40);
    let file = fs::File::create(own.path("in")).unwrap();
    let places = [0, 123 << 30, size - BLOCK as u64];
    places.iter().for_each(|&at| file.write_all_at(&pattern(at, BLOCK), at).unwrap());
    own.run("volume import huge in; volume export huge out");
    let (out, mut block) = (fs::File::open(own.path("out")).unwrap(), vec![0; BLOCK]);
    for at in places {
        out.read_exact_at(&mut block, at).unwrap();
        assert_same(&block, &pattern(at, BLOCK));
    }
    let metadata = out.metadata().unwrap();
    assert!(metadata.len() == size && metadata.blocks() < 200, "{metadata:?}");
}

#[test]
fn up_takes_its_block_size_from_the_partition_table() {
    for (header, block_size) in [(512, 512), (4096, 4096)] {
        let (mut disk, mut bytes) = (Disk::new(Transport::Tcp), pattern(1, 1 << 20));
        bytes[510..512].copy_from_slice(b"\x55\xaa");
        bytes[header..header + 8].copy_from_slice(b"EFI PART");
        let path = disk.dir().join("image");
        fs::write(&path, &bytes).unwrap();
        disk.start(&format!("--image {} --memory", path.display()));
        let mut driver = disk.connect();
        assert_eq!(driver.block_size(), block_size);
        assert_same(&driver.read(0, bytes.len() / block_size), &bytes);

        bytes[header..header + 8].fill(0);
        bytes[512 + 4096 - header..][..8].copy_from_slice(b"EFI PART");
        fs::write(&path, &bytes).unwrap();
        let import = format!("volume import other {}", path.display());
        assert!(disk.spawn(&import).refusal().contains("would not find its partitions"));
        disk.spawn(&format!("{import} --force")).success();
    }
}

#[test]
fn a_qcow2_file_gets_a_command_that_converts_it() {
    let host = Host::serve(&[], "");
    let bytes = image(&host, "in", 1);
    let shell = |script: &str| {
        let mut command = std::process::Command::new("sh");
        assert!(
            command.args(["-c", script]).current_dir(host.path("")).status().unwrap().success()
        );
    };
    shell(r#"qemu-img convert -O qcow2 in "it's\$(a).qcow2""#);
    let message = host.spawn("volume import disk it's$(a).qcow2").refusal();
    shell(message.lines().last().unwrap());
    host.run("volume import disk it's$(a).raw");
    assert_same(&exported(&host, "disk"), &bytes);
    fs::write(host.path("empty"), "").unwrap();
    for (file, cause) in [("empty", "it is empty"), ("dir", "not a file"), ("none", "No such file")]
    {
        host.refuses(&format!("volume import bad {file}"), cause);
    }
}

#[test]
fn a_scrub_lists_every_damaged_block_with_or_without_a_guest() {
    let targets = targets::<2>(Transport::Falcon);
    let mut host = Host::serve(&targets, "");
    let mut driver = attached(&host, "disk");
    driver.write_durably(0, &pattern(1, 1 << 20));
    assert_eq!(host.run("volume scrub disk"), "No block is damaged.\n");
    let places = [3, 4, 60, 70, 16_383].map(|lba: u64| {
        let target = &targets[lba as usize / 64 % 2];
        target.stored().locate(|| driver.write_durably(lba, &pattern(lba, BLOCK)))
    });
    places.iter().for_each(|place| place.damage(Damage::FlipBit));
    let check = |host: &Host| {
        let mut scrub = host.spawn("volume scrub disk");
        assert_eq!(scrub.status().code(), Some(1));
        let output = scrub.output().split_whitespace().skip(4).collect::<Vec<_>>().join(" ");
        assert_eq!(output, "3 2 0 3 60 1 0 60 70 1 1 6 16383 1 1 8191");
        assert!(scrub.log().contains("5 of the blocks"));
    };
    check(&host);
    host.stop();
    check(&host);
    host.refuses("volume export disk out", "is damaged");
    assert_eq!(fs::read_dir(host.path("")).unwrap().count(), 2, "no part of an image is left");
}
