//! The programs of a built SPDK tree, and the JSON-RPC socket that configures its targets.

use std::io::Write;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::{Value, json};

use super::{PATIENCE, eventually};

const PROGRAMS: [&str; 3] = ["spdk_tgt", "nvmf_tgt", "spdk_nvme_perf"];
/// Where a tree that was built with `--with-shared` has its libraries.
const LIBRARIES: [&str; 4] =
    ["build/lib", "build/libvfio-user/usr/local/lib", "isa-l/.libs", "isa-l-crypto/.libs"];

/// A tree that was built with `--with-vfio-user --with-crypto`.
#[derive(Clone, Debug)]
pub struct SpdkTree(PathBuf);

impl SpdkTree {
    /// Takes the tree at `path`, or says why that is none. It suits clap's `value_parser`.
    pub fn at(path: &str) -> Result<Self, String> {
        if !Path::new(path).is_dir() {
            return Err("there is no such folder; name an SPDK tree that is built".into());
        }
        for name in PROGRAMS {
            if !Path::new(path).join("build/bin").join(name).is_file() {
                return Err(format!("it has no build/bin/{name}; name an SPDK tree that is built"));
            }
        }
        std::path::absolute(path).map(Self).map_err(|error| error.to_string())
    }

    /// One of its programs, set to need no huge pages.
    #[must_use]
    pub fn command(&self, program: &str) -> Command {
        let mut command = Command::new(self.0.join("build/bin").join(program));
        let libraries = std::env::join_paths(LIBRARIES.map(|it| self.0.join(it))).unwrap();
        command.env("LD_LIBRARY_PATH", libraries).arg("--no-huge");
        command
    }

    /// One of its targets, which spins on `core` and takes [`SpdkRpc`] at `socket`.
    #[must_use]
    pub fn target(&self, program: &str, memory_mib: u64, core: usize, socket: &Path) -> Command {
        let mut command = self.command(program);
        command.args(["-s", &memory_mib.to_string(), "--no-pci", "-m", &format!("[{core}]")]);
        command.arg("-r").arg(socket);
        command
    }
}

/// A connection to the JSON-RPC socket of an SPDK target.
#[derive(Debug)]
pub struct SpdkRpc(UnixStream);

impl SpdkRpc {
    /// Waits until the target that was given `socket` has started.
    #[must_use]
    pub fn connect(socket: &Path) -> Self {
        let mut stream = None;
        eventually("SPDK's socket", || {
            stream = UnixStream::connect(socket).ok();
            stream.is_some()
        });
        let stream = stream.unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let rpc = Self(stream);
        rpc.call("framework_wait_init", Value::Null);
        rpc
    }

    /// Calls a method, and returns its result. One that takes no parameters is given `Value::Null`.
    #[track_caller]
    pub fn call(&self, method: &str, params: Value) -> Value {
        match self.try_call(method, params) {
            Ok(result) => result,
            Err(error) => panic!("SPDK refused {method}: {error}"),
        }
    }

    /// The same, but returns SPDK's error if it refuses.
    #[track_caller]
    pub fn try_call(&self, method: &str, params: Value) -> Result<Value, Value> {
        let mut request = json!({"jsonrpc": "2.0", "id": 1, "method": method});
        if !params.is_null() {
            request["params"] = params;
        }
        (&self.0).write_all(request.to_string().as_bytes()).unwrap();
        let mut answers = serde_json::Deserializer::from_reader(&self.0).into_iter::<Value>();
        let answer = answers.next().expect("SPDK has hung up");
        let mut answer = answer.unwrap_or_else(|error| panic!("no answer to {method}: {error}"));
        match answer.get("error") {
            Some(error) => Err(error.clone()),
            None => Ok(answer["result"].take()),
        }
    }
}

/// An NVMe/TCP port of 127.0.0.1, as SPDK's methods take it.
#[must_use]
pub fn spdk_loopback(port: u16) -> Value {
    json!({"trtype": "tcp", "adrfam": "ipv4", "traddr": "127.0.0.1", "trsvcid": port.to_string()})
}
