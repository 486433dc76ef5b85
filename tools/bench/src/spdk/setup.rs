//! The JSON-RPC calls that turn an empty SPDK target into one of our rivals.

use std::net::TcpListener;

use serde_json::{Value, json};
use vhost_nvme_tests::harness::spdk_loopback;
use vhost_nvme_tests::pattern;

use super::{Controller, Medium};
use crate::scratch::Scratch;
use crate::size::Size;
use crate::workload::BLOCK;

/// What SPDK needs besides any disks in RAM.
const BASE_MEMORY_MIB: u64 = 2048;

/// Which program to start, and what to tell it.
pub struct Setup {
    pub(super) program: &'static str,
    pub(super) memory_mib: u64,
    pub(super) calls: Vec<Call>,
}

pub(super) struct Call {
    pub(super) method: &'static str,
    pub(super) params: Value,
}

impl Setup {
    /// One NVMe/TCP target on a file in `dir`, which it opens with O_DIRECT.
    pub fn file_target(dir: &Scratch, size: Size) -> (Self, Controller) {
        let (nqn, port) = ("nqn.2026-12.org.example:target", free_port());
        let mut setup = Self::new("nvmf_tgt");
        setup.add_file_disk("file", dir, size.bytes());
        setup.export(nqn, json!({"bdev_name": "file"}), &spdk_loopback(port));
        (setup, Controller::tcp(&format!("tcp://127.0.0.1:{port}/{nqn}"), BLOCK))
    }

    /// vfio-user NVMe at `dir/cntrl`, from AES-256-XTS over a stripe of two NVMe/TCP targets.
    pub(super) fn whole_path(dir: &Scratch, size: Size, medium: Medium) -> Self {
        let mut setup = Self::new("spdk_tgt");
        setup.call("nvmf_create_transport", json!({"trtype": "VFIOUSER"}));
        for nth in 1..=2 {
            let (nqn, disk) = (format!("nqn.2026-12.org.example:t{nth}"), format!("d{nth}"));
            match medium {
                Medium::Memory => setup.add_memory_disk(&disk, size.bytes() / 2),
                Medium::Disk => setup.add_file_disk(&disk, dir, size.bytes() / 2),
            }
            // The initiator is in the same process, so its disks need identifiers of their own.
            let uuid = format!("00000000-0000-4000-8000-00000000000{nth}");
            let namespace = json!({"bdev_name": disk, "uuid": uuid, "nguid": hex(nth, 16)});
            let mut address = spdk_loopback(free_port());
            setup.export(&nqn, namespace, &address);
            (address["name"], address["subnqn"]) = (format!("r{nth}").into(), nqn.into());
            setup.call("bdev_nvme_attach_controller", address);
        }
        let raid = json!({
            "name": "raid", "raid_level": "0", "strip_size_kb": 256, "base_bdevs": ["r1n1", "r2n1"],
        });
        setup.call("bdev_raid_create", raid);
        let key =
            json!({"name": "key", "cipher": "AES_XTS", "key": hex(3, 32), "key2": hex(4, 32)});
        setup.call("accel_crypto_key_create", key);
        let disk = json!({"base_bdev_name": "raid", "name": "disk", "key_name": "key"});
        setup.call("bdev_crypto_create", disk);
        let address = json!({"trtype": "VFIOUSER", "traddr": dir.path(), "trsvcid": "0"});
        setup.export("nqn.2026-12.org.example:vm", json!({"bdev_name": "disk"}), &address);
        setup
    }

    fn new(program: &'static str) -> Self {
        let mut setup = Self { program, memory_mib: BASE_MEMORY_MIB, calls: Vec::new() };
        setup.call("nvmf_create_transport", json!({"trtype": "TCP"}));
        setup
    }

    fn call(&mut self, method: &'static str, params: Value) {
        self.calls.push(Call { method, params });
    }

    fn add_memory_disk(&mut self, name: &str, bytes: u64) {
        self.memory_mib += bytes >> 20;
        let disk = json!({"name": name, "num_blocks": bytes / BLOCK as u64, "block_size": BLOCK});
        self.call("bdev_malloc_create", disk);
    }

    fn add_file_disk(&mut self, name: &str, dir: &Scratch, bytes: u64) {
        let file = dir.allocate(name, bytes);
        self.call("bdev_aio_create", json!({"name": name, "filename": file, "block_size": BLOCK}));
    }

    fn export(&mut self, nqn: &str, namespace: Value, address: &Value) {
        self.call("nvmf_create_subsystem", json!({"nqn": nqn, "allow_any_host": true}));
        self.call("nvmf_subsystem_add_ns", json!({"nqn": nqn, "namespace": namespace}));
        self.call("nvmf_subsystem_add_listener", json!({"nqn": nqn, "listen_address": address}));
    }
}

fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

fn hex(seed: u64, bytes: usize) -> String {
    pattern(seed, bytes).iter().map(|byte| format!("{byte:02x}")).collect()
}
