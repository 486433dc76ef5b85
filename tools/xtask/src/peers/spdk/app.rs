//! One running `spdk_tgt`, which is both SPDK's target and its host.

use std::fs::OpenOptions;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;

use anyhow::{Result, bail};
use rustix::thread::sched_getcpu;
use serde_json::{Value, json};
use tempfile::TempDir;
use vhost_nvme_tests::harness::{
    Keys, Port, Process, SpdkRpc, SpdkTree, eventually, spdk_loopback,
};

/// The name of the one subsystem that SPDK serves.
pub const SUBSYSTEM: &str = "nqn.2026-12.org.example:spdk";
/// Has room for a namespace in RAM.
const MEMORY_MIB: u64 = 2048;

pub struct App {
    pub rpc: SpdkRpc,
    /// The files from which our side reads the keys that [`Self::key`] gives to SPDK.
    pub keys: Keys,
    process: Process,
    port: Port,
    dir: TempDir,
}

impl App {
    /// Fails with SPDK's log if that exits at once, as it does on a DPDK that it does not know.
    pub fn start(tree: &SpdkTree) -> Result<Self> {
        let dir = tempfile::Builder::new().prefix("spdk-").tempdir().unwrap();
        let socket = dir.path().join("rpc.sock");
        let mut command = tree.target("spdk_tgt", MEMORY_MIB, sched_getcpu(), &socket);
        // Another SPDK may be on this core, and a killed one would leave its trace in /dev/shm.
        command.args(["--disable-cpumask-locks", "--num-trace-entries", "0"]);
        let mut process = Process::spawn(&mut command);
        eventually("SPDK to start", || socket.exists() || process.has_ended());
        if process.has_ended() {
            let status = process.status();
            bail!("SPDK's spdk_tgt did not start ({status}):\n{}", process.log().trim_end());
        }
        let rpc = SpdkRpc::connect(&socket);
        // Otherwise SPDK's host completes each Flush by itself, and our side never sees one.
        rpc.call("bdev_nvme_set_options", json!({"enable_flush": true}));
        Ok(Self { rpc, keys: Keys::default(), process, port: Port::reserve(), dir })
    }

    /// Requires a clean exit.
    pub fn stop(self) {
        self.process.stop();
    }

    /// Puts one of [`Self::keys`] in SPDK's keyring, and returns its name there.
    pub fn key<'a>(&self, name: &'a str) -> &'a str {
        // SPDK wants a private file that has the key and not even a newline besides.
        let path = self.dir.path().join(name);
        let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&path);
        file.unwrap().write_all(self.keys.text(name).as_bytes()).unwrap();
        self.rpc.call("keyring_file_add_key", json!({"name": name, "path": path}));
        name
    }

    /// Where its NVMe/TCP target listens, once it is told to.
    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port.number)
    }

    /// Makes the subsystem `nqn` listen at [`Self::address`].
    pub fn listen(&self, nqn: &str, tls: bool) {
        let address = spdk_loopback(self.port.number);
        let listener = json!({"nqn": nqn, "listen_address": address, "secure_channel": tls});
        self.rpc.call("nvmf_subsystem_add_listener", listener);
    }

    /// One of the counters that SPDK keeps for a block device.
    pub fn counter(&self, bdev: &str, name: &str) -> u64 {
        let statistics = self.rpc.call("bdev_get_iostat", json!({"names": [bdev]}));
        statistics["bdevs"][0][name].as_u64().expect("SPDK has no such counter")
    }
}

/// The members of two JSON objects together.
pub fn merged(mut base: Value, more: &Value) -> Value {
    for (name, value) in more.as_object().into_iter().flatten() {
        base[name] = value.clone();
    }
    base
}
