//! Other makers' targets, played by ours behind a proxy that hides its extension. The guest tests
//! use Linux's.

use vhost_nvme_tests::driver::Command;
use vhost_nvme_tests::driver::spec::{Status, nvm};
use vhost_nvme_tests::harness::{Disk, Fate, Keys, Pdu, Proxy, Target, Transport};
use vhost_nvme_tests::{assert_same, pattern};

use super::{assert_refused, exercise, target, through};
use crate::{BLOCK, disk};

/// Hides the extension, and lets `edit` change the rest of Identify Controller.
pub(super) fn disguise(pdu: &mut Pdu, edit: impl FnOnce(&mut [u8])) -> Fate {
    let data = pdu.data();
    if data.len() == 4096 && data[3072..].starts_with(b"vhost-nvme ext") {
        data[3072..].fill(0);
        edit(data);
    }
    Fate::Pass
}

/// The data of Identify Namespace, which starts with the count of blocks.
pub(super) fn namespace(pdu: &mut Pdu) -> Option<&mut [u8]> {
    let data = pdu.data();
    (data.len() == 4096 && data.starts_with(&(4u64 << 18).to_le_bytes())).then_some(data)
}

/// Plays a namespace with this DLFEAT, which refuses a Write Zeroes that has DEAC.
pub(super) fn without_deac(pdu: &mut Pdu, dlfeat: u8) -> Fate {
    const DEAC: u8 = 2;
    if let Some(namespace) = namespace(pdu) {
        namespace[33] = dlfeat;
    }
    if pdu.is_io(nvm::WRITE_ZEROES) {
        if pdu.bytes[59] & DEAC != 0 {
            pdu.bytes[12] = 9; // NSID
        }
        // That spares the test's disk a whole chunk of zeros.
        pdu.bytes[59] |= DEAC;
    }
    disguise(pdu, |_| ())
}

/// Do Not Retry, beside a status.
pub const DNR: u16 = 1 << 14;

/// Has the next `times` commands with `opcode` do nothing, and end with the status field `field`.
pub fn refuse(proxy: &Proxy, opcode: u8, field: u16, mut times: usize) {
    proxy.meddle(move |pdu| {
        if pdu.is_io(opcode) && times > 0 {
            times -= 1;
            pdu.bytes[12] = 9; // NSID
        }
        if pdu.kind() == Pdu::CAPSULE_RESP
            && pdu.bytes[22] >> 1 == Status::INVALID_NAMESPACE.0 as u8
        {
            pdu.bytes[22..24].copy_from_slice(&(field << 1).to_le_bytes());
        }
        Fate::Pass
    });
}

pub fn path_to(target: &Target) -> Proxy {
    let proxy = Proxy::start(target.address());
    proxy.meddle(|pdu| disguise(pdu, |_| ()));
    proxy
}

/// A target without metadata that holds `data` at each of `lbas`.
fn holding(data: &[u8], lbas: &[u64]) -> Target {
    let target = target("--metadata 0");
    let proxy = Proxy::start(target.address());
    // Keep Alive takes the place of Allocate and Grant, so the blocks have no owner.
    proxy.meddle(|pdu| {
        if pdu.kind() == Pdu::CAPSULE_CMD && matches!(pdu.bytes[8], 0xc4 | 0xd0) {
            pdu.bytes[8] = 0x18;
        }
        Fate::Pass
    });
    let flags = format!("--size 4G --no-encrypt --no-protect {}", through(&target, &[&proxy]));
    let writer = Disk::up(Transport::Tcp, &flags);
    let mut driver = writer.connect();
    lbas.iter().for_each(|&lba| driver.write_durably(lba, data));
    target
}

#[test]
fn old_data_is_destroyed_only_on_request_and_then_reads_as_zeros() {
    let (gib, mut table) = (1 << 18, vec![0; BLOCK]);
    table[510..512].copy_from_slice(&[0x55, 0xaa]);
    let target = holding(&table, &[0, 5000, gib + 5000]);
    assert_refused(&format!("--no-protect {}", target.flag()), &["partition table", "--overwrite"]);
    let proxy = path_to(&target);
    let flag = through(&target, &[&proxy]);
    assert_refused(&format!("--no-protect {flag}"), &["partition table", "--overwrite"]);
    assert_refused(&format!("--overwrite {flag}"), &["--no-protect"]);
    assert_refused(&format!("--overwrite --no-protect --chunk-size 8G {flag}"), &["full"]);
    assert_refused(&format!("--no-protect {flag}"), &["partition table"]);

    let mut disk = disk(&format!("--no-protect --overwrite {flag}"));
    assert_refused(&format!("--no-protect {flag}"), &["another directory"]);
    disk.stop();
    disk.spawn("volume resize disk 2G").success();
    disk.start("");
    let mut driver = disk.connect();
    for lba in [0, 5000, gib + 5000] {
        assert_same(&driver.read(lba, 1), &[0; BLOCK]);
    }
}

