//! A built SPDK tree: its load generator and its targets.

use std::io::Write;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::{Value, json};
use vhost_nvme_tests::harness::eventually;

use super::setup::Setup;
use crate::path::Cores;
use crate::server::{Server, die_with_benchmark};
use crate::workload::{BLOCK, Limit, Workload};

const PROGRAMS: [&str; 3] = ["spdk_tgt", "nvmf_tgt", "spdk_nvme_perf"];
/// Where a tree that was built with `--with-shared` has its libraries.
const LIBRARIES: [&str; 4] =
    ["build/lib", "build/libvfio-user/usr/local/lib", "isa-l/.libs", "isa-l-crypto/.libs"];

/// What the load generator must know of a controller.
pub struct Controller {
    address: String,
    /// The bytes of each block, with any metadata.
    stride: usize,
}

impl Controller {
    /// The one whose vfio-user socket is `dir/cntrl`.
    pub fn vfio_user(dir: &Path) -> Self {
        let address =
            format!("trtype:VFIOUSER traddr:{} subnqn:nqn.2026-12.org.example:any", dir.display());
        Self { address, stride: BLOCK }
    }

    /// The one at `tcp://HOST:PORT/NQN`, whose blocks have `stride` bytes with their metadata.
    pub fn tcp(url: &str, stride: usize) -> Self {
        let (address, nqn) = url.strip_prefix("tcp://").unwrap().split_once('/').unwrap();
        let (host, port) = address.split_once(':').unwrap();
        let address = format!(
            "trtype:TCP adrfam:IPv4 traddr:{host} trsvcid:{port} subnqn:{nqn} \
             hostnqn:nqn.2026-12.org.example:host"
        );
        Self { address, stride }
    }
}

/// A tree that was built with `--with-vfio-user --with-crypto`.
#[derive(Clone)]
pub struct Tree(PathBuf);

impl Tree {
    pub fn at(path: &str) -> Result<Self, String> {
        for name in PROGRAMS {
            if !Path::new(path).join("build/bin").join(name).is_file() {
                return Err(format!("it has no build/bin/{name}; name an SPDK tree that is built"));
            }
        }
        std::path::absolute(path).map(Self).map_err(|error| error.to_string())
    }

    fn command(&self, name: &str) -> Command {
        let mut command = Command::new(self.0.join("build/bin").join(name));
        let libraries = std::env::join_paths(LIBRARIES.map(|it| self.0.join(it))).unwrap();
        command.env("LD_LIBRARY_PATH", libraries).arg("--no-huge");
        command
    }

    /// Runs `spdk_nvme_perf` on the driver's core, over all of a controller's namespace, and
    /// returns its commands a second. It counts time in whole seconds, and a sequential load starts
    /// at the first block.
    pub fn iops(&self, at: &Controller, load: &Workload, limit: Limit, cores: &Cores) -> f64 {
        // It takes only sizes that include the metadata.
        let (bytes, depth) = (load.bytes / BLOCK * at.stride, load.depth);
        let [core, _] = cores.numbers();
        let limit = match limit {
            Limit::Time(length) => format!("-t {}", length.as_secs().max(1)),
            // It insists on a time too, and stops at whichever limit comes first.
            Limit::Commands(count) => format!("-t 86400 -d {count}"),
        };
        let flags =
            format!("-s 512 -c [{core}] -w {} -o {bytes} -q {depth} {limit}", load.pattern());
        let mut perf = self.command("spdk_nvme_perf");
        die_with_benchmark(&mut perf);
        let output = perf.args(["-r", &at.address]).args(flags.split(' ')).output().unwrap();
        let report = String::from_utf8_lossy(&output.stdout);
        let total = report.lines().find_map(|line| line.strip_prefix("Total"));
        match total.and_then(|line| line.split_whitespace().nth(1)?.parse().ok()) {
            Some(rate) if output.status.success() => rate,
            _ => panic!("{perf:?} failed:\n{report}{}", String::from_utf8_lossy(&output.stderr)),
        }
    }

    /// Starts a target on the server's core, with its control socket in `dir`. It spins until it
    /// is frozen.
    pub fn serve(&self, setup: Setup, dir: &Path, cores: &Cores) -> Server {
        let ([_, core], socket) = (cores.numbers(), dir.join("rpc.sock"));
        let mut command = self.command(setup.program);
        command.args(["-s", &setup.memory_mib.to_string(), "--no-pci", "-m", &format!("[{core}]")]);
        let server = cores.serving(|| Server::spawn(command.arg("-r").arg(&socket)));
        let mut stream = None;
        eventually("SPDK's socket", || {
            stream = UnixStream::connect(&socket).ok();
            stream.is_some()
        });
        let mut stream = &stream.unwrap();
        let mut answers = serde_json::Deserializer::from_reader(stream).into_iter::<Value>();
        for mut call in setup.calls {
            (call["jsonrpc"], call["id"]) = (json!("2.0"), json!(1));
            stream.write_all(call.to_string().as_bytes()).unwrap();
            let answer = answers.next().expect("SPDK has hung up").unwrap();
            assert!(answer.get("error").is_none(), "SPDK refused {}: {answer}", call["method"]);
        }
        server
    }
}
