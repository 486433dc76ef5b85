//! Other makers' namespaces whose metadata is not the 16 bytes of ours.

use std::collections::HashMap;

use vhost_nvme_tests::driver::spec::nvm;
use vhost_nvme_tests::driver::{Command, MAX_TRANSFER};
use vhost_nvme_tests::harness::{Disk, Fate, Pdu, Proxy, Target, Transport};
use vhost_nvme_tests::{assert_same, pattern};

use super::foreign::{disguise, path_to};
use super::{assert_refused, target, through};

/// CRC-16 T10-DIF, a bit at a time.
fn guard(bytes: &[u8]) -> [u8; 2] {
    let mut crc = 0u16;
    for &byte in bytes {
        crc ^= u16::from(byte) << 8;
        for _ in 0..8 {
            crc = crc << 1 ^ if crc & 0x8000 != 0 { 0x8bb7 } else { 0 };
        }
    }
    crc.to_be_bytes()
}

fn set_u32(pdu: &mut Pdu, offset: usize, value: usize) {
    pdu.bytes[offset..][..4].copy_from_slice(&(value as u32).to_le_bytes());
}

/// Replaces the data of a PDU that has some.
fn set_data(pdu: &mut Pdu, data: &[u8]) {
    pdu.bytes.truncate(pdu.bytes[3].into());
    pdu.bytes.extend(data);
    set_u32(pdu, 4, pdu.bytes.len()); // PLEN
}

/// Gives a namespace without metadata some, which this keeps in memory. Like a disk, it checks the
/// guard at the end of the metadata when it is asked to.
struct MetadataKeeper {
    block_size: usize,
    size: usize,
    by_lba: HashMap<usize, Vec<u8>>,
    /// The first LBA of each read in flight, by its connection and command identifier.
    reads: HashMap<(usize, [u8; 2]), usize>,
}

impl MetadataKeeper {
    fn meddle(&mut self, pdu: &mut Pdu) -> Fate {
        if pdu.is_io(nvm::WRITE) || pdu.is_io(nvm::READ) {
            self.command(pdu);
        } else if pdu.kind() == Pdu::C2H_DATA {
            match self.reads.remove(&(pdu.connection, [pdu.bytes[8], pdu.bytes[9]])) {
                Some(lba) => self.add_metadata(pdu, lba),
                None => self.describe_format(pdu.data()),
            }
        }
        disguise(pdu, |_| ())
    }

    /// Edits Identify Namespace, which starts with the count of blocks.
    fn describe_format(&self, data: &mut [u8]) {
        if data.starts_with(&((4u64 << 30) / self.block_size as u64).to_le_bytes()) {
            data[26] |= 0x10; // FLBAS: extended blocks
            data[29] = 1; // DPS: type 1, at the end
            let format = 128 + 4 * usize::from(data[26] & 0xf);
            data[format..][..2].copy_from_slice(&(self.size as u16).to_le_bytes());
        }
    }

    fn command(&mut self, pdu: &mut Pdu) {
        const PRINFO: u8 = 0x3c;
        const CHECK_GUARD: u8 = 0x10;
        let lba = usize::from_le_bytes(pdu.bytes[48..56].try_into().unwrap());
        let blocks = usize::from(u16::from_le_bytes([pdu.bytes[56], pdu.bytes[57]])) + 1;
        let checks_guard = pdu.bytes[59] & CHECK_GUARD != 0;
        pdu.bytes[59] &= !PRINFO;
        set_u32(pdu, 40, blocks * self.block_size); // the SGL's length
        if pdu.is_io(nvm::READ) {
            self.reads.insert((pdu.connection, [pdu.bytes[10], pdu.bytes[11]]), lba);
            return;
        }
        let mut data = Vec::new();
        for (lba, block) in (lba..).zip(pdu.data().chunks(self.block_size + self.size)) {
            let (covered, pi) = block.split_at(block.len() - 8);
            assert!(!checks_guard || pi[..2] == guard(covered), "the guard of block {lba}");
            data.extend(&block[..self.block_size]);
            self.by_lba.insert(lba, block[self.block_size..].to_vec());
            if block[self.block_size..].iter().all(|&byte| byte == 0xff) {
                self.by_lba.remove(&lba);
            }
        }
        // Zeroing the chunk would fill the test's disk, and the blocks are zeros already.
        if data.iter().all(|&byte| byte == 0) {
            data.truncate(self.block_size);
            pdu.bytes[56..58].fill(0);
            set_u32(pdu, 40, self.block_size);
        }
        set_data(pdu, &data);
    }

    fn add_metadata(&self, pdu: &mut Pdu, lba: usize) {
        let (mut data, unwritten) = (Vec::new(), vec![0xff; self.size]);
        for (lba, block) in (lba..).zip(pdu.data().chunks(self.block_size)) {
            data.extend(block);
            data.extend(self.by_lba.get(&lba).unwrap_or(&unwritten));
        }
        set_u32(pdu, 16, data.len()); // DATAL
        set_data(pdu, &data);
    }
}

fn with_metadata(block_size: usize, size: usize) -> (Target, Proxy) {
    let target = target(&format!("--metadata 0 --block-size {block_size}"));
    let proxy = path_to(&target);
    let mut keeper =
        MetadataKeeper { block_size, size, by_lba: HashMap::new(), reads: HashMap::new() };
    proxy.meddle(move |pdu| keeper.meddle(pdu));
    (target, proxy)
}

fn holds_a_volume(block_size: usize, size: usize, flags: &str) {
    let (target, proxy) = with_metadata(block_size, size);
    let flags = format!("--size 64M {flags} {}", through(&target, &[&proxy]));
    let disk = Disk::up(Transport::Tcp, &flags);
    let (mut driver, data) = (disk.connect(), pattern(1, MAX_TRANSFER));
    let blocks = MAX_TRANSFER / block_size;
    driver.send(1, Command::blocks(nvm::WRITE, 0, blocks), &data).ok();
    assert_same(&driver.read(0, blocks), &data);
    assert_same(&driver.read(blocks as u64, 1), &vec![0; block_size]);
    let catalog = std::fs::read(disk.dir().join("catalog.sqlite")).unwrap();
    let is_of_format_2 = String::from_utf8_lossy(&catalog).contains(r#""format":2"#);
    assert!(is_of_format_2, "an earlier release would call this catalog damaged");
}

#[test]
fn a_protected_volume_fits_in_metadata_of_more_than_16_bytes() {
    holds_a_volume(4096, 64, "");
}

#[test]
fn the_longest_write_fits_with_the_smallest_blocks_and_the_most_metadata() {
    holds_a_volume(512, 128, "");
}

#[test]
fn eight_bytes_hold_only_a_volume_without_pi_and_too_many_are_refused() {
    let (target, proxy) = with_metadata(4096, 8);
    assert_refused(&through(&target, &[&proxy]), &["--no-protect", "at least 16 bytes"]);
    holds_a_volume(4096, 8, "--no-protect");
    let (target, proxy) = with_metadata(4096, 256);
    assert_refused(&through(&target, &[&proxy]), &["256 bytes of metadata", "up to 128"]);
}
