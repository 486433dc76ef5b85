//! tshark, with the dissector in `tools/wireshark`, reads a capture of the real daemon.

use std::path::PathBuf;
use std::process::Command;

use vhost_nvme_tests::driver::spec::nvm;
use vhost_nvme_tests::harness::{Disk, Network, Process, Transport, eventually, workspace};
use vhost_nvme_tests::{driver, pattern};

use crate::{BLOCK, SIZE};

struct Capture(PathBuf);

impl Capture {
    /// The distinct rows of `fields`, among the packets that match `filter`.
    fn rows(&self, filter: &str, fields: &[&str]) -> Vec<String> {
        let script = workspace().join("tools/wireshark/falcon.lua");
        let mut tshark = Command::new("tshark");
        tshark.arg(format!("-Xlua_script:{}", script.display())).arg("-r").arg(&self.0);
        tshark.args(["-Y", filter, "-Tfields", "-Eseparator=/s"]);
        let output = tshark.args(fields.iter().map(|field| format!("-e{field}"))).output().unwrap();
        let complaints = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success() || complaints.contains("cut short"), "{complaints}");
        let mut rows: Vec<_> =
            String::from_utf8_lossy(&output.stdout).lines().map(String::from).collect();
        rows.sort();
        rows.dedup();
        rows
    }
}

#[test]
fn tshark_decodes_every_layer() {
    let (network, dir) = (Network::new(), tempfile::tempdir().unwrap());
    let capture = Capture(dir.path().join("falcon.pcapng"));
    let mut dumpcap = network.command("dumpcap");
    let dumpcap = Process::spawn(dumpcap.args(["-qi", "lo", "-f", "udp", "-w"]).arg(&capture.0));
    dumpcap.wait_for_log("File:");
    for psp in ["gmac", "gcm256"] {
        let mut disk = Disk::new_in(&network, Transport::Falcon);
        disk.start(&format!("{SIZE} --memory --psp {psp}"));
        let mut driver = disk.connect();
        // One block lies before the end of the first stripe, and two after it.
        driver.write_durably(63, &pattern(1, 3 * BLOCK));
        driver.read(5, 1);
        driver.deallocate(&[(8, 4)]).ok();
        driver.io(driver::Command::blocks(nvm::WRITE_ZEROES, 20, 2)).ok();
        network.drop_packets("numgen inc mod 7 == 0");
        driver.read(128, 64);
        network.stop_losing();
    }
    // What dumpcap has yet to write is lost when it stops. The second daemon sends both kinds.
    eventually("the capture", || capture.rows("psp.version == 1", &["psp.next_header"]).len() >= 2);
    dumpcap.stop();

    let rows = |filter, fields: &str| capture.rows(filter, &fields.split(' ').collect::<Vec<_>>());
    assert_eq!(rows("!psp || _ws.malformed || _ws.lua.error", "frame.number"), [""; 0]);
    assert_eq!(rows("psp", "psp.version psp.next_header"), ["1 252", "1 59", "2 252", "2 59"]);
    assert_eq!(rows("psp.version == 1 && (!falcon.cid || falcon.type)", "frame.number"), [""; 0]);
    assert_eq!(
        rows("nbth.type", "nbth.type falcon.type"),
        ["0 5", "1 0", "2 3", "3 5", "4 5", "5 5", "6 5", "7 5", "8 5"]
    );
    assert_eq!(rows("falcon.type == 9 || falcon.data_acked", "falcon.type"), ["10", "9"]);
    let ncmd = "nbth.split nbth.group nbth.ncnt_offset nbth.ncnt_total nbth.slba nbth.nlb";
    assert_eq!(rows("nbth.type == 0", ncmd), ["1 0 0 2 63 0", "1 1 1 2 0 1", "1 1 2 2 0 1"]);
    let pi = "nbth.prinfo nbth.ref_tag nbth.app_tag_mask nbth.app_tag";
    assert_eq!(rows("nbth.type == 4 && nbth.slba == 5", pi), ["7 5 65535 5"]);
    assert_eq!(rows("nbth.type == 1", "falcon.length"), ["4148"]);
    assert_eq!(rows("nbth.type == 5", "nbth.status falcon.length"), ["0 4148"]);
    assert_eq!(rows("nbth.type == 7", "nbth.slba nbth.blocks"), ["8 4"]);
}
