//! Damage that the target does not notice. Our own target checks what it reads, so only a proxy
//! that spoils its answers makes the daemon's checks the ones that count.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

use vhost_nvme_tests::driver::spec::Status;
use vhost_nvme_tests::harness::{Target, Transport};
use vhost_nvme_tests::{assert_same, pattern};

use crate::{BLOCK, disk};

/// A block on the wire: its data, inner PI and outer PI.
const STORED: usize = BLOCK + 16;
/// The PDU that carries a read's data (NVMe/TCP 1.2 section 3.6.2.9).
const C2H_DATA: u8 = 7;

/// Spoils the second of the blocks that a read returns.
type Fault = fn(&mut [u8]);
type Armed = Arc<Mutex<Option<Fault>>>;

/// Forwards connections to `target`, and returns its own address.
fn proxy(target: String, armed: Armed) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    thread::spawn(move || -> io::Result<()> {
        loop {
            let (host, target) = (listener.accept()?.0, TcpStream::connect(&target)?);
            let (mut from_host, mut to_target) = (host.try_clone()?, target.try_clone()?);
            thread::spawn(move || {
                let _ = io::copy(&mut from_host, &mut to_target);
                to_target.shutdown(Shutdown::Both)
            });
            let armed = armed.clone();
            thread::spawn(move || forward_answers(target, host, &armed));
        }
    });
    address
}

fn forward_answers(mut target: TcpStream, mut host: TcpStream, armed: &Armed) -> io::Result<()> {
    host.set_nodelay(true)?;
    loop {
        let mut header = [0; 8];
        target.read_exact(&mut header)?;
        let [kind, _, _, data_offset, length @ ..] = header;
        let mut pdu = header.to_vec();
        pdu.resize(u32::from_le_bytes(length) as usize, 0);
        target.read_exact(&mut pdu[header.len()..])?;
        if let (C2H_DATA, Some(fault)) = (kind, *armed.lock().unwrap()) {
            let data = &mut pdu[data_offset.into()..];
            assert_eq!(data.len(), 3 * STORED, "three blocks in one PDU, with no digest");
            fault(data);
        }
        host.write_all(&pdu)?;
    }
}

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
        let target = Target::start(Transport::Tcp, "--capacity 1G");
        let armed = Armed::default();
        let address = proxy(target.address().to_owned(), armed.clone());
        let disk = disk(&format!("{flags} {}", target.flag().replace(target.address(), &address)));
        let mut driver = disk.connect();
        let data = pattern(1, 3 * BLOCK);
        for (lba, fault) in (0..).step_by(4).zip(faults) {
            driver.write(lba, &data);
            *armed.lock().unwrap() = Some(fault);
            assert_eq!(driver.try_read(lba, 3), Err(Status::UNRECOVERED_READ_ERROR), "at {lba}");
            let line = disk.daemon().wait_for_log(&format!("guest_lba={} ", lba + 1));
            assert!(line.contains(&address) && line.contains("target_lba="), "{line}");
            *armed.lock().unwrap() = None;
            assert_same(&driver.read(lba, 3), &data);
        }
    }
}
