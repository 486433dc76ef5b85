//! SPDK and this daemon on the same work, under SPDK's own load generator.
//!
//! Each side serves vfio-user NVMe from AES-256-XTS over two striped targets, which it reaches over
//! loopback, all on one core. Only ours has protection information.

mod controller;
mod setup;
mod tree;

use std::process::Command;
use std::time::Duration;

use vhost_nvme_tests::harness::{Transport, binary};

pub use self::controller::Controller;
pub use self::setup::Setup;
pub use self::tree::Tree;
use crate::background;
use crate::plan::Plan;
use crate::scratch::Scratch;
use crate::server::Server;
use crate::size::Size;
use crate::table::Contest;
use crate::workload::{LONG_WRITE, Limit, RANDOM_READ, Workload};

const SIDES: [&str; 3] = ["Ours, NVMe/TCP", "Ours, Falcon", "SPDK"];
const WARM_UP_READS: Duration = Duration::from_secs(6);

/// Where the targets keep their blocks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Medium {
    Memory,
    Disk,
}

/// A server with its controller at `dir/cntrl`.
struct Side {
    server: Server,
    dir: Scratch,
    /// Whether it must be frozen outside its turns. SPDK always spins. Ours spins only while a VMM
    /// is attached, but on disk it has background work.
    works_when_idle: bool,
}

/// What all the sides share.
struct Bench<'a> {
    spdk: &'a Tree,
    plan: &'a Plan,
    size: Size,
    medium: Medium,
}

impl Bench<'_> {
    fn start_ours(&self, transport: Transport) -> Side {
        let (dir, mut up) = (Scratch::new(), Command::new(binary()));
        up.args(["up", "--poll", "--transport", transport.name()]);
        up.args(["--size", &format!("{}M", self.size.mib())]);
        up.arg("--dir").arg(dir.path().join("state")).arg("--socket").arg(dir.path().join("cntrl"));
        if self.medium == Medium::Memory {
            up.arg("--memory");
        }
        let (server, _) = self.plan.cores.serving(|| Server::spawn_until_ready(&mut up));
        let side = Side { server, dir, works_when_idle: self.medium == Medium::Disk };
        self.warm_up(&side);
        if self.medium == Medium::Disk {
            side.server.thaw();
            background::finish(&side.server, &side.dir);
            side.server.freeze();
        }
        side
    }

    fn start_spdk(&self) -> Side {
        let dir = Scratch::new();
        let setup = Setup::whole_path(&dir, self.size, self.medium);
        let server = self.spdk.serve(setup, dir.path(), &self.plan.cores);
        let side = Side { server, dir, works_when_idle: true };
        self.warm_up(&side);
        side
    }

    /// Writes everything twice, and then reads. A virtual machine's memory is slow when it is first
    /// used, and SPDK reads at a fraction of its rate if it is timed any sooner.
    fn warm_up(&self, side: &Side) {
        let writes = 2 * self.size.bytes() / LONG_WRITE.bytes as u64;
        self.turn(side, &LONG_WRITE, Limit::Commands(writes));
        self.turn(side, &RANDOM_READ, Limit::Time(WARM_UP_READS));
    }

    fn turn(&self, side: &Side, load: &Workload, limit: Limit) -> f64 {
        side.server.thaw();
        let controller = Controller::vfio_user(side.dir.path());
        let rate = self.spdk.iops(&controller, load, limit, &self.plan.cores);
        if side.works_when_idle {
            side.server.freeze();
        }
        if self.medium == Medium::Disk {
            side.dir.evict();
        }
        rate
    }
}

/// Prints the table for a volume of `size`, and returns its chart.
pub fn run(spdk: &Tree, plan: &Plan, size: Size, medium: Medium) -> String {
    let bench = Bench { spdk, plan, size, medium };
    let sides =
        [bench.start_ours(Transport::Tcp), bench.start_ours(Transport::Falcon), bench.start_spdk()];
    let turn =
        |side: usize, load: &Workload| bench.turn(&sides[side], load, Limit::Time(plan.length));
    match medium {
        Medium::Memory => {
            let contest = Contest::hold(plan, &SIDES, turn);
            contest.print("Beside SPDK");
            contest.chart("Speed beside SPDK, with one core for each side (SPDK = 1)")
        }
        Medium::Disk => {
            // Ours were frozen for longer than their keep-alive timeouts while the others warmed
            // up. They reconnect to their targets in this turn, which does not count.
            for side in 0..sides.len() {
                turn(side, &RANDOM_READ);
            }
            let contest = Contest::hold_reads_first(plan, &SIDES, turn);
            contest.print(&format!("Beside SPDK, with {size} on disk"));
            contest.chart("Speed beside SPDK on disk, with one core for each side (SPDK = 1)")
        }
    }
}
