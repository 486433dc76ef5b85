//! Damage that the target does not notice. Our own target checks what it reads, so only a proxy
//! that spoils its answers makes the daemon's checks the ones that count.

use vhost_nvme_tests::driver::spec::Status;
use vhost_nvme_tests::harness::{Fate, Pdu, Proxy};
use vhost_nvme_tests::{assert_same, pattern};

use super::{target, through};
use crate::{BLOCK, disk};

/// A block on the wire: its data, inner PI and outer PI.
const STORED: usize = BLOCK + 16;

/// Spoils the second of the blocks that a read returns.
type Fault = fn(&mut [u8]);

#[test]
fn the_daemon_catches_what_the_target_misses() {
    let faults: [Fault; 6] = [
        |blocks| blocks[STORED + 100] ^= 1,
        |blocks| blocks[STORED + BLOCK + 3] ^= 1,
        |blocks| blocks[STORED + BLOCK + 10] ^= 1,
        |blocks| blocks.copy_within(..STORED, STORED),
        |blocks| blocks[STORED..][..BLOCK].fill(0),
        |blocks| blocks[STORED..][..STORED].fill(0),
    ];
    for flags in ["", "--no-encrypt"] {
        let target = target("");
        let proxy = Proxy::start(target.address());
        let disk = disk(&format!("{flags} {}", through(&target, &[&proxy])));
        let mut driver = disk.connect();
        let data = pattern(1, 3 * BLOCK);
        for (lba, fault) in (0..).step_by(4).zip(faults) {
            driver.write(lba, &data);
            proxy.meddle(move |pdu| {
                if pdu.kind() == Pdu::C2H_DATA {
                    assert_eq!(pdu.data().len(), 3 * STORED, "three blocks in one PDU");
                    fault(pdu.data());
                }
                Fate::Pass
            });
            assert_eq!(driver.try_read(lba, 3), Err(Status::UNRECOVERED_READ_ERROR), "at {lba}");
            let line = disk.daemon().wait_for_log(&format!("guest_lba={} ", lba + 1));
            assert!(line.contains(proxy.address()) && line.contains("target_lba="), "{line}");
            proxy.meddle(|_| Fate::Pass);
            assert_same(&driver.read(lba, 3), &data);
        }
    }
}