#[test]
fn unknown_data_at_either_end_is_guarded_too() {
    for lba in [200, (4 << 18) - 1] {
        let target = holding(&[1; BLOCK], &[lba]);
        let proxy = path_to(&target);
        assert_refused(&format!("--no-protect {}", through(&target, &[&proxy])), &["holds data"]);
    }
}

#[test]
fn a_target_that_cannot_be_looked_at_is_not_taken_for_empty() {
    let target = target("");
    let proxy = Proxy::start(target.address());
    proxy.meddle(|pdu| {
        pdu.bytes[2] ^= u8::from(pdu.is_io(nvm::READ)); // HLEN
        Fate::Pass
    });
    assert_refused(&through(&target, &[&proxy]), &["termination request"]);
}

#[test]
fn volumes_get_chunks_of_their_own_until_there_are_none() {
    let target = target("--metadata 0");
    let proxy = path_to(&target);
    let mut disk = disk(&format!("--no-protect {}", through(&target, &[&proxy])));
    disk.connect().write_durably(0, &pattern(1, BLOCK));
    disk.stop();
    disk.spawn("volume create second --size 1G --chunk-size 2G --no-protect").success();
    disk.spawn("volume create between --size 1G --no-protect").success();
    let message = disk.spawn("volume create fourth --size 1G --no-protect").refusal();
    assert!(message.contains("full"), "{message}");
    disk.start("");
    assert_same(&disk.connect().read(0, 1), &pattern(1, BLOCK));
}

#[test]
fn a_namespace_whose_blocks_have_changed_size_is_not_used() {
    const CAUSE: &str = "blocks of 512+0 bytes, but the volumes were made on 4096+0";
    let target = target("--metadata 0");
    let paths = [(); 2].map(|()| path_to(&target));
    let mut disk = disk(&format!("--no-protect {}", through(&target, &[&paths[0]])));
    disk.stop();
    for path in &paths {
        path.meddle(|pdu| {
            if let Some(data) = namespace(pdu) {
                data[130 + 4 * usize::from(data[26] & 0xf)] = 9; // LBADS
            }
            disguise(pdu, |_| ())
        });
    }
    for message in [
        disk.spawn("volume resize disk 2G").refusal(),
        disk.spawn_up(&through(&target, &[&paths[1]])).refusal(),
    ] {
        assert!(message.contains(CAUSE), "{message}");
    }
    disk.start("--io-timeout 1");
    assert_eq!(disk.connect().try_read(0, 1), Err(Status::UNRECOVERED_READ_ERROR));
    disk.daemon().wait_for_log(CAUSE);
}

#[test]
fn small_limits_and_missing_commands_are_honoured() {
    let target = target("--metadata 0");
    let proxy = path_to(&target);
    let mut disk = disk(&format!("--no-protect {}", through(&target, &[&proxy])));
    disk.stop();
    let seen = proxy.record(|pdu| {
        if pdu.kind() == Pdu::IC_RESP {
            pdu.bytes[10] = 31; // CPDA: 128 bytes
            pdu.bytes[12..16].copy_from_slice(&4096u32.to_le_bytes()); // MAXH2CDATA
        }
        disguise(pdu, |controller| {
            controller[77] = 2; // MDTS: 16 KiB
            controller[514..516].copy_from_slice(&[3, 0]); // MAXCMD
            controller[520..522].fill(0); // ONCS
            controller[1792..1796].copy_from_slice(&(4u32 + 256).to_le_bytes()); // IOCCSZ: 4 KiB
        })
    });
    disk.start("");
    exercise(&disk, 200);
    assert!(
        !disk.daemon().log().contains("waiting"),
        "a daemon stopped at once has written nothing"
    );
    disk.connect().deallocate(&[(0, 100)]).ok();
    assert_same(&disk.connect().read(0, 64), &[0; 64 * BLOCK]);

    let mut seen = seen.lock().unwrap();
    let io = seen.iter().find(|pdu| pdu.is_io(nvm::WRITE)).unwrap().connection;
    let mut outstanding = 0;
    for pdu in seen.iter_mut().filter(|pdu| pdu.connection == io) {
        assert!(!pdu.is_io(nvm::WRITE_ZEROES) && !pdu.is_io(nvm::DATASET_MANAGEMENT));
        if pdu.is_io(nvm::READ) || pdu.is_io(nvm::WRITE) {
            assert!(pdu.bytes[56..58] <= [3, 0][..], "over four blocks");
        }
        if pdu.is_io(nvm::WRITE) && pdu.data().iter().any(|&byte| byte != 0) {
            assert_eq!(pdu.bytes[59] & 0x40, 0x40, "FUA, since a lost cache would go unnoticed");
        }
        match pdu.kind() {
            Pdu::CAPSULE_CMD | Pdu::H2C_DATA => {
                assert!(pdu.data().len() <= 4096 && pdu.bytes[3] % 128 == 0);
                outstanding += i32::from(pdu.kind() == Pdu::CAPSULE_CMD);
            }
            Pdu::CAPSULE_RESP => outstanding -= 1,
            Pdu::C2H_DATA => outstanding -= i32::from(pdu.bytes[1] & 8 != 0),
            _ => {}
        }
        assert!(outstanding <= 3);
    }
    assert!(seen.iter().any(|pdu| pdu.kind() == Pdu::H2C_DATA));
}

