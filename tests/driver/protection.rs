//! Metadata and end-to-end protection, as the guest sees them (NVMe 1.4 sections 8.2 and 8.3).

use vhost_nvme_tests::driver::spec::nvm::{CHECK_APP_TAG, CHECK_GUARD, CHECK_REF_TAG, PRACT};
use vhost_nvme_tests::driver::spec::{Status, nvm};
use vhost_nvme_tests::driver::{Command, Driver};
use vhost_nvme_tests::harness::Disk;
use vhost_nvme_tests::{assert_same, pattern};

use crate::connected;
use crate::format::{EXTENDED, WITH_METADATA, format, pi_type};

/// The blocks that every test uses. They cross a stripe at both block sizes.
const LBA: u64 = 500;
const COUNT: usize = 20;
const APP_TAG: u16 = 0x1234;

/// CRC-16 T10-DIF, from its polynomial.
fn guard(data: &[u8]) -> u16 {
    data.iter().fold(0, |crc, byte| {
        (0..8).fold(crc ^ (u16::from(*byte) << 8), |crc, _| (crc << 1) ^ ((crc >> 15) * 0x8bb7))
    })
}

#[derive(Clone, PartialEq)]
struct Blocks {
    data: Vec<u8>,
    metadata: Vec<u8>,
}

/// A namespace in one format with metadata.
struct Formatted {
    driver: Driver,
    _disk: Disk,
    kind: u32,
    extended: bool,
}

/// Runs `test` for each of `kinds` of protection, with both block sizes and metadata layouts.
fn for_each_format(kinds: &[u32], test: impl Fn(&mut Formatted)) {
    for size in [512, 4096] {
        let (_disk, driver) = connected(&format!("--block-size {size}"));
        let mut namespace = Formatted { driver, _disk, kind: 0, extended: false };
        for (&kind, layout) in kinds.iter().flat_map(|kind| [(kind, 0), (kind, EXTENDED)]) {
            println!("type {kind}, {size}-byte blocks, extended: {}", layout != 0);
            namespace.driver.admin(format(WITH_METADATA | pi_type(kind) | layout)).ok();
            (namespace.kind, namespace.extended) = (kind, layout != 0);
            test(&mut namespace);
        }
    }
}

impl Formatted {
    /// Type 1 ties the reference tag to the address; the others leave it to the host.
    fn first_ref_tag(&self) -> u32 {
        if self.kind == 1 { LBA as u32 } else { 0xffff_fff8 }
    }

    /// Every check that this type has.
    fn checks(&self) -> u32 {
        CHECK_GUARD | CHECK_APP_TAG | if self.kind == 3 { 0 } else { CHECK_REF_TAG }
    }

    fn protected(&self, seed: u64) -> Blocks {
        let data = pattern(seed, COUNT * self.driver.block_size());
        let pi = |(index, block): (u32, &[u8])| {
            let tag = self.first_ref_tag().wrapping_add(if self.kind == 3 { 0 } else { index });
            [&guard(block).to_be_bytes()[..], &APP_TAG.to_be_bytes(), &tag.to_be_bytes()].concat()
        };
        let metadata = (0..).zip(data.chunks(self.driver.block_size())).flat_map(pi).collect();
        Blocks { data, metadata }
    }

    fn command(&self, opcode: u8, flags: u32) -> Command {
        self.tagged(opcode, flags, self.first_ref_tag(), APP_TAG, 0xffff)
    }

    fn tagged(&self, opcode: u8, flags: u32, ref_tag: u32, app_tag: u16, mask: u16) -> Command {
        let tags = u32::from(mask) << 16 | u32::from(app_tag);
        Command::blocks(opcode, LBA, COUNT).flags(flags).or(14, ref_tag).or(15, tags)
    }

    fn send(&mut self, command: Command, blocks: &Blocks) -> Status {
        if self.extended {
            let pairs = blocks.data.chunks(self.driver.block_size()).zip(blocks.metadata.chunks(8));
            let joined: Vec<_> = pairs.flat_map(|(data, meta)| [data, meta].concat()).collect();
            self.driver.send(1, command, &joined).status
        } else {
            let metadata = self.driver.memory().place(&blocks.metadata);
            self.driver.send(1, command.metadata(metadata), &blocks.data).status
        }
    }

