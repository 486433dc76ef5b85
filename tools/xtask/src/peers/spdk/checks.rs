//! What a case requires of the data, and of the connections that carry it.

use std::sync::{Arc, Mutex};

use vhost_nvme_tests::driver::Driver;
use vhost_nvme_tests::harness::{Disk, Fate, Pdu, Proxy};
use vhost_nvme_tests::load::Load;
use vhost_nvme_tests::{assert_same, pattern};

/// A volume of one chunk, which is 1 GiB.
pub const VOLUME: &str = "--size 16M";
/// Leaves room for the label that a daemon puts after the chunk.
pub const NAMESPACE_BYTES: usize = (1 << 30) + (4 << 20);

const COMMANDS: usize = 600;
const DEPTH: u16 = 16;
/// Beyond the blocks that the load uses.
const DISCARD_OFFSET: usize = 8 << 20;
pub const DISCARD_BYTES: usize = 1 << 20;

/// Reads, writes and zeroes a new volume, comparing every read, and compares it all again after a
/// restart of the daemon. Returns the load, which knows what the volume holds.
pub fn verify_load(disk: &mut Disk) -> Load {
    let mut driver = disk.connect();
    let mut load = Load::new(&driver, 1, DEPTH);
    load.run(&mut driver, COMMANDS);
    load.verify(&mut driver);
    verify_discard(&mut driver);
    driver.shut_down();
    drop(driver);
    disk.restart();
    load.verify(&mut disk.connect());
    load
}

/// Discards written blocks, which must then read as zeros between neighbours that are unchanged.
pub fn verify_discard(driver: &mut Driver) {
    let block = driver.block_size();
    let first = (DISCARD_OFFSET / block) as u64;
    let mut expected = pattern(1, block + DISCARD_BYTES + block);
    driver.write_durably(first - 1, &expected);
    driver.deallocate(&[(first, (DISCARD_BYTES / block) as u32)]).ok();
    expected[block..][..DISCARD_BYTES].fill(0);
    assert_same(&driver.read(first - 1, expected.len() / block), &expected);
}

/// A path to a target that notes which digests it grants. Data would flow without them too.
pub struct DigestWatch {
    pub proxy: Proxy,
    /// The DGST field of each ICResp.
    granted: Arc<Mutex<Vec<u8>>>,
}

impl DigestWatch {
    const DGST_OFFSET: usize = 11;
    const HEADER_AND_DATA: u8 = 0b11;

    pub fn start(target: &str) -> Self {
        let (proxy, granted) = (Proxy::start(target), Arc::new(Mutex::new(Vec::new())));
        let notes = Arc::clone(&granted);
        proxy.meddle(move |pdu| {
            if pdu.kind() == Pdu::IC_RESP {
                notes.lock().unwrap().push(pdu.bytes[Self::DGST_OFFSET]);
            }
            Fate::Pass
        });
        Self { proxy, granted }
    }

    /// Requires that there have been connections, and that each had both digests.
    pub fn assert_both_granted(&self) {
        let granted = self.granted.lock().unwrap();
        assert!(!granted.is_empty(), "nothing has connected through the proxy");
        assert!(granted.iter().all(|&it| it == Self::HEADER_AND_DATA), "DGST was {granted:?}");
    }
}