#[test]
fn the_next_daemon_outwaits_the_writes_of_one_that_was_killed() {
    let target = target("--metadata 0");
    let proxy = path_to(&target);
    let mut disk = disk(&format!("--no-protect {}", through(&target, &[&proxy])));
    disk.connect().write_durably(5, &pattern(1, BLOCK));
    disk.restart();
    let mut driver = disk.connect();
    assert_same(&driver.read(5, 1), &pattern(1, BLOCK));
    assert!(!disk.daemon().log().contains("waiting"), "a clean stop leaves nothing to wait for");

    proxy.meddle(|pdu| if pdu.is_io(nvm::WRITE) { Fate::Strand } else { Fate::Pass });
    let buffer = driver.memory().place(&pattern(2, BLOCK));
    driver.submit(1, Command::blocks(nvm::WRITE, 5, 1).prp(buffer, 0));
    disk.daemon().wait_for_log("reconnecting");
    disk.kill();
    proxy.meddle(|pdu| disguise(pdu, |_| ()));
    proxy.mend();
    disk.start("");
    let mut driver = disk.connect();
    driver.write(5, &pattern(3, BLOCK));
    proxy.deliver_late();
    assert_same(&driver.read(5, 1), &pattern(3, BLOCK));
}

#[test]
fn write_zeroes_asks_for_no_deallocation_unless_that_is_offered() {
    let target = holding(&[1; BLOCK], &[5000]);
    let proxy = Proxy::start(target.address());
    let seen = proxy.record(|pdu| without_deac(pdu, 0));
    let disk = disk(&format!("--no-protect {}", through(&target, &[&proxy])));
    let mut driver = disk.connect();
    driver.write(7, &pattern(1, BLOCK));
    driver.deallocate(&[(7, 1)]).ok();
    for lba in [7, 5000] {
        assert_same(&driver.read(lba, 1), &[0; BLOCK]);
    }
    let is_hinted = seen.lock().unwrap().iter().any(|pdu| pdu.is_io(nvm::DATASET_MANAGEMENT));
    assert!(!is_hinted, "its deallocated blocks might read as anything");
}

#[test]
fn an_authentication_message_need_not_fill_its_buffer() {
    let keys = Keys::default();
    let flags = keys.fill("--chap-key-file @host --chap-target-key-file @target");
    let target = target(&format!("--metadata 0 {flags}"));
    let proxy = Proxy::start(target.address());
    let mut asking = Vec::new();
    proxy.meddle(move |pdu| {
        // Authentication Receive.
        if pdu.kind() == Pdu::CAPSULE_CMD && pdu.bytes[8] == 0x7f && pdu.bytes[12] == 6 {
            asking.push(pdu.connection);
        } else if pdu.kind() == Pdu::C2H_DATA && asking.contains(&pdu.connection) {
            asking.retain(|&connection| connection != pdu.connection);
            let last = pdu.data().iter().rposition(|&byte| byte != 0).unwrap();
            let length = (last as u32 + 1).next_multiple_of(4);
            let whole = u32::from(pdu.bytes[3]) + length;
            pdu.bytes.truncate(whole as usize);
            pdu.bytes[4..8].copy_from_slice(&whole.to_le_bytes()); // PLEN
            pdu.bytes[16..20].copy_from_slice(&length.to_le_bytes()); // DATAL
        }
        disguise(pdu, |_| ())
    });
    exercise(&disk(&format!("--no-protect {flags} {}", through(&target, &[&proxy]))), 10);
}

