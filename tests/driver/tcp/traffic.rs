//! What is on the wire: split, spoiled, and read by Wireshark.

use std::collections::BTreeMap;
use std::io::Write;
use std::process::Command;

use vhost_nvme_tests::harness::{Fate, Keys, Pdu, Process, Proxy, eventually};
use vhost_nvme_tests::{assert_same, pattern};

use super::{assert_refused, exercise, target, through};
use crate::{BLOCK, disk};

#[test]
fn both_ends_take_a_whole_association_a_byte_at_a_time() {
    let (keys, flags) = (Keys::default(), "--chap-key-file @host");
    let target = target(&keys.fill(flags));
    let proxy = Proxy::start(target.address());
    let mut disk =
        disk(&keys.fill(&format!("{flags} --digests both {}", through(&target, &[&proxy]))));
    proxy.meddle(|_| Fate::Trickle);
    disk.restart();
    let mut driver = disk.connect();
    driver.write_durably(0, &pattern(1, 5 * BLOCK));
    assert_same(&driver.read(0, 5), &pattern(1, 5 * BLOCK));
}

#[test]
fn data_that_fails_its_digest_is_sent_again_on_the_same_connection() {
    let target = target("--metadata 0");
    let proxy = Proxy::start(target.address());
    let flags = format!("--no-protect --no-encrypt --digests both {}", through(&target, &[&proxy]));
    let disk = disk(&flags);
    disk.connect().read(0, 1);
    let mut random = fastrand::Rng::with_seed(1);
    proxy.meddle(move |pdu| {
        if pdu.data().len() > BLOCK && random.u8(..4) == 0 {
            pdu.data()[100] ^= 1;
        }
        Fate::Pass
    });
    exercise(&disk, 500);
    assert!(!disk.daemon().log().contains("reconnecting"));
}

#[test]
fn a_header_that_fails_its_digest_ends_the_connection_but_fails_no_io() {
    let target = target("");
    let proxy = Proxy::start(target.address());
    let disk = disk(&format!("--digests header {}", through(&target, &[&proxy])));
    let mut driver = disk.connect();
    driver.write(0, &pattern(1, BLOCK));
    for (spoiled, report) in
        [(Pdu::C2H_DATA, Pdu::H2C_TERM_REQ), (Pdu::CAPSULE_CMD, Pdu::C2H_TERM_REQ)]
    {
        let mut armed = true;
        let seen = proxy.record(move |pdu| {
            pdu.bytes[20] ^= u8::from(pdu.kind() == spoiled && std::mem::take(&mut armed));
            Fate::Pass
        });
        assert_same(&driver.read(0, 1), &pattern(1, BLOCK));
        let is_report =
            |pdu: &Pdu| pdu.kind() == report && pdu.bytes[8] == 3 && pdu.bytes[24] == spoiled;
        eventually("a Header Digest Error", || seen.lock().unwrap().iter().any(is_report));
    }
}

#[test]
fn a_bad_greeting_is_reported_to_the_target_and_the_user() {
    let target = target("");
    let proxy = Proxy::start(target.address());
    for (byte, value, status, cause) in [
        (2, 24, 1, "header length"),
        (8, 1, 6, "PDU format"),
        (10, 32, 1, "alignment"),
        (11, 1, 1, "digests that were not asked for"),
        (12, 2, 1, "MAXH2CDATA"),
    ] {
        let seen = proxy.record(move |pdu| {
            if pdu.kind() == Pdu::IC_RESP {
                pdu.bytes[byte] = value;
            }
            Fate::Pass
        });
        assert_refused(&through(&target, &[&proxy]), &[cause]);
        let is_report = |pdu: &Pdu| {
            pdu.kind() == Pdu::H2C_TERM_REQ && pdu.bytes[8..11] == [status, 0, byte as u8]
        };
        eventually(cause, || seen.lock().unwrap().iter().any(is_report));
    }
}

/// A pcap file of the PDUs, as IPv4 packets to and from port 4420.
fn capture(pdus: &[Pdu]) -> Vec<u8> {
    const LINKTYPE_IPV4: u32 = 228;
    let words =
        |words: &[u32]| words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>();
    let mut file = words(&[0xa1b2_c3d4, 4 << 16 | 2, 0, 0, 1 << 16, LINKTYPE_IPV4]);
    let mut sent = BTreeMap::<usize, [u32; 2]>::new();
    for pdu in pdus {
        let (side, sent) = (usize::from(pdu.kind() & 1), sent.entry(pdu.connection).or_default());
        let ports = [50_000 + pdu.connection as u16, 4420];
        for payload in pdu.bytes.chunks(32_000) {
            let length = 40 + payload.len() as u32;
            file.extend(words(&[0, 0, length, length]));
            let ip = [0x4500 << 16 | length, 0, 0x4006 << 16, 0x7f00_0001, 0x7f00_0001];
            let ports = u32::from(ports[side]) << 16 | u32::from(ports[1 - side]);
            let tcp = [ports, sent[side], sent[1 - side], 0x5010_ffff, 0];
            file.extend(ip.into_iter().chain(tcp).flat_map(u32::to_be_bytes));
            file.extend(payload);
            sent[side] += payload.len() as u32;
        }
    }
    file
}

#[test]
fn wireshark_decodes_every_pdu_and_agrees_with_every_digest() {
    let keys = Keys::default();
    for flags in ["", "--digests both"] {
        let chap = keys.fill("--chap-key-file @host --chap-target-key-file @target");
        let target = target(&chap);
        let proxy = Proxy::start(target.address());
        let seen = proxy.record(|pdu| {
            // A small IOCCSZ makes the host wait for R2T. Without digests, no end notices.
            let data = pdu.data();
            if data.len() == 4096 && data[3072..].starts_with(b"vhost-nvme ext") {
                data[1792..1796].copy_from_slice(&1028u32.to_le_bytes());
            }
            Fate::Pass
        });
        let mut disk = disk(&format!("{chap} {flags} {}", through(&target, &[&proxy])));
        exercise(&disk, 60);
        disk.stop();
        let seen = seen.lock().unwrap();
        assert!(!flags.is_empty() || seen.iter().any(|pdu| pdu.kind() == Pdu::R2T));
        let mut file = tempfile::NamedTempFile::new().unwrap();
        file.write_all(&capture(&seen)).unwrap();
        let matching = |filter: &str| {
            let mut tshark = Command::new("tshark");
            tshark.args(["-o", "nvme-tcp.check_hdgst:TRUE", "-o", "nvme-tcp.check_ddgst:TRUE"]);
            Process::spawn(tshark.args(["-n", "-Y", filter, "-r"]).arg(file.path())).success()
        };
        assert_eq!(matching("nvme-tcp.type").lines().count(), seen.len());
        assert_eq!(
            matching("_ws.malformed || nvme-tcp.hdgst.status == 0 || nvme-tcp.ddgst.status == 0"),
            ""
        );
        assert_eq!(matching("nvme-tcp.ddgst.status == 1").is_empty(), flags.is_empty());
    }
}
