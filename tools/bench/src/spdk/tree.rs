//! Runs the load generator and the targets of a built SPDK tree.

use std::path::Path;

use vhost_nvme_tests::harness::{SpdkRpc, SpdkTree};

use super::Controller;
use super::setup::Setup;
use crate::plan::Cores;
use crate::server::{Server, die_with_benchmark};
use crate::workload::{BLOCK, Limit, Workload};

/// An SPDK tree, as the benchmark uses it.
#[derive(Clone)]
pub struct Tree(SpdkTree);

impl Tree {
    pub fn at(path: &str) -> Result<Self, String> {
        SpdkTree::at(path).map(Self)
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
        let mut perf = self.0.command("spdk_nvme_perf");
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
        let mut command = self.0.target(setup.program, setup.memory_mib, core, &socket);
        let server = cores.serving(|| Server::spawn(&mut command));
        let rpc = SpdkRpc::connect(&socket);
        for call in setup.calls {
            rpc.call(call.method, call.params);
        }
        server
    }
}
