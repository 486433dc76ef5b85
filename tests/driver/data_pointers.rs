//! PRPs and SGLs, well formed and not.

use vhost_nvme_tests::driver::spec::{PAGE, Status, cns, nvm, sgl};
use vhost_nvme_tests::driver::{Command, Driver, Memory};
use vhost_nvme_tests::{assert_same, pattern};

use crate::{BLOCK, connected};

const PAGE64: u64 = PAGE as u64;

/// Writes from `pieces`, then reads back into them, with the data pointer that `point` sets.
#[track_caller]
fn round_trip(driver: &mut Driver, pieces: &[(u64, usize)], point: impl Fn(Command) -> Command) {
    let length: usize = pieces.iter().map(|piece| piece.1).sum();
    let blocks = length / driver.block_size();
    let data = pattern(pieces[0].0 ^ length as u64, length);
    let mut rest = &data[..];
    for &(address, length) in pieces {
        driver.memory().write(address, rest.split_off(..length).unwrap());
    }
    driver.io(point(Command::blocks(nvm::WRITE, 9, blocks))).ok();
    assert_same(&driver.read(9, blocks), &data);

    pieces.iter().for_each(|&(address, length)| driver.memory().write(address, &vec![0; length]));
    driver.io(point(Command::blocks(nvm::READ, 9, blocks))).ok();
    let read = pieces.iter().flat_map(|&(address, length)| driver.memory().read(address, length));
    assert_same(&read.collect::<Vec<_>>(), &data);
}

fn entries(addresses: &[u64]) -> Vec<u8> {
    addresses.iter().flat_map(|address| address.to_le_bytes()).collect()
}

fn data_descriptors(pieces: &[(u64, usize)]) -> Vec<u8> {
    pieces.iter().flat_map(|&(at, length)| Command::sgl_descriptor(sgl::DATA, at, length)).collect()
}

#[test]
fn prps_start_anywhere_in_a_page_and_scatter() {
    let (_disk, mut driver) = connected("--memory --block-size 512");
    let mut rng = fastrand::Rng::with_seed(1);
    for offset in [0usize, 4, 512, 3584, 4092] {
        for length in [512, 4096, 4608, 8192, 8704, 256 << 10] {
            let count = (offset + length).div_ceil(PAGE);
            let mut pages: Vec<_> = (0..count).map(|_| driver.memory().allocate(PAGE)).collect();
            rng.shuffle(&mut pages);
            pages[0] += offset as u64;
            let mut left = length;
            let piece = |&address: &u64| {
                let taken = left.min(PAGE - address as usize % PAGE);
                left -= taken;
                (address, taken)
            };
            let pieces: Vec<_> = pages.iter().map(piece).collect();
            let second = match pages[1..] {
                [] => 0,
                [second] => second,
                ref rest => driver.memory().place(&entries(rest)),
            };
            round_trip(&mut driver, &pieces, |command| command.prp(pages[0], second));
        }
    }
}

#[test]
fn a_prp_list_chains_only_when_it_does_not_fit_its_page() {
    let (_disk, mut driver) = connected("--memory");
    let pages: Vec<_> = (0..8).map(|_| driver.memory().allocate(2 * PAGE)).collect();
    let pieces: Vec<_> = pages.iter().map(|page| (*page, PAGE)).collect();
    // The list starts this many entries before the end of its page. Seven fit exactly.
    for room in [1, 3, 6, 7] {
        let list = driver.memory().allocate(2 * PAGE) + PAGE64 - 8 * room as u64;
        let mut first = pages[1..].to_vec();
        if room < first.len() {
            let rest = first.split_off(room - 1);
            first.push(driver.memory().place(&entries(&rest)));
        }
        driver.memory().write(list, &entries(&first));
        round_trip(&mut driver, &pieces, |command| command.prp(pages[0], list));
    }
}

