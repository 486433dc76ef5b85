//! SPDK and this daemon on the same work, under SPDK's own load generator.
//!
//! Each side serves vfio-user NVMe from AES-256-XTS over two striped targets in RAM, which it
//! reaches over loopback, all on one core. Only ours has protection information.

use std::io::Write;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;
use vhost_nvme_tests::harness::{Disk, Process, Transport, eventually};
use vhost_nvme_tests::pattern;

use crate::path::Plan;
use crate::table::Contest;
use crate::workload::{WORKLOADS, Workload};

const TARGET_MIB: u64 = 1024;
/// Where a tree that was built with `--with-shared` has its libraries.
const LIBRARIES: [&str; 4] =
    ["build/lib", "build/libvfio-user/usr/local/lib", "isa-l/.libs", "isa-l-crypto/.libs"];

/// A tree that was built with `--with-vfio-user --with-crypto`.
#[derive(Clone)]
pub struct Build(PathBuf);

impl Build {
    pub fn at(path: &str) -> Result<Self, String> {
        let has = |name: &&str| Path::new(path).join("build/bin").join(name).is_file();
        match ["spdk_tgt", "spdk_nvme_perf"].into_iter().find(|name| !has(name)) {
            Some(name) => {
                Err(format!("it has no build/bin/{name}; name an SPDK tree that is built"))
            }
            None => std::path::absolute(path).map(Self).map_err(|error| error.to_string()),
        }
    }

    fn command(&self, name: &str) -> Command {
        let mut command = Command::new(self.0.join("build/bin").join(name));
        let libraries = std::env::join_paths(LIBRARIES.map(|it| self.0.join(it))).unwrap();
        command.env("LD_LIBRARY_PATH", libraries).arg("--no-huge");
        command
    }

    /// Runs the load generator on the controller at `dir/cntrl`, and returns its commands a second.
    fn load(&self, dir: &Path, load: &Workload, seconds: u64, core: usize) -> f64 {
        let controller =
            format!("trtype:VFIOUSER traddr:{} subnqn:nqn.2026-12.org.example:any", dir.display());
        let Workload { bytes, depth, .. } = load;
        let flags =
            format!("-s 512 -c [{core}] -w {} -o {bytes} -q {depth} -t {seconds}", load.pattern());
        let mut perf = self.command("spdk_nvme_perf");
        let output =
            Process::spawn(perf.args(["-r", &controller]).args(flags.split(' '))).success();
        let total = output.lines().find_map(|line| line.strip_prefix("Total"));
        let rate = total.and_then(|line| line.split_whitespace().nth(1)?.parse().ok());
        rate.unwrap_or_else(|| panic!("spdk_nvme_perf gave no total:\n{output}"))
    }

    fn serve(&self, dir: &Path, core: usize) -> Process {
        let (socket, mut target) = (dir.join("rpc.sock"), self.command("spdk_tgt"));
        target.args(["-s", "4096", "--no-pci", "-m", &format!("[{core}]"), "-r"]).arg(&socket);
        let (process, mut stream) = (Process::spawn(&mut target), None);
        eventually("SPDK's socket", || {
            stream = UnixStream::connect(&socket).ok();
            stream.is_some()
        });
        let stream = &stream.unwrap();
        let mut answers = serde_json::Deserializer::from_reader(stream).into_iter::<Value>();
        for (method, params) in calls(dir) {
            let mut call = json!({"jsonrpc": "2.0", "id": 1, "method": method});
            params.is_object().then(|| call["params"] = params);
            (&mut &*stream).write_all(call.to_string().as_bytes()).unwrap();
            let answer = answers.next().expect("SPDK has hung up").unwrap();
            assert!(answer.get("error").is_none(), "SPDK refused {method}: {answer}");
        }
        process
    }
}

fn free_port() -> String {
    std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port().to_string()
}