    fn receive(&mut self, command: Command) -> Result<Blocks, Status> {
        let size = self.driver.block_size();
        if self.extended {
            let joined = self.driver.receive(1, command, COUNT * (size + 8))?;
            let (data, metadata): (Vec<_>, Vec<_>) =
                joined.chunks(size + 8).map(|block| block.split_at(size)).unzip();
            Ok(Blocks { data: data.concat(), metadata: metadata.concat() })
        } else {
            let metadata = self.driver.memory().allocate(8 * COUNT);
            let data = self.driver.receive(1, command.metadata(metadata), COUNT * size)?;
            Ok(Blocks { data, metadata: self.driver.memory().read(metadata, 8 * COUNT) })
        }
    }

    #[track_caller]
    fn write(&mut self, flags: u32, blocks: &Blocks) {
        assert_eq!(self.send(self.command(nvm::WRITE, flags), blocks), Status::SUCCESS);
    }

    #[track_caller]
    fn assert_holds(&mut self, flags: u32, blocks: &Blocks) {
        let read = self.receive(self.command(nvm::READ, flags)).unwrap();
        assert_same(&read.data, &blocks.data);
        assert_same(&read.metadata, &blocks.metadata);
    }

    /// For each check of this type: its flag, its status, and `blocks` spoilt so as to fail it.
    fn faults(&self, blocks: &Blocks) -> Vec<(u32, Status, Blocks)> {
        let checks = [
            (CHECK_GUARD, Status::GUARD_CHECK_ERROR, 1),
            (CHECK_APP_TAG, Status::APP_TAG_CHECK_ERROR, 3),
            (CHECK_REF_TAG, Status::REF_TAG_CHECK_ERROR, 7),
        ];
        let spoil = |(check, status, byte): (u32, Status, usize)| {
            let mut spoilt = blocks.clone();
            spoilt.metadata[8 * (COUNT - 2) + byte] ^= 1;
            (check, status, spoilt)
        };
        checks.into_iter().filter(|(check, ..)| self.checks() & check != 0).map(spoil).collect()
    }
}

#[test]
fn the_guests_pi_is_stored_and_returned() {
    for_each_format(&[1, 2, 3], |namespace| {
        let (blocks, checks) = (namespace.protected(1), namespace.checks());
        namespace.write(checks, &blocks);
        namespace.assert_holds(checks, &blocks);
        namespace.driver.io(namespace.command(nvm::VERIFY, checks)).ok();
        let compare = namespace.command(nvm::COMPARE, checks);
        assert_eq!(namespace.send(compare, &blocks), Status::SUCCESS);
        assert_eq!(namespace.send(compare, &namespace.protected(2)), Status::COMPARE_FAILURE);
    });
}

#[test]
fn pract_inserts_pi_on_a_write_and_strips_it_on_a_read() {
    for_each_format(&[1, 2, 3], |namespace| {
        let (blocks, checks) = (namespace.protected(1), namespace.checks());
        namespace.driver.send(1, namespace.command(nvm::WRITE, PRACT), &blocks.data).ok();
        namespace.assert_holds(checks, &blocks);
        let read = namespace.command(nvm::READ, PRACT | checks);
        assert_same(&namespace.driver.receive(1, read, blocks.data.len()).unwrap(), &blocks.data);
    });
}

#[test]
fn a_write_with_bad_pi_fails_the_check_that_was_asked_for() {
    for_each_format(&[1, 2, 3], |namespace| {
        let (good, checks) = (namespace.protected(1), namespace.checks());
        namespace.write(checks, &good);
        for (check, status, spoilt) in namespace.faults(&namespace.protected(2)) {
            assert_eq!(namespace.send(namespace.command(nvm::WRITE, check), &spoilt), status);
        }
        namespace.assert_holds(checks, &good);
    });
}