/// Checks that each change was answered before a Flush that was answered too, and that a connection
/// had one Flush out at a time. Returns how many changes and flushes there were.
pub(super) fn assert_flushed(seen: &[Pdu]) -> [usize; 2] {
    let mut counts = [0, 0];
    for connection in 0..=seen.iter().map(|pdu| pdu.connection).max().unwrap() {
        let (mut changes, mut flush, mut is_dirty) = (Vec::new(), None, false);
        for pdu in seen.iter().filter(|pdu| pdu.connection == connection) {
            if [nvm::WRITE, nvm::WRITE_ZEROES, nvm::DATASET_MANAGEMENT]
                .iter()
                .any(|&it| pdu.is_io(it))
            {
                changes.push(&pdu.bytes[10..12]);
                counts[0] += 1;
            } else if pdu.is_io(nvm::FLUSH) {
                assert!(flush.replace(&pdu.bytes[10..12]).is_none(), "two flushes at once");
                is_dirty = false;
                counts[1] += 1;
            } else if pdu.kind() == Pdu::CAPSULE_RESP {
                let cid = &pdu.bytes[20..22];
                is_dirty |= changes.contains(&cid);
                changes.retain(|&change| change != cid);
                flush = flush.filter(|&flush| flush != cid);
            }
        }
        assert!(changes.is_empty() && flush.is_none() && !is_dirty, "connection {connection}");
    }
    counts
}

#[test]
fn a_change_ends_only_after_a_flush_that_it_shares() {
    let target = target("--metadata 0");
    let proxy = Proxy::start(target.address());
    let seen = proxy.record(|pdu| disguise(pdu, |_| ()));
    let disk = disk(&format!("--no-protect {}", through(&target, &[&proxy])));
    let mut driver = disk.connect();
    let data = pattern(1, BLOCK);
    // The first check covers the label and the clearing of the chunk too.
    for flags in [0, nvm::FUA] {
        driver.send(1, Command::blocks(nvm::WRITE, 0, 1).flags(flags), &data).ok();
        assert_flushed(&seen.lock().unwrap());
        driver.io(Command::blocks(nvm::WRITE_ZEROES, 0, 1).flags(flags)).ok();
        assert_flushed(&seen.lock().unwrap());
    }

    let seen = proxy.record(|pdu| {
        if pdu.is_io(nvm::FLUSH) {
            std::thread::sleep(std::time::Duration::from_millis(50));
        }
        Fate::Pass
    });
    let buffer = driver.memory().place(&data);
    let write = |lba| driver.submit(1, Command::blocks(nvm::WRITE, lba, 1).prp(buffer, 0));
    for cid in (0..30).map(write).collect::<Vec<_>>() {
        driver.wait(1, cid).ok();
    }
    let [changes, flushes] = assert_flushed(&seen.lock().unwrap());
    assert!(changes == 30 && flushes < changes, "{flushes} flushes for {changes} writes");

    refuse(&proxy, nvm::FLUSH, Status::WRITE_FAULT.0 | DNR, 1);
    let status = driver.send(1, Command::blocks(nvm::WRITE, 0, 1), &data).status;
    assert_eq!(status, Status::WRITE_FAULT);
    driver.write(0, &data);
}

#[test]
fn access_denied_is_taken_for_a_medium_error() {
    const ACCESS_DENIED: u16 = 0x286;
    let target = target("--metadata 0");
    let proxy = path_to(&target);
    let disk = disk(&format!("--no-protect {}", through(&target, &[&proxy])));
    let mut driver = disk.connect();
    let data = pattern(1, BLOCK);
    driver.write(3, &data);
    refuse(&proxy, nvm::READ, ACCESS_DENIED, usize::MAX);
    assert_eq!(driver.try_read(3, 1), Err(Status::UNRECOVERED_READ_ERROR));
    let line = disk.daemon().wait_for_log("guest_lba=3 ");
    assert!(line.contains("cannot read a block back"), "{line}");
    refuse(&proxy, nvm::WRITE, ACCESS_DENIED, usize::MAX);
    let status = driver.send(1, Command::blocks(nvm::WRITE, 3, 1), &data).status;
    assert_eq!(status, Status::WRITE_FAULT);
    assert!(!disk.daemon().log().contains("another host"));
}