/// What makes an empty `spdk_tgt` serve `dir/cntrl`.
fn calls(dir: &Path) -> Vec<(&'static str, Value)> {
    let hex = |seed, length| pattern(seed, length).iter().map(|it| format!("{it:02x}")).collect();
    let hex: &dyn Fn(u64, usize) -> String = &hex;
    let export = |nqn: &str, namespace: Value, address: &Value| {
        [
            ("nvmf_create_subsystem", json!({"nqn": nqn, "allow_any_host": true})),
            ("nvmf_subsystem_add_ns", json!({"nqn": nqn, "namespace": namespace})),
            ("nvmf_subsystem_add_listener", json!({"nqn": nqn, "listen_address": address})),
        ]
    };
    let mut calls = vec![
        ("framework_wait_init", Value::Null),
        ("nvmf_create_transport", json!({"trtype": "TCP"})),
        ("nvmf_create_transport", json!({"trtype": "VFIOUSER"})),
    ];
    for nth in 1..=2 {
        let (nqn, ram) = (format!("nqn.2026-12.org.example:t{nth}"), format!("m{nth}"));
        let size = json!({"name": ram, "num_blocks": TARGET_MIB << 8, "block_size": 4096});
        calls.push(("bdev_malloc_create", size));
        // The initiator is in the same process, so its disks need identifiers of their own.
        let uuid = format!("00000000-0000-4000-8000-00000000000{nth}");
        let mut address = json!({"trtype": "tcp", "adrfam": "ipv4", "traddr": "127.0.0.1", "trsvcid": free_port()});
        calls.extend(export(
            &nqn,
            json!({"bdev_name": ram, "uuid": uuid, "nguid": hex(nth, 16)}),
            &address,
        ));
        (address["name"], address["subnqn"]) = (format!("r{nth}").into(), nqn.into());
        calls.push(("bdev_nvme_attach_controller", address));
    }
    let raid = json!({
        "name": "raid", "raid_level": "0", "strip_size_kb": 256, "base_bdevs": ["r1n1", "r2n1"],
    });
    let key = json!({"name": "key", "cipher": "AES_XTS", "key": hex(3, 32), "key2": hex(4, 32)});
    let disk = json!({"base_bdev_name": "raid", "name": "disk", "key_name": "key"});
    calls.extend([
        ("bdev_raid_create", raid),
        ("accel_crypto_key_create", key),
        ("bdev_crypto_create", disk),
    ]);
    let address = json!({"trtype": "VFIOUSER", "traddr": dir, "trsvcid": "0"});
    calls.extend(export("nqn.2026-12.org.example:vm", json!({"bdev_name": "disk"}), &address));
    calls
}

pub fn run(spdk: &Build, plan: &Plan) -> String {
    let [driver, server] = plan.cores.numbers();
    let dirs = [(); 3].map(|()| TempDir::new().unwrap());
    // Ours spin only while a VMM is attached. SPDK always does, so it is frozen between its turns.
    let ours =
        [Transport::Tcp, Transport::Falcon].into_iter().zip(&dirs).map(|(transport, dir)| {
            let (disk, socket) = (Disk::new(transport), dir.path().join("cntrl"));
            let flags =
                format!("--size {}M --memory --poll --socket {}", 2 * TARGET_MIB, socket.display());
            let mut daemon = plan.cores.serving(|| disk.spawn_up(&flags));
            daemon.ready();
            (daemon, disk)
        });
    let _ours: Vec<_> = ours.collect();
    let mut theirs = plan.cores.serving(|| spdk.serve(dirs[2].path(), server));
    theirs.freeze();
    let mut turn = |side: usize, load: &Workload, seconds: u64| {
        (side == 2).then(|| theirs.thaw());
        let rate = spdk.load(dirs[side].path(), load, seconds, driver);
        (side == 2).then(|| theirs.freeze());
        rate
    };
    // Each run starts at the first block, so one must be long enough to write all of them.
    let fill = &WORKLOADS[3];
    for side in 0..dirs.len() {
        let needed = ((2 * TARGET_MIB) << 20) as f64 / fill.bytes as f64;
        let mut lengths = [2, 6, 18, 54].into_iter();
        assert!(lengths.any(|it| turn(side, fill, it) * it as f64 > needed), "filling is too slow");
    }
    let sides = ["Ours, NVMe/TCP", "Ours, Falcon", "SPDK"];
    let seconds = plan.length.as_secs().max(1);
    let contest = Contest::hold(plan, &sides, |side, load| turn(side, load, seconds));
    contest.print("Beside SPDK");
    contest.chart("Speed beside SPDK, with one core for each side (SPDK = 1)")
}