#[test]
fn a_page_may_repeat_within_a_command() {
    let (_disk, mut driver) = connected("--memory");
    let data = pattern(1, PAGE);
    let page = driver.memory().place(&data);
    for opcode in [nvm::WRITE, nvm::READ] {
        let list = driver.memory().place(&entries(&[page; 31]));
        driver.io(Command::blocks(opcode, 0, 32).prp(page, list)).ok();
    }
    assert_same(&driver.memory().read(page, PAGE), &data);
    assert_same(&driver.read(0, 32), &data.repeat(32));
}

#[test]
fn admin_data_may_straddle_two_pages() {
    let (_disk, mut driver) = connected("--memory");
    let [second, first] = [(); 2].map(|()| driver.memory().allocate(PAGE));
    driver.admin(Command::identify(cns::CONTROLLER, 0).prp(first + PAGE64 - 40, second)).ok();
    let memory = driver.memory();
    let pieces = [memory.read(first + PAGE64 - 40, 40), memory.read(second, PAGE - 40)];
    assert_same(&pieces.concat(), &driver.identify(cns::CONTROLLER, 0));
}

#[test]
fn sgls_have_one_block_one_segment_or_a_chain() {
    let (_disk, mut driver) = connected("--memory");
    let whole = (driver.memory().allocate(65 * BLOCK) + 12, 64 * BLOCK);
    round_trip(&mut driver, &[whole], |command| command.sgl(sgl::DATA, whole.0, whole.1));

    let lengths = [4, 4092, 100, 0, 8092, 20_000, 480];
    let pieces = lengths.map(|length| (driver.memory().allocate(length + PAGE) + 36, length));
    let all = data_descriptors(&pieces);
    let segment = driver.memory().place(&all);
    round_trip(&mut driver, &pieces, |command| command.sgl(sgl::LAST_SEGMENT, segment, all.len()));

    let memory = driver.memory();
    let link = |pieces, kind, next: &[u8]| {
        let pointer = Command::sgl_descriptor(kind, memory.place(next), next.len());
        [data_descriptors(pieces), pointer.to_vec()].concat()
    };
    let middle = link(&pieces[2..4], sgl::LAST_SEGMENT, &data_descriptors(&pieces[4..]));
    let first = link(&pieces[..2], sgl::SEGMENT, &middle);
    let segment = memory.place(&first);
    round_trip(&mut driver, &pieces, |command| command.sgl(sgl::SEGMENT, segment, first.len()));

    let pieces: Vec<_> = (0..256).map(|n| (whole.0 + 1024 * (255 - n), 512)).collect();
    let segment = driver.memory().place(&data_descriptors(&pieces));
    round_trip(&mut driver, &pieces, |command| command.sgl(sgl::LAST_SEGMENT, segment, PAGE));
}