#[test]
fn bad_pi_written_unchecked_fails_only_the_read_that_checks_it() {
    for_each_format(&[1, 2, 3], |namespace| {
        for (check, status, spoilt) in namespace.faults(&namespace.protected(1)) {
            let others = namespace.checks() & !check;
            namespace.write(others, &spoilt);
            namespace.assert_holds(others, &spoilt);
            assert_eq!(namespace.receive(namespace.command(nvm::READ, check)).err(), Some(status));
            assert_eq!(namespace.driver.io(namespace.command(nvm::VERIFY, check)).status, status);
        }
    });
}

#[test]
fn the_expected_tags_come_from_the_command() {
    for_each_format(&[1, 2], |namespace| {
        let (checks, tag) = (namespace.checks(), namespace.first_ref_tag());
        namespace.write(checks, &namespace.protected(1));
        let wrong_tag = match namespace.kind {
            1 => Status::INVALID_PROTECTION_INFO,
            _ => Status::REF_TAG_CHECK_ERROR,
        };
        for (ref_tag, app_tag, mask, status) in [
            (tag, 0x12ff, 0xff00, None),
            (tag, 0x12ff, 0xff01, Some(Status::APP_TAG_CHECK_ERROR)),
            (tag + 1, APP_TAG, 0xffff, Some(wrong_tag)),
        ] {
            let read = namespace.tagged(nvm::READ, checks, ref_tag, app_tag, mask);
            assert_eq!(namespace.receive(read).err(), status);
        }
    });
}

#[test]
fn tags_of_all_ones_turn_the_checks_off() {
    for_each_format(&[1, 2, 3], |namespace| {
        let (mut blocks, checks) = (namespace.protected(1), namespace.checks());
        blocks.metadata[..8].copy_from_slice(&[0, 0, 0xff, 0xff, 0, 0, 0, 0]);
        if namespace.kind == 3 {
            let status = namespace.send(namespace.command(nvm::WRITE, CHECK_GUARD), &blocks);
            assert_eq!(status, Status::GUARD_CHECK_ERROR, "type 3 needs both tags");
            blocks.metadata[4..8].fill(0xff);
        }
        namespace.write(checks, &blocks);
        namespace.assert_holds(checks, &blocks);
    });
}

#[test]
fn unwritten_and_deallocated_blocks_have_pi_of_all_ones() {
    for_each_format(&[1, 2, 3], |namespace| {
        let (written, checks) = (namespace.protected(1), namespace.checks());
        let unwritten =
            Blocks { data: vec![0; written.data.len()], metadata: vec![0xff; 8 * COUNT] };
        namespace.assert_holds(checks, &unwritten);
        namespace.write(checks, &written);
        namespace.driver.deallocate(&[(LBA, COUNT as u32)]).ok();
        namespace.assert_holds(checks, &unwritten);

        namespace.write(checks, &written);
        namespace.driver.io(namespace.command(nvm::WRITE_ZEROES, PRACT)).ok();
        let read = namespace.receive(namespace.command(nvm::READ, checks)).unwrap();
        assert_same(&read.data, &unwritten.data);
    });
}

#[test]
fn metadata_without_pi_is_any_eight_bytes() {
    for_each_format(&[0], |namespace| {
        let blocks = Blocks { metadata: pattern(2, 8 * COUNT), ..namespace.protected(1) };
        namespace.write(0, &blocks);
        namespace.assert_holds(0, &blocks);
        let other = Blocks { metadata: pattern(3, 8 * COUNT), ..blocks };
        let compare = namespace.command(nvm::COMPARE, 0);
        assert_eq!(namespace.send(compare, &other), Status::COMPARE_FAILURE);
    });
}

#[test]
fn a_wild_metadata_pointer_is_a_transfer_error() {
    let (_disk, mut driver) = connected("--memory");
    driver.admin(format(pi_type(1))).ok();
    for opcode in [nvm::READ, nvm::WRITE] {
        let command = Command::blocks(opcode, 0, 2).metadata(driver.memory().end() - 8);
        assert_eq!(driver.send(1, command, &[0; 8192]).status, Status::DATA_TRANSFER_ERROR);
    }
}
