//! The sides of the contest on disk, and how each takes a turn. A server is frozen between turns.

use std::path::PathBuf;
use std::time::Duration;

use uuid::Uuid;

use crate::client::{Client, STRIDE};
use crate::fio;
use crate::plan::Cores;
use crate::scratch::Scratch;
use crate::server::Server;
use crate::size::Size;
use crate::spdk::{Controller, Setup, Tree};
use crate::target::Target;
use crate::workload::{Limit, Workload};

pub trait Side {
    fn name(&self) -> &'static str;

    /// Runs the loads with no idle time between them, and empties the page cache of this side's
    /// files after each. Returns the last one's commands a second.
    fn turn(&self, loads: &[(&Workload, Limit)]) -> f64;

    /// If this side works in the background, lets it finish and returns how long that took.
    fn wait_until_idle(&self) -> Option<Duration> {
        None
    }
}

/// What every side's turn consists of.
fn run_each(
    loads: &[(&Workload, Limit)],
    dir: &Scratch,
    iops: impl Fn(&Workload, Limit) -> f64,
) -> f64 {
    let mut rate = 0.0;
    for &(load, limit) in loads {
        rate = iops(load, limit);
        dir.evict();
    }
    rate
}

/// `vhost-nvme target`, under SPDK's host if there is one and otherwise under our own client.
pub struct Ours<'a> {
    target: Target,
    size: Size,
    spdk: Option<&'a Tree>,
    cores: &'a Cores,
}

impl<'a> Ours<'a> {
    pub fn start(size: Size, spdk: Option<&'a Tree>, cores: &'a Cores) -> Self {
        // To find how many commands span a namespace, SPDK's host divides its size without metadata
        // by a command's size with it. This capacity makes them span exactly `size`.
        let target = Target::create(size.blocks() * STRIDE as u64, cores);
        target.server().freeze();
        Self { target, size, spdk, cores }
    }

    fn iops(&self, load: &Workload, limit: Limit) -> f64 {
        let url = &self.target.url;
        match self.spdk {
            Some(spdk) => spdk.iops(&Controller::tcp(url, STRIDE), load, limit, self.cores),
            None => {
                Client::connect(url, Uuid::max()).spinning().iops(load, self.size.blocks(), limit)
            }
        }
    }
}

impl Side for Ours<'_> {
    fn name(&self) -> &'static str {
        "Ours"
    }

    fn turn(&self, loads: &[(&Workload, Limit)]) -> f64 {
        self.target.server().thaw();
        let rate = run_each(loads, &self.target.dir, |load, limit| self.iops(load, limit));
        self.target.server().freeze();
        rate
    }

    fn wait_until_idle(&self) -> Option<Duration> {
        self.target.server().thaw();
        let took = self.target.wait_until_idle();
        self.target.server().freeze();
        self.target.dir.evict();
        Some(took)
    }
}

/// SPDK's target, under SPDK's host.
pub struct Spdk<'a> {
    server: Server,
    dir: Scratch,
    controller: Controller,
    tree: &'a Tree,
    cores: &'a Cores,
}

impl<'a> Spdk<'a> {
    pub fn start(size: Size, tree: &'a Tree, cores: &'a Cores) -> Self {
        let dir = Scratch::new();
        let (setup, controller) = Setup::file_target(&dir, size);
        let server = tree.serve(setup, dir.path(), cores);
        server.freeze();
        Self { server, dir, controller, tree, cores }
    }
}

impl Side for Spdk<'_> {
    fn name(&self) -> &'static str {
        "SPDK"
    }

    fn turn(&self, loads: &[(&Workload, Limit)]) -> f64 {
        self.server.thaw();
        let rate = run_each(loads, &self.dir, |load, limit| {
            self.tree.iops(&self.controller, load, limit, self.cores)
        });
        self.server.freeze();
        rate
    }
}

/// fio, on the core that the servers use.
pub struct Fio<'a> {
    dir: Scratch,
    file: PathBuf,
    cores: &'a Cores,
}

impl<'a> Fio<'a> {
    pub fn new(size: Size, cores: &'a Cores) -> Self {
        let dir = Scratch::new();
        Self { file: dir.allocate("file", size.bytes()), dir, cores }
    }
}

impl Side for Fio<'_> {
    fn name(&self) -> &'static str {
        "fio"
    }

    fn turn(&self, loads: &[(&Workload, Limit)]) -> f64 {
        run_each(loads, &self.dir, |load, limit| {
            self.cores.serving(|| fio::iops(&self.file, load, limit))
        })
    }
}