#[test]
fn bad_pointers_fail_and_change_no_block() {
    let (_disk, mut driver) = connected("--memory");
    let data = pattern(1, 4 * BLOCK);
    driver.write(0, &data);
    let memory = driver.memory();
    let (good, end, top) = (memory.allocate(4 * PAGE), memory.end(), u64::MAX - PAGE64 + 1);
    let list = |last| memory.place(&entries(&[good, good, last]));
    let segment = |descriptors: &[(u8, u64, usize)]| {
        let encode = |&(kind, at, length)| Command::sgl_descriptor(kind, at, length);
        memory.place(&descriptors.iter().flat_map(encode).collect::<Vec<_>>())
    };
    let short = segment(&[(sgl::DATA, good, PAGE)]);
    let chained = segment(&[(sgl::DATA, good, PAGE), (sgl::SEGMENT, short, 16)]);

    let compare = Command::blocks(nvm::COMPARE, 0, 1).prp(end, 0);
    let mut cases = vec![(compare, Status::DATA_TRANSFER_ERROR)];
    for opcode in [nvm::WRITE, nvm::READ] {
        let [one, two, four] = [1, 2, 4].map(|blocks| Command::blocks(opcode, 0, blocks));
        let wild = [
            one.prp(0, 0),
            one.prp(end, 0),
            one.prp(top, 0),
            one.prp(end - 4, end),
            two.prp(good, end),
            four.prp(good, end),
            four.prp(good, list(end)),
            four.prp(good, list(top)),
            two.sgl(sgl::DATA, end - PAGE64, 2 * PAGE),
            one.sgl(sgl::LAST_SEGMENT, end, 16),
        ];
        cases.extend(wild.map(|command| (command, Status::DATA_TRANSFER_ERROR)));
        cases.extend([
            (one.prp(good + 2, good), Status::INVALID_PRP_OFFSET),
            (two.prp(good, good + 512), Status::INVALID_PRP_OFFSET),
            (four.prp(good, list(good + 8)), Status::INVALID_PRP_OFFSET),
            (one.prp(good, 0).or(0, 3 << 14), Status::INVALID_FIELD),
            (two.sgl(sgl::DATA, good, PAGE), Status::DATA_SGL_LENGTH_INVALID),
            (two.sgl(sgl::LAST_SEGMENT, short, 16), Status::DATA_SGL_LENGTH_INVALID),
            (one.sgl(sgl::KEYED_DATA, good, PAGE), Status::SGL_TYPE_INVALID),
            (one.sgl(0x90, good, PAGE), Status::SGL_TYPE_INVALID),
            (one.sgl(sgl::LAST_SEGMENT, short, 0), Status::INVALID_SGL_SEGMENT),
            (one.sgl(sgl::LAST_SEGMENT, short, 24), Status::INVALID_SGL_SEGMENT),
            (two.sgl(sgl::LAST_SEGMENT, chained, 32), Status::INVALID_SGL_SEGMENT),
        ]);
    }
    for (command, status) in cases {
        assert_eq!(driver.io(command).status, status, "{command:x?}");
    }
    let identify = Command::identify(cns::CONTROLLER, 0);
    assert_eq!(driver.admin(identify.prp(end, 0)).status, Status::DATA_TRANSFER_ERROR);
    assert_eq!(driver.admin(identify.sgl(sgl::DATA, good, PAGE)).status, Status::INVALID_FIELD);
    assert_same(&driver.read(0, 4), &data);
}

#[test]
fn endless_lists_are_cut_short() {
    let (_disk, mut driver) = connected("--memory");
    let read = Command::blocks(nvm::READ, 0, 4);
    let [buffer, page] = [(); 2].map(|()| driver.memory().allocate(PAGE));
    let last_entry = page + PAGE64 - 8;
    driver.memory().write(last_entry, &last_entry.to_le_bytes());
    assert_eq!(driver.io(read.prp(buffer, last_entry)).status, Status::INVALID_PRP_OFFSET);

    driver.memory().write(page, &Command::sgl_descriptor(sgl::SEGMENT, page, 16));
    let empty = driver.memory().allocate(64 << 20);
    for command in [read.sgl(sgl::SEGMENT, page, 16), read.sgl(sgl::LAST_SEGMENT, empty, 64 << 20)]
    {
        let status = driver.io(command).status;
        let allowed = [
            Status::INVALID_SGL_COUNT,
            Status::INVALID_SGL_SEGMENT,
            Status::DATA_SGL_LENGTH_INVALID,
        ];
        assert!(allowed.contains(&status), "{status:?}");
    }
}

#[test]
fn memory_is_usable_from_its_map_to_its_unmap() {
    let (_disk, mut driver) = connected("--memory");
    let added = Memory::new(driver.memory().end(), 1 << 20);
    let data = pattern(1, 2 * BLOCK);
    driver.write(0, &data);
    // One descriptor spans the old memory and the new.
    let start = added.base() - PAGE64;
    let read = Command::blocks(nvm::READ, 0, 2).sgl(sgl::DATA, start, data.len());
    assert_eq!(driver.io(read).status, Status::DATA_TRANSFER_ERROR);
    driver.device.add_memory(&added);
    driver.io(read).ok();
    assert_same(
        &[driver.memory().read(start, PAGE), added.read(added.base(), PAGE)].concat(),
        &data,
    );
    driver.device.remove_memory(&added);
    assert_eq!(driver.io(read).status, Status::DATA_TRANSFER_ERROR);
}
