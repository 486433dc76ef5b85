//! The commands of the NVM command set.

use vhost_nvme_tests::driver::spec::{Status, feature, nvm};
use vhost_nvme_tests::driver::{Command, Doorbells, Driver};
use vhost_nvme_tests::harness::{Disk, eventually};
use vhost_nvme_tests::{assert_same, pattern};

use crate::load::Load;
use crate::{BLOCK, BLOCKS, BYTES, TRANSPORT, connected, disk};

#[test]
fn every_kind_of_volume_keeps_verified_load_across_a_restart() {
    for size in [512, 4096] {
        for flags in ["", "--no-encrypt", "--no-protect", "--no-encrypt --no-protect"] {
            let mut disk = disk(&format!("--block-size {size} {flags}"));
            let mut driver = Driver::connect_with(&disk.socket(), Doorbells::Shadow);
            let mut load = Load::new(&driver, 1, 32);
            load.run(&mut driver, 600);
            load.verify(&mut driver);
            disk.restart();
            load.verify(&mut disk.connect());
        }
    }
}

#[test]
fn no_two_blocks_share_a_place_in_any_geometry() {
    for geometry in ["", "--stripe-size 1G", "--stripe-group 1", "--chunk-size 2G --stripe-size 1M"]
    {
        // The size is no multiple of a striping group.
        let disk = Disk::up(TRANSPORT, &format!("--size 7G {geometry}"));
        let mut driver = disk.connect();
        // Two MiB around each GiB, begun so that one command straddles the boundary.
        let starts = (1..7).map(|gib| (gib << 18) - 259).chain([0, (7 << 18) - 512]);
        for lba in starts.clone() {
            driver.write(lba, &pattern(lba, 512 * BLOCK));
        }
        for lba in starts {
            assert_same(&driver.read(lba, 512), &pattern(lba, 512 * BLOCK));
        }
    }
}

#[test]
fn addresses_past_32_bits_are_distinct() {
    let disk = Disk::up(TRANSPORT, "--size 3T --block-size 512");
    let mut driver = disk.connect();
    let places = [7, (1 << 32) - 1, (1 << 32) + 7, (6 << 30) - 2];
    for lba in places {
        driver.write(lba, &pattern(lba, 1024));
    }
    for lba in places {
        assert_same(&driver.read(lba, 2), &pattern(lba, 1024));
    }
}

#[test]
fn unwritten_blocks_read_as_zeros_beside_written_ones() {
    for flags in ["", "--no-protect"] {
        let (_disk, mut driver) = connected(flags);
        assert_same(&driver.read(BLOCKS - 64, 64), &vec![0; 64 * BLOCK]);
        let data = pattern(1, BLOCK);
        driver.write(1, &data);
        assert_same(&driver.read(0, 3), &[&[0; BLOCK], &data[..], &[0; BLOCK]].concat());
    }
}

#[test]
fn compare_notices_one_bit_anywhere() {
    let (_disk, mut driver) = connected("");
    let data = pattern(1, 40 * BLOCK);
    driver.write(50, &data);
    let compare = Command::blocks(nvm::COMPARE, 50, 40);
    driver.send(1, compare, &data).ok();
    for at in [0, 17 * BLOCK + 5, data.len() - 1] {
        let mut other = data.clone();
        other[at] ^= 1;
        assert_eq!(driver.send(1, compare, &other).status, Status::COMPARE_FAILURE, "byte {at}");
    }
    driver.send(1, Command::blocks(nvm::COMPARE, 99, 1), &[0; BLOCK]).ok();
    assert_same(&driver.read(50, 40), &data);
}

#[test]
fn verify_transfers_nothing() {
    let (_disk, mut driver) = connected("");
    driver.write(0, &pattern(1, 8 * BLOCK));
    let buffer = driver.memory().allocate(BLOCK);
    driver.io(Command::blocks(nvm::VERIFY, 0, 64).prp(buffer, 0)).ok();
    assert_same(&driver.memory().read(buffer, BLOCK), &[0; BLOCK]);
}

#[test]
fn write_zeroes_and_deallocate_clear_exactly_their_blocks() {
    for flags in ["--block-size 4096", "--block-size 512", "--no-protect"] {
        let (_disk, mut driver) = connected(flags);
        let size = driver.block_size();
        let mut model = pattern(1, 5000 * size);
        driver.write(0, &model);

        // Neither command moves data, so neither is bound by the largest transfer.
        driver.io(Command::blocks(nvm::WRITE_ZEROES, 3, 2100)).ok();
        let ranges: Vec<_> =
            (0..255).map(|n| (2200 + 3 * n, n as u32 % 3)).chain([(3001, 1900)]).collect();
        driver.deallocate(&ranges).ok();
        for (lba, blocks) in ranges.into_iter().chain([(3, 2100)]) {
            model[lba as usize * size..][..blocks as usize * size].fill(0);
        }
        let hints_only = 0b11;
        driver.manage(hints_only, &[(0, 5000)]).ok();
        assert_same(&driver.read(0, 5000), &model);
    }
}

#[test]
fn storage_is_thin_and_deallocation_returns_space() {
    let (disk, mut driver) = connected("");
    let empty = disk.stored().allocated_bytes();
    assert!(empty < BYTES / 4, "{empty}");
    driver.write_durably(0, &pattern(1, 32 << 20));
    let full = disk.stored().allocated_bytes();
    // The first blocks go to space that was set aside with the chunks.
    assert!(full > 32 << 20, "{full}");

    driver.deallocate(&[(0, BLOCKS as u32)]).ok();
    eventually("the space to return", || {
        driver.io(Command::flush()).ok();
        disk.stored().allocated_bytes() < full - (28 << 20)
    });
}

#[test]
fn flushed_fua_and_uncached_writes_survive_a_kill() {
    let (mut disk, _) = connected("");
    let ways: [fn(&mut Driver, &[u8]); 3] = [
        |driver, data| driver.write_durably(50, data),
        |driver, data| {
            driver.send(1, Command::blocks(nvm::WRITE, 50, 40).flags(nvm::FUA), data).ok();
        },
        |driver, data| {
            driver.admin(Command::set_feature(feature::VOLATILE_WRITE_CACHE, 0)).ok();
            driver.write(50, data);
        },
    ];
    for (seed, write) in (0..).zip(ways) {
        let data = pattern(seed, 40 * BLOCK);
        let mut driver = disk.connect();
        write(&mut driver, &data);
        disk.kill();
        disk.start("");
        let read = Command::blocks(nvm::READ, 50, 40).flags(nvm::FUA);
        assert_same(&disk.connect().receive(1, read, data.len()).unwrap(), &data);
    }
}
