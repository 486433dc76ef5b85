//! Heavy loads and ill-mannered peers.

use std::fs;
use std::io::{ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};

use vhost_nvme_tests::driver::spec::nvm;
use vhost_nvme_tests::driver::{Command, MAX_TRANSFER};
use vhost_nvme_tests::harness::{Keys, PATIENCE, Process, eventually};
use vhost_nvme_tests::{assert_same, pattern};

use super::{assert_refused, exercise, target};
use crate::{BLOCK, BLOCKS, disk};

fn peak_mib(process: &Process) -> u64 {
    let status =
        fs::read_to_string(format!("/proc/{}/status", process.worker().unwrap_or(process.id())))
            .unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.trim().trim_end_matches(" kB").parse::<u64>().unwrap() >> 10
}

/// A guest cuts each write of 1 MiB into four commands, so a depth of 128 makes 512.
#[test]
fn writes_of_a_mebibyte_at_depth_128_with_pi_and_digests_use_bounded_memory() {
    let mut target = target("");
    // Deriving a key would take more memory than all the rest.
    let disk = disk(&format!("--no-encrypt --digests both {}", target.flag()));
    let mut driver = disk.connect();
    driver.create_pair(2, 1024);
    let data = pattern(1, MAX_TRANSFER);
    let buffer = driver.memory().place(&data);
    let list = driver.memory().prp_list(buffer, MAX_TRANSFER);
    for _ in 0..3 {
        let write = |nth: u64| Command::blocks(nvm::WRITE, nth * 64 % BLOCKS, 64).prp(buffer, list);
        let cids: Vec<_> = (0..512).map(|nth| driver.push(2, write(nth))).collect();
        driver.ring(2);
        for cid in cids {
            driver.wait(2, cid).ok();
        }
    }
    assert_same(&driver.read(BLOCKS - 64, MAX_TRANSFER / BLOCK), &data);
    let peaks = [peak_mib(disk.daemon()), peak_mib(target.process())];
    assert!(peaks.iter().all(|&peak| peak < 100), "{peaks:?} MiB, with 128 in flight");
}

fn is_closed(mut socket: &TcpStream) -> bool {
    socket.set_nonblocking(true).unwrap();
    socket
        .read(&mut [0; 1024])
        .map_or_else(|error| error.kind() != ErrorKind::WouldBlock, |count| count == 0)
}

#[test]
fn silent_slow_and_flooding_peers_are_dropped_while_a_host_is_served() {
    let keys = Keys::default();
    let flags = keys.fill("--tls permitted --tls-key-file @tls");
    let mut target = target(&flags);
    let dial = || TcpStream::connect(target.address()).unwrap();
    // More than the target has room for.
    let silent: Vec<_> = (0..600).map(|_| dial()).collect();
    let disk = disk(&format!("{flags} {}", target.flag()));

    // The starts of an ICReq and of a TLS record, which are never finished.
    let slow = [&[0, 0, 128, 0, 128, 0, 0, 0][..], &[0x16, 3, 1, 0x10, 0]].map(|start| {
        let mut socket = dial();
        socket.write_all(start).unwrap();
        socket
    });
    let mut flood = dial();
    flood.set_write_timeout(Some(PATIENCE)).unwrap();
    let flood = std::thread::spawn(move || {
        loop {
            if let Err(error) = flood.write_all(&[0x55; 4096]) {
                return error.kind();
            }
            std::thread::sleep(std::time::Duration::from_micros(200));
        }
    });
    exercise(&disk, 200);
    let mut turn = 0;
    eventually("the target to hang up", || {
        turn += 1;
        if turn % 250 == 0 {
            slow.iter().for_each(|mut socket| drop(socket.write(&[0])));
        }
        slow.iter().chain(&silent).all(is_closed)
    });
    assert_ne!(flood.join().unwrap(), ErrorKind::WouldBlock);
    assert!(!disk.daemon().log().contains("reconnecting"));
    assert!(peak_mib(target.process()) < 100);
}

#[test]
fn a_target_that_never_answers_is_given_up() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let flag = format!("--target tcp://{}/nqn.silent", listener.local_addr().unwrap());
    assert_refused(&flag, &["did not answer within 10 s"]);
}
